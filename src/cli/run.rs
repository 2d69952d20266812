//! The `run` command: a coordinator and a worker in this process, with no port between them.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use floodmark_coordinator::{Coordinator, Store};
use floodmark_dataflow::key::{KEY_GROUPS, hash};
use floodmark_proto::transport::{Coordinators, Dialer};
use floodmark_proto::v1::{self, JobState, JobStatus};
use floodmark_storage::Access;
use floodmark_worker::Worker;
use tokio_util::sync::CancellationToken;

use super::args::{JobSource, Run};
use super::client::Client;
use super::follow::{conclude, follow};
use super::job::Planned;
use super::output::{Output, note};
use super::servers::{CLEAN_UP_TIMEOUT, planner, temporary_dir};
use super::{Failure, Interrupts, Outcome, absolute, cores, http};
use crate::App;

/// Nothing can come between the two halves of one process, so they never give each other up.
const NEVER: Duration = Duration::from_secs(365 * 86_400);

const ADDRESS: &str = "this process";

/// How the run is to end if it is interrupted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnInterrupt {
    /// Checkpoint and commit. The same command goes on from there.
    Pause,
    /// Commit: the job has no other end.
    Commit,
    /// Commit nothing, since the same command would write those rows again.
    Discard,
}

pub(super) async fn run(app: Arc<App>, args: Run, output: Output) -> Outcome {
    let planned = Planned::new(&app, &args.launch.source)?;
    let web = http::bind(args.http.as_deref(), &args.credentials.for_serving(&args.serving)?).await?;
    let mut access = args.paths.confine(Access::unrestricted())?;
    let memory = remembered_in(&planned, &args.launch.source)?;
    memory.iter().try_for_each(|location| access.check(location))?;
    let scratch = temporary_dir(&format!("floodmark-{:016x}", fastrand::u64(..)))?;
    access.paths.extend((!access.paths.is_empty()).then(|| scratch.clone()));
    let on_interrupt = match (&memory, planned.plan.bounded) {
        (Some(_), _) => OnInterrupt::Pause,
        (None, false) => OnInterrupt::Commit,
        (None, true) => OnInterrupt::Discard,
    };
    let prints_rows = planned.graph.prints_rows() && std::io::stdout().is_terminal();
    let request = planned.request(&args.launch, cores().min(KEY_GROUPS))?;

    let coordinator = Coordinator::new(floodmark_coordinator::Config {
        address: ADDRESS.to_owned(),
        store: memory.clone().map_or(Store::Memory, Store::Folder),
        checkpoint_dir: scratch.clone(),
        heartbeat_timeout: NEVER,
        access: access.clone(),
        embedded: true,
        export_span: Arc::new(|_| {}),
    });
    let client =
        Client(Coordinators { dialer: Dialer::InProcess(coordinator.router()?), addresses: vec![ADDRESS.to_owned()] });
    let worker = Worker::new(floodmark_worker::Config {
        coordinators: client.0.clone(),
        address: ADDRESS.to_owned(),
        slots: request.parallelism,
        rust_jobs: app.job_names(),
        planner: planner(app, access.clone()),
        access,
        export_span: Arc::new(|_| {}),
    });
    web.iter().for_each(|web| note(&format!("The web UI is at {}", web.url())));

    let job = async {
        coordinator.leading().await;
        tokio::select! {
            ended = see_through(&client, request, on_interrupt, prints_rows) => ended,
            refused = worker.run() => Err(refused.err().map_or_else(|| Failure("the worker has left".to_owned()), Failure::from)),
        }
    };
    let never = CancellationToken::new();
    let ended = tokio::select! {
        ended = job => ended,
        Err(fault) = coordinator.run(&never) => Err(fault.into()),
        Err(fault) = http::serve(web, axum::Router::new(), || true) => Err(fault),
    };
    let _stuck_tasks_end_with_the_process = tokio::time::timeout(CLEAN_UP_TIMEOUT, worker.shut_down()).await;
    let _seldom_made = std::fs::remove_dir_all(&scratch);
    match ended? {
        Ending::Now(status) => {
            conclude(&status, output)?;
            if status.state() == JobState::Stopped && on_interrupt == OnInterrupt::Pause {
                note("The same command resumes it.");
            }
            Ok(())
        }
        Ending::Earlier(status) => {
            let memory = memory.unwrap_or_default();
            note(&format!("This job has already finished, so nothing was written. To run it again, remove {memory}"));
            output.report(&status, String::new)
        }
    }
}

/// Where a job with a checkpoint folder is remembered between runs. Jobs can share that folder, so each is known
/// by its `pipeline.name` or else by where it was started from: an edited script is still the same job.
fn remembered_in(planned: &Planned, source: &JobSource) -> Outcome<Option<String>> {
    let settings = &planned.graph.settings;
    let Some(dir) = &settings.checkpoint_dir else { return Ok(None) };
    let identity = match &settings.name {
        Some(name) => name.clone(),
        None => absolute(&source.job)?,
    };
    Ok(Some(format!("{}/run-{:016x}", dir.trim_end_matches('/'), hash(identity.as_bytes()))))
}

enum Ending {
    Now(JobStatus),
    /// An earlier run finished the job.
    Earlier(JobStatus),
}

async fn see_through(
    client: &Client,
    request: v1::SubmitRequest,
    on_interrupt: OnInterrupt,
    prints_rows: bool,
) -> Outcome<Ending> {
    let (mut interrupts, started_at) = (Interrupts::new()?, floodmark_dataflow::time::now());
    let submitted = client.call(request, async |mut jobs, request| jobs.submit(request).await).await?;
    if submitted.state() == JobState::Finished && submitted.submitted_at < started_at {
        return Ok(Ending::Earlier(submitted));
    }
    let id = &submitted.id;
    // A refusal only means that the job has just ended by itself.
    let heed_interrupts = async {
        if on_interrupt != OnInterrupt::Discard {
            interrupts.next().await;
            note("Stopping after a last checkpoint. Interrupt again to stop at once.");
            let request = v1::StopRequest { id: id.clone(), savepoint_dir: None };
            let _ = client.call(request, async |mut jobs, request| jobs.stop(request).await).await;
        }
        interrupts.next().await;
        let _ =
            client.call(v1::JobRequest { id: id.clone() }, async |mut jobs, request| jobs.cancel(request).await).await;
        interrupts.next().await;
    };
    tokio::select! {
        ended = follow(client, id, prints_rows) => ended.map(Ending::Now),
        () = heed_interrupts => Err(Failure("interrupted".to_owned())),
    }
}
