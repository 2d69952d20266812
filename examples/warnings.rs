//! Counts each service's warnings in a log, by 10-second window.
//!
//! `cargo run --example warnings -- run warnings examples/server.log`

use std::time::Duration;

use floodmark::{App, Connector, Job, Result, Watermarks, Windows};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    at: i64,
    level: String,
    service: String,
    count: u32,
}

fn parse(line: String) -> Option<Entry> {
    let mut words = line.split_whitespace();
    Some(Entry {
        at: words.next()?.parse().ok()?,
        level: words.next()?.into(),
        service: words.next()?.into(),
        count: 1,
    })
}

fn warnings(job: &Job) -> Result {
    let [log] = job.arguments() else { return Err("give the log file to read".into()) };
    job.read(Connector::files(log, "raw"), Watermarks::none())
        .flat_map(parse)
        .filter(|entry| entry.level == "WARN")
        .assign_timestamps_and_watermarks(
            Watermarks::bounded(Duration::from_secs(5)).timestamps(|entry: &Entry| entry.at),
        )
        .key_by(|entry| entry.service.clone())
        .window(Windows::tumbling(Duration::from_secs(10)))
        .reduce(|a, b| Entry { count: a.count + b.count, ..a })
        .map(|window| (window.start, window.key, window.value.count))
        .print();
    Ok(())
}

fn main() -> std::process::ExitCode {
    App::new().job("warnings", warnings).main()
}
