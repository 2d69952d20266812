//! What the start of a CSV file says: its delimiter, and whether a title and a header come before the rows.

use arrow::datatypes::{DataType, Fields};
use floodmark_dataflow::text::{excerpt, nearest};
use floodmark_dataflow::{Error, Result};

use super::split::Splitter;
use super::{CsvOptions, Header};
use crate::format::Shape;

/// How many lines that are not blank may stand above a header.
const TITLE_LIMIT: usize = 20;

const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// What comes before a file's first row.
pub(super) struct Preamble {
    pub(super) shape: Shape,
    pub(super) bytes: usize,
    pub(super) lines: u64,
    /// How many of the lines are a title.
    pub(super) title_lines: usize,
}

/// One record, as one delimiter splits it.
struct Reading {
    delimiter: char,
    cells: Vec<String>,
    next: usize,
    lines: u64,
}

impl Reading {
    fn new(options: &CsvOptions, delimiter: char, text: &[u8], at: usize, last: bool) -> Option<Self> {
        let mut splitter = Splitter::new(options, delimiter);
        let record = splitter.record(text, at, last)?;
        let cells = splitter.cells.iter().map(|cell| {
            let written = String::from_utf8_lossy(&text[cell.range.clone()]);
            splitter.unescape(cell, &written, &mut String::new()).trim().to_owned()
        });
        let cells =
            if record.fault.is_some() { vec![String::from(char::REPLACEMENT_CHARACTER)] } else { cells.collect() };
        Some(Self { delimiter, cells, next: record.next, lines: record.lines })
    }

    fn named(&self, columns: &Fields) -> usize {
        columns.iter().filter(|column| find(&self.cells, column.name()).is_some()).count()
    }

    fn is_header(&self, columns: &Fields) -> bool {
        let named = self.named(columns);
        let numeric = |cell: &String| cell.starts_with(|first: char| first.is_ascii_digit());
        named > 0 && (named == columns.len() || 2 * named >= columns.len().max(3) && !self.cells.iter().any(numeric))
    }

    /// Whether this could be a row, so that it must not be passed over as a title.
    fn could_be_row(&self, columns: &Fields) -> bool {
        let mut typed = columns.iter().zip(&self.cells).filter(|(column, _)| *column.data_type() != DataType::Utf8);
        let is_value = |cell: &str| {
            cell.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first))
                || ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(cell))
        };
        self.cells.len() >= columns.len()
            && (self.cells.iter().filter(|cell| !cell.is_empty()).count() > 1 || columns.len() == 1)
            && (typed.clone().next().is_none() || typed.any(|(_, cell)| is_value(cell)))
    }
}

/// Reads the start of a file, which ends with a whole line. Gives `None` until there is enough of it to tell.
pub(super) fn preamble(options: &CsvOptions, columns: &Fields, text: &[u8], last: bool) -> Option<Preamble> {
    let delimiters = options.delimiter.map_or(DELIMITERS.to_vec(), |given| vec![given]);
    let (mut at, mut lines, mut title_lines) = (0, 0, 0);
    let mut first_row = None;
    while title_lines <= TITLE_LIMIT && (at < text.len() || !last) {
        let readings = delimiters.iter().map(|&delimiter| Reading::new(options, delimiter, text, at, last));
        let readings: Vec<_> = readings.collect::<Option<_>>()?;
        let fit = |reading: &&Reading| {
            let (cells, columns_named) = (reading.cells.len(), reading.named(columns));
            (columns_named, cells == columns.len(), if columns.len() > 1 { cells } else { 0 })
        };
        // Of equals, the last one wins, and that should be the comma.
        let best = readings.iter().rev().max_by_key(fit)?;
        let best = if columns.len() == 1 && !best.is_header(columns) { &readings[0] } else { best };
        (at, lines) = (best.next, lines + best.lines);
        if best.cells.iter().all(String::is_empty) {
            continue;
        }
        let preamble = |header, bytes, lines, title_lines| Preamble {
            shape: Shape::Table { delimiter: best.delimiter, header },
            bytes,
            lines,
            title_lines,
        };
        match options.header {
            Header::Absent => return Some(preamble(None, 0, 0, 0)),
            Header::Ignored => return Some(preamble(None, at, lines, 0)),
            _ if best.is_header(columns) => return Some(preamble(Some(best.cells.clone()), at, lines, title_lines)),
            Header::Present => _ = first_row.get_or_insert(preamble(Some(best.cells.clone()), at, lines, 0)),
            Header::Auto if best.could_be_row(columns) => return Some(preamble(None, 0, 0, 0)),
            Header::Auto => _ = first_row.get_or_insert(preamble(None, 0, 0, 0)),
        }
        title_lines += 1;
    }
    let shape = Shape::Table { delimiter: delimiters[0], header: None };
    Some(first_row.unwrap_or(Preamble { shape, bytes: 0, lines: 0, title_lines: 0 }))
}

/// Whether two names are the same but for letter case, and for spaces or hyphens in place of underscores.
fn alike(cell: &str, column: &str) -> bool {
    let folded =
        |name| str::chars(name).flat_map(char::to_lowercase).map(|c| if c == ' ' || c == '-' { '_' } else { c });
    folded(cell).eq(folded(column))
}

fn find(header: &[String], column: &str) -> Option<usize> {
    header.iter().position(|cell| cell == column).or_else(|| header.iter().position(|cell| alike(cell, column)))
}

/// The place in `header` of the cell that names `column`.
pub(super) fn place_of(header: &[String], column: &str) -> Result<usize> {
    let Some(place) = find(header, column) else {
        let hint = nearest(column, header.iter().map(String::as_str));
        let hint = hint.map(|near| format!(" The nearest is '{}'.", excerpt(near))).unwrap_or_default();
        return Err(Error::new(format!(
            "the header has no column '{column}'.{hint} Rename the column, or set 'floodmark.csv.header' = 'ignore' \
             to match cells by their place"
        )));
    };
    let rivals =
        header.iter().filter(|cell| if header[place] == column { *cell == column } else { alike(cell, column) });
    if rivals.count() > 1 {
        return Err(Error::new(format!("the header names the column '{column}' more than once")));
    }
    Ok(place)
}
