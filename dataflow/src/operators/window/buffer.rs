//! Whole rows, kept until their window closes.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;

use super::Grid;
use super::slices::Sorter;
use crate::batch::{size_of_rows, take_rows};
use crate::key::Encoded;
use crate::operator::{Context, Holdings, Waiting};
use crate::state::Chunk;
use crate::time::{Timestamp, Zone, times};
use crate::{Batch, Result};

/// Neighbouring batches are joined up to this many rows, so that a trickle does not cost an allocation for each.
const SMALL_BATCH: usize = 512;

/// The rows of one window, in order of arrival.
#[derive(Default)]
pub(in crate::operators) struct Rows {
    pub batches: Vec<RecordBatch>,
    pub count: usize,
    /// For an owner that thins the rows out: how many were left last time.
    pub count_when_thinned: usize,
    bytes: usize,
}

impl Rows {
    pub fn push(&mut self, mut rows: RecordBatch) -> Result<()> {
        self.count += rows.num_rows();
        self.bytes += size_of_rows(&rows);
        while let Some(earlier) =
            self.batches.pop_if(|last| last.num_rows() <= rows.num_rows() && rows.num_rows() < SMALL_BATCH)
        {
            rows = concat_batches(earlier.schema_ref(), [&earlier, &rows])?;
        }
        self.batches.push(rows);
        Ok(())
    }
}

/// The rows of one input, by their `window_end` column.
pub(in crate::operators) struct WindowBuffer {
    pub schema: SchemaRef,
    pub keys: Vec<usize>,
    pub windows: BTreeMap<Timestamp, Rows>,
    end_column: usize,
    zone: Zone,
}

impl WindowBuffer {
    pub fn new(schema: SchemaRef, keys: Vec<usize>, end_column: usize, zone: Option<Zone>) -> Self {
        Self { schema, keys, windows: BTreeMap::new(), end_column, zone: zone.unwrap_or_default() }
    }

    /// Keeps the rows whose window is open, and reports the others as late rows of `input`.
    pub fn add(&mut self, input: usize, batch: &Batch, context: &mut Context<'_>) -> Result<()> {
        let walls = Grid::OF_ENDS.place(self.zone, times(batch.data.column(self.end_column))?);
        let sorted = Sorter::sort(Grid::OF_ENDS, self.zone, &walls, context.judging_watermarks(batch));
        for (place, rows) in sorted.places {
            let rows = if rows.len() == batch.len() { batch.data.clone() } else { take_rows(&batch.data, &rows)? };
            self.windows.entry(place.slice).or_default().push(rows)?;
        }
        context.late(input, batch, &sorted.misses)
    }

    /// The end of the first window, if `watermark` closes it.
    pub fn first_closed(&self, watermark: Timestamp) -> Option<Timestamp> {
        self.windows.keys().next().copied().filter(|end| end - 1 <= self.zone.wall_watermark(watermark))
    }

    pub fn snapshot(&self, kind: &str) -> Result<Vec<Chunk>> {
        let chunk = |rows: &RecordBatch| {
            Ok(Chunk::new(kind, Encoded::of_columns(rows, &self.keys)?.key_groups(), rows.columns().to_vec()))
        };
        self.windows.values().flat_map(|rows| &rows.batches).map(chunk).collect()
    }

    pub fn restore(&mut self, chunk: &Chunk) -> Result<()> {
        let rows = chunk.rows(0, &self.schema)?;
        self.windows.entry(times(rows.column(self.end_column))?[0]).or_default().push(rows)
    }

    pub fn holdings(&self) -> Holdings {
        let waiting = self.windows.first_key_value().map(|(end, rows)| Waiting {
            rows: rows.count as u64,
            until: self.zone.to_instant(end - 1),
            window: None,
        });
        Holdings { bytes: self.windows.values().map(|rows| rows.bytes).sum(), waiting }
    }
}
