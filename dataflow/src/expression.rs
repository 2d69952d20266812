//! Computations over columns that a planner hands to operators.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};

use crate::Result;
use crate::time::Timestamp;

/// Computes one column from a batch. An error that is one row's fault says so with [`crate::Error::at_row`].
pub trait Expression: Send + Sync {
    /// Gives one value for each of `rows`, with the clock at `now`.
    fn evaluate(&self, rows: &RecordBatch, now: Timestamp) -> Result<ArrayRef>;
}

impl<F: Fn(&RecordBatch, Timestamp) -> Result<ArrayRef> + Send + Sync> Expression for F {
    fn evaluate(&self, rows: &RecordBatch, now: Timestamp) -> Result<ArrayRef> {
        self(rows, now)
    }
}

/// A shared [`Expression`].
pub type ExpressionRef = Arc<dyn Expression>;
