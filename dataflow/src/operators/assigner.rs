//! Watermarks that are made downstream of the source.

use std::sync::Arc;

use crate::batch::{Origin, PositionUnit};
use crate::graph::{Graph, Label, OperatorSpec, Stream};
use crate::key::KEY_GROUPS;
use crate::operator::{Context, Operator};
use crate::state::{Chunk, binaries, integers};
use crate::time::{END_OF_TIME, NO_WATERMARK, Timestamp, millis};
use crate::watermark::{EventTime, Progress, SplitClock};
use crate::{Batch, Result};

/// Replaces a stream's watermarks. Each subtask has one generator, for all the rows that it sees.
pub fn assign_watermarks(graph: &mut Graph, label: Label, input: Stream, time: EventTime) -> Stream {
    // Rows are set aside only at a source, where they still have a place to be reported under.
    let time = EventTime { max_jump: None, advance_after: None, ..time };
    let (shared, schema) = (Arc::new(time.clone()), graph.schema(input));
    let spec = OperatorSpec::new(move || Assigner {
        time: shared.clone(),
        clock: None,
        subtask: [0; 2],
        rows: 0,
        active_at: None,
        periodic_at: NO_WATERMARK,
        is_idle: false,
    });
    let spec = OperatorSpec { ticks: true, layout: "watermarks".to_owned(), assigns: Some(time), ..spec };
    graph.add_operator(label, vec![input.forward()], schema, spec)
}

struct Assigner {
    time: Arc<EventTime>,
    /// Made on first use, or restored.
    clock: Option<SplitClock>,
    /// The index and the parallelism of the subtask that the clock has served.
    subtask: [i64; 2],
    rows: u64,
    /// The first tick since the last rows. Time spent passing those on does not count towards idleness.
    active_at: Option<Timestamp>,
    periodic_at: Timestamp,
    is_idle: bool,
}

fn subtask_of(context: &Context<'_>) -> [i64; 2] {
    [context.slot().index as i64, context.slot().parallelism as i64]
}

impl Assigner {
    fn clock(&mut self, context: &Context<'_>) -> Result<&mut SplitClock> {
        self.subtask = subtask_of(context);
        let clock = self.clock.take().map_or_else(|| SplitClock::new(self.time.clone(), &[]), Ok)?;
        Ok(self.clock.insert(clock))
    }
}

impl Operator for Assigner {
    fn process(&mut self, _: usize, mut batch: Batch, context: &mut Context<'_>) -> Result<()> {
        (self.active_at, self.is_idle) = (None, false);
        let positions = self.rows + 1..=self.rows + batch.len() as u64;
        self.rows = *positions.end();
        let clock = self.clock(context)?;
        clock.inspect(&batch, &mut [0; _], context)?;
        let marks = clock.mark(&batch, &[], context.now())?.into();
        let (split, unit, positions) = match batch.origin {
            Some(origin) => (origin.split, origin.unit, origin.positions),
            None => ("computed rows".into(), PositionUnit::Row, positions.collect()),
        };
        batch.origin = Some(Origin { split, unit, positions, marks, ceiling: END_OF_TIME });
        context.emit(batch)
    }

    fn tick(&mut self, context: &mut Context<'_>) -> Result<()> {
        let now = context.now();
        let quiet = now - *self.active_at.get_or_insert(now);
        self.is_idle = self.time.idle_timeout.is_some_and(|timeout| quiet >= millis(timeout));
        if self.is_idle || now.saturating_sub(self.periodic_at) >= millis(self.time.interval) {
            self.periodic_at = now;
            self.clock(context)?.on_interval(now)?;
        }
        Ok(())
    }

    fn output_progress(&self, input: Progress) -> Progress {
        if input.watermark == END_OF_TIME {
            return input;
        }
        let watermark = self.clock.as_ref().map_or(NO_WATERMARK, SplitClock::watermark);
        Progress { watermark, idle: self.is_idle || input.idle }
    }

    /// The generator belongs to no key, so every key group gets a copy, and every later subtask sees all generators.
    fn snapshot(&self) -> Result<Vec<Chunk>> {
        let Some(clock) = &self.clock else { return Ok(Vec::new()) };
        let mut columns = self.subtask.map(|number| integers([number; KEY_GROUPS])).to_vec();
        columns.push(binaries(std::iter::repeat_n(clock.save()?, KEY_GROUPS)));
        Ok(vec![Chunk::new("generator", (0..KEY_GROUPS as u8).collect(), columns)])
    }

    /// A subtask goes on with its own generator. After rescaling, it takes the one that is furthest behind.
    fn restore(&mut self, chunk: Chunk, context: &mut Context<'_>) -> Result<()> {
        let (stored, own) = ([chunk.integers(0)?[0], chunk.integers(1)?[0]], subtask_of(context));
        let clock = SplitClock::new(self.time.clone(), chunk.binaries(2)?.value(0))?;
        let is_behind = self.clock.as_ref().is_none_or(|other| clock.watermark() < other.watermark());
        if stored == own || stored[1] != own[1] && is_behind {
            (self.clock, self.subtask) = (Some(clock), own);
        }
        Ok(())
    }
}
