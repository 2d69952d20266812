//! The join of rows that are close in time.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use arrow::datatypes::DataType;
use hashbrown::HashMap;

use super::{JoinKind, LEFT, Pairing, RIGHT, SIDES};
use crate::batch::{BATCH_ROWS, record_batch, take_rows};
use crate::expression::ExpressionRef;
use crate::graph::{Graph, Label, OperatorSpec, Stream, Timing};
use crate::key::{self, Encoded};
use crate::operator::{Context, Holdings, Miss, Operator, Waiting};
use crate::operators::{Domain, types_of};
use crate::state::{Chunk, binaries, chunk_by_key_group, integers};
use crate::time::{END_OF_TIME, TIME_LIMIT, Timestamp, times};
use crate::watermark::Progress;
use crate::{Batch, Error, Result};

/// What a stored row costs apart from its bytes.
const ROW_BYTES: usize = 160;

/// How far apart partners may be: `lower <= left time - right time <= upper`, in milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TimeBounds {
    /// Each side's time attribute.
    pub columns: [usize; 2],
    /// The kind of time.
    pub domain: Domain,
    /// The least difference.
    pub lower: i64,
    /// The greatest difference.
    pub upper: i64,
}

/// Joins each row, as it arrives, with the rows of the other side that it may still meet.
///
/// It holds its watermark back by as long as it keeps rows, so the time attributes of its output stay valid.
#[derive(Clone)]
pub struct IntervalJoin {
    /// Which rows it emits. Semi and anti joins are refused.
    pub kind: JoinKind,
    /// The columns of each side that must be equal.
    pub keys: [Vec<usize>; 2],
    /// With `None`, rows are kept for ever, and only an inner join is possible.
    pub bounds: Option<TimeBounds>,
    /// A further condition, over the left columns followed by the right ones.
    pub condition: Option<ExpressionRef>,
}

impl IntervalJoin {
    /// Adds it to `graph`.
    pub fn add_to(self, graph: &mut Graph, label: Label, inputs: [Stream; 2]) -> Result<Stream> {
        if !self.kind.emits_pairs() || self.bounds.is_none() && self.kind != JoinKind::Inner {
            return Err(Error::new("this join would have to retract rows; join on a window instead"));
        }
        let clamp = |span: i64| span.clamp(-TIME_LIMIT, TIME_LIMIT);
        let bounds =
            self.bounds.map(|bounds| TimeBounds { lower: clamp(bounds.lower), upper: clamp(bounds.upper), ..bounds });
        let pairing = Pairing::new(graph, inputs, self.kind, self.keys, self.condition);
        let (inputs, schema, layout) =
            (pairing.inputs(inputs), pairing.output(), format!("interval join of {}", pairing.layout()));
        let mut spec = OperatorSpec { layout, ..OperatorSpec::new(move || Joiner::new(pairing.clone(), bounds)) };
        if let Some(TimeBounds { columns, domain, lower, upper }) = bounds {
            let timing = if domain == Domain::Event { Timing::Stepped } else { Timing::Processing };
            (spec.timing, spec.span) = (timing(columns.to_vec()), Some(lower.abs().max(upper.abs())));
            spec.drops_late = domain == Domain::Event;
        }
        Ok(graph.add_operator(label, inputs, schema, spec))
    }
}

struct Stored {
    key: Rc<[u8]>,
    bytes: Box<[u8]>,
    matched: Cell<bool>,
}

/// Rows by their time, then by arrival.
type ByTime = BTreeMap<(Timestamp, u64), Rc<Stored>>;

/// The rows of one input that can still meet a partner.
struct Side {
    types: Vec<DataType>,
    /// A row at time t meets partners from t + `reach.0` to t + `reach.1`, and is kept until the watermark gets there.
    reach: (i64, i64),
    by_key: HashMap<Rc<[u8]>, ByTime>,
    by_time: ByTime,
    arrivals: u64,
    bytes: usize,
}

impl Side {
    fn keep(&mut self, key: &[u8], time: Timestamp, bytes: &[u8], matched: bool) {
        let key = self.by_key.get_key_value(key).map_or_else(|| key.into(), |(shared, _)| shared.clone());
        let row = Rc::new(Stored { key: key.clone(), bytes: bytes.into(), matched: Cell::new(matched) });
        self.arrivals += 1;
        self.bytes += ROW_BYTES + bytes.len();
        self.by_key.entry(key).or_default().insert((time, self.arrivals), row.clone());
        self.by_time.insert((time, self.arrivals), row);
    }

    fn pop_expired(&mut self, watermark: Timestamp) -> Option<Rc<Stored>> {
        let first =
            self.by_time.first_entry().filter(|first| first.key().0.saturating_add(self.reach.1) <= watermark)?;
        let (place, row) = first.remove_entry();
        self.bytes -= ROW_BYTES + row.bytes.len();
        let of_key = self.by_key.get_mut(&row.key)?;
        of_key.remove(&place);
        if of_key.is_empty() {
            self.by_key.remove(&row.key);
        }
        Some(row)
    }
}

struct Joiner {
    pairing: Pairing,
    bounds: Option<TimeBounds>,
    sides: [Side; 2],
}

impl Joiner {
    fn new(pairing: Pairing, bounds: Option<TimeBounds>) -> Self {
        let side = |side: usize| Side {
            types: types_of(&pairing.sides[side]),
            reach: match bounds {
                None => (0, END_OF_TIME),
                Some(bounds) if side == LEFT => (-bounds.upper, -bounds.lower),
                Some(bounds) => (bounds.lower, bounds.upper),
            },
            by_key: HashMap::new(),
            by_time: ByTime::new(),
            arrivals: 0,
            bytes: 0,
        };
        Self { sides: [LEFT, RIGHT].map(side), pairing, bounds }
    }

    /// Emits the pairs that the rows of `batch` form with stored rows, and tells which of them found a partner.
    fn probe(
        &self,
        side: usize,
        batch: &Batch,
        keys: &Encoded,
        times: &[Timestamp],
        context: &mut Context<'_>,
    ) -> Result<Vec<bool>> {
        let (other, (from, to)) = (&self.sides[1 - side], self.sides[side].reach);
        let nulls = self.pairing.null_keys(side, &batch.data);
        let can_match = |row: &usize| from <= to && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row));
        let mut candidates = (0..batch.len()).filter(can_match).flat_map(|row| {
            let reach = (times[row] + from, 0)..=(times[row].saturating_add(to), u64::MAX);
            let partners = other.by_key.get(keys.get(row)).into_iter().flat_map(move |rows| rows.range(reach.clone()));
            partners.map(move |(_, partner)| (row as u32, partner))
        });
        let mut matched = vec![false; batch.len()];
        loop {
            let (own, partners): (Vec<u32>, Vec<&Rc<Stored>>) = candidates.by_ref().take(BATCH_ROWS).unzip();
            if own.is_empty() {
                return Ok(matched);
            }
            let columns = key::decode(&other.types, partners.iter().map(|partner| &*partner.bytes))?;
            for pair in self.pairing.confirm(side, &take_rows(&batch.data, &own)?, &columns, context)? {
                matched[own[pair as usize] as usize] = true;
                partners[pair as usize].matched.set(true);
            }
        }
    }
}

impl Operator for Joiner {
    fn process(&mut self, side: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let untimed = vec![0; if self.bounds.is_none() { batch.len() } else { 0 }];
        let times = self.bounds.map_or(Ok(&untimed[..]), |bounds| times(batch.data.column(bounds.columns[side])))?;
        let keys = Encoded::of_columns(&batch.data, &self.pairing.keys[side])?;
        let matched = self.probe(side, &batch, &keys, times, context)?;
        let rows = Encoded::new(batch.data.columns(), batch.len())?;
        let (own, watermark) = (&mut self.sides[side], context.watermark());
        let (mut alone, mut misses) = (Vec::new(), Vec::new());
        for (row, &time) in times.iter().enumerate() {
            let expiry = time.saturating_add(own.reach.1);
            if expiry > watermark {
                own.keep(keys.get(row), time, rows.get(row), matched[row]);
            } else if !matched[row] && self.pairing.kind.pads(side) {
                alone.push(row as u32);
            } else if !matched[row] && time <= watermark {
                misses.push(Miss::new(row, time, watermark, expiry.max(time)));
            }
        }
        self.pairing.pad(side, &take_rows(&batch.data, &alone)?, context)?;
        context.late(side, &batch, &misses)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        for (index, side) in self.sides.iter_mut().enumerate() {
            let pads = self.pairing.kind.pads(index);
            loop {
                let expired = std::iter::from_fn(|| side.pop_expired(watermark));
                let alone: Vec<_> = expired.filter(|row| pads && !row.matched.get()).take(BATCH_ROWS).collect();
                if alone.is_empty() {
                    break;
                }
                let columns = key::decode(&side.types, alone.iter().map(|row| &*row.bytes))?;
                self.pairing.pad(index, &record_batch(&self.pairing.sides[index], columns, alone.len())?, context)?;
            }
        }
        Ok(())
    }

    fn output_progress(&self, input: Progress) -> Progress {
        let hold_back = match self.bounds {
            Some(bounds) if bounds.domain == Domain::Event && input.watermark != END_OF_TIME => {
                bounds.upper.max(-bounds.lower).max(0)
            }
            _ => 0,
        };
        Progress { watermark: input.watermark.saturating_sub(hold_back), ..input }
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        let mut chunks = Vec::new();
        for (side, kind) in self.sides.iter().zip(SIDES) {
            let rows = side.by_time.iter().map(|((time, _), row)| (&*row.key, (*time, row)));
            chunks.extend(chunk_by_key_group(kind, rows, |rows| {
                Ok(vec![
                    binaries(rows.iter().map(|(key, _)| key)),
                    integers(rows.iter().map(|(_, (time, _))| *time)),
                    binaries(rows.iter().map(|(_, (_, row))| &row.bytes)),
                    integers(rows.iter().map(|(_, (_, row))| i64::from(row.matched.get()))),
                ])
            })?);
        }
        Ok(chunks)
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        let (keys, times, rows, matched) =
            (chunk.binaries(0)?, chunk.integers(1)?, chunk.binaries(2)?, chunk.integers(3)?);
        let side = &mut self.sides[usize::from(chunk.kind == SIDES[RIGHT])];
        (0..chunk.len()).for_each(|row| side.keep(keys.value(row), times[row], rows.value(row), matched[row] != 0));
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        let padded = self.sides.iter().enumerate().filter(|(index, _)| self.pairing.kind.pads(*index));
        let waiting = padded.filter_map(|(_, side)| {
            let ((time, _), _) = side.by_time.first_key_value()?;
            Some(Waiting { rows: side.by_time.len() as u64, until: time + side.reach.1, window: None })
        });
        Holdings { bytes: self.sides.iter().map(|side| side.bytes).sum(), waiting: Waiting::earliest(waiting) }
    }
}
