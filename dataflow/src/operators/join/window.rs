//! The join of rows that share a window.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;

use super::{JoinKind, LEFT, Pairing, RIGHT, SIDES};
use crate::batch::{BATCH_ROWS, take_rows};
use crate::expression::ExpressionRef;
use crate::graph::{Graph, Label, OperatorSpec, Stream};
use crate::key::{Encoded, KeyTable};
use crate::operator::{Context, Holdings, Operator, Waiting};
use crate::operators::window::WindowBuffer;
use crate::state::Chunk;
use crate::time::{Timestamp, Zone};
use crate::{Batch, Result};

/// Joins the rows of each window when the watermark closes it.
#[derive(Clone)]
pub struct WindowJoin {
    /// Which rows it emits.
    pub kind: JoinKind,
    /// The columns of each side that must be equal, apart from `window_end`. If both sides have the same windows,
    /// `window_start` need not be among them.
    pub keys: [Vec<usize>; 2],
    /// Each side's `window_end` column.
    pub ends: [usize; 2],
    /// The zone of windows over `TIMESTAMP_LTZ`.
    pub zone: Option<Zone>,
    /// A further condition, over the left columns followed by the right ones.
    pub condition: Option<ExpressionRef>,
}

impl WindowJoin {
    /// Adds it to `graph`.
    pub fn add_to(self, graph: &mut Graph, label: Label, inputs: [Stream; 2]) -> Stream {
        // With no key to spread the work by, the windows spread it.
        let keys = if self.keys[LEFT].is_empty() { self.ends.map(|end| vec![end]) } else { self.keys };
        let pairing = Pairing::new(graph, inputs, self.kind, keys, self.condition);
        let (inputs, schema, layout) =
            (pairing.inputs(inputs), pairing.output(), format!("window join of {}", pairing.layout()));
        let spec = OperatorSpec::new(move || {
            let buffer = |side: usize| {
                WindowBuffer::new(pairing.sides[side].clone(), pairing.keys[side].clone(), self.ends[side], self.zone)
            };
            Joiner { pairing: pairing.clone(), sides: [LEFT, RIGHT].map(buffer) }
        });
        graph.add_operator(label, inputs, schema, OperatorSpec { drops_late: true, layout, ..spec })
    }
}

struct Joiner {
    pairing: Pairing,
    sides: [WindowBuffer; 2],
}

/// The smaller side of a window, indexed by key.
struct Index {
    rows: RecordBatch,
    keys: KeyTable,
    /// The first row of each key, and the next row of the same key after each row.
    first: Vec<Option<u32>>,
    next: Vec<Option<u32>>,
}

impl Joiner {
    fn index(&self, side: usize, batches: &[RecordBatch]) -> Result<Index> {
        let rows = concat_batches(&self.pairing.sides[side], batches)?;
        let (keys, nulls) =
            (Encoded::of_columns(&rows, &self.pairing.keys[side])?, self.pairing.null_keys(side, &rows));
        let mut index = Index { keys: KeyTable::default(), first: Vec::new(), next: vec![None; rows.num_rows()], rows };
        for row in (0..index.next.len()).rev().filter(|&row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))) {
            let key = index.keys.intern(keys.get(row)) as usize;
            index.first.resize(index.keys.len(), None);
            index.next[row] = index.first[key].replace(row as u32);
        }
        Ok(index)
    }

    /// Looks up each of `rows` in the index of the other side, and marks the rows of that side that found a partner.
    fn probe(
        &self,
        side: usize,
        rows: &RecordBatch,
        index: &Index,
        indexed_matched: &mut [bool],
        context: &mut Context<'_>,
    ) -> Result<()> {
        let keys = Encoded::of_columns(rows, &self.pairing.keys[side])?;
        let mut candidates = (0..).zip(keys.iter()).flat_map(|(row, key): (u32, _)| {
            let first = index.keys.find(key).and_then(|key| index.first[key as usize]);
            std::iter::successors(first, |&partner| index.next[partner as usize]).map(move |partner| (row, partner))
        });
        let mut matched = vec![false; rows.num_rows()];
        loop {
            let (own, partners): (Vec<u32>, Vec<u32>) = candidates.by_ref().take(BATCH_ROWS).unzip();
            if own.is_empty() {
                return self.settle(side, rows, &matched, context);
            }
            for pair in self.pairing.confirm(
                side,
                &take_rows(rows, &own)?,
                take_rows(&index.rows, &partners)?.columns(),
                context,
            )? {
                matched[own[pair as usize] as usize] = true;
                indexed_matched[partners[pair as usize] as usize] = true;
            }
        }
    }

    /// Emits the rows of `side` that come out on their own, now that it is known which have a partner.
    fn settle(&self, side: usize, rows: &RecordBatch, matched: &[bool], context: &mut Context<'_>) -> Result<()> {
        let kind = self.pairing.kind;
        if !(kind.pads(side) || side == LEFT && !kind.emits_pairs()) {
            return Ok(());
        }
        let wanted: Vec<u32> =
            (0..).zip(matched).filter(|(_, has)| **has == (kind == JoinKind::Semi)).map(|(row, _)| row).collect();
        wanted.chunks(BATCH_ROWS).try_for_each(|wanted| {
            let rows = take_rows(rows, wanted)?;
            if kind.emits_pairs() { self.pairing.pad(side, &rows, context) } else { context.emit(rows) }
        })
    }
}

impl Operator for Joiner {
    fn process(&mut self, input: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        self.sides[input].add(input, &batch, context)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        while let Some(end) = self.sides.iter().filter_map(|side| side.first_closed(watermark)).min() {
            let rows = self.sides.each_mut().map(|side| side.windows.remove(&end).unwrap_or_default());
            let smaller = if rows[LEFT].count < rows[RIGHT].count { LEFT } else { RIGHT };
            let index = self.index(smaller, &rows[smaller].batches)?;
            let mut matched = vec![false; index.rows.num_rows()];
            for batch in &rows[1 - smaller].batches {
                self.probe(1 - smaller, batch, &index, &mut matched, context)?;
            }
            self.settle(smaller, &index.rows, &matched, context)?;
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        Ok([self.sides[LEFT].snapshot(SIDES[LEFT])?, self.sides[RIGHT].snapshot(SIDES[RIGHT])?].concat())
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        self.sides[usize::from(chunk.kind == SIDES[RIGHT])].restore(&chunk)
    }

    fn holdings(&self) -> Holdings {
        let [left, right] = self.sides.each_ref().map(WindowBuffer::holdings);
        Holdings {
            bytes: left.bytes + right.bytes,
            waiting: Waiting::earliest(left.waiting.into_iter().chain(right.waiting)),
        }
    }
}
