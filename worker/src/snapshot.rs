//! Writing a task's state to a checkpoint, and reading it back.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use floodmark_dataflow::connector::Committable;
use floodmark_dataflow::graph::{Graph, NodeId, Role, Slot};
use floodmark_dataflow::key::owned_groups;
use floodmark_dataflow::state::{Chunk, Snapshot};
use floodmark_dataflow::{Error, Result};
use floodmark_proto::v1::{self, Blob};
use floodmark_storage::{Access, Folder};
use futures::{StreamExt, TryStreamExt};
use xxhash_rust::xxh3::xxh3_128;

/// A task with no more state than this puts it in the metadata, and writes no file.
const INLINE_BYTES: usize = 16 << 10;

/// Files are cut at about this size.
const FILE_BYTES: usize = 64 << 20;

const READS_AT_ONCE: usize = 8;

fn hash_of(blob: &Blob) -> u128 {
    u128::from(blob.hash_high) << 64 | u128::from(blob.hash_low)
}

/// The files that one checkpoint of one task adds.
pub(crate) type Files = Vec<(String, Vec<Bytes>)>;

/// Decides where a task's blobs go. It remembers its last checkpoint, so that unchanged blobs are not written again.
#[derive(Default)]
pub(crate) struct Packer {
    dir: String,
    stored: HashMap<u128, Blob>,
    file_sizes: HashMap<String, u64>,
}

impl Packer {
    /// Places `contents` in `dir`, and gives a blob for each, with the files to write. Their names start with `stem`.
    pub fn pack(&mut self, dir: &str, stem: &str, contents: Vec<Bytes>) -> (Vec<Blob>, Files) {
        if self.dir != dir {
            *self = Self { dir: dir.to_owned(), ..Self::default() };
        }
        let hashes: Vec<_> = contents.iter().map(|bytes| xxh3_128(bytes)).collect();
        let inline = contents.iter().map(Bytes::len).sum::<usize>() <= INLINE_BYTES;
        self.forget_all_but(if inline { &[] } else { &hashes });
        let (mut files, mut offset) = (Files::new(), FILE_BYTES);
        let place = |(bytes, hash): (Bytes, u128)| {
            let blob = Blob {
                length: bytes.len() as u64,
                hash_high: (hash >> 64) as u64,
                hash_low: hash as u64,
                ..Blob::default()
            };
            if inline {
                return Blob { inline: bytes, ..blob };
            }
            let write = || {
                if offset >= FILE_BYTES {
                    files.push((format!("{stem}-{}", files.len()), Vec::new()));
                    offset = 0;
                }
                let last = files.len() - 1;
                let blob = Blob { file: files[last].0.clone(), offset: offset as u64, ..blob };
                offset += bytes.len();
                files[last].1.push(bytes);
                self.file_sizes.insert(blob.file.clone(), offset as u64);
                blob
            };
            self.stored.entry(hash).or_insert_with(write).clone()
        };
        (contents.into_iter().zip(hashes).map(place).collect(), files)
    }

    /// Keeps the blobs that are still wanted, unless they would keep a file alive that is mostly dead.
    fn forget_all_but(&mut self, wanted: &[u128]) {
        let wanted: HashSet<_> = wanted.iter().collect();
        self.stored.retain(|hash, _| wanted.contains(hash));
        let mut live = HashMap::<&str, u64>::new();
        self.stored.values().for_each(|blob| *live.entry(&blob.file).or_default() += blob.length);
        self.file_sizes.retain(|file, size| live.get(file.as_str()).is_some_and(|live| live * 4 >= *size));
        self.stored.retain(|_, blob| self.file_sizes.contains_key(&blob.file));
    }
}

pub(crate) async fn write(access: &Access, dir: &str, files: Files) -> Result<()> {
    for (name, parts) in files {
        access.check(dir)?;
        Folder::open(dir)?.write(&name, parts).await?;
    }
    Ok(())
}

async fn read(access: &Access, dir: &str, blob: Blob) -> Result<Bytes> {
    let bytes = if blob.file.is_empty() {
        blob.inline.clone()
    } else {
        access.check(&format!("{dir}/{}", blob.file))?;
        Folder::open(dir)?.read_range(&blob.file, blob.offset..blob.offset.saturating_add(blob.length)).await?
    };
    if xxh3_128(&bytes) != hash_of(&blob) {
        return Err(Error::new(format!("{dir}/{} is damaged: its checksum does not match", blob.file)));
    }
    Ok(bytes)
}

/// What one task starts from.
#[derive(Default)]
pub(crate) struct Restored {
    pub operators: HashMap<NodeId, Vec<Snapshot>>,
    pub sinks: HashMap<NodeId, Vec<Committable>>,
}

/// Reads the state of `nodes`: for an operator, that of the slot's key groups; for a sink, what the slot inherits.
pub(crate) async fn restore(
    access: &Access,
    order: &v1::Deploy,
    graph: &Graph,
    nodes: &[NodeId],
    slot: Slot,
) -> Result<Restored> {
    let mut restored = Restored::default();
    let Some(checkpoint) = &order.checkpoint else { return Ok(restored) };
    let owned = owned_groups(slot.index, slot.parallelism);
    for &id in nodes {
        let node = &graph.nodes()[id];
        let stored = checkpoint.nodes.iter().filter(|stored| Some(&stored.state_id) == node.label.state_id.as_ref());
        for state in stored.flat_map(|stored| &stored.subtasks) {
            let subtask = state.subtask as usize;
            let blobs = futures::stream::iter(state.blobs.clone())
                .map(|blob| read(access, &order.checkpoint_dir, blob))
                .buffered(READS_AT_ONCE);
            let theirs = owned_groups(subtask, checkpoint.parallelism.max(1) as usize);
            if let Role::Sink(sink) = &node.role {
                if sink.heir(subtask, slot.parallelism) != slot.index {
                    continue;
                }
                let committables =
                    blobs.map_ok(|bytes| Committable { subtask, checkpoint: checkpoint.id, data: bytes.into() });
                restored.sinks.entry(id).or_default().extend(committables.try_collect::<Vec<_>>().await?);
            } else if theirs.start < owned.end && owned.start < theirs.end {
                let chunks = blobs.map(|bytes| Chunk::decode(&bytes?, &owned)).try_collect().await?;
                restored.operators.entry(id).or_default().push(Snapshot { watermark: state.watermark, chunks });
            }
        }
    }
    Ok(restored)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn contents(fills: &[u8]) -> Vec<Bytes> {
        fills.iter().map(|&fill| vec![fill; INLINE_BYTES].into()).collect()
    }

    fn files(blobs: &[Blob]) -> Vec<&str> {
        blobs.iter().map(|blob| blob.file.as_str()).collect()
    }

    #[test]
    fn only_what_changed_is_written_until_a_file_is_mostly_dead() {
        let mut packer = Packer::default();
        packer.pack("dir", "a", contents(&[1, 2, 3, 4, 5]));
        let (blobs, written) = packer.pack("dir", "b", contents(&[1, 2, 6]));
        assert_eq!((files(&blobs), written[0].1.len()), (vec!["a-0", "a-0", "b-0"], 1));
        assert_eq!(files(&packer.pack("dir", "c", contents(&[1, 6])).0), ["c-0", "b-0"]);
    }

    #[test]
    fn a_savepoint_refers_to_no_other_folder() {
        let mut packer = Packer::default();
        packer.pack("checkpoints", "a", contents(&[1, 2]));
        assert_eq!(files(&packer.pack("savepoint", "b", contents(&[1, 2])).0), ["b-0", "b-0"]);
    }
}
