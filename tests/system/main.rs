//! Tests of the whole system, with real processes. `scripts/setup test` installs the components that they start.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod conformance;
mod files_forms;
mod files_time;
mod kafka_sink;
mod kafka_source;
mod kafka_time;
mod rust_jobs;
mod support;
