//! A job: its stored record, and what its workers report.

mod assignment;
mod attempt;
mod driver;
mod pace;
mod status;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use floodmark_dataflow::time::{self, Timestamp};
use floodmark_proto::v1::attempt_event::Kind as Event;
use floodmark_proto::v1::{self, JobRecord, JobState, attempt_command, program};
use pace::Paces;
use parking_lot::{Mutex, MutexGuard};
pub(crate) use status::finite;
use tokio::sync::{mpsc, watch};

use crate::cluster::{Cluster, Deposed};
use crate::insight::History;
use crate::workers::Worker;

const MOST_WARNINGS: usize = 100;
const MOST_SPANS: usize = 2000;

pub(crate) struct Job {
    pub id: String,
    pub program: v1::Program,
    pub plan: v1::Plan,
    /// Signals a change of the record or of the state.
    pub changed: watch::Sender<()>,
    live: Mutex<Live>,
    /// Keeps the writes of the record in order.
    storing: tokio::sync::Mutex<()>,
}

/// All that changes about a job. Its histories are bounded.
#[derive(Default)]
pub(crate) struct Live {
    /// As stored, without the program and the plan.
    pub record: JobRecord,
    /// Its state for as long as it has not ended, and why.
    pub phase: JobState,
    pub message: String,
    pub warnings: Vec<String>,
    /// The last report of each task of the latest attempt, by stage and subtask.
    pub tasks: BTreeMap<(u32, u32), v1::TaskReport>,
    /// Each node's counters when that attempt started.
    pub counters_before: Vec<v1::Counters>,
    /// The worker of each of its slots.
    pub slots: Vec<Arc<Worker>>,
    /// Why the attempt before it failed.
    pub last_failure: Option<v1::Failure>,
    pub spans: VecDeque<v1::Span>,
    pub history: History,
    /// When each slot's tasks were last reported on, and since when rows have waited in any of them.
    pub heard_at: Vec<Timestamp>,
    pub waiting_since: Option<Timestamp>,
    /// Set while an attempt runs.
    listener: Option<Listener>,
}

/// The running attempt's ear.
struct Listener {
    id: v1::AttemptId,
    events: mpsc::Sender<Event>,
    workers: Vec<Arc<Worker>>,
    paces: Paces,
}

pub(crate) fn push_bounded<T>(history: &mut VecDeque<T>, entries: impl IntoIterator<Item = T>, most: usize) {
    history.extend(entries);
    history.drain(..history.len().saturating_sub(most));
}

impl Live {
    pub fn state(&self) -> JobState {
        if self.record.state().has_ended() { self.record.state() } else { self.phase }
    }

    fn warn(&mut self, warning: String) {
        if !self.warnings.contains(&warning) {
            self.warnings.push(warning);
            self.warnings.drain(..self.warnings.len().saturating_sub(MOST_WARNINGS));
        }
    }
}

impl Job {
    pub fn new(mut record: JobRecord, warnings: Vec<String>) -> Self {
        let (program, plan) = (record.program.take().unwrap_or_default(), record.plan.take().unwrap_or_default());
        record.counters.resize(plan.nodes.len(), v1::Counters::default());
        let (id, counters_before, warnings) =
            (record.id.clone(), record.counters.clone(), [plan.warnings.clone(), warnings].concat());
        let live = Live { record, phase: JobState::Waiting, warnings, counters_before, ..Live::default() };
        Self {
            id,
            program,
            plan,
            changed: watch::Sender::new(()),
            live: Mutex::new(live),
            storing: tokio::sync::Mutex::new(()),
        }
    }

    /// Runs it, unless it has ended, for as long as the term lasts.
    pub fn start(self: &Arc<Self>, cluster: &Arc<Cluster>) {
        if !self.state().has_ended() {
            let (job, cluster) = (self.clone(), cluster.clone());
            cluster.drivers.clone().spawn(
                cluster.ended.clone().run_until_cancelled_owned(async move { driver::drive(&cluster, &job).await }),
            );
        }
    }

    pub fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock()
    }

    pub fn state(&self) -> JobState {
        self.live().state()
    }

    /// Its name, if it is a Rust job, which only some workers may have.
    pub fn rust_job(&self) -> Option<&str> {
        match &self.program.kind {
            Some(program::Kind::Rust(rust)) => Some(&rust.name),
            _ => None,
        }
    }

    /// Changes the record. Nobody sees the change before it is stored.
    pub async fn update(&self, cluster: &Cluster, change: impl FnOnce(&mut JobRecord)) -> Result<(), Deposed> {
        let _in_order = self.storing.lock().await;
        let mut record = self.live().record.clone();
        change(&mut record);
        cluster.store(cluster.term.save_progress(&record)).await?;
        self.live().record = record;
        self.changed.send_replace(());
        Ok(())
    }

    /// Notes the state of a job that has not ended, and why it is in it.
    pub fn enter(&self, phase: JobState, message: String) {
        let mut live = self.live();
        if (live.phase, &live.message) != (phase, &message) {
            tracing::info!(
                job = self.id,
                state = floodmark_proto::name_of(phase),
                "{}",
                floodmark_dataflow::text::printable(&message)
            );
            (live.phase, live.message) = (phase, message);
            self.changed.send_replace(());
        }
    }

    fn record_span(&self, cluster: &Cluster, span: v1::Span) {
        let span = span.end();
        (cluster.config.export_span)(&span);
        push_bounded(&mut self.live().spans, [span], MOST_SPANS);
    }

    /// Takes a worker's news of an attempt. Frequent kinds are dealt with here, so that they never queue up.
    ///
    /// Returns false if the attempt has too much unread news.
    pub fn hear(&self, attempt: &v1::AttemptId, event: Event) -> bool {
        let live = &mut *self.live();
        let Some(listener) = live.listener.as_mut().filter(|listener| listener.id == *attempt) else { return true };
        match event {
            Event::Pace(pace) => {
                if let Some(floor) = listener.paces.update(pace) {
                    listener
                        .workers
                        .iter()
                        .for_each(|worker| worker.command(attempt, attempt_command::Kind::Floor(floor.clone())));
                }
            }
            Event::Report(report) => {
                let (slots, nodes) = (live.slots.len(), self.plan.nodes.len());
                let exists = |task: &v1::TaskReport| {
                    task.stage < self.plan.stages
                        && (task.subtask as usize) < slots
                        && task.nodes.iter().all(|node| (node.node as usize) < nodes)
                        && task
                            .inputs
                            .iter()
                            .all(|input| input.split.is_some() || (input.edge as usize) < self.plan.edges.len())
                };
                let now = time::now();
                for task in report.tasks.into_iter().filter(exists) {
                    live.heard_at[task.subtask as usize] = now;
                    live.history.note(&self.plan, &task, live.tasks.get(&(task.stage, task.subtask)), now);
                    live.tasks.insert((task.stage, task.subtask), task);
                }
                let rows_wait = live.tasks.values().flat_map(|task| &task.nodes).any(|node| node.waiting.is_some());
                live.waiting_since = live.waiting_since.or(Some(now)).filter(|_| rows_wait);
                report.warnings.into_iter().for_each(|warning| live.warn(warning));
                push_bounded(&mut live.spans, report.spans, MOST_SPANS);
            }
            event => return !matches!(listener.events.try_send(event), Err(mpsc::error::TrySendError::Full(_))),
        }
        true
    }
}
