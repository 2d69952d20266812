//! A job with every kind of state that the Rust API has. Savepoints in `tests/fixtures` must keep fitting it.

use std::time::Duration;

use floodmark::*;

/// The seconds up to 300. One that pauses stops halfway.
#[derive(Clone)]
struct Seconds {
    pauses: bool,
}

impl Source for Seconds {
    type Row = i64;
    type Position = i64;

    fn read(&mut self, next: &mut i64, context: &mut SourceContext<'_, i64>) -> Result<Supply> {
        let end = if self.pauses { 155 } else { 300 };
        (*next..end).for_each(|second| context.emit(second, second * 1000));
        *next = end;
        Ok(if self.pauses { Supply::Drained } else { Supply::Finished })
    }
}

#[derive(Clone)]
struct Remember;

const TOTAL: ValueState<i64> = ValueState::new("total");
const RECENT: ListState<i64> = ListState::new("recent");
const ENDINGS: MapState<i64, u32> = MapState::new("endings");

impl ProcessFunction<i64, i64> for Remember {
    type Output = String;

    fn process(&mut self, second: i64, context: &mut ProcessContext<'_, i64, String>) -> Result {
        *context.state(TOTAL)?.get_or_insert(0) += second;
        context.state(RECENT)?.push(second);
        *context.state(ENDINGS)?.entry(second % 4).or_default() += 1;
        context.set_timer(Timer::Event(second / 50 * 50_000 + 70_000));
        Ok(())
    }

    fn on_timer(&mut self, timer: Timer, context: &mut ProcessContext<'_, i64, String>) -> Result {
        let (total, recent) = (*context.state(TOTAL)?, std::mem::take(context.state(RECENT)?));
        let line = format!("{timer:?} {total:?} {recent:?} {:?}", context.state(ENDINGS)?);
        context.emit(line)
    }
}

pub fn job(job: &Job) -> Result {
    let seconds = job.source("seconds", Seconds { pauses: !job.arguments().is_empty() }, Watermarks::from_source());
    let (seconds, more) = seconds.assign_timestamps_and_watermarks(Watermarks::every_n_rows(16, Duration::ZERO)).tee();
    let ((summed, listed), windows) = (more.tee(), Windows::tumbling(Duration::from_secs(40)));
    let sums = summed.key_by(|second| second % 3).window(windows).sum(|second| second).map(|sum| format!("{sum:?}"));
    let lists = listed.key_by(|_| ()).window(windows).apply(|all| [format!("{:?}", all.value)]);
    let lines = seconds.key_by(|second| second % 3).process(Remember).union(sums).union(lists);
    lines.write(Connector::files("out", "json"));
    Ok(())
}
