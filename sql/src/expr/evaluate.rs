//! Evaluation over columns. A branch is computed only for the rows that take it, so no other row can make it fail.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, UInt32Array, new_empty_array};
use arrow::compute::{and_kleene, interleave, is_not_null, or_kleene, take};
use floodmark_dataflow::expression::Expression;
use floodmark_dataflow::operator::RowWatermarks;
use floodmark_dataflow::time::{NO_WATERMARK, Timestamp, instant_type, time_column};
use floodmark_dataflow::{Error, Result};

use super::{Args, Expr, Op, Purity, Value, retyped};

/// The rows that expressions are evaluated for.
#[derive(Clone)]
pub(crate) struct Frame<'a> {
    columns: &'a [ArrayRef],
    /// The rows of `columns` that count, if not all do.
    selection: Option<UInt32Array>,
    rows: usize,
    now: Timestamp,
    watermarks: Option<RowWatermarks<'a>>,
}

impl Expression for Expr {
    fn evaluate(&self, rows: &RecordBatch, now: Timestamp) -> Result<ArrayRef> {
        Frame::new(rows.columns(), rows.num_rows(), now).array(self)
    }
}

impl<'a> Frame<'a> {
    pub fn new(columns: &'a [ArrayRef], rows: usize, now: Timestamp) -> Self {
        Self { columns, selection: None, rows, now, watermarks: None }
    }

    pub fn with_watermarks(self, watermarks: RowWatermarks<'a>) -> Self {
        Self { watermarks: Some(watermarks), ..self }
    }

    /// A value for each row.
    pub fn array(&self, expr: &Expr) -> Result<ArrayRef> {
        if self.rows == 0 { Ok(new_empty_array(&expr.ty().arrow())) } else { self.value(expr)?.into_array(self.rows) }
    }

    pub fn flags(&self, condition: &Expr) -> Result<BooleanArray> {
        let flags = self.array(condition)?;
        flags.as_boolean_opt().cloned().ok_or_else(|| Error::new("a condition must be BOOLEAN"))
    }

    /// Some of its rows, in order.
    pub fn narrowed(&self, rows: &[u32]) -> Self {
        if rows.len() == self.rows {
            return self.clone();
        }
        let selection = rows.iter().map(|&row| self.input_row(row as usize) as u32).collect();
        Self { selection: Some(selection), rows: rows.len(), ..self.clone() }
    }

    fn input_row(&self, row: usize) -> usize {
        self.selection.as_ref().map_or(row, |selection| selection.value(row) as usize)
    }

    fn value(&self, expr: &Expr) -> Result<Value> {
        Ok(match expr.op() {
            Op::Column(index) => {
                let column = self.columns.get(*index).ok_or_else(|| Error::new("an expression reads no column"))?;
                self.selection.as_ref().map_or(Ok(column.clone()), |rows| take(column, rows, None))?.into()
            }
            Op::Literal(value) => Value { array: value.clone(), scalar: true },
            Op::Call(_, purity, kernel) => {
                let values = expr.args().iter().map(|arg| self.value(arg)).collect::<Result<Vec<_>>>()?;
                let scalar = *purity != Purity::Volatile && values.iter().all(|value| value.scalar);
                let array = kernel(&Args::new(&values, if scalar { 1 } else { self.rows }));
                Value { array: array.map_err(|error| self.blame(error))?, scalar }
            }
            Op::And => self.connect(expr.args(), false)?,
            Op::Or => self.connect(expr.args(), true)?,
            Op::Case | Op::Coalesce => self.choose(expr)?,
            Op::Clock(_) => Value { array: time_column(vec![self.now], &instant_type()), scalar: true },
            Op::Deferred(_) => return Err(Error::new("an aggregate has no value for a single row")),
            Op::Watermark => {
                let at = |row| Some(self.watermarks?.at(self.input_row(row))).filter(|mark| *mark != NO_WATERMARK);
                retyped(&(0..self.rows).map(at).collect::<Int64Array>(), expr.ty())?.into()
            }
        })
    }

    /// Turns an error's row among the selected ones into a row of the batch.
    fn blame(&self, mut error: Error) -> Error {
        match error.take_row().filter(|row| *row < self.rows) {
            Some(row) => error.at_row(self.input_row(row)),
            None => error,
        }
    }

    /// `AND`, which one false operand decides, or `OR`, which one true operand does.
    fn connect(&self, operands: &[Expr], deciding: bool) -> Result<Value> {
        let mut result = BooleanArray::from(vec![!deciding; self.rows]);
        for (position, operand) in operands.iter().enumerate() {
            let flags = if position == 0 || operand.purity() == Purity::Total {
                self.flags(operand)?
            } else {
                let open: Vec<u32> =
                    (0..).zip(&result).filter(|(_, so_far)| *so_far != Some(deciding)).map(|(row, _)| row).collect();
                let mut spread = vec![Some(deciding); self.rows];
                open.iter()
                    .zip(&self.narrowed(&open).flags(operand)?)
                    .for_each(|(row, flag)| spread[*row as usize] = flag);
                spread.into()
            };
            result = match (position, deciding) {
                (0, _) => flags,
                (_, true) => or_kleene(&result, &flags)?,
                (_, false) => and_kleene(&result, &flags)?,
            };
        }
        Ok(Value { array: Arc::new(result), scalar: false })
    }

    /// `CASE` or `COALESCE`: each branch takes some of the rows that are still open.
    fn choose(&self, expr: &Expr) -> Result<Value> {
        let mut open: Vec<u32> = (0..self.rows as u32).collect();
        let (mut results, mut picks) = (Vec::<ArrayRef>::new(), vec![(0, 0); self.rows]);
        let mut branches = expr.args().chunks(if matches!(expr.op(), Op::Case) { 2 } else { 1 }).peekable();
        while let Some(branch) = branches.next().filter(|_| !open.is_empty()) {
            let frame = self.narrowed(&open);
            let (taken, value) = match branch {
                [condition, _] => (Some(frame.flags(condition)?), None),
                _ if branches.peek().is_none() => (None, None),
                _ => {
                    let value = frame.array(&branch[0])?;
                    (Some(is_not_null(&value)?), Some(value))
                }
            };
            let takes = |at: usize| taken.as_ref().is_none_or(|flags| flags.is_valid(at) && flags.value(at));
            let (mut chosen, mut rest) = (Vec::new(), Vec::new());
            for (at, &row) in open.iter().enumerate() {
                if takes(at) {
                    picks[row as usize] = (results.len(), if value.is_some() { at } else { chosen.len() });
                    chosen.push(row);
                } else {
                    rest.push(row);
                }
            }
            open = rest;
            if chosen.is_empty() {
                continue;
            }
            let result = match value {
                Some(value) => value.into(),
                None => self.narrowed(&chosen).value(&branch[branch.len() - 1])?,
            };
            if chosen.len() == self.rows {
                return Ok(result);
            }
            if result.scalar {
                chosen.iter().for_each(|&row| picks[row as usize].1 = 0);
            }
            results.push(result.array);
        }
        Ok(interleave(&results.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &picks)?.into())
    }
}
