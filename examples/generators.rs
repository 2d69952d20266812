//! Two watermark generators of one's own: a periodic one and a punctuated one.
//!
//! `cargo run --example generators -- run periodic`
//! `cargo run --example generators -- run punctuated`

use std::time::Duration;

use floodmark::{App, Job, Result, WatermarkGenerator, Watermarks, Windows};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct Event {
    at: i64,
    ends_upload: bool,
}

/// Waits for as long as the most delayed event so far was delayed.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Adaptive {
    latest: i64,
    worst_delay: i64,
}

impl WatermarkGenerator<Event> for Adaptive {
    fn on_row(&mut self, _: &Event, at: i64) -> Option<i64> {
        self.latest = self.latest.max(at);
        self.worst_delay = self.worst_delay.max(self.latest - at);
        None
    }

    fn on_periodic(&mut self, _now: i64) -> Option<i64> {
        Some(self.latest - self.worst_delay - 1)
    }
}

/// Events come in uploads, in any order within one. When an upload ends, all its times are complete.
#[derive(Clone, Default, Serialize, Deserialize)]
struct EndOfUpload {
    latest: i64,
}

impl WatermarkGenerator<Event> for EndOfUpload {
    fn on_row(&mut self, event: &Event, at: i64) -> Option<i64> {
        self.latest = self.latest.max(at);
        event.ends_upload.then_some(self.latest)
    }
}

fn count(job: &Job, watermarks: Watermarks<Event>) -> Result {
    let events = [(7, false), (2, false), (12, false), (9, true), (21, false), (3, true)];
    let (counts, late) = job
        .rows(events.map(|(second, ends_upload)| Event { at: second * 1000, ends_upload }))
        .assign_timestamps_and_watermarks(watermarks.timestamps(|event: &Event| event.at))
        .key_by(|_| ())
        .window(Windows::tumbling(Duration::from_secs(10)))
        .with_late_rows(|windows| windows.count());
    counts.map(|window| format!("{} in [{}, {})", window.value, window.start, window.end)).print();
    late.map(|event| format!("{} was late", event.at)).print();
    Ok(())
}

fn main() -> std::process::ExitCode {
    App::new()
        .job("periodic", |job| count(job, Watermarks::custom(Adaptive::default()).after_every_row()))
        .job("punctuated", |job| count(job, Watermarks::custom(EndOfUpload::default())))
        .main()
}
