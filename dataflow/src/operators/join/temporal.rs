//! The join of each row with the version of another that held at its time.

use std::collections::BTreeMap;
use std::rc::Rc;

use arrow::array::RecordBatch;

use super::{JoinKind, LEFT, Pairing, RIGHT, SIDES};
use crate::batch::{BATCH_ROWS, take_rows};
use crate::expression::ExpressionRef;
use crate::graph::{Graph, Label, OperatorSpec, Stream, Timing};
use crate::key::{self, Encoded};
use crate::operator::{Context, Holdings, Miss, Operator};
use crate::operators::time_buffer::TimeBuffer;
use crate::operators::types_of;
use crate::state::{Chunk, binaries, chunk_by_key_group, integers};
use crate::time::{END_OF_TIME, Timestamp, times};
use crate::{Batch, Result};

/// What a key's version costs apart from its bytes.
const VERSION_BYTES: usize = 96;
const CURRENT: &str = "current";

/// Joins each left row, once the watermark reaches it, with the last right row of its key that is not after it.
///
/// It keeps one version of every key for as long as the job runs. A left row that is behind the watermark is late,
/// since its version may be gone.
#[derive(Clone)]
pub struct TemporalJoin {
    /// Whether a left row with no partner comes out, padded with NULL.
    pub is_outer: bool,
    /// The columns of each side that must be equal. On the right, they identify what a row is a version of.
    pub keys: [Vec<usize>; 2],
    /// Each side's event time column.
    pub times: [usize; 2],
    /// A further condition, over the left columns followed by the right ones.
    pub condition: Option<ExpressionRef>,
}

impl TemporalJoin {
    /// Adds it to `graph`.
    pub fn add_to(self, graph: &mut Graph, label: Label, inputs: [Stream; 2]) -> Stream {
        let (kind, times) = (if self.is_outer { JoinKind::Left } else { JoinKind::Inner }, self.times);
        let pairing = Pairing::new(graph, inputs, kind, self.keys, self.condition);
        let (inputs, schema, layout) =
            (pairing.inputs(inputs), pairing.output(), format!("temporal join of {}", pairing.layout()));
        let spec = OperatorSpec::new(move || Joiner {
            pending: [LEFT, RIGHT].map(|side| TimeBuffer::new(pairing.sides[side].clone(), times[side])),
            pairing: pairing.clone(),
            times,
            current: Versions::default(),
        });
        let timing = Timing::Stepped(times.to_vec());
        graph.add_operator(
            label,
            inputs,
            schema,
            OperatorSpec { timing, drops_late: true, span: Some(0), layout, ..spec },
        )
    }
}

/// An encoded right row.
type Version = Rc<[u8]>;

/// The latest version of each key that the watermark has reached, with its time.
#[derive(Default)]
struct Versions {
    by_key: BTreeMap<Box<[u8]>, (Timestamp, Version)>,
    bytes: usize,
}

impl Versions {
    fn offer(&mut self, key: &[u8], time: Timestamp, row: &[u8]) {
        match self.by_key.get_mut(key) {
            Some((known, _)) if *known > time => {}
            Some(entry) => {
                self.bytes = self.bytes + row.len() - entry.1.len();
                *entry = (time, row.into());
            }
            None => {
                self.bytes += VERSION_BYTES + key.len() + row.len();
                self.by_key.insert(key.into(), (time, row.into()));
            }
        }
    }
}

struct Joiner {
    pairing: Pairing,
    times: [usize; 2],
    pending: [TimeBuffer; 2],
    current: Versions,
}

impl Joiner {
    /// Goes through both sides' rows in time order, and gives the version that each left row meets.
    fn replay(&mut self, due: &[RecordBatch; 2]) -> Result<Vec<Option<Version>>> {
        let [left_keys, right_keys] =
            [LEFT, RIGHT].map(|side| Encoded::of_columns(&due[side], &self.pairing.keys[side]));
        let (left_keys, right_keys) = (left_keys?, right_keys?);
        let right_rows = Encoded::new(due[RIGHT].columns(), due[RIGHT].num_rows())?;
        let mut versions = times(due[RIGHT].column(self.times[RIGHT]))?.iter().enumerate().peekable();
        let mut take_until = |current: &mut Versions, until: Timestamp| {
            while let Some((row, &time)) = versions.next_if(|(_, time)| **time <= until) {
                current.offer(right_keys.get(row), time, right_rows.get(row));
            }
        };
        let (null_keys, mut found) = (self.pairing.null_keys(LEFT, &due[LEFT]), Vec::new());
        for (row, &time) in times(due[LEFT].column(self.times[LEFT]))?.iter().enumerate() {
            take_until(&mut self.current, time);
            let has_key = null_keys.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            found.push(self.current.by_key.get(left_keys.get(row)).filter(|_| has_key).map(|(_, row)| row.clone()));
        }
        take_until(&mut self.current, END_OF_TIME);
        Ok(found)
    }

    fn emit(&self, rows: &RecordBatch, found: &[Option<Version>], context: &mut Context<'_>) -> Result<()> {
        let (candidates, versions): (Vec<u32>, Vec<&[u8]>) =
            (0..).zip(found).filter_map(|(row, version)| Some((row, version.as_deref()?))).unzip();
        let partners = key::decode(&types_of(&self.pairing.sides[RIGHT]), versions)?;
        let confirmed = self.pairing.confirm(LEFT, &take_rows(rows, &candidates)?, &partners, context)?;
        if self.pairing.kind.pads(LEFT) {
            let matched = confirmed.into_iter().map(|candidate| candidates[candidate as usize]);
            self.pairing.pad(LEFT, &Batch::from(rows.clone()).without(matched)?.data, context)?;
        }
        Ok(())
    }
}

impl Operator for Joiner {
    fn process(&mut self, side: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let (times, watermark) = (times(batch.data.column(self.times[side]))?, context.watermark());
        let late = times.iter().enumerate().filter(|(_, time)| side == LEFT && **time < watermark);
        let misses: Vec<_> = late.map(|(row, &time)| Miss::new(row, time, watermark, time + 1)).collect();
        self.pending[side].push(&batch.without(misses.iter().map(|miss| miss.row))?.data)?;
        context.late(side, &batch, &misses)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        let mut due = self.pairing.sides.clone().map(RecordBatch::new_empty);
        for (due, pending) in due.iter_mut().zip(&mut self.pending) {
            pending.take_until(watermark)?.into_iter().for_each(|rows| *due = rows);
        }
        for (run, found) in self.replay(&due)?.chunks(BATCH_ROWS).enumerate() {
            self.emit(&due[LEFT].slice(run * BATCH_ROWS, found.len()), found, context)?;
        }
        if watermark == END_OF_TIME {
            self.current = Versions::default();
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        let versions = self.current.by_key.iter().map(|(key, version)| (&**key, version));
        let mut chunks = chunk_by_key_group(CURRENT, versions, |versions| {
            Ok(vec![
                binaries(versions.iter().map(|(key, _)| key)),
                integers(versions.iter().map(|(_, (time, _))| *time)),
                binaries(versions.iter().map(|(_, (_, row))| row)),
            ])
        })?;
        for side in [LEFT, RIGHT] {
            let pending = self.pending[side].snapshot(&self.pairing.keys[side])?;
            chunks.extend(pending.into_iter().map(|chunk| Chunk { kind: SIDES[side].to_owned(), ..chunk }));
        }
        Ok(chunks)
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        if let Some(side) = SIDES.iter().position(|kind| *kind == chunk.kind) {
            return self.pending[side].restore(&chunk);
        }
        let (keys, times, rows) = (chunk.binaries(0)?, chunk.integers(1)?, chunk.binaries(2)?);
        (0..chunk.len()).for_each(|row| self.current.offer(keys.value(row), times[row], rows.value(row)));
        Ok(())
    }

    fn holdings(&self) -> Holdings {
        self.pending[LEFT].holdings(self.pending[RIGHT].holdings(self.current.bytes).bytes)
    }
}
