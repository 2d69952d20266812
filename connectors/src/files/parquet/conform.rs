//! From the types that a Parquet file has to those that the table declares.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Fields};
use floodmark_dataflow::graph::type_name;
use floodmark_dataflow::{Error, Result};

/// The field of this name, in its own letter case or else in any.
pub(super) fn find(fields: &Fields, name: &str) -> Option<usize> {
    let similar = || fields.iter().position(|field| field.name().to_lowercase() == name.to_lowercase());
    fields.find(name).map(|(index, _)| index).or_else(similar)
}

/// Whether one type can stand for the other without a guess, such as the unit of a number that is a time.
fn is_akin(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (Null, _) | (Boolean, Boolean) | (Binary | FixedSizeBinary(_) | Utf8, Binary) | (Binary | Utf8, Utf8) => true,
        (Timestamp(..) | Date32, Timestamp(..)) | (Date32, Date32) | (Time32(_) | Time64(_), Time32(_)) => true,
        _ if to.is_integer() => from.is_integer() || matches!(from, Decimal128(_, 0)),
        _ => from.is_numeric() && to.is_numeric(),
    }
}

/// Converts a column. A value that does not fit becomes null, or is an error if it is `nested`.
pub(super) fn conform(column: &ArrayRef, to: &DataType, nested: bool) -> Result<ArrayRef> {
    let nulls = column.nulls().cloned();
    Ok(match (column.data_type(), to) {
        (from, _) if from == to => column.clone(),
        (DataType::Struct(found), DataType::Struct(fields)) => {
            let children = fields.iter().map(|field| match find(found, field.name()) {
                Some(index) => conform(column.as_struct().column(index), field.data_type(), true),
                None => Ok(new_null_array(field.data_type(), column.len())),
            });
            Arc::new(StructArray::try_new_with_length(
                fields.clone(),
                children.collect::<Result<_>>()?,
                nulls,
                column.len(),
            )?)
        }
        (DataType::List(_), DataType::List(item)) => {
            let lists = column.as_list::<i32>();
            let items = conform(lists.values(), item.data_type(), true)?;
            Arc::new(ListArray::try_new(item.clone(), lists.offsets().clone(), items, nulls)?)
        }
        (DataType::Map(..), DataType::Map(entry, sorted)) if let DataType::Struct(pair) = entry.data_type() => {
            let maps = column.as_map();
            let parts =
                maps.entries().columns().iter().zip(pair).map(|(part, field)| conform(part, field.data_type(), true));
            let entries = StructArray::try_new(pair.clone(), parts.collect::<Result<_>>()?, None)?;
            Arc::new(MapArray::try_new(entry.clone(), maps.offsets().clone(), entries, nulls, *sorted)?)
        }
        (from, _) if is_akin(from, to) => {
            cast_with_options(column, to, &CastOptions { safe: !nested, ..Default::default() })?
        }
        (from, _) => {
            return Err(Error::new(format!("the file has {} where the table has {}", type_name(from), type_name(to))));
        }
    })
}
