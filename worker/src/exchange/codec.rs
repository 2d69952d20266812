//! Batches on the wire.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, UInt64Array};
use arrow::datatypes::{Field, Int64Type, Schema, SchemaRef, UInt64Type};
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use floodmark_dataflow::batch::{Origin, PositionUnit, record_batch, size_of_rows};
use floodmark_dataflow::{Batch, Error, Result};
use floodmark_proto::v1;

const UNITS: [(PositionUnit, v1::PositionUnit); 3] = [
    (PositionUnit::Line, v1::PositionUnit::Line),
    (PositionUnit::Offset, v1::PositionUnit::Offset),
    (PositionUnit::Row, v1::PositionUnit::Row),
];

pub(crate) fn encode(batch: &Batch, receiver: usize) -> Result<v1::Rows> {
    let mut columns: Vec<ArrayRef> = batch.data.columns().to_vec();
    let origin = batch.origin.as_ref().map(|origin| {
        columns.push(Arc::new(UInt64Array::new(origin.positions.clone(), None)));
        columns.push(Arc::new(Int64Array::new(origin.marks.clone(), None)));
        let unit = UNITS.iter().find(|(unit, _)| *unit == origin.unit).map_or(0, |(_, wire)| (*wire).into());
        v1::RowsOrigin { split: origin.split.to_string(), unit, ceiling: origin.ceiling }
    });
    let fields: Vec<_> = columns.iter().map(|column| Field::new("", column.data_type().clone(), true)).collect();
    let rows = record_batch(&Arc::new(Schema::new(fields)), columns, batch.len())?;
    let room = size_of_rows(&rows) + (rows.num_rows() / 8 + 512) * (rows.num_columns() + 1);
    let mut writer = StreamWriter::try_new(Vec::with_capacity(room), rows.schema_ref())?;
    writer.write(&rows)?;
    Ok(v1::Rows { receiver: receiver as u32, ipc: writer.into_inner()?.into(), origin })
}

/// Checks that the rows have the edge's `schema`.
pub(crate) fn decode(rows: v1::Rows, schema: &SchemaRef) -> Result<Batch> {
    let malformed = || Error::transient("another worker sent malformed rows");
    let decoded = StreamDecoder::new().decode(&mut rows.ipc.into()).ok().flatten().ok_or_else(malformed)?;
    let (_, mut columns, count) = decoded.into_parts();
    let mut read_origin = |origin: v1::RowsOrigin| {
        Some(Origin {
            marks: columns.pop()?.as_primitive_opt::<Int64Type>()?.values().clone(),
            positions: columns.pop()?.as_primitive_opt::<UInt64Type>()?.values().clone(),
            unit: UNITS.iter().find(|(_, wire)| *wire == origin.unit())?.0,
            ceiling: origin.ceiling,
            split: origin.split.into(),
        })
    };
    let origin = rows.origin.map(|origin| read_origin(origin).ok_or_else(malformed)).transpose()?;
    Ok(Batch { data: record_batch(schema, columns, count).map_err(|_| malformed())?, origin })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_with_no_columns_keep_their_number_and_origin() {
        let schema = Arc::new(Schema::empty());
        let (positions, marks) = (vec![7, 9].into(), vec![-1, 5].into());
        let origin = Origin { split: "p".into(), unit: PositionUnit::Offset, positions, marks, ceiling: 3 };
        let batch = Batch { data: record_batch(&schema, Vec::new(), 2).unwrap(), origin: Some(origin) };
        let wire = encode(&batch, 0).unwrap();
        assert_eq!(format!("{:?}", decode(wire.clone(), &schema).unwrap()), format!("{batch:?}"));
        assert!(decode(v1::Rows { origin: None, ..wire }, &schema).is_err());
        assert_eq!(decode(encode(&batch.data.into(), 0).unwrap(), &schema).unwrap().len(), 2);
    }
}
