//! `OVER` aggregates.

mod queue;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use queue::Queue;

use super::time_buffer::{PENDING, TimeBuffer};
use super::{Domain, TimeColumn, rows_layout, schema_of};
use crate::aggregate::{Accumulators, AggregateCall, Pick, signatures};
use crate::batch::{BATCH_ROWS, record_batch, take_rows};
use crate::graph::{Graph, Label, OperatorSpec, Stream};
use crate::key::Encoded;
use crate::operator::{Context, Holdings, Miss, Operator};
use crate::state::{Chunk, binaries, chunk_by_key_group, integers};
use crate::time::{END_OF_TIME, NO_WATERMARK, TIME_LIMIT, Timestamp, times};
use crate::{Batch, Result};

/// What a key costs apart from its aggregates.
const KEY_BYTES: usize = 192;

/// The rows that an aggregate covers. A frame ends at the current row, and `None` is `UNBOUNDED PRECEDING`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Frame {
    /// Those up to this many milliseconds before it, and all with its own time.
    Range(Option<i64>),
    /// It, and this many before it.
    Rows(Option<usize>),
}

/// Emits each row, when the watermark reaches it, with aggregates over the earlier rows of its key.
///
/// As in Flink, a row is late for a bounded frame if a row of its key with the same or a later time has gone out,
/// and for an unbounded frame if it is at or behind the watermark.
#[derive(Clone)]
pub struct Over {
    /// The columns to partition by.
    pub keys: Vec<usize>,
    /// The time attribute.
    pub time: TimeColumn,
    /// The frame.
    pub frame: Frame,
    /// The aggregates, whose results follow the input's columns.
    pub calls: Vec<AggregateCall>,
}

impl Over {
    /// Adds it to `graph`.
    pub fn add_to(mut self, graph: &mut Graph, label: Label, input: Stream) -> Stream {
        let (columns, time) = (graph.schema(input), self.time);
        let schema =
            schema_of(columns.fields().iter().cloned().chain(self.calls.iter().map(|call| call.result.clone())));
        let (frame, span) = match &mut self.frame {
            Frame::Range(Some(range)) => {
                *range = (*range).clamp(0, TIME_LIMIT);
                (format!("{range} ms"), *range)
            }
            Frame::Rows(Some(rows)) => (format!("{rows} rows"), 0),
            Frame::Range(None) | Frame::Rows(None) => ("everything".to_owned(), 0),
        };
        let layout = format!("({}) over {frame} of {}", signatures(&self.calls), rows_layout(&columns, &self.keys));
        let (inputs, output) = (vec![input.keyed(self.keys.clone())], schema.clone());
        let spec = OperatorSpec::new(move || Slider {
            spec: self.clone(),
            schema: output.clone(),
            pending: TimeBuffer::new(columns.clone(), time.index),
            slots: Accumulators::new(self.calls.as_slice().into()),
            keys: BTreeMap::new(),
            expiries: BTreeSet::new(),
        });
        let spec = OperatorSpec {
            timing: time.stepped(),
            drops_late: time.domain == Domain::Event,
            span: Some(span),
            layout,
            ..spec
        };
        graph.add_operator(label, inputs, schema, spec)
    }
}

struct History {
    queue: Queue,
    /// The time of the last row that went out.
    emitted: Timestamp,
    /// The watermark at which a bounded range forgets the key.
    expiry: Timestamp,
}

struct Slider {
    spec: Over,
    schema: SchemaRef,
    pending: TimeBuffer,
    slots: Accumulators,
    keys: BTreeMap<Rc<[u8]>, History>,
    expiries: BTreeSet<(Timestamp, Rc<[u8]>)>,
}

/// The parts of a queue, as stored.
const TOTAL: i64 = 0;
const FRONT: i64 = 1;
const BACK: i64 = 2;

fn history<'a>(keys: &'a mut BTreeMap<Rc<[u8]>, History>, key: &[u8], slots: &mut Accumulators) -> &'a mut History {
    let key = keys.get_key_value(key).map_or_else(|| key.into(), |(shared, _)| shared.clone());
    keys.entry(key).or_insert_with(|| History { queue: Queue::new(slots), emitted: NO_WATERMARK, expiry: END_OF_TIME })
}

impl Slider {
    fn set_expiry(&mut self, key: &[u8], expiry: Timestamp) {
        let old = std::mem::replace(&mut history(&mut self.keys, key, &mut self.slots).expiry, expiry);
        let key = self.expiries.take(&(old, key.into())).map_or_else(|| key.into(), |(_, shared)| shared);
        self.expiries.insert((expiry, key));
    }

    /// Emits rows that are in time order, and hold all rows of each of their times.
    fn emit(&mut self, rows: &RecordBatch, context: &mut Context<'_>) -> Result<()> {
        let (keys, times) = (Encoded::of_columns(rows, &self.spec.keys)?, times(rows.column(self.spec.time.index))?);
        let singles: Vec<_> =
            (0..rows.num_rows() as u32).map(|row| Pick { row, group: self.slots.allocate() }).collect();
        self.slots.add(rows, &singles).map_err(crate::Error::without_row)?;
        let (frame, mut results) = (self.spec.frame, Vec::with_capacity(singles.len()));
        let are_peers =
            |a: &Pick, b: &Pick| matches!(frame, Frame::Range(_)) && times[a.row as usize] == times[b.row as usize];
        for peers in singles.chunk_by(are_peers) {
            for &Pick { row, group } in peers {
                let (time, history) =
                    (times[row as usize], history(&mut self.keys, keys.get(row as usize), &mut self.slots));
                history.emitted = time;
                history.queue.push(
                    time,
                    group,
                    !matches!(frame, Frame::Range(None) | Frame::Rows(None)),
                    &mut self.slots,
                )?;
                while match frame {
                    Frame::Range(range) => {
                        range.zip(history.queue.oldest()).is_some_and(|(range, oldest)| oldest < time - range)
                    }
                    Frame::Rows(rows) => rows.is_some_and(|rows| history.queue.len() - 1 > rows),
                } {
                    history.queue.pop(&mut self.slots)?;
                }
            }
            for peer in peers {
                results.push(
                    history(&mut self.keys, keys.get(peer.row as usize), &mut self.slots)
                        .queue
                        .aggregate(&mut self.slots)?,
                );
            }
        }
        let columns = [rows.columns(), &self.slots.finish(&results)?].concat();
        results.into_iter().for_each(|slot| self.slots.release(slot));
        context.emit(record_batch(&self.schema, columns, rows.num_rows())?)
    }
}

impl Operator for Slider {
    fn process(&mut self, _: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let (keys, marks) = (Encoded::of_columns(&batch.data, &self.spec.keys)?, context.row_watermarks(&batch));
        let (mut kept, mut misses, mut reached) = (Vec::new(), Vec::new(), context.watermark());
        for (row, (key, &time)) in keys.iter().zip(times(batch.data.column(self.spec.time.index))?).enumerate() {
            let mark = marks.at(row);
            // Whether a key was forgotten in between must not depend on where batches happen to end.
            if mark > reached && self.keys.get(key).is_some_and(|history| history.expiry <= mark) {
                self.pending.push(&take_rows(&batch.data, &std::mem::take(&mut kept))?)?;
                self.advance(mark, context)?;
                reached = mark;
            }
            let known = self.keys.get(key);
            let is_late = match self.spec.frame {
                Frame::Range(None) | Frame::Rows(None) => time <= mark,
                _ => known.is_some_and(|history| time <= history.emitted),
            };
            if is_late {
                misses.push(Miss::new(row, time, mark, time));
                continue;
            }
            kept.push(row as u32);
            // Like Flink, set the expiry half a range further than needed, so that it seldom moves.
            if let Frame::Range(Some(range)) = self.spec.frame
                && known.is_none_or(|history| history.expiry <= time + range)
            {
                self.set_expiry(key, time + range + range / 2 + 1);
            }
        }
        self.pending.push(&take_rows(&batch.data, &kept)?)?;
        context.late(0, &batch, &misses)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        if let Some(due) = self.pending.take_until(watermark)? {
            let (times, mut start) = (times(due.column(self.spec.time.index))?, 0);
            while start < times.len() {
                let last = times[(start + BATCH_ROWS).min(times.len()) - 1];
                let end = times.partition_point(|time| *time <= last);
                self.emit(&due.slice(start, end - start), context)?;
                start = end;
            }
        }
        for (_, key) in self.expiries.extract_if(..(watermark.saturating_add(1), Rc::default()), |_| true) {
            self.keys.remove(&key).into_iter().for_each(|history| history.queue.release(&mut self.slots));
        }
        if watermark == END_OF_TIME {
            (self.keys, self.slots) = (BTreeMap::new(), Accumulators::new(self.spec.calls.as_slice().into()));
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        let entries = self.keys.iter().flat_map(|(key, history)| {
            let Queue { front, back, total } = &history.queue;
            let parts = std::iter::once((TOTAL, (history.emitted, *total)))
                .chain(front.iter().map(|entry| (FRONT, *entry)))
                .chain(back.iter().map(|entry| (BACK, *entry)));
            parts.map(|(part, (time, slot))| (&**key, ([part, time, history.expiry], slot)))
        });
        let mut chunks = chunk_by_key_group("frames", entries, |entries| {
            let mut columns = vec![binaries(entries.iter().map(|(key, _)| key))];
            columns.extend((0..3).map(|column| integers(entries.iter().map(|(_, (numbers, _))| numbers[column]))));
            columns.extend(self.slots.save(&entries.iter().map(|(_, (_, slot))| *slot).collect::<Vec<_>>())?);
            Ok(columns)
        })?;
        chunks.extend(self.pending.snapshot(&self.spec.keys)?);
        Ok(chunks)
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        if chunk.kind == PENDING {
            return self.pending.restore(&chunk);
        }
        let (keys, parts, times, expiries) =
            (chunk.binaries(0)?, chunk.integers(1)?, chunk.integers(2)?, chunk.integers(3)?);
        let mut picks = Vec::new();
        for row in 0..chunk.len() {
            let history = history(&mut self.keys, keys.value(row), &mut self.slots);
            let group = if parts[row] == TOTAL { history.queue.total } else { self.slots.allocate() };
            match parts[row] {
                TOTAL => history.emitted = times[row],
                FRONT => history.queue.front.push((times[row], group)),
                _ => history.queue.back.push((times[row], group)),
            }
            if history.expiry != expiries[row] {
                self.set_expiry(keys.value(row), expiries[row]);
            }
            picks.push(Pick { row: row as u32, group });
        }
        self.slots.merge_saved(&chunk.columns[4..], &picks)
    }

    fn holdings(&self) -> Holdings {
        self.pending.holdings(self.keys.len() * KEY_BYTES + self.slots.bytes())
    }
}
