//! The top rows of each window.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::{DataType, SchemaRef};

use super::order::{SortKey, sort_indexes};
use super::window::WindowBuffer;
use super::{field, rows_layout, schema_of};
use crate::batch::{BATCH_ROWS, record_batch, take_rows};
use crate::graph::{Graph, Label, OperatorSpec, Stream};
use crate::key::{Encoded, KeyTable};
use crate::operator::{Context, Holdings, Operator};
use crate::state::{Chunk, integers};
use crate::time::{Timestamp, Zone};
use crate::{Batch, Result};

/// Which of two rows that sort equally ranks higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ties {
    /// The one that arrived first.
    Earlier,
    /// The one that arrived last.
    Later,
}

/// Emits the first rows of each key and window, in some order, when the watermark closes the window.
///
/// Its output is its input, followed by each row's number from 1 as a `BIGINT`.
#[derive(Debug, Clone)]
pub struct WindowRank {
    /// The columns to partition by, apart from `window_end`.
    pub keys: Vec<usize>,
    /// The `window_end` column.
    pub end: usize,
    /// The zone of windows over `TIMESTAMP_LTZ`.
    pub zone: Option<Zone>,
    /// The order.
    pub order: Vec<SortKey>,
    /// The order among equals.
    pub ties: Ties,
    /// How many rows of each partition to keep.
    pub limit: usize,
}

impl WindowRank {
    /// Adds it to `graph`.
    pub fn add_to(self, graph: &mut Graph, label: Label, input: Stream) -> Stream {
        let columns = graph.schema(input);
        let schema = schema_of(columns.fields().iter().cloned().chain([field("row_number", DataType::Int64)]));
        let (inputs, layout) =
            (vec![input.keyed(self.keys.clone())], format!("window ranking of {}", rows_layout(&columns, &self.keys)));
        let output = schema.clone();
        let spec = OperatorSpec::new(move || Ranker {
            buffer: WindowBuffer::new(columns.clone(), self.keys.clone(), self.end, self.zone),
            spec: self.clone(),
            schema: output.clone(),
        });
        graph.add_operator(label, inputs, schema, OperatorSpec { drops_late: true, layout, ..spec })
    }

    /// The indexes of the top rows, best first, each with its number.
    fn top(&self, rows: &RecordBatch) -> Result<(Vec<u32>, Vec<i64>)> {
        let mut indexes: Vec<u32> = (0..rows.num_rows() as u32).collect();
        if self.ties == Ties::Later {
            indexes.reverse();
        }
        sort_indexes(rows, &self.order, &mut indexes)?;
        let (keys, mut partitions, mut counts) =
            (Encoded::of_columns(rows, &self.keys)?, KeyTable::default(), Vec::new());
        let numbered = indexes.into_iter().filter_map(|row| {
            let partition = partitions.intern(keys.get(row as usize)) as usize;
            counts.resize(partitions.len(), 0);
            counts[partition] += 1;
            (counts[partition] <= self.limit).then_some((row, counts[partition] as i64))
        });
        Ok(numbered.unzip())
    }
}

struct Ranker {
    spec: WindowRank,
    buffer: WindowBuffer,
    schema: SchemaRef,
}

impl Operator for Ranker {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        self.buffer.add(0, &batch, context)?;
        // Rows that have been outranked are dropped whenever a window has doubled.
        for window in
            self.buffer.windows.values_mut().filter(|rows| rows.count > 2 * rows.count_when_thinned.max(BATCH_ROWS))
        {
            let all = concat_batches(&self.buffer.schema, &std::mem::take(window).batches)?;
            let mut kept = self.spec.top(&all)?.0;
            kept.sort_unstable();
            window.push(take_rows(&all, &kept)?)?;
            window.count_when_thinned = kept.len();
        }
        Ok(())
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        while let Some(window) = self.buffer.first_closed(watermark).and_then(|end| self.buffer.windows.remove(&end)) {
            let all = concat_batches(&self.buffer.schema, &window.batches)?;
            let (rows, numbers) = self.spec.top(&all)?;
            for (rows, numbers) in rows.chunks(BATCH_ROWS).zip(numbers.chunks(BATCH_ROWS)) {
                let columns = [take_rows(&all, rows)?.columns(), &[integers(numbers.iter().copied())]].concat();
                context.emit(record_batch(&self.schema, columns, rows.len())?)?;
            }
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        self.buffer.snapshot("rows")
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        self.buffer.restore(&chunk)
    }

    fn holdings(&self) -> Holdings {
        self.buffer.holdings()
    }
}
