//! Timing whole processes.

use std::process::Stdio;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use crate::support::{Scratch, peak_memory};

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    pub peak_bytes: u64,
}

/// Runs a command to its end, on a fresh output folder.
pub fn time(scratch: &Scratch, arguments: &str) -> Cost {
    for folder in ["out", "checkpoints"] {
        let _may_be_missing = std::fs::remove_dir_all(scratch.path(folder));
    }
    let started_at = Instant::now();
    let child = scratch.command(arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let (id, (ended, has_ended)) = (child.id(), channel::<()>());
    let watcher = std::thread::spawn(move || {
        let readings = std::iter::repeat_with(|| (peak_memory(id), has_ended.recv_timeout(Duration::from_millis(10))));
        readings.take_while(|(_, news)| *news == Err(RecvTimeoutError::Timeout)).filter_map(|(peak, _)| peak).max()
    });
    let output = child.wait_with_output().unwrap();
    let seconds = started_at.elapsed().as_secs_f64();
    drop(ended);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Cost { seconds, peak_bytes: watcher.join().unwrap().unwrap_or(0) }
}

/// The value that this share of `values` is at or below.
pub fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

/// Runs the variants in turn, `RUNS` times, and prints each one's median and its ratio to the first.
pub fn compare(variants: &[(&str, &dyn Fn() -> Cost)]) {
    let runs = std::env::var("RUNS").map_or(5, |runs| runs.parse().unwrap());
    let rounds: Vec<Vec<_>> = (0..runs).map(|_| variants.iter().map(|(_, run)| run()).collect()).collect();
    let median =
        |variant: usize| quantile(&mut rounds.iter().map(|round| round[variant].seconds).collect::<Vec<_>>(), 0.5);
    for (variant, (name, _)) in variants.iter().enumerate() {
        let peak = rounds.iter().map(|round| round[variant].peak_bytes).max().unwrap_or(0) >> 20;
        let ratio = if variant == 0 { String::new() } else { format!("{:6.2}x", median(variant) / median(0)) };
        println!("  {name:44}{:8.3} s{peak:6} MB{ratio}", median(variant));
    }
}
