//! Flink's `raw` format: one column that holds a whole line or message.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Fields};
use floodmark_dataflow::{Error, Options, Result};

use super::lines::{line_end, next_line, whole_lines};
use super::read::{Fault, Rows, Wanted};
use super::{Cursor, Decode, Encode, Shape};

/// Takes the format's options, and refuses a table that it cannot hold.
pub(super) fn check(prefix: &str, options: &mut Options, fields: &Fields) -> Result<()> {
    options.choice(&format!("{prefix}raw.charset"), &[("UTF-8", ())])?;
    // The byte order only matters to numbers.
    options.choice(&format!("{prefix}raw.endianness"), &[("big-endian", ()), ("little-endian", ())])?;
    match &fields[..] {
        [only] if matches!(only.data_type(), DataType::Utf8 | DataType::Binary) => Ok(()),
        _ => Err(Error::new("the format 'raw' needs exactly one column, of the type STRING or BYTES")),
    }
}

pub(super) struct Decoder {
    rows: Rows,
}

impl Decoder {
    pub(super) fn new(wanted: &Wanted) -> Result<Self> {
        Ok(Self { rows: Rows::new(wanted, false)? })
    }
}

impl Decode for Decoder {
    fn decode(&mut self, text: &[u8], last: bool, cursor: &mut Cursor, max_rows: usize) -> Result<()> {
        let (text, mut at) = (whole_lines(text, last), 0);
        cursor.shape = Shape::Lines;
        while at < text.len() && self.rows.len() < max_rows {
            let end = line_end(text, at);
            cursor.lines += 1;
            self.decode_message(&text[at..end], cursor.lines);
            at = next_line(text, end);
        }
        cursor.offset += at as u64;
        Ok(())
    }

    fn decode_message(&mut self, message: &[u8], position: u64) {
        let fits = self.rows.row.children.iter_mut().all(|column| column.push_bytes(message));
        if let Err(fault) = if fits { self.rows.accept(position) } else { Err(Fault::not_text()) } {
            self.rows.reject(position, fault, message);
        }
    }

    fn decode_tombstone(&mut self, position: u64) {
        let rows = self.rows.row.len();
        self.rows.row.children.iter_mut().for_each(|column| column.push_null());
        // A column that is NOT NULL has no room for it, and a tombstone is not a bad row.
        if self.rows.accept(position).is_err() {
            self.rows.row.truncate(rows);
        }
    }

    fn rows(&mut self) -> &mut Rows {
        &mut self.rows
    }
}

pub(super) struct Encoder;

impl Encode for Encoder {
    fn encode(&mut self, rows: &RecordBatch, out: &mut Vec<u8>, ends: &mut Vec<usize>) -> Result<()> {
        for value in arrow::compute::cast(rows.column(0), &DataType::Binary)?.as_binary::<i32>() {
            out.extend_from_slice(value.unwrap_or_default());
            ends.push(out.len());
            out.push(b'\n');
        }
        Ok(())
    }
}
