//! Orders of rows.

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::row::{RowConverter, SortField};

use crate::Result;

/// One column of an `ORDER BY`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SortKey {
    /// The column.
    pub column: usize,
    /// Whether the greatest comes first.
    pub descending: bool,
    /// Whether NULL comes before all values.
    pub nulls_first: bool,
}

/// Sorts indexes of `rows` by `order`. Equal rows keep their order.
pub(super) fn sort_indexes(rows: &RecordBatch, order: &[SortKey], indexes: &mut [u32]) -> Result<()> {
    if order.is_empty() {
        return Ok(());
    }
    let columns: Vec<_> = order.iter().map(|key| rows.column(key.column).clone()).collect();
    let fields = order.iter().zip(&columns).map(|(key, column)| {
        SortField::new_with_options(column.data_type().clone(), SortOptions::new(key.descending, key.nulls_first))
    });
    let comparable = RowConverter::new(fields.collect())?.convert_columns(&columns)?;
    indexes.sort_by_key(|&row| comparable.row(row as usize));
    Ok(())
}
