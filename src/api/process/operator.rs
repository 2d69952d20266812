//! The operator that calls a process function.

use std::marker::PhantomData;

use floodmark_dataflow::batch::Origin;
use floodmark_dataflow::graph::{Input, Label, OperatorSpec};
use floodmark_dataflow::operator::{Context, Holdings, Operator};
use floodmark_dataflow::state::Chunk;
use floodmark_dataflow::time::{END_OF_TIME, NO_WATERMARK, TIME_LIMIT, Timestamp, times};
use floodmark_dataflow::{Batch, Result};

use super::state::{self, Store};
use super::{Cause, Logic, ProcessContext, Timer, Timers};
use crate::api::rows::{KEY, Packer, TIME, VALUE, binaries, decode, packed_schema};
use crate::api::{Data, Job, Stream, engine_error};

pub(in crate::api) fn add<K: Data, L: Logic<K>>(
    job: &Job,
    inputs: Vec<Input>,
    is_timed: bool,
    logic: L,
) -> Stream<L::Output> {
    let spec = OperatorSpec::new(move || Process {
        logic: logic.clone(),
        store: Store::default(),
        timers: Timers::default(),
        watermark: NO_WATERMARK,
        output: Packer::new(packed_schema(&[])),
        source: None,
        sources: Vec::new(),
        marks: Vec::new(),
        keyed_by: PhantomData,
    });
    let spec = OperatorSpec { ticks: true, span: Some(0), layout: "keyed state and timers".to_owned(), ..spec };
    let node =
        job.graph().add_operator(Label::new("process", "").with_state("process"), inputs, packed_schema(&[]), spec);
    Stream::of_packed(job, node, is_timed)
}

/// Takes the watermark of each row before that row, as Flink would have, since any timer between two rows may change
/// what the second does. Its output carries those watermarks on.
struct Process<K, L> {
    logic: L,
    store: Store,
    timers: Timers,
    /// Ahead of the chain's while a batch is being processed.
    watermark: Timestamp,
    output: Packer,
    /// The origin of the batch at hand, and the row that is being processed.
    source: Option<(Origin, u32)>,
    /// For each row of the output: the input row that it stems from, and the watermark that has gone before it.
    sources: Vec<u32>,
    marks: Vec<Timestamp>,
    keyed_by: PhantomData<K>,
}

impl<K: Data, L: Logic<K>> Process<K, L> {
    /// Calls the function, which sees `watermark`.
    fn call(
        &mut self,
        key: &[u8],
        cause: Cause<'_>,
        timestamp: Timestamp,
        watermark: Timestamp,
        context: &mut Context<'_>,
    ) -> Result<()> {
        let typed_key = decode(key)?;
        let called = self.store.with(key, |cells| {
            let mut lent = ProcessContext {
                key: &typed_key,
                encoded_key: key,
                timestamp: timestamp.clamp(-TIME_LIMIT, TIME_LIMIT),
                watermark,
                now: context.now(),
                cells,
                timers: &mut self.timers,
                output: &mut self.output,
                emits: PhantomData,
            };
            self.logic.call(cause, &mut lent)
        });
        called.map_err(engine_error)?;
        if let Some((_, row)) = self.source {
            self.sources.resize(self.output.len(), row);
            self.marks.resize(self.output.len(), self.watermark);
        }
        if self.output.is_full() { self.emit(context) } else { Ok(()) }
    }

    fn emit(&mut self, context: &mut Context<'_>) -> Result<()> {
        if self.output.len() == 0 {
            return Ok(());
        }
        let (sources, marks) = (std::mem::take(&mut self.sources), std::mem::take(&mut self.marks).into());
        let origin =
            self.source.as_ref().map(|(origin, _)| Origin { marks, ceiling: END_OF_TIME, ..origin.take(&sources) });
        context.emit(Batch { data: self.output.finish()?, origin })
    }

    fn reach(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        if watermark > self.watermark {
            while let Some((timer @ Timer::Event(time), key)) = self.timers.pop(Timer::Event(watermark)) {
                self.call(&key, Cause::Timer(timer), time, watermark, context)?;
            }
            self.watermark = watermark;
        }
        Ok(())
    }
}

impl<K: Data, L: Logic<K>> Operator for Process<K, L> {
    fn process(&mut self, input: usize, batch: Batch, context: &mut Context<'_>) -> Result<()> {
        let (keys, values) = (binaries(batch.data.column(KEY))?, binaries(batch.data.column(VALUE))?);
        let watermarks = context.row_watermarks(&batch);
        self.source = batch.origin.clone().map(|origin| (origin, 0));
        for (row, &time) in times(batch.data.column(TIME))?.iter().enumerate() {
            self.source.iter_mut().for_each(|(_, current)| *current = row as u32);
            self.reach(watermarks.at(row), context)?;
            let called =
                self.call(keys.value(row), Cause::Value(input, values.value(row)), time, self.watermark, context);
            called.map_err(|error| error.at_row(row))?;
        }
        self.emit(context).map(|()| self.source = None)
    }

    fn advance(&mut self, watermark: Timestamp, context: &mut Context<'_>) -> Result<()> {
        self.reach(watermark, context)?;
        self.emit(context)
    }

    fn tick(&mut self, context: &mut Context<'_>) -> Result<()> {
        let timestamp = if self.watermark == NO_WATERMARK { 0 } else { self.watermark.saturating_add(1) };
        while let Some((timer, key)) = self.timers.pop(Timer::Processing(context.now())) {
            self.call(&key, Cause::Timer(timer), timestamp, self.watermark, context)?;
        }
        self.emit(context)
    }

    fn snapshot(&self) -> Result<Vec<Chunk>> {
        Ok([self.store.snapshot()?, self.timers.snapshot()?].concat())
    }

    fn restore(&mut self, chunk: Chunk, _: &mut Context<'_>) -> Result<()> {
        if chunk.kind == state::KIND { self.store.restore(&chunk) } else { self.timers.restore(&chunk) }
    }

    fn holdings(&self) -> Holdings {
        Holdings { bytes: self.store.bytes + self.timers.bytes, waiting: self.timers.waiting() }
    }
}
