//! Deduplication.

use super::time_buffer::{PENDING, TimeBuffer};
use super::{TimeColumn, rows_layout};
use crate::batch::{BATCH_ROWS, take_rows};
use crate::graph::{Graph, Label, OperatorSpec, Stream, Timing};
use crate::key::{self, Encoded, KeyTable};
use crate::operator::{Context, Holdings, Miss, Operator};
use crate::state::{Chunk, binaries};
use crate::time::{END_OF_TIME, Timestamp, times};
use crate::{Batch, Result};

/// Emits the first row of each key. It remembers every key for as long as the job runs.
#[derive(Debug, Clone)]
pub struct FirstRow {
    /// The key columns.
    pub keys: Vec<usize>,
    /// The event time column that decides which row is first. With `None`, the first to arrive goes out at once.
    pub event_time: Option<usize>,
}

impl FirstRow {
    /// Adds it to `graph`.
    pub fn add_to(self, graph: &mut Graph, label: Label, input: Stream) -> Stream {
        let (schema, event_time) = (graph.schema(input), self.event_time);
        let (inputs, layout) =
            (vec![input.keyed(self.keys.clone())], format!("first of {}", rows_layout(&schema, &self.keys)));
        let columns = schema.clone();
        let spec = OperatorSpec::new(move || Deduplicator {
            spec: self.clone(),
            seen: KeyTable::default(),
            pending: TimeBuffer::new(columns.clone(), event_time.unwrap_or(0)),
        });
        let timing = event_time.map_or(Timing::Batches, |column| TimeColumn::event(column).stepped());
        let spec =
            OperatorSpec { timing, drops_late: event_time.is_some(), span: event_time.and(Some(0)), layout, ..spec };
        graph.add_operator(label, inputs, schema, spec)
    }
}

struct Deduplicator {
    spec: FirstRow,
    /// The keys whose row has gone out.
    seen: KeyTable,
    pending: TimeBuffer,
}

impl Deduplicator {
    /// Notes the keys, and gives the rows that were the first with theirs.
    fn firsts(&mut self, keys: &Encoded) -> Vec<u32> {
        let is_new = |(_, key): &(u32, &[u8])| self.seen.len() == self.seen.intern(key) as usize;
        (0..).zip(keys.iter()).filter(is_new).map(|(row, _)| row).collect()
    }
}

impl Operator for Deduplicator {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let keys = Encoded::of_columns(&batch.data, &self.spec.keys)?;
        let Some(column) = self.spec.event_time else { return context.emit(batch.take(&self.firsts(&keys))?) };
        let (times, watermark) = (times(batch.data.column(column))?, context.watermark());
        let (mut kept, mut misses) = (Vec::new(), Vec::new());
        for (row, &time) in times.iter().enumerate().filter(|(row, _)| self.seen.find(keys.get(*row)).is_none()) {
            if time < watermark {
                misses.push(Miss::new(row, time, watermark, time + 1))
            } else {
                kept.push(row as u32)
            }
        }
        self.pending.push(&take_rows(&batch.data, &kept)?)?;
        context.late(0, &batch, &misses)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        if let Some(due) = self.pending.take_until(watermark)? {
            let firsts = self.firsts(&Encoded::of_columns(&due, &self.spec.keys)?);
            firsts.chunks(BATCH_ROWS).try_for_each(|rows| context.emit(take_rows(&due, rows)?))?;
        }
        if watermark == END_OF_TIME {
            self.seen = KeyTable::default();
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        // Keys are only appended, so all runs but the last are the same as in the last checkpoint.
        let keys: Vec<_> = self.seen.iter().collect();
        let chunk = |keys: &[&[u8]]| {
            Chunk::new("seen", keys.iter().map(|key| key::key_group(key::hash(key))).collect(), vec![binaries(keys)])
        };
        Ok(keys.chunks(4 * BATCH_ROWS).map(chunk).chain(self.pending.snapshot(&self.spec.keys)?).collect())
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        if chunk.kind == PENDING {
            return self.pending.restore(&chunk);
        }
        for key in chunk.binaries(0)?.iter().flatten() {
            self.seen.intern(key);
        }
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        self.pending.holdings(self.seen.bytes())
    }
}
