//! The timers of one subtask.

use std::collections::BTreeSet;

use floodmark_dataflow::Result;
use floodmark_dataflow::key::Encoded;
use floodmark_dataflow::operator::Waiting;
use floodmark_dataflow::state::{Chunk, binaries, chunk_by_key_group, integers};
use floodmark_dataflow::time::Timestamp;

/// What a timer costs apart from its key.
const TIMER_BYTES: usize = 56;

/// The kinds of stored chunk, in the order of [`Timers::sets`].
const KINDS: [&str; 2] = ["event timers", "processing timers"];

/// A time at which a key's function is called, in milliseconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    /// It fires when the watermark reaches it, and at the latest when the input ends.
    Event(i64),
    /// It fires when the clock reaches it, unless the job has ended.
    Processing(i64),
}

impl Timer {
    fn parts(self) -> (usize, Timestamp) {
        match self {
            Self::Event(time) => (0, time),
            Self::Processing(time) => (1, time),
        }
    }
}

#[derive(Default)]
pub(super) struct Timers {
    sets: [BTreeSet<(Timestamp, Box<[u8]>)>; 2],
    pub bytes: usize,
}

impl Timers {
    pub fn set(&mut self, timer: Timer, key: &[u8]) {
        let (set, time) = timer.parts();
        if self.sets[set].insert((time, key.into())) {
            self.bytes += TIMER_BYTES + key.len();
        }
    }

    pub fn delete(&mut self, timer: Timer, key: &[u8]) {
        let (set, time) = timer.parts();
        if self.sets[set].remove(&(time, key.into())) {
            self.bytes -= TIMER_BYTES + key.len();
        }
    }

    /// Takes out the first timer of the kind of `limit`, unless it is later than that.
    pub fn pop(&mut self, limit: Timer) -> Option<(Timer, Box<[u8]>)> {
        let (set, until) = limit.parts();
        self.sets[set].first().filter(|(time, _)| *time <= until)?;
        let (time, key) = self.sets[set].pop_first()?;
        self.bytes -= TIMER_BYTES + key.len();
        Some(([Timer::Event, Timer::Processing][set](time), key))
    }

    pub fn waiting(&self) -> Option<Waiting> {
        self.sets[0].first().map(|&(until, _)| Waiting { rows: self.sets[0].len() as u64, until, window: None })
    }

    pub fn snapshot(&self) -> Result<Vec<Chunk>> {
        let mut chunks = Vec::new();
        for (kind, set) in KINDS.into_iter().zip(&self.sets) {
            // The shuffle hashes a key in the engine's encoding, so that decides its key group.
            let placed = Encoded::new(&[binaries(set.iter().map(|(_, key)| key))], set.len())?;
            chunks.extend(chunk_by_key_group(kind, placed.iter().zip(set), |timers| {
                let timers = || timers.iter().map(|(_, timer)| timer);
                Ok(vec![binaries(timers().map(|(_, key)| key)), integers(timers().map(|(time, _)| *time))])
            })?);
        }
        Ok(chunks)
    }

    pub fn restore(&mut self, chunk: &Chunk) -> Result<()> {
        let set = KINDS.iter().position(|kind| *kind == chunk.kind).ok_or_else(|| chunk.unexpected())?;
        let (keys, timer) = (chunk.binaries(0)?, [Timer::Event, Timer::Processing][set]);
        chunk.integers(1)?.iter().enumerate().for_each(|(row, &time)| self.set(timer(time), keys.value(row)));
        Ok(())
    }
}
