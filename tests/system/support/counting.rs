//! The job that the rules of event time are told by: it counts rows in windows of ten seconds, with no delay and a
//! watermark after every row. Times are seconds since 1970.

use floodmark_dataflow::text::{parse_date_time, show_time};
use serde_json::{Value, json};

use super::{Scratch, wait_until};

/// Makes output visible soon.
pub const OFTEN: &str = "SET 'execution.checkpointing.interval' = '50 ms';";

/// The options of a table of JSON files in the folder `out`.
pub const TO_OUT: &str = "'connector' = 'filesystem', 'path' = 'out', 'format' = 'json'";

/// Fills the table `counts` from the table `events`.
pub const COUNT: &str = "INSERT INTO counts SELECT window_start, COUNT(*)
    FROM TABLE(TUMBLE(TABLE events, DESCRIPTOR(ts), INTERVAL '10' SECOND)) GROUP BY window_start, window_end;";

/// The tables `events` and `counts`, with these options.
pub fn counting_tables(source: &str, sink: &str) -> String {
    format!(
        "SET 'pipeline.auto-watermark-interval' = '0';
        CREATE TABLE events (ts TIMESTAMP(3), note STRING, WATERMARK FOR ts AS ts) WITH ({source});
        CREATE TABLE counts (window_start TIMESTAMP(3), n BIGINT) WITH ({sink});"
    )
}

/// A folder with the job, which reads a table with these options and writes to `out`.
pub fn counting(settings: &str, source: &str) -> Scratch {
    Scratch::with_job(&format!("{settings} {} {COUNT}", counting_tables(source, TO_OUT)))
}

/// A row of `events`.
pub fn event(seconds: i64) -> String {
    json!({"ts": show_time(seconds * 1000)}).to_string()
}

/// Rows of `events`, one on each line.
pub fn events(seconds: impl IntoIterator<Item = i64>) -> String {
    seconds.into_iter().map(|seconds| event(seconds) + "\n").collect()
}

/// Rows of `counts` as pairs of a window's start and its count, in order.
pub fn counts(rows: &[Value]) -> Vec<(i64, u64)> {
    let start = |row: &Value| parse_date_time(row["window_start"].as_str().unwrap().as_bytes()).unwrap().seconds;
    let mut counts: Vec<_> = rows.iter().map(|row| (start(row), row["n"].as_u64().unwrap())).collect();
    counts.sort_unstable();
    counts
}

impl Scratch {
    /// Waits until `out` has as many counts as are expected, and compares them.
    #[track_caller]
    pub fn expect_counts(&self, expected: &[(i64, u64)]) {
        assert_eq!(wait_until(|| counts(&self.rows("out")), |found| found.len() >= expected.len()), expected);
    }
}
