//! A task's part in a checkpoint.

use std::sync::Arc;

use bytes::Bytes;
use floodmark_dataflow::state::{Chunk, Snapshot};
use floodmark_dataflow::{Error, Result};
use floodmark_proto::v1::attempt_event::Kind as Event;
use floodmark_proto::v1::{self, Barrier};
use parking_lot::Mutex;

use super::{Task, journal};
use crate::attempt::{Attempt, released};
use crate::snapshot::{self, Packer};

/// The id of the barrier that opens the channels. It stores nothing.
///
/// It follows each source's first progress. A task reads no rows until it has had it on every channel, so which rows
/// are late never depends on how soon a subtask with no split gets to say so.
pub(super) const OPENING: u64 = 0;

enum Content {
    Chunk(Chunk),
    Bytes(Bytes),
}

/// A task's state at a barrier. Its columns are immutable, so they are encoded and written while the task goes on.
struct Frozen {
    checkpoint: u64,
    nodes: Vec<v1::NodeSnapshot>,
    /// Each with its index in `nodes`.
    contents: Vec<(usize, Content)>,
}

impl Task<'_> {
    /// Passes a barrier on, and stores the task's state as of it. `splits` are those of a source.
    pub fn checkpoint(&mut self, barrier: &Barrier, splits: Vec<v1::SplitState>) -> Result<()> {
        if barrier.checkpoint == OPENING {
            return self.outputs.barrier(barrier);
        }
        let span = self.place.span("snapshot", barrier.trace);
        self.halted |= barrier.last;
        self.chain.flush(&mut self.outputs)?;
        self.outputs.barrier(barrier)?;
        let frozen = self.freeze(barrier.checkpoint, splits)?;
        let paused = floodmark_proto::now_us() - span.start_us;
        let span = span.with("paused_task_us", paused);
        let (attempt, packer, dir) = (self.place.attempt.clone(), self.packer.clone(), barrier.dir.clone());
        let stem =
            format!("data-{}-{}-{}-{}", barrier.checkpoint, attempt.id.number, self.place.stage, self.place.slot.index);
        self.place.attempt.runtime.spawn(async move {
            match attempt.released.run_until_cancelled(store(&attempt, packer, dir, stem, frozen)).await {
                Some(Ok(stored)) => {
                    attempt.record(span.with("written_bytes", stored.written_bytes));
                    attempt.send_async(Event::Snapshot(stored)).await;
                }
                Some(Err(error)) => attempt.fail_with(&error),
                None => {}
            }
        });
        Ok(())
    }

    fn freeze(&mut self, checkpoint: u64, splits: Vec<v1::SplitState>) -> Result<Frozen> {
        let status = self.chain.status();
        let node = |status: &floodmark_dataflow::chain::NodeStatus| v1::NodeSnapshot {
            node: status.node as u32,
            counters: Some(journal::counters(status.counters)),
            ..v1::NodeSnapshot::default()
        };
        let mut frozen = Frozen { checkpoint, nodes: status.iter().map(node).collect(), contents: Vec::new() };
        frozen.nodes[0].splits = splits;
        let subtask = self.place.slot.index as u32;
        let mut add = |node: usize, watermark, contents: Vec<Content>| {
            let index = status.iter().position(|status| status.node == node).unwrap_or_default();
            frozen.nodes[index].state = Some(v1::SubtaskState { subtask, watermark, blobs: Vec::new() });
            frozen.contents.extend(contents.into_iter().map(|content| (index, content)));
        };
        for (node, Snapshot { watermark, chunks }) in self.chain.snapshot()? {
            add(node, watermark, chunks.into_iter().map(Content::Chunk).collect());
        }
        for (node, prepared) in self.outputs.prepare_sinks(checkpoint)? {
            add(*node, 0, vec![Content::Bytes(prepared.data.clone().into())]);
        }
        Ok(frozen)
    }

    /// Makes the output of a complete checkpoint visible.
    pub fn commit(&mut self, checkpoint: u64) -> Result<()> {
        self.outputs.commit_sinks()?;
        if self.halted {
            // The attempt may be gone before its next regular report.
            self.place.attempt.report();
        }
        self.place.attempt.send(Event::Committed(checkpoint))
    }
}

async fn store(
    attempt: &Arc<Attempt>,
    packer: Arc<Mutex<Packer>>,
    dir: String,
    stem: String,
    frozen: Frozen,
) -> Result<v1::TaskSnapshot> {
    let Frozen { checkpoint, mut nodes, contents } = frozen;
    let (owners, contents): (Vec<_>, Vec<_>) = contents.into_iter().unzip();
    let encode = |content| match content {
        Content::Chunk(chunk) => chunk.encode().map(Bytes::from),
        Content::Bytes(bytes) => Ok(bytes),
    };
    let target = dir.clone();
    let packing = tokio::task::spawn_blocking(move || {
        contents
            .into_iter()
            .map(encode)
            .collect::<Result<_>>()
            .map(|encoded| packer.lock().pack(&target, &stem, encoded))
    });
    let (blobs, files) = packing.await.map_err(|cause| Error::new(format!("cannot encode state: {cause}")))??;
    let written_bytes = files
        .iter()
        .flat_map(|(_, parts)| parts)
        .chain(blobs.iter().map(|blob| &blob.inline))
        .map(|part| part.len() as u64)
        .sum();
    // Resolving a path can stall on its mount, and S3 hashes each file. Neither may hold up links and heartbeats.
    let attempt = attempt.clone();
    let writing = tokio::task::spawn_blocking(move || {
        let write = snapshot::write(&attempt.worker.config.access, &dir, files);
        attempt.runtime.block_on(attempt.released.run_until_cancelled(write)).ok_or_else(released)?
    });
    writing.await.map_err(|cause| Error::new(format!("cannot write state: {cause}")))??;
    for (owner, blob) in owners.into_iter().zip(blobs) {
        nodes[owner].state.get_or_insert_default().blobs.push(blob);
    }
    Ok(v1::TaskSnapshot { checkpoint, nodes, written_bytes })
}
