//! `VALUES`: a source of rows without columns, and columns that are computed for it.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::Schema;
use floodmark_dataflow::batch::{PositionUnit, record_batch};
use floodmark_dataflow::connector::{Fetched, Poll, Source, SourceReader, Split, SplitReader, Subtask};
use floodmark_dataflow::expression::Expression;
use floodmark_dataflow::time::Timestamp;
use floodmark_dataflow::{Error, Result};

use crate::expr::{Expr, Frame};

/// The two positions of the split, each behind a version.
const UNREAD: [u8; 2] = [1, 0];
const READ: [u8; 2] = [1, 1];

/// Gives this many rows, in one batch. As a reader, it counts those that are left.
#[derive(Clone, Copy)]
pub(crate) struct RowCount(pub usize);

impl Source for RowCount {
    fn describe(&self) -> String {
        format!("{} row{}", self.0, if self.0 == 1 { "" } else { "s" })
    }

    fn is_bounded(&self) -> bool {
        true
    }

    fn position_unit(&self) -> PositionUnit {
        PositionUnit::Row
    }

    fn discover(&self, _: &Subtask, _: bool) -> Result<Vec<Split>> {
        Ok(vec![Split { id: "VALUES".to_owned(), position: UNREAD.into() }])
    }

    fn open(&self, _: &Subtask) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(*self))
    }
}

impl SourceReader for RowCount {
    fn open_split(&mut self, split: &Split, _: bool) -> Result<Box<dyn SplitReader>> {
        Ok(Box::new(Self(if split.position == READ { 0 } else { self.0 })))
    }
}

impl SplitReader for RowCount {
    fn poll(&mut self, _: usize) -> Result<Poll> {
        Ok(match std::mem::take(&mut self.0) {
            0 => Poll::Finished,
            rows => {
                let batch = record_batch(&Arc::new(Schema::empty()), Vec::new(), rows)?;
                Poll::Rows(Fetched::new(batch, (1..=rows as u64).collect()))
            }
        })
    }

    fn position(&self) -> Result<Vec<u8>> {
        Ok(if self.0 == 0 { READ } else { UNREAD }.into())
    }
}

/// One column of `VALUES`: an expression for each row.
pub(crate) struct Cells(pub Vec<Expr>);

impl Expression for Cells {
    fn evaluate(&self, _: &RecordBatch, now: Timestamp) -> Result<ArrayRef> {
        let cell = |expr| Frame::new(&[], 1, now).array(expr).map_err(Error::without_row);
        let cells = self.0.iter().map(cell).collect::<Result<Vec<_>>>()?;
        Ok(arrow::compute::concat(&cells.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
    }
}
