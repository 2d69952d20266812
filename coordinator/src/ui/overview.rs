//! The page of all jobs and workers.

use floodmark_dataflow::text::show_count;
use floodmark_proto::name_of;
use floodmark_proto::v1::{JobStatus, WorkerStatus};
use maud::{Markup, html};

use super::parts::{badge, cell, empty, panel, table, tail, time};

pub(super) fn page(jobs: &[JobStatus], workers: &[WorkerStatus]) -> Markup {
    let job_row = |job: &JobStatus| {
        let rows = job.rows.unwrap_or_default();
        let remark =
            job.concern.as_ref().filter(|_| job.message.is_empty()).map_or(&job.message, |concern| &concern.verdict);
        let cells = [
            html! { a href={ "/jobs/" (job.id) } { (tail(&job.name, 48)) } " " small { (job.id) } },
            badge(&name_of(job.state())),
            cell(job.parallelism),
            cell(time(job.watermark)),
            cell(show_count(rows.read)),
            cell(show_count(rows.written)),
            cell(show_count(rows.late)),
            html! { span.remark { (remark) } },
        ];
        (job.concern.is_some(), cells)
    };
    let worker_row = |worker: &WorkerStatus| {
        let state = badge(if worker.draining { "draining" } else { "ready" });
        let [slots, free] = [worker.slots, worker.free_slots].map(cell);
        (false, [cell(&worker.address), state, slots, free, cell(&worker.version), cell(worker.rust_jobs.join(", "))])
    };
    let jobs = match jobs {
        [] => empty("No job has been submitted. Try `floodmark submit JOB.sql`."),
        _ => table(
            "jobs",
            ["Job", "State", ">Parallelism", "Watermark", ">Read", ">Written", ">Late", ""],
            jobs.iter().rev().map(job_row),
        ),
    };
    let workers = match workers {
        [] => empty("No worker has joined. Try `floodmark worker`."),
        _ => table(
            "workers",
            ["Address", "State", ">Slots", ">Free", "Version", "Rust jobs"],
            workers.iter().map(worker_row),
        ),
    };
    html! { (panel("Jobs", "newest first", &jobs)) (panel("Workers", "", &workers)) }
}
