//! A job's life: it waits for slots, runs, and restarts, until it ends.

use std::time::Duration;

use floodmark_dataflow::time;
use floodmark_proto::v1::{Failure, Fault, JobState};
use tokio::time::{Instant, sleep_until};

use super::Job;
use super::attempt::{self, Ending};
use crate::checkpoint::Retention;
use crate::cluster::{Cluster, Deposed};
use crate::workers::Placement;

const FIRST_BACK_OFF: Duration = Duration::from_millis(100);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(10);

/// A job that has run before waits this long for all its slots, and then goes on with those that there are.
const WAIT_FOR_ALL_SLOTS: Duration = Duration::from_secs(1);

/// A job that has never worked is given up when its surroundings have failed it this often.
const MOST_FALSE_STARTS: u32 = 4;

pub(super) async fn drive(cluster: &Cluster, job: &Job) -> Result<(), Deposed> {
    let retained = job.plan.checkpointing.as_ref().map_or(1, |checkpointing| checkpointing.retained as usize);
    let mut retention = Retention::new(job.live().record.checkpoint_dir.clone(), retained);
    let (state, error) = run_until_ended(cluster, job, &mut retention).await?;
    let (counters, pointer) = {
        let live = job.live();
        (live.counters(), live.record.checkpoint.clone())
    };
    // What can be resumed keeps its last checkpoint, and the counters as of it.
    let resumes_here =
        pointer.is_some_and(|pointer| pointer.dir == job.live().record.checkpoint_dir) && state != JobState::Finished;
    tracing::info!(
        job = job.id,
        state = floodmark_proto::name_of(state),
        "{}",
        floodmark_dataflow::text::printable(&error)
    );
    job.update(cluster, |record| {
        (record.state, record.error, record.ended_at, record.stop) = (state.into(), error, Some(time::now()), None);
        record.checkpoint.take_if(|_| state == JobState::Finished);
        if record.checkpoint.is_none() && state != JobState::Finished {
            record.counters = counters;
        }
    })
    .await?;
    if !resumes_here && let Err(error) = retention.clear().await {
        tracing::warn!(job = job.id, "{error}");
    }
    Ok(())
}

async fn run_until_ended(
    cluster: &Cluster,
    job: &Job,
    retention: &mut Retention,
) -> Result<(JobState, String), Deposed> {
    let (mut failures, mut false_starts, mut has_worked) = (0, 0, false);
    let mut not_before = Instant::now();
    if job.live().record.attempt > 0 && !cluster.config.embedded {
        if let Some(reason) = cannot_restart(cluster, job) {
            return Ok((JobState::Failed, format!("the coordinator was restarted or replaced, and {reason}")));
        }
        has_worked = true;
        job.update(cluster, |record| record.restarts += 1).await?;
    }
    loop {
        let placement = match wait_for_slots(cluster, job, not_before).await {
            Ok(placement) => placement,
            Err(state) => return Ok((state, String::new())),
        };
        let checkpoint_before = job.live().record.checkpoint.clone();
        let failure = match attempt::run(cluster, job, placement, retention).await? {
            Ending::Ended(state) => return Ok((state, String::new())),
            Ending::Redeploy => {
                job.live().last_failure = None;
                continue;
            }
            Ending::Failed(failure) => failure,
        };
        if job.live().record.checkpoint != checkpoint_before {
            (failures, false_starts, has_worked) = (0, 0, !cluster.config.embedded);
        }
        false_starts += u32::from(failure.fault() == Fault::Surroundings && !has_worked);
        if failure.fault() == Fault::Job || false_starts >= MOST_FALSE_STARTS {
            return Ok((JobState::Failed, failure.message));
        }
        if let Some(reason) = cannot_restart(cluster, job) {
            let lost_peer = failure.fault() == Fault::Peer;
            return Ok((
                JobState::Failed,
                if lost_peer { format!("{}, and {reason}", failure.message) } else { failure.message },
            ));
        }
        not_before = Instant::now() + FIRST_BACK_OFF.saturating_mul(1 << failures.min(16)).min(LONGEST_BACK_OFF);
        failures += 1;
        note_restart(job, failure);
        job.update(cluster, |record| record.restarts += 1).await?;
    }
}

/// Starting anew is safe where the same rows will be read again. A bounded job's files are committed only at its end.
fn cannot_restart(cluster: &Cluster, job: &Job) -> Option<&'static str> {
    let takes_checkpoints =
        job.plan.checkpointing.as_ref().is_some_and(|checkpointing| checkpointing.interval_ms.is_some());
    let can_start_anew = job.plan.bounded && !cluster.config.embedded;
    let has_just_stored = job.live().record.clean_handover;
    (!takes_checkpoints && !can_start_anew && !has_just_stored)
        .then_some("the job takes no checkpoints to restart from; set 'execution.checkpointing.interval'")
}

fn note_restart(job: &Job, failure: Failure) {
    job.enter(JobState::Restarting, failure.message.clone());
    let mut live = job.live();
    live.warn(format!("restarting: {}", failure.message));
    live.last_failure = Some(failure);
}

/// Gives the slots, or the state that the job ends in while it waits.
async fn wait_for_slots(cluster: &Cluster, job: &Job, not_before: Instant) -> Result<Placement, JobState> {
    let (mut workers_changed, mut job_changed) = (cluster.workers.changed.subscribe(), job.changed.subscribe());
    let mut settle_at = None;
    loop {
        let record = job.live().record.clone();
        if record.cancel {
            return Err(JobState::Canceled);
        }
        // A job that has run is deployed once more before it stops, since its sinks may have a commit to finish.
        if record.attempt == 0 && record.stop.is_some_and(|stop| stop.savepoint_dir.is_none()) {
            return Err(JobState::Stopped);
        }
        let (wanted, now) = (record.parallelism as usize, Instant::now());
        let mut wake_at = Some(not_before);
        if now >= not_before {
            if record.attempt > 0 && cluster.workers.free_slots(job.rust_job()) > 0 {
                settle_at.get_or_insert(now + WAIT_FOR_ALL_SLOTS);
            }
            let at_least = if settle_at.is_some_and(|at| at <= now) { 1 } else { wanted };
            if let Some(placement) = cluster.workers.place(wanted, at_least, job.rust_job()) {
                return Ok(placement);
            }
            job.enter(JobState::Waiting, cluster.workers.explain_lack(wanted, job.rust_job()));
            settle_at.take_if(|at| *at <= now);
            wake_at = settle_at;
        }
        tokio::select! {
            _ = workers_changed.changed() => {}
            _ = job_changed.changed() => {}
            () = sleep_until(wake_at.unwrap_or(now)), if wake_at.is_some() => {}
        }
    }
}
