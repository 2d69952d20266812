//! Puts each key's events in time order, with state and timers. `Stream::sort_by_time` does it for a whole stream.
//!
//! `cargo run --example sort_with_timers -- run sort`

use std::time::Duration;

use floodmark::{App, Job, MapState, ProcessContext, ProcessFunction, Result, Timer, Watermarks};

/// A car, and the second at which it was seen.
type Sighting = (String, i64);

const WAITING: MapState<i64, Vec<Sighting>> = MapState::new("waiting");

#[derive(Clone)]
struct InOrder;

impl ProcessFunction<String, Sighting> for InOrder {
    type Output = Sighting;

    fn process(&mut self, sighting: Sighting, context: &mut ProcessContext<'_, String, Sighting>) -> Result {
        let at = context.timestamp();
        if at <= context.watermark() {
            return Err(format!("{sighting:?} came too late to be put in order").into());
        }
        context.state(WAITING)?.entry(at).or_default().push(sighting);
        context.set_timer(Timer::Event(at));
        Ok(())
    }

    fn on_timer(&mut self, _: Timer, context: &mut ProcessContext<'_, String, Sighting>) -> Result {
        let at = context.timestamp();
        let due = context.state(WAITING)?.remove(&at).unwrap_or_default();
        due.into_iter().try_for_each(|sighting| context.emit(sighting))
    }
}

fn sort(job: &Job) -> Result {
    let watermarks = Watermarks::bounded(Duration::from_secs(5)).timestamps(|(_, second): &Sighting| second * 1000);
    job.rows([3, 1, 4, 2, 9, 6, 5].map(|second| ("red".to_owned(), second)))
        .assign_timestamps_and_watermarks(watermarks.after_every_row())
        .key_by(|(car, _)| car.clone())
        .process(InOrder)
        .print();
    Ok(())
}

fn main() -> std::process::ExitCode {
    App::new().job("sort", sort).main()
}
