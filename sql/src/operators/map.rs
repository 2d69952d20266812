//! Computing columns and removing rows.

use arrow::datatypes::SchemaRef;
use floodmark_dataflow::operator::{Context, Operator};
use floodmark_dataflow::{Batch, Result};

use crate::expr::{Expr, Frame};

fn frame<'a>(batch: &'a Batch, context: &Context<'_>) -> Frame<'a> {
    Frame::new(batch.data.columns(), batch.len(), context.now()).with_watermarks(context.row_watermarks(batch))
}

/// Gives one column for each expression.
#[derive(Clone)]
pub(crate) struct Map {
    pub exprs: Vec<Expr>,
    pub schema: SchemaRef,
}

impl Operator for Map {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let frame = frame(&batch, context);
        let columns = self.exprs.iter().map(|expr| frame.array(expr)).collect::<Result<_>>()?;
        context.emit(batch.with_columns(&self.schema, columns)?)
    }
}

/// Keeps the rows for which a condition is true.
#[derive(Clone)]
pub(crate) struct Filter {
    pub condition: Expr,
    /// The columns that it passes on. One that only the condition reads is not copied.
    pub kept: Vec<usize>,
    pub schema: SchemaRef,
}

impl Operator for Filter {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let passes = frame(&batch, context).flags(&self.condition)?;
        let columns = self.kept.iter().map(|&index| batch.data.column(index).clone()).collect();
        context.emit(batch.with_columns(&self.schema, columns)?.filter(&passes)?)
    }
}
