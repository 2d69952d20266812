//! The workers, and the placement of jobs in their slots.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use floodmark_dataflow::text::printable;
use floodmark_proto::v1::{self, ToWorker, attempt_command, to_worker};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub(crate) struct Worker {
    pub hello: v1::Hello,
    pub gone: CancellationToken,
    outbox: mpsc::Sender<Result<ToWorker, Status>>,
    draining: AtomicBool,
    used_slots: AtomicU32,
}

impl Worker {
    /// Queues a message. A worker that has stopped taking them is given up.
    pub fn send(&self, kind: Option<to_worker::Kind>) {
        if self.outbox.try_send(Ok(ToWorker { kind })).is_err() {
            self.gone.cancel();
        }
    }

    pub fn command(&self, attempt: &v1::AttemptId, kind: attempt_command::Kind) {
        self.send(Some(to_worker::Kind::Command(v1::AttemptCommand {
            attempt: Some(attempt.clone()),
            kind: Some(kind),
        })));
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Relaxed)
    }

    /// The slots that it can give to a job, which may be a Rust job with this name.
    fn free_slots(&self, rust_job: Option<&str>) -> u32 {
        let takes_job = !self.is_draining() && !self.gone.is_cancelled() && self.has(rust_job);
        if takes_job { self.hello.slots - self.used_slots.load(Relaxed) } else { 0 }
    }

    fn has(&self, rust_job: Option<&str>) -> bool {
        rust_job.is_none_or(|name| self.hello.rust_jobs.iter().any(|known| known == name))
    }

    pub fn status(&self) -> v1::WorkerStatus {
        let v1::Hello { worker_id, address, slots, version, rust_jobs, .. } = self.hello.clone();
        v1::WorkerStatus {
            id: worker_id,
            address,
            slots,
            free_slots: self.free_slots(None),
            draining: self.is_draining(),
            version,
            rust_jobs,
        }
    }
}

/// The workers that have a session.
#[derive(Default)]
pub(crate) struct Workers {
    /// Slots are taken only under this lock.
    all: Mutex<Vec<Arc<Worker>>>,
    /// Signals any change in the workers or in their free slots.
    pub changed: watch::Sender<()>,
}

impl Workers {
    pub fn join(
        &self,
        hello: v1::Hello,
        outbox: mpsc::Sender<Result<ToWorker, Status>>,
    ) -> Result<Arc<Worker>, Status> {
        let mut all = self.all.lock();
        // A worker that calls again has given up its earlier session.
        all.extract_if(.., |known| known.hello.worker_id == hello.worker_id).for_each(|known| known.gone.cancel());
        if all.iter().any(|known| known.hello.address == hello.address) {
            return Err(Status::unavailable(format!(
                "another worker has the address {}; see --advertise",
                printable(&hello.address)
            )));
        }
        let (draining, used_slots) = Default::default();
        let worker = Arc::new(Worker { hello, gone: CancellationToken::new(), outbox, draining, used_slots });
        all.push(worker.clone());
        self.changed.send_replace(());
        Ok(worker)
    }

    pub fn remove(&self, worker: &Arc<Worker>) {
        worker.gone.cancel();
        self.all.lock().retain(|known| !Arc::ptr_eq(known, worker));
        self.changed.send_replace(());
    }

    /// Notes that a worker wants to leave, and tells whether it may.
    pub fn drain(&self, worker: &Worker) -> bool {
        let _no_placement_meanwhile = self.all.lock();
        if !worker.draining.swap(true, Relaxed) {
            self.changed.send_replace(());
        }
        worker.used_slots.load(Relaxed) == 0
    }

    pub fn list(&self) -> Vec<v1::WorkerStatus> {
        self.all.lock().iter().map(|worker| worker.status()).collect()
    }

    pub fn free_slots(&self, rust_job: Option<&str>) -> usize {
        self.all.lock().iter().map(|worker| worker.free_slots(rust_job) as usize).sum()
    }

    /// Why a job cannot have `wanted` more slots, and what to do about it.
    pub fn explain_lack(&self, wanted: usize, rust_job: Option<&str>) -> String {
        let (free, all) = (self.free_slots(rust_job), self.all.lock());
        let slots = if wanted == 1 { "1 slot".to_owned() } else { format!("{wanted} slots") };
        match rust_job {
            Some(name) if !all.iter().any(|worker| worker.has(rust_job)) => {
                format!(
                    "waiting for {slots}: no worker has the Rust job '{}'; start a worker from the binary that registers it",
                    printable(name)
                )
            }
            _ if all.is_empty() => {
                format!("waiting for {slots}: there is no worker; start one with `floodmark worker`")
            }
            _ => format!("waiting for {slots}, with {free} free; start more workers, or lower the parallelism"),
        }
    }

    /// Takes `wanted` slots, or as many as there are if that is `at_least`, spread as evenly as the workers allow.
    pub fn place(&self, wanted: usize, at_least: usize, rust_job: Option<&str>) -> Option<Placement> {
        let all = self.all.lock();
        if all.iter().map(|worker| worker.free_slots(rust_job) as usize).sum::<usize>() < at_least {
            return None;
        }
        let (mut slots, mut taken) = (Vec::new(), vec![0; all.len()]);
        while slots.len() < wanted {
            let candidates = (0..all.len()).filter(|&index| all[index].free_slots(rust_job) > 0);
            let Some(index) =
                candidates.min_by_key(|&index| (taken[index], std::cmp::Reverse(all[index].free_slots(rust_job))))
            else {
                break;
            };
            taken[index] += 1;
            all[index].used_slots.fetch_add(1, Relaxed);
            slots.push(all[index].clone());
        }
        Some(Placement { slots, changed: self.changed.clone() }).filter(|placement| !placement.slots.is_empty())
    }
}

/// The slots of one attempt. They are free again when it is dropped.
pub(crate) struct Placement {
    /// The worker of each slot.
    pub slots: Vec<Arc<Worker>>,
    changed: watch::Sender<()>,
}

impl Placement {
    /// Each of its workers, once.
    pub fn workers(&self) -> impl Iterator<Item = &Arc<Worker>> {
        let is_first = |(slot, worker): &(usize, &Arc<Worker>)| {
            !self.slots[..*slot].iter().any(|earlier| Arc::ptr_eq(earlier, worker))
        };
        self.slots.iter().enumerate().filter(is_first).map(|(_, worker)| worker)
    }
}

impl Drop for Placement {
    fn drop(&mut self) {
        for worker in &self.slots {
            worker.used_slots.fetch_sub(1, Relaxed);
        }
        self.changed.send_replace(());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn workers(slots: &[(&str, u32)]) -> Workers {
        let workers = Workers::default();
        for &(name, slots) in slots {
            let hello = v1::Hello {
                worker_id: name.into(),
                address: name.into(),
                slots,
                rust_jobs: vec![name.into()],
                ..Default::default()
            };
            workers.join(hello, mpsc::channel(1).0).unwrap();
        }
        workers
    }

    fn names(placement: &Placement) -> String {
        placement.slots.iter().map(|worker| worker.hello.worker_id.as_str()).collect()
    }

    #[test]
    fn slots_are_spread_and_come_back() {
        let workers = workers(&[("a", 1), ("b", 4)]);
        let first = workers.place(3, 3, None).unwrap();
        assert_eq!(names(&first), "bab");
        assert!(workers.place(3, 3, None).is_none());
        assert_eq!(names(&workers.place(3, 1, None).unwrap()), "bb");
        drop(first);
        assert_eq!(workers.free_slots(None), 5);
    }

    #[test]
    fn a_rust_job_goes_only_where_it_is_known() {
        let workers = workers(&[("a", 2), ("b", 2)]);
        assert_eq!(names(&workers.place(2, 2, Some("a")).unwrap()), "aa");
        assert!(workers.explain_lack(1, Some("c")).contains("no worker has the Rust job 'c'"));
    }
}
