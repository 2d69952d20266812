//! Tests of the whole system, with real processes. `scripts/setup test` installs the components that they start.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod conformance;
mod rust_jobs;
mod support;
