//! Puts a stream into time order.

use super::order::{SortKey, sort_indexes};
use super::time_buffer::{PENDING, TimeBuffer};
use super::{Domain, TimeColumn, rows_layout};
use crate::batch::{BATCH_ROWS, take_rows};
use crate::graph::{Graph, Label, OperatorSpec, Stream};
use crate::operator::{Context, Holdings, Miss, Operator};
use crate::state::{Chunk, integers};
use crate::time::{NO_WATERMARK, Timestamp, times};
use crate::{Batch, Result, key};

/// Emits all rows from one subtask, by ascending time. A row at or before one that has gone out is late.
#[derive(Debug, Clone)]
pub struct Sort {
    /// The time attribute.
    pub time: TimeColumn,
    /// The order among rows with the same time.
    pub then: Vec<SortKey>,
}

impl Sort {
    /// Adds it to `graph`.
    pub fn add_to(self, graph: &mut Graph, label: Label, input: Stream) -> Stream {
        let (schema, time) = (graph.schema(input), self.time);
        let (columns, layout) = (schema.clone(), format!("sorting of {}", rows_layout(&schema, &[])));
        let spec = OperatorSpec::new(move || Sorter {
            spec: self.clone(),
            pending: TimeBuffer::new(columns.clone(), time.index),
            emitted: NO_WATERMARK,
        });
        let spec = OperatorSpec {
            timing: time.stepped(),
            drops_late: time.domain == Domain::Event,
            span: Some(0),
            layout,
            ..spec
        };
        graph.add_operator(label, vec![input.keyed(Vec::new())], schema, spec)
    }
}

struct Sorter {
    spec: Sort,
    pending: TimeBuffer,
    /// The time of the last row that went out.
    emitted: Timestamp,
}

impl Operator for Sorter {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let late = times(batch.data.column(self.spec.time.index))?
            .iter()
            .enumerate()
            .filter(|(_, time)| **time <= self.emitted);
        let misses: Vec<_> = late.map(|(row, &time)| Miss::new(row, time, context.watermark(), time)).collect();
        self.pending.push(&batch.without(misses.iter().map(|miss| miss.row))?.data)?;
        context.late(0, &batch, &misses)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        let Some(due) = self.pending.take_until(watermark)? else { return Ok(()) };
        let times = times(due.column(self.spec.time.index))?;
        self.emitted = times.last().copied().unwrap_or(self.emitted);
        let mut order: Vec<u32> = (0..due.num_rows() as u32).collect();
        sort_indexes(&due, &self.spec.then, &mut order)?;
        order.sort_by_key(|&row| times[row as usize]);
        order.chunks(BATCH_ROWS).try_for_each(|rows| context.emit(take_rows(&due, rows)?))
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        let mut chunks = self.pending.snapshot(&[])?;
        chunks.push(Chunk::new("emitted", vec![key::key_group(key::hash(&[]))], vec![integers([self.emitted])]));
        Ok(chunks)
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        if chunk.kind == PENDING {
            return self.pending.restore(&chunk);
        }
        self.emitted = self.emitted.max(chunk.integers(0)?[0]);
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        self.pending.holdings(0)
    }
}
