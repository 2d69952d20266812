//! The job of [`super::counting`] over files of bare numbers, which are the quickest to write and to read.

use super::{COUNT, OFTEN, Scratch, TO_OUT, counts};

/// Makes the job read its files for ever.
pub const FOLLOW: &str = ", 'floodmark.follow' = 'true'";

/// The table `events`, over the files in `in`. Each line is a time in seconds.
pub fn events_table(options: &str) -> String {
    format!(
        "SET 'pipeline.auto-watermark-interval' = '0';
         CREATE TABLE events (t BIGINT, ts AS TO_TIMESTAMP_LTZ(t, 0), WATERMARK FOR ts AS ts)
         WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'csv'{options});"
    )
}

/// The script, with these settings and these further options of its source.
pub fn count_script(settings: &str, options: &str) -> String {
    let counts = format!("CREATE TABLE counts (window_start TIMESTAMP(3), n BIGINT) WITH ({TO_OUT});");
    format!("{settings} {} {counts} {COUNT}", events_table(options))
}

/// The script on files that grow, with checkpoints, so that its output appears as it goes.
pub fn live_script(settings: &str) -> String {
    count_script(&format!("{OFTEN} {settings}"), FOLLOW)
}

pub fn lines_of(seconds: impl IntoIterator<Item = i64>) -> String {
    seconds.into_iter().map(|second| format!("{second}\n")).collect()
}

impl Scratch {
    /// A folder with this job, and a file `in/p0`, `in/p1` and so on for each split.
    pub fn with_splits(script: &str, splits: &[&[i64]]) -> Self {
        let scratch = Self::with_job(script);
        std::fs::create_dir(scratch.path("in")).unwrap();
        splits
            .iter()
            .enumerate()
            .for_each(|(index, times)| scratch.write(&format!("in/p{index}"), lines_of(times.iter().copied())));
        scratch
    }

    /// The start and the count of each committed window, in order.
    pub fn counts(&self) -> Vec<(i64, u64)> {
        counts(&self.rows("out"))
    }
}
