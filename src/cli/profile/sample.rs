//! A source that ends after a sample, and leaves no trace of having been read.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use floodmark_dataflow::Result;
use floodmark_dataflow::batch::PositionUnit;
use floodmark_dataflow::connector::{Poll, Source, SourceReader, Split, SplitReader, Subtask};
use floodmark_dataflow::graph::NodeId;
use parking_lot::Mutex;

use super::Tally;

/// How much of an endless source is read.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub rows: u64,
    pub time: Duration,
}

/// What all splits of an endless source share.
struct Budget {
    limits: Limits,
    started_at: Instant,
    rows: AtomicU64,
}

pub(super) struct Sample {
    source: Arc<dyn Source>,
    node: NodeId,
    budget: Option<Arc<Budget>>,
    tally: Arc<Mutex<Tally>>,
}

impl Sample {
    pub fn new(source: Arc<dyn Source>, node: NodeId, limits: Limits, tally: Arc<Mutex<Tally>>) -> Self {
        let budget = (!source.is_bounded())
            .then(|| Arc::new(Budget { limits, started_at: Instant::now(), rows: AtomicU64::new(0) }));
        Self { source, node, budget, tally }
    }
}

impl Source for Sample {
    fn describe(&self) -> String {
        self.source.describe()
    }

    fn is_bounded(&self) -> bool {
        true
    }

    fn position_unit(&self) -> PositionUnit {
        self.source.position_unit()
    }

    fn reopens_splits(&self) -> bool {
        self.source.reopens_splits()
    }

    fn discover(&self, subtask: &Subtask, first: bool) -> Result<Vec<Split>> {
        let splits = self.source.discover(subtask, first)?;
        self.tally.lock().sources.extend(splits.iter().map(|split| (split.id.clone(), self.node)));
        Ok(splits)
    }

    fn open(&self, subtask: &Subtask) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(Limited { inner: self.source.open(subtask)?, budget: self.budget.clone() }))
    }
}

struct Limited<T> {
    inner: T,
    budget: Option<Arc<Budget>>,
}

/// The reader never hears of a checkpoint, so it commits no offsets.
impl SourceReader for Limited<Box<dyn SourceReader>> {
    fn open_split(&mut self, split: &Split, alone: bool) -> Result<Box<dyn SplitReader>> {
        Ok(Box::new(Limited { inner: self.inner.open_split(split, alone)?, budget: self.budget.clone() }))
    }
}

impl SplitReader for Limited<Box<dyn SplitReader>> {
    fn poll(&mut self, max_rows: usize) -> Result<Poll> {
        let Some(budget) = &self.budget else { return self.inner.poll(max_rows) };
        let left = budget.limits.rows.saturating_sub(budget.rows.load(Ordering::Relaxed));
        if left == 0 || budget.started_at.elapsed() >= budget.limits.time {
            return Ok(Poll::Finished);
        }
        Ok(match self.inner.poll(left.min(max_rows as u64) as usize)? {
            Poll::Rows(fetched) => {
                budget.rows.fetch_add(fetched.positions.len() as u64, Ordering::Relaxed);
                Poll::Rows(fetched)
            }
            // A split with nothing to read would hide the disorder of the others.
            Poll::Drained => Poll::Idle,
            other => other,
        })
    }

    fn position(&self) -> Result<Vec<u8>> {
        self.inner.position()
    }

    fn fraction_read(&self) -> Option<f64> {
        self.inner.fraction_read()
    }
}
