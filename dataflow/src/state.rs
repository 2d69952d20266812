//! Operator state as it is stored: Arrow rows, each tagged with its key group.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, Int64Array, RecordBatch, UInt8Array};
use arrow::datatypes::{Int64Type, SchemaRef, UInt8Type};
use arrow::ipc::reader::StreamReader;

use crate::batch::{record_batch, take_rows, to_ipc};
use crate::time::Timestamp;
use crate::{Error, Result};

/// A piece of an operator's state.
///
/// A chunk whose bytes are already stored is not written again, so operators cut their state along the lines on
/// which it changes, and list its rows in a stable order. On restore, a subtask gets the rows of its own key groups.
#[derive(Debug, Clone)]
pub struct Chunk {
    /// What the rows are, in the operator's own terms.
    pub kind: String,
    /// The key group of each row.
    pub key_groups: Vec<u8>,
    /// The columns. Their meaning is fixed by their place.
    pub columns: Vec<ArrayRef>,
}

/// One subtask's share of an operator's state.
#[derive(Debug, Clone)]
pub struct Snapshot {
    /// The watermark that the operator had reached.
    pub watermark: Timestamp,
    /// What it held.
    pub chunks: Vec<Chunk>,
}

impl Chunk {
    /// A chunk with one row for each of `key_groups`.
    pub fn new(kind: &str, key_groups: Vec<u8>, columns: Vec<ArrayRef>) -> Self {
        Self { kind: kind.to_owned(), key_groups, columns }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.key_groups.len()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.key_groups.is_empty()
    }

    /// The error for a chunk that its operator does not understand.
    pub fn unexpected(&self) -> Error {
        Error::new(format!("stored state of the kind '{}' does not have the expected layout", self.kind))
    }

    /// A column of 64-bit integers.
    pub fn integers(&self, column: usize) -> Result<&[i64]> {
        let found = self.columns.get(column).and_then(|column| column.as_primitive_opt::<Int64Type>());
        found.map(|integers| &integers.values()[..]).ok_or_else(|| self.unexpected())
    }

    /// A column of byte strings.
    pub fn binaries(&self, column: usize) -> Result<&BinaryArray> {
        self.columns.get(column).and_then(|column| column.as_binary_opt()).ok_or_else(|| self.unexpected())
    }

    /// The columns from `first` on, as rows of `schema`.
    pub fn rows(&self, first: usize, schema: &SchemaRef) -> Result<RecordBatch> {
        let columns = self.columns.get(first..).ok_or_else(|| self.unexpected())?;
        record_batch(schema, columns.to_vec(), self.len()).map_err(|_| self.unexpected())
    }

    /// The chunk as an Arrow IPC stream: the key groups are the first column, and the kind is schema metadata.
    pub fn encode(&self) -> Result<Vec<u8>> {
        let key_groups: ArrayRef = Arc::new(UInt8Array::from(self.key_groups.clone()));
        let columns: Vec<_> = std::iter::once(key_groups).chain(self.columns.iter().cloned()).collect();
        to_ipc(columns, self.len(), HashMap::from([("kind".to_owned(), self.kind.clone())]))
    }

    /// Reads what [`Chunk::encode`] wrote, keeping the rows of the key groups in `owned`.
    pub fn decode(bytes: &[u8], owned: &Range<usize>) -> Result<Self> {
        let malformed = || Error::new("a stored chunk of state is malformed");
        let stored = StreamReader::try_new(bytes, None)?.next().ok_or_else(malformed)??;
        let kind = stored.schema_ref().metadata().get("kind").ok_or_else(malformed)?.clone();
        let groups = stored.columns().first().and_then(|c| c.as_primitive_opt::<UInt8Type>()).ok_or_else(malformed)?;
        let kept = (0..).zip(groups.values()).filter(|(_, group)| owned.contains(&usize::from(**group)));
        let (rows, key_groups): (Vec<u32>, Vec<u8>) = kept.unzip();
        Ok(Self { kind, key_groups, columns: take_rows(&stored, &rows)?.columns()[1..].to_vec() })
    }
}

/// A column for [`Chunk::integers`].
pub fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

/// A column for [`Chunk::binaries`].
pub fn binaries<B: AsRef<[u8]>>(values: impl IntoIterator<Item = B>) -> ArrayRef {
    Arc::new(BinaryArray::from_iter_values(values))
}

/// One chunk for each key group among `entries`, so that a change rewrites only its own key group.
/// Entries keep their order, and `columns` turns those of one group into columns.
pub fn chunk_by_key_group<'a, T>(
    kind: &str,
    entries: impl IntoIterator<Item = (&'a [u8], T)>,
    mut columns: impl FnMut(&[(&'a [u8], T)]) -> Result<Vec<ArrayRef>>,
) -> Result<Vec<Chunk>> {
    let mut groups: Vec<Vec<_>> = std::iter::repeat_with(Vec::new).take(crate::key::KEY_GROUPS).collect();
    for entry in entries {
        groups[usize::from(crate::key::key_group(crate::key::hash(entry.0)))].push(entry);
    }
    let filled = (0..).zip(&groups).filter(|(_, entries)| !entries.is_empty());
    filled.map(|(group, entries)| Ok(Chunk::new(kind, vec![group; entries.len()], columns(entries)?))).collect()
}
