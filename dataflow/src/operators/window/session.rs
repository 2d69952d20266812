//! Session windows.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::{Shared, wall_times};
use crate::aggregate::{Accumulators, Pick};
use crate::batch::BATCH_ROWS;
use crate::key::{Encoded, Print};
use crate::operator::{Context, Firing, Holdings, Miss, Operator, Waiting};
use crate::state::{Chunk, binaries, chunk_by_key_group, integers};
use crate::time::{NO_WATERMARK, Timestamp, times};
use crate::{Batch, Result};

/// What a session costs apart from its key and its aggregates: its entry, its timer and its share of the index.
const SESSION_BYTES: usize = 160;

#[derive(Clone, Default)]
struct Session {
    key: Rc<[u8]>,
    start: Timestamp,
    end: Timestamp,
    rows: i64,
    /// Whether its present extent has been emitted. It then only waits for the allowed lateness to pass.
    fired: bool,
    /// Its entry in the timers. Any other entry with its slot is stale. `None` marks a free slot.
    timer: Option<Timestamp>,
}

/// The sessions of one key. They never touch.
struct Timeline {
    print: Print,
    /// Their slots, in time order, and the last of them again, which is where most rows go.
    slots: Vec<u32>,
    last: u32,
}

impl Timeline {
    #[inline(always)]
    fn is_of(&self, print: Print, key: &[u8], sessions: &[Session]) -> bool {
        self.print == print && (print.short_key().is_some() || *sessions[self.last as usize].key == *key)
    }
}

/// Merges each row into the sessions that it touches, and fires a session when the watermark reaches its end.
pub(super) struct Sessions {
    shared: Arc<Shared>,
    gap: i64,
    accumulators: Accumulators,
    /// By slot of the accumulators.
    sessions: Vec<Session>,
    by_key: HashTable<Timeline>,
    hasher: DefaultHashBuilder,
    /// A timer is not moved when its session grows, but set again when it comes due.
    timers: BinaryHeap<Reverse<(Timestamp, u32)>>,
    /// The watermark on the wall clock.
    closed: Timestamp,
    bytes: usize,
}

impl Sessions {
    pub fn new(shared: Arc<Shared>, gap: i64) -> Self {
        Self {
            accumulators: Accumulators::new(shared.calls.clone()),
            shared,
            gap,
            sessions: Vec::new(),
            by_key: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            timers: BinaryHeap::new(),
            closed: NO_WATERMARK,
            bytes: 0,
        }
    }

    /// Starts a session that touches no other of its key.
    fn open(&mut self, key: &[u8], start: Timestamp, end: Timestamp) -> u32 {
        let (print, slot) = (Print::of(key), self.accumulators.allocate());
        let Self { by_key, hasher, sessions, .. } = self;
        if sessions.len() <= slot as usize {
            sessions.resize(slot as usize + 1, Session::default());
        }
        let entry = by_key.entry(
            print.hash(hasher),
            |known| known.is_of(print, key, sessions),
            |known| known.print.hash(hasher),
        );
        let Timeline { slots, last, .. } =
            entry.or_insert(Timeline { print, slots: Vec::new(), last: slot }).into_mut();
        let key: Rc<[u8]> = slots.first().map_or_else(|| key.into(), |&other| sessions[other as usize].key.clone());
        slots.insert(slots.partition_point(|&other| sessions[other as usize].start < start), slot);
        *last = slots[slots.len() - 1];
        self.bytes += SESSION_BYTES + key.len();
        sessions[slot as usize] = Session { key, start, end, rows: 0, fired: false, timer: None };
        self.set_timer(slot);
        slot
    }

    fn close(&mut self, slot: u32) {
        self.sessions[slot as usize].timer = None;
        let key = &self.sessions[slot as usize].key;
        let print = Print::of(key);
        self.bytes -= SESSION_BYTES + key.len();
        if let Ok(mut entry) =
            self.by_key.find_entry(print.hash(&self.hasher), |known| known.is_of(print, key, &self.sessions))
        {
            entry.get_mut().slots.retain(|other| *other != slot);
            match entry.get().slots.last().copied() {
                Some(last) => entry.get_mut().last = last,
                None => drop(entry.remove()),
            }
        }
        self.accumulators.release(slot);
    }

    fn set_timer(&mut self, slot: u32) {
        let session = &mut self.sessions[slot as usize];
        session.fired = session.end - 1 <= self.closed;
        let due = session.end - 1 + if session.fired { self.shared.lateness } else { 0 };
        if session.timer.replace(due) != Some(due) {
            self.timers.push(Reverse((due, slot)));
        }
    }

    /// The first session of `key` that the window of a row at `time` touches, and the second. There is no third,
    /// since every session is at least as long as that window.
    #[inline(always)]
    fn touched(&self, key: &[u8], time: Timestamp) -> (Option<u32>, Option<u32>) {
        let print = Print::of(key);
        let found = self.by_key.find(print.hash(&self.hasher), |known| known.is_of(print, key, &self.sessions));
        let Some(Timeline { slots, last, .. }) = found else { return (None, None) };
        let Session { start, end, .. } = self.sessions[*last as usize];
        if time >= start {
            return ((time <= end).then_some(*last), None);
        }
        let first = slots.partition_point(|&slot| self.sessions[slot as usize].end < time);
        let mut touched =
            slots[first..].iter().copied().take_while(|&slot| self.sessions[slot as usize].start <= time + self.gap);
        (touched.next(), touched.next())
    }

    fn emit(&self, slots: &[u32], context: &mut Context<'_>) -> Result<()> {
        let sessions = || slots.iter().map(|&slot| &self.sessions[slot as usize]);
        if let Some(last) = sessions().next_back() {
            context.fired(Firing { start: last.start, end: last.end, rows: slots.len() as u64 });
        }
        let bounds = sessions().map(|session| (session.start, session.end)).unzip();
        self.shared.emit(sessions().map(|session| &*session.key), self.accumulators.finish(slots)?, bounds, context)
    }
}

impl Operator for Sessions {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let (zone, instants) = (self.shared.zone(), times(batch.data.column(self.shared.time.index))?);
        let keys = Encoded::of_columns(&batch.data, &self.shared.keys)?;
        let (mut picks, mut misses) = (Vec::with_capacity(batch.len()), Vec::new());
        for (row, (key, &time)) in keys.iter().zip(wall_times(zone, instants).iter()).enumerate() {
            let (end, (first, second)) = (time + self.gap, self.touched(key, time));
            let deadline = end - 1 + self.shared.lateness;
            let slot = match first {
                Some(slot) => slot,
                None if deadline > self.closed => self.open(key, time, end),
                None => {
                    misses.push(Miss::new(row, instants[row], context.watermark(), zone.to_instant(deadline)));
                    continue;
                }
            };
            let (mut end, mut rows) = (end, 1);
            if let Some(later) = second {
                self.accumulators.add(&batch.data, &picks)?;
                picks.clear();
                self.accumulators.merge_slots(slot, later)?;
                (end, rows) = (self.sessions[later as usize].end, rows + self.sessions[later as usize].rows);
                self.close(later);
            }
            let session = &mut self.sessions[slot as usize];
            (session.start, session.end, session.rows) =
                (session.start.min(time), session.end.max(end), session.rows + rows);
            picks.push(Pick { row: row as u32, group: slot });
            if session.fired {
                self.set_timer(slot);
                if self.sessions[slot as usize].fired {
                    self.accumulators.add(&batch.data, &picks)?;
                    picks.clear();
                    self.emit(&[slot], context)?;
                }
            }
        }
        self.accumulators.add(&batch.data, &picks)?;
        context.late(0, &batch, &misses)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        let watermark = self.shared.zone().wall_watermark(watermark);
        let (mut firing, mut expired) = (Vec::new(), Vec::new());
        loop {
            let due = self.timers.peek().map(|Reverse(timer)| *timer).filter(|(due, _)| *due <= watermark);
            if due.is_none() || firing.len() == BATCH_ROWS {
                if !firing.is_empty() {
                    self.emit(&std::mem::take(&mut firing), context)?;
                }
                std::mem::take(&mut expired).into_iter().for_each(|slot| self.close(slot));
            }
            let Some((due, slot)) = due else { break };
            self.timers.pop();
            let session = &mut self.sessions[slot as usize];
            if session.timer.take_if(|timer| *timer == due).is_none() {
                continue;
            }
            self.closed = self.closed.max(due);
            if !session.fired && session.end - 1 <= self.closed {
                firing.push(slot);
            }
            if session.end - 1 + self.shared.lateness <= self.closed {
                expired.push(slot)
            } else {
                self.set_timer(slot)
            }
        }
        self.closed = watermark;
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        let open = (0..).zip(&self.sessions).filter(|(_, session)| session.timer.is_some());
        chunk_by_key_group("sessions", open.map(|(slot, session)| (&*session.key, (slot, session))), |entries| {
            let column = |value: fn(&Session) -> i64| integers(entries.iter().map(|(_, (_, session))| value(session)));
            let mut columns = vec![binaries(entries.iter().map(|(key, _)| key))];
            columns.extend([
                column(|session| session.start),
                column(|session| session.end),
                column(|session| session.rows),
            ]);
            columns.extend(self.accumulators.save(&entries.iter().map(|(_, (slot, _))| *slot).collect::<Vec<_>>())?);
            Ok(columns)
        })
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        let (keys, starts, ends, rows) =
            (chunk.binaries(0)?, chunk.integers(1)?, chunk.integers(2)?, chunk.integers(3)?);
        let mut picks = Vec::new();
        for row in 0..chunk.len() {
            let slot = self.open(keys.value(row), starts[row], ends[row]);
            self.sessions[slot as usize].rows = rows[row];
            picks.push(Pick { row: row as u32, group: slot });
        }
        self.accumulators.merge_saved(&chunk.columns[4..], &picks)
    }

    fn holdings(&self) -> Holdings {
        let nearest = self.timers.iter().take(64).map(|Reverse((_, slot))| &self.sessions[*slot as usize]);
        let next =
            nearest.filter(|session| session.timer.is_some() && !session.fired).min_by_key(|session| session.end);
        let waiting = next.map(|session| Waiting {
            rows: session.rows.unsigned_abs(),
            until: self.shared.zone().to_instant(session.end - 1),
            window: Some((session.start, session.end)),
        });
        Holdings { bytes: if self.bytes == 0 { 0 } else { self.bytes + self.accumulators.bytes() }, waiting }
    }
}
