//! Streams, and the steps that need no key.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use floodmark_dataflow as engine;
use floodmark_dataflow::graph::{self, Label, OperatorSpec};
use floodmark_dataflow::operators::{Sort, TimeColumn, assign_watermarks, union};

use super::rows::{Pack, Packer, Reader, TIME, VALUE, Visit, Writer, packed_schema, unpack};
use super::{Data, Error, Job, KeyedStream, Watermarks, engine_error};

/// Values of the type `T`, each with an event time if the stream has been given [`Watermarks`].
///
/// ```
/// use floodmark::testing::TestJob;
///
/// let mut test = TestJob::new();
/// let words = test.input::<String>(floodmark::Watermarks::none());
/// let lengths = test.output(words.stream.filter(|word| word != "the").map(|word| word.len()));
/// let mut run = test.start(1)?;
/// run.push(words.input, ["the".to_owned(), "flood".to_owned()])?;
/// assert_eq!(run.take(lengths)?, [5]);
/// # floodmark::Result::<()>::Ok(())
/// ```
#[must_use = "a stream does nothing until it is written to a sink"]
pub struct Stream<T> {
    pub(super) job: Job,
    pub(super) node: graph::Stream,
    /// Gives the values from the node's batches, through `steps`.
    pub(super) read: Reader<T>,
    /// The node's event time column.
    pub(super) time: Option<usize>,
    steps: Vec<&'static str>,
    /// Whether the node's batches are just the times and the values.
    is_packed: bool,
}

impl<T: 'static> Stream<T> {
    pub(super) fn new(job: &Job, node: graph::Stream, read: Reader<T>, time: Option<usize>) -> Self {
        Self { job: job.share(), node, read, time, steps: Vec::new(), is_packed: false }
    }

    fn then<U>(
        mut self,
        name: &'static str,
        step: impl Fn(usize, T, &mut Visit<'_, U>) -> engine::Result<()> + Send + Sync + 'static,
    ) -> Stream<U> {
        self.steps.push(name);
        let Self { job, node, read, time, steps, .. } = self;
        let read: Reader<U> = Arc::new(move |rows, visit| read(rows, &mut |row, value| step(row, value, visit)));
        Stream { job, node, read, time, steps, is_packed: false }
    }

    /// Turns each value into another.
    pub fn map<U>(self, convert: impl Fn(T) -> U + Send + Sync + 'static) -> Stream<U> {
        self.then("map", move |row, value, visit| visit(row, convert(value)))
    }

    /// As [`Stream::map`]. An error fails the job, and names the split and position of the row.
    pub fn try_map<U, E: Into<Error>>(self, convert: impl Fn(T) -> Result<U, E> + Send + Sync + 'static) -> Stream<U> {
        self.then("map", move |row, value, visit| visit(row, convert(value).map_err(|e| engine_error(e).at_row(row))?))
    }

    /// Turns each value into any number of others. An `Option` serves to parse and filter at once.
    pub fn flat_map<I: IntoIterator>(self, expand: impl Fn(T) -> I + Send + Sync + 'static) -> Stream<I::Item> {
        self.then("flat_map", move |row, value, visit| expand(value).into_iter().try_for_each(|item| visit(row, item)))
    }

    /// Keeps the values for which `keep` is true.
    pub fn filter(self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.then("filter", move |row, value, visit| if keep(&value) { visit(row, value) } else { Ok(()) })
    }

    /// Names the state of the last source, window, process function, sort or watermark assigner, so that a savepoint
    /// still fits when the job around it changes. Without this, those of a kind are numbered in order.
    pub fn uid(self, id: &str) -> Self {
        if !self.job.graph().identify(self.node.node, id) {
            let mistake = format!("the uid '{id}' must be unique, and must follow a step that has state");
            self.job.refuse(engine::Error::new(mistake));
        }
        self
    }

    /// The label of a node that runs the steps so far, and then does this.
    pub(super) fn label(&self, then: &[&str]) -> Label {
        let steps = [&self.steps, then].concat();
        Label::new(if steps.is_empty() { "encode".to_owned() } else { steps.join(", ") }, "")
    }

    /// Adds the node that runs the steps so far.
    pub(super) fn pack(&self, then: &[&str], schema: SchemaRef, write: Writer<T>) -> graph::Stream {
        let (read, time, output) = (self.read.clone(), self.time, schema.clone());
        let spec = OperatorSpec::new(move || Pack {
            read: read.clone(),
            time,
            write: write.clone(),
            packer: Packer::new(output.clone()),
        });
        self.job.graph().add_operator(self.label(then), vec![self.node.forward()], schema, spec)
    }

    /// Refuses a step that needs event time, unless the stream has it.
    pub(super) fn require_time(&self, step: &str) {
        if self.time.is_none() {
            self.job.refuse(engine::Error::new(format!(
                "{step} needs event time, and its stream has none; give `Watermarks` to the source, or call \
                 `assign_timestamps_and_watermarks` before it"
            )));
        }
    }
}

impl<T: Data> Stream<T> {
    pub(super) fn of_packed(job: &Job, node: graph::Stream, is_timed: bool) -> Self {
        Self { is_packed: true, ..Self::new(job, node, unpack(VALUE), is_timed.then_some(TIME)) }
    }

    /// A node whose batches are just the times and the values.
    pub(super) fn packed(&self) -> graph::Stream {
        if self.is_packed {
            return self.node;
        }
        self.pack(
            &[],
            packed_schema(&[]),
            Arc::new(|value, time, out| out.put(VALUE, &value).map(|()| time.unwrap_or(0))),
        )
    }

    /// Two streams of the same values. The steps so far run once.
    pub fn tee(self) -> (Self, Self) {
        let (node, is_timed) = (self.packed(), self.time.is_some());
        (Self::of_packed(&self.job, node, is_timed), Self::of_packed(&self.job, node, is_timed))
    }

    /// The values of both streams. Its watermark is the lesser of theirs, and it has event time if both have.
    pub fn union(self, other: Self) -> Self {
        let inputs = [self.packed(), other.packed()];
        let node = union(&mut self.job.graph(), &inputs, packed_schema(&[]));
        Self::of_packed(&self.job, node, self.time.is_some() && other.time.is_some())
    }

    /// Replaces the stream's event times and watermarks.
    ///
    /// One generator sees the rows of all splits of a subtask. Where the source's own rows hold the time, give the
    /// strategy to the source instead, so that a split that is read early makes no row of another late.
    pub fn assign_timestamps_and_watermarks(self, watermarks: Watermarks<T>) -> Self {
        let time = watermarks.event_time(TIME, unpack(VALUE), &self.job.graph().settings);
        let stamp = time.as_ref().and_then(|_| self.job.check(watermarks.downstream_stamp(self.time.is_some())));
        let (Some(time), Some(stamp)) = (time, stamp) else { return Self { time: None, ..self } };
        let write: Writer<T> = Arc::new(move |value, time, out| out.put(VALUE, &value).map(|()| stamp(&value, time)));
        let stamped = self.pack(&["timestamp"], packed_schema(&[]), write);
        let label = Label::new("watermarks", watermarks.describe()).with_state("watermarks");
        let node = assign_watermarks(&mut self.job.graph(), label, stamped, time);
        Self::of_packed(&self.job, node, true)
    }

    /// Emits all values from one subtask, by ascending event time. One that can no longer be placed is late.
    pub fn sort_by_time(self) -> Self {
        self.require_time("`sort_by_time`");
        let (sort, input) = (Sort { time: TimeColumn::event(TIME), then: Vec::new() }, self.packed());
        let node = sort.add_to(&mut self.job.graph(), Label::new("sort", "by event time").with_state("sort"), input);
        Self::of_packed(&self.job, node, true)
    }

    /// Sends values with the same key to the same subtask. Keys are equal if they serialize alike, so they must not
    /// hold a `HashMap` or a `HashSet`. The key `()` puts all values together.
    pub fn key_by<K: Data>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> KeyedStream<K, T> {
        KeyedStream { stream: self, key: Arc::new(key) }
    }
}
