//! `LIMIT` and `OFFSET`.

use floodmark_dataflow::operator::{Context, Operator};
use floodmark_dataflow::state::{Chunk, integers};
use floodmark_dataflow::{Batch, Result, key};

/// Passes on a run of the rows that reach it. All rows go to one subtask.
#[derive(Clone)]
pub(crate) struct Limit {
    first: u64,
    end: u64,
    seen: u64,
}

impl Limit {
    pub fn new(skip: u64, count: u64) -> Self {
        Self { first: skip, end: skip.saturating_add(count), seen: 0 }
    }
}

impl Operator for Limit {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let [first, end] =
            [self.first, self.end].map(|row| row.saturating_sub(self.seen).min(batch.len() as u64) as usize);
        self.seen += batch.len() as u64;
        context.emit(batch.slice(first, end - first))
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        Ok(vec![Chunk::new("seen", vec![key::key_group(key::hash(&[]))], vec![integers([self.seen as i64])])])
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        self.seen = chunk.integers(0)?.iter().fold(self.seen, |most, seen| most.max(*seen as u64));
        Ok(())
    }
}
