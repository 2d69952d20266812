//! Spans. They are plain messages, so that the same ones go to the coordinator's UI and to a collector.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::v1::{Span, TraceContext};

/// Hands a finished span to a collector. It never blocks.
pub type SpanExporter = Arc<dyn Fn(&Span) + Send + Sync>;

/// Microseconds since 1970.
pub fn now_us() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as i64)
}

impl Span {
    /// Starts a span now, under `parent` or as the root of a new trace.
    pub fn start(name: impl Into<String>, parent: Option<TraceContext>) -> Self {
        let id = || fastrand::u64(1..);
        let parent = parent.unwrap_or_else(|| TraceContext { trace_id_high: id(), trace_id_low: id(), span_id: 0 });
        let context = Some(TraceContext { span_id: id(), ..parent });
        Self { context, parent_span_id: parent.span_id, name: name.into(), start_us: now_us(), ..Self::default() }
    }

    /// Adds an attribute. Its key gets the prefix `floodmark.`.
    #[must_use]
    pub fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.attributes.insert(format!("floodmark.{key}"), value.to_string());
        self
    }

    /// Ends the span now.
    #[must_use]
    pub fn end(self) -> Self {
        Self { end_us: now_us().max(self.start_us), ..self }
    }
}

impl TraceContext {
    /// The id of the trace.
    pub fn trace_id(&self) -> u128 {
        u128::from(self.trace_id_high) << 64 | u128::from(self.trace_id_low)
    }
}
