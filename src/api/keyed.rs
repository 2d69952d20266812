//! Streams whose values are grouped by a key.

use std::sync::Arc;

use arrow::datatypes::DataType;
use floodmark_dataflow::graph::{self, Input};

use super::process::{self, One, Two};
use super::rows::{KEY, VALUE, Writer, packed_schema};
use super::{CoProcessFunction, Data, ProcessFunction, Stream, WindowedStream, Windows};

/// A stream whose values with the same key `K` meet in one subtask.
#[must_use = "a stream does nothing until it is written to a sink"]
pub struct KeyedStream<K, T> {
    pub(super) stream: Stream<T>,
    pub(super) key: Arc<dyn Fn(&T) -> K + Send + Sync>,
}

impl<K: Data, T: Data> KeyedStream<K, T> {
    /// Groups each key's values by time.
    pub fn window(self, windows: Windows) -> WindowedStream<K, T> {
        WindowedStream::new(self, windows)
    }

    /// Runs a function that has state and timers for each key.
    pub fn process<F: ProcessFunction<K, T>>(self, function: F) -> Stream<F::Output> {
        process::add(&self.stream.job, vec![self.shuffled()], self.stream.time.is_some(), One::new(function))
    }

    /// Runs a function over this stream and another with the same keys. Its watermark is the lesser of theirs.
    pub fn co_process<U: Data, F: CoProcessFunction<K, T, U>>(
        self,
        other: KeyedStream<K, U>,
        function: F,
    ) -> Stream<F::Output> {
        let is_timed = self.stream.time.is_some() && other.stream.time.is_some();
        process::add(&self.stream.job, vec![self.shuffled(), other.shuffled()], is_timed, Two::new(function))
    }

    fn shuffled(&self) -> Input {
        self.pack(&[], Arc::new(|value, time, out| out.put(VALUE, &value).map(|()| time.unwrap_or(0)))).keyed(vec![KEY])
    }

    /// Packs the keys. `write` fills the value and the columns `more`.
    pub(super) fn pack(&self, more: &[(&str, DataType)], write: Writer<T>) -> graph::Stream {
        let (key, schema) = (self.key.clone(), packed_schema(&[&[("key", DataType::Binary)], more].concat()));
        let write: Writer<T> =
            Arc::new(move |value, time, out| out.put(KEY, &key(&value)).and_then(|()| write(value, time, out)));
        self.stream.pack(&["key_by"], schema, write)
    }
}
