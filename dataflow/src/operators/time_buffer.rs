//! Rows that wait to be put in time order.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;

use crate::Result;
use crate::batch::{size_of_rows, take_rows};
use crate::key::Encoded;
use crate::operator::{Holdings, Waiting};
use crate::state::Chunk;
use crate::time::{Timestamp, times};

/// The kind of its chunks of state.
pub(super) const PENDING: &str = "pending";

/// Holds rows until the watermark reaches their time. Rows with the same time keep their order of arrival.
pub(super) struct TimeBuffer {
    schema: SchemaRef,
    column: usize,
    /// Runs in time order with their size, by their first time and their number of arrival.
    runs: BTreeMap<(Timestamp, u64), (RecordBatch, usize)>,
    arrivals: u64,
    rows: usize,
    bytes: usize,
}

impl TimeBuffer {
    pub fn new(schema: SchemaRef, column: usize) -> Self {
        Self { schema, column, runs: BTreeMap::new(), arrivals: 0, rows: 0, bytes: 0 }
    }

    pub fn push(&mut self, rows: &RecordBatch) -> Result<()> {
        let run = self.sorted(rows)?;
        if let Some(&first) = times(run.column(self.column))?.first() {
            let size = size_of_rows(&run);
            self.arrivals += 1;
            self.rows += run.num_rows();
            self.bytes += size;
            self.runs.insert((first, self.arrivals), (run, size));
        }
        Ok(())
    }

    fn sorted(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let times = times(rows.column(self.column))?;
        if times.is_sorted() {
            return Ok(rows.clone());
        }
        let mut order: Vec<u32> = (0..rows.num_rows() as u32).collect();
        order.sort_by_key(|&row| times[row as usize]);
        take_rows(rows, &order)
    }

    /// Takes the rows at or before `watermark`, in time order.
    pub fn take_until(&mut self, watermark: Timestamp) -> Result<Option<RecordBatch>> {
        let mut due = BTreeMap::new();
        while let Some(first) = self.runs.first_entry().filter(|first| first.key().0 <= watermark) {
            let ((_, arrival), (run, size)) = first.remove_entry();
            let times = times(run.column(self.column))?;
            let count = times.partition_point(|time| *time <= watermark);
            match times.get(count) {
                Some(&next) => drop(self.runs.insert((next, arrival), (run.slice(count, times.len() - count), size))),
                None => self.bytes -= size,
            }
            self.rows -= count;
            due.insert(arrival, run.slice(0, count));
        }
        if due.is_empty() { Ok(None) } else { self.sorted(&concat_batches(&self.schema, due.values())?).map(Some) }
    }

    pub fn snapshot(&self, keys: &[usize]) -> Result<Vec<Chunk>> {
        let by_arrival: BTreeMap<_, _> = self.runs.iter().map(|((_, arrival), (run, _))| (arrival, run)).collect();
        let chunk = |run: &RecordBatch| {
            Ok(Chunk::new(PENDING, Encoded::of_columns(run, keys)?.key_groups(), run.columns().to_vec()))
        };
        by_arrival.into_values().map(chunk).collect()
    }

    pub fn restore(&mut self, chunk: &Chunk) -> Result<()> {
        self.push(&chunk.rows(0, &self.schema)?)
    }

    /// Its holdings, together with `more_bytes` of its owner's.
    pub fn holdings(&self, more_bytes: usize) -> Holdings {
        let waiting =
            self.runs.keys().next().map(|&(until, _)| Waiting { rows: self.rows as u64, until, window: None });
        Holdings { bytes: self.bytes + more_bytes, waiting }
    }
}
