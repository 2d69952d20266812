//! Runs a job on the test's own thread, with rows, watermarks and the clock supplied by hand.
//!
//! Every call returns once all its effects have reached the outputs, so no test needs to sleep. The operators are
//! those of a real job.
//!
//! ```
//! use std::time::Duration;
//! use floodmark::{Watermarks, Windows, testing::TestJob};
//!
//! let mut test = TestJob::new();
//! let times = test.input(Watermarks::bounded(Duration::ZERO).timestamps(|time: &i64| *time));
//! let windows = times.stream.key_by(|_| ()).window(Windows::tumbling(Duration::from_secs(10)));
//! let counts = test.output(windows.count().map(|window| window.value));
//!
//! let mut run = test.start(1)?;
//! run.push(times.input, [1_000, 2_000, 11_000])?;
//! run.restart(3)?;
//! assert!(run.take(counts)?.is_empty());
//!
//! // The periodic watermark closes the first window, and the end of the input closes the second.
//! run.advance_clock(Duration::from_millis(200))?;
//! assert_eq!(run.take(counts)?, [2]);
//! run.finish(times.input)?;
//! assert_eq!(run.take(counts)?, [1]);
//! # floodmark::Result::<()>::Ok(())
//! ```

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use floodmark_connectors::Builtin;
use floodmark_dataflow::connector::Fetched;
use floodmark_dataflow::graph::{Label, NodeId};
use floodmark_dataflow::local::{Detached, LocalJob};
use floodmark_dataflow::settings::parse_parallelism;
use floodmark_dataflow::time::{Timestamp, millis};

use super::rows::{VALUE, unpack};
use super::source::pack_rows;
use super::{Data, Job, Result, Stream, Watermarks};

/// A job whose sources and sinks are the test's.
pub struct TestJob {
    job: Job,
    /// The source of each input, and its idle timeout.
    inputs: Vec<(NodeId, Option<Duration>)>,
}

/// A source with one split.
pub struct TestInput<T> {
    /// The end that the test pushes into.
    pub input: Input<T>,
    /// The end that the job reads.
    pub stream: Stream<T>,
}

/// Stands for an input or an output of a test, with values of the type `T`.
pub struct Handle<T, Direction>(usize, PhantomData<fn(T, Direction)>);

/// Stands for a source.
pub type Input<T> = Handle<T, TestInput<T>>;

/// Stands for a sink.
pub type Output<T> = Handle<T, Stream<T>>;

impl<T, Direction> Clone for Handle<T, Direction> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, Direction> Copy for Handle<T, Direction> {}

impl Default for TestJob {
    fn default() -> Self {
        Self { job: Job::new(".".as_ref(), Vec::new(), Builtin::new(Default::default())), inputs: Vec::new() }
    }
}

impl TestJob {
    /// An empty job.
    pub fn new() -> Self {
        Self::default()
    }

    /// Applies a setting, as [`Job::set`] does.
    pub fn set(&mut self, key: &str, value: &str) -> Result {
        self.job.set(key, value)
    }

    /// Adds a source. With [`Watermarks::from_source`], the test supplies its times and watermarks.
    pub fn input<T: Data>(&mut self, watermarks: Watermarks<T>) -> TestInput<T> {
        let stream = self.job.add_packed_source("input", Arc::new(Detached), watermarks);
        let graph = self.job.graph();
        let idle_timeout = graph.sources().last().and_then(|(_, source)| source.time.as_ref()?.idle_timeout);
        self.inputs.push((stream.node.node, idle_timeout));
        TestInput { input: Handle(self.inputs.len() - 1, PhantomData), stream }
    }

    /// Adds a sink that keeps a stream's values for [`TestRun::take`].
    pub fn output<T: Data>(&mut self, stream: Stream<T>) -> Output<T> {
        let (input, mut graph) = (stream.packed(), self.job.graph());
        graph.add_sink(Label::new("output", ""), input, Arc::new(Detached));
        Handle(graph.nodes().len() - 1, PhantomData)
    }

    /// Starts the job, with the clock at 0.
    pub fn start(&self, parallelism: usize) -> Result<TestRun> {
        let sources: Vec<_> = self.inputs.iter().map(|(source, _)| *source).collect();
        let job = LocalJob::new(self.job.finish()?, parse_parallelism(&parallelism.to_string())?, &sources)?;
        let split = |(_, idle_timeout): &(_, Option<Duration>)| Split {
            idle_timeout: idle_timeout.map(millis),
            ..Split::default()
        };
        let mut run = TestRun { job, splits: self.inputs.iter().map(split).collect(), now: 0, late_before: 0 };
        run.advance_clock(Duration::ZERO).map(|()| run)
    }
}

#[derive(Default)]
struct Split {
    rows: u64,
    read_at: Timestamp,
    idle_timeout: Option<i64>,
    is_finished: bool,
}

/// A running [`TestJob`].
pub struct TestRun {
    job: LocalJob,
    splits: Vec<Split>,
    now: Timestamp,
    late_before: u64,
}

impl TestRun {
    /// Pushes rows. The source gives them the clock as their time, which the input's assigner may replace.
    pub fn push<T: Data>(&mut self, input: Input<T>, rows: impl IntoIterator<Item = T>) -> Result {
        let rows: Vec<_> = rows.into_iter().collect();
        self.feed(input.0, &rows, vec![self.now; rows.len()], None)
    }

    /// Pushes a row with its event time.
    pub fn push_at<T: Data>(&mut self, input: Input<T>, row: T, timestamp: i64) -> Result {
        self.feed(input.0, &[row], vec![timestamp], None)
    }

    /// Pushes a watermark.
    pub fn watermark<T: Data>(&mut self, input: Input<T>, watermark: i64) -> Result {
        self.feed::<T>(input.0, &[], Vec::new(), Some(watermark))
    }

    fn feed<T: Data>(
        &mut self,
        index: usize,
        rows: &[T],
        times: Vec<Timestamp>,
        watermark: Option<Timestamp>,
    ) -> Result {
        let split = self.splits.get_mut(index).filter(|split| !split.is_finished).ok_or("the input has finished")?;
        let positions = (split.rows + 1..).take(rows.len()).collect();
        (split.rows, split.read_at) = (split.rows + rows.len() as u64, self.now);
        let watermarks = watermark.map(|watermark| (0, watermark)).into_iter().collect();
        Ok(self.job.push(index, Fetched { watermarks, ..Fetched::new(pack_rows(rows, times)?, positions) })?)
    }

    /// Lets event time move on without this input, until something is pushed into it.
    pub fn mark_idle<T>(&mut self, input: Input<T>) -> Result {
        Ok(self.job.set_idle(input.0)?)
    }

    /// Ends an input. When all have ended, every window and event-time timer fires.
    pub fn finish<T>(&mut self, input: Input<T>) -> Result {
        self.job.finish(input.0)?;
        self.splits[input.0].is_finished = true;
        Ok(())
    }

    /// Moves the clock, which takes periodic watermarks, fires processing-time timers, and lets inputs fall idle.
    pub fn advance_clock(&mut self, by: Duration) -> Result {
        // Operators note the time of their last rows at the tick that follows them.
        self.job.tick(self.now)?;
        self.now = self.now.saturating_add(millis(by));
        self.job.tick(self.now)?;
        for (index, split) in self.splits.iter().enumerate().filter(|(_, split)| !split.is_finished) {
            if split.idle_timeout.is_some_and(|timeout| self.now - split.read_at >= timeout) {
                self.job.set_idle(index)?;
            }
        }
        Ok(())
    }

    /// Takes a checkpoint, and goes on from it with fresh operators at this parallelism.
    pub fn restart(&mut self, parallelism: usize) -> Result {
        self.late_before = self.late_rows();
        self.job.restart(parse_parallelism(&parallelism.to_string())?)?;
        let mut finished = self.splits.iter().enumerate().filter(|(_, split)| split.is_finished);
        Ok(finished.try_for_each(|(index, _)| self.job.finish(index))?)
    }

    /// Takes the values that have reached an output since the last call.
    pub fn take<T: Data>(&mut self, output: Output<T>) -> Result<Vec<T>> {
        let (read, mut values) = (unpack(VALUE), Vec::new());
        for rows in self.job.take_output(output.0) {
            read(&rows, &mut |_, value| {
                values.push(value);
                Ok(())
            })?;
        }
        Ok(values)
    }

    /// How many rows have been too late so far.
    pub fn late_rows(&self) -> u64 {
        self.late_before + self.job.status().iter().map(|node| node.counters.late).sum::<u64>()
    }
}
