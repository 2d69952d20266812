//! A source that emits its own watermarks, read by a Rust job and by a SQL table.
//!
//! `cargo run --example own_source -- run readings`
//! `cargo run --example own_source -- run examples/own_source.sql`

use std::time::Duration;

use floodmark::{App, Job, Result, Source, SourceContext, Supply, Watermarks, Windows};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Reading {
    sensor: String,
    celsius: f64,
}

/// Two sensors, each a split, that report once a second for this many seconds.
#[derive(Clone)]
struct Sensors {
    seconds: i64,
}

impl Source for Sensors {
    type Row = Reading;
    type Position = i64;

    fn splits(&self) -> Result<Vec<String>> {
        Ok(vec!["attic".into(), "cellar".into()])
    }

    fn is_bounded(&self) -> bool {
        true
    }

    fn read(&mut self, second: &mut i64, context: &mut SourceContext<'_, Reading>) -> Result<Supply> {
        while *second < self.seconds && context.has_room() {
            context.emit(Reading { sensor: context.split().into(), celsius: *second as f64 }, *second * 1000);
            // A sensor reports in order, so nothing earlier can follow.
            context.emit_watermark(*second * 1000);
            *second += 1;
        }
        Ok(if *second < self.seconds { Supply::More } else { Supply::Finished })
    }
}

fn readings(job: &Job) -> Result {
    job.source("sensors", Sensors { seconds: 20 }, Watermarks::from_source())
        .key_by(|reading| reading.sensor.clone())
        .window(Windows::tumbling(Duration::from_secs(10)))
        .sum(|reading| reading.celsius)
        .print();
    Ok(())
}

fn main() -> std::process::ExitCode {
    App::new()
        .job("readings", readings)
        .source("sensors", |options| Ok(Sensors { seconds: options.get("seconds").ok_or("set 'seconds'")?.parse()? }))
        .function("fahrenheit", |celsius: f64| celsius * 1.8 + 32.0)
        .main()
}
