//! Checkpoints: the round that takes one, and their metadata in storage.
//!
//! A checkpoint is complete once the job's record points to its metadata. Files that nothing points to are garbage.

mod retention;
mod round;

use std::collections::HashSet;

use floodmark_dataflow::text::printable;
use floodmark_dataflow::{Error, Result};
use floodmark_proto::sealed::{seal, unseal};
use floodmark_proto::v1::{Checkpoint, CheckpointPointer, NodeState, Plan, Role};
use floodmark_storage::Folder;
pub(crate) use retention::Retention;
pub(crate) use round::{Purpose, Round};

/// The name of a savepoint's metadata file.
pub(crate) const SAVEPOINT_METADATA: &str = "_metadata";

pub(crate) async fn save(pointer: &CheckpointPointer, checkpoint: &Checkpoint) -> Result<()> {
    Folder::open(&pointer.dir)?.write(&pointer.name, vec![seal(checkpoint)]).await
}

async fn load(pointer: &CheckpointPointer) -> Result<Checkpoint> {
    let path = format!("{}/{}", pointer.dir, pointer.name);
    let stored = Folder::open(&pointer.dir)?.read(&pointer.name).await?;
    let missing = || {
        Error::new(format!(
            "the checkpoint {path} is missing; its folder must be shared by all coordinators and workers"
        ))
    };
    unseal(&stored.ok_or_else(missing)?).map_err(|cause| Error::new(format!("the checkpoint {path} {cause}")))
}

/// Loads a checkpoint that `plan` can go on from, with warnings about what differs.
pub(crate) async fn load_for(pointer: &CheckpointPointer, plan: &Plan) -> Result<(Checkpoint, Vec<String>)> {
    let stored = load(pointer).await?;
    let warnings =
        check_fit(&stored, plan).map_err(|error| error.context(format!("{} does not fit this job", pointer.dir)))?;
    Ok((stored, warnings))
}

/// The files beside its metadata that a checkpoint needs.
fn data_files(checkpoint: &Checkpoint) -> impl Iterator<Item = &String> {
    let blobs = checkpoint.nodes.iter().flat_map(|node| &node.subtasks).flat_map(|subtask| &subtask.blobs);
    blobs.map(|blob| &blob.file).filter(|file| !file.is_empty())
}

/// Fails unless the workers' files are in the folder as it is seen from here.
pub(crate) async fn check_whole(pointer: &CheckpointPointer, checkpoint: &Checkpoint) -> Result<()> {
    let found: HashSet<_> = Folder::open(&pointer.dir)?.list().await?.into_iter().collect();
    let Some(missing) = data_files(checkpoint).find(|file| !found.contains(*file)) else { return Ok(()) };
    Err(Error::new(format!(
        "a worker wrote {}/{}, but the coordinator does not see it; the folder must be shared by all of them",
        pointer.dir,
        printable(missing)
    )))
}

/// The checkpoint that `--from` names: a metadata file, a savepoint, or a folder that holds exactly one savepoint.
pub(crate) async fn find(location: &str) -> Result<CheckpointPointer> {
    let location = location.trim_end_matches('/');
    let path = if location.ends_with(SAVEPOINT_METADATA) {
        location.to_owned()
    } else {
        let is_metadata = |name: &String| name.rsplit('/').next() == Some(SAVEPOINT_METADATA);
        let found: Vec<_> = Folder::open(location)?.list().await?.into_iter().filter(is_metadata).collect();
        match found.as_slice() {
            [only] => format!("{location}/{only}"),
            [] => return Err(Error::new(format!("there is no savepoint in {location}"))),
            _ => {
                return Err(Error::new(format!("{location} holds several savepoints; name one: {}", found.join(", "))));
            }
        }
    };
    let (dir, name) = path.rsplit_once('/').unwrap_or_default();
    let pointer = CheckpointPointer { id: 0, dir: dir.to_owned(), name: name.to_owned() };
    Ok(CheckpointPointer { id: load(&pointer).await?.id, ..pointer })
}

/// Refuses state that the job has no place for, naming its operator. Gives warnings about what merely differs.
fn check_fit(checkpoint: &Checkpoint, plan: &Plan) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    let matters = |stored: &&NodeState| stored.role() != Role::Sink || !stored.subtasks.is_empty();
    for stored in checkpoint.nodes.iter().filter(matters) {
        let id = printable(&stored.state_id);
        let Some(node) = plan.nodes.iter().find(|node| node.state_id == stored.state_id && node.role == stored.role)
        else {
            return Err(Error::new(format!("it has state for the operator '{id}', which the job lacks")));
        };
        if node.state_layout != stored.state_layout {
            let (old, new) = (printable(&stored.state_layout), printable(&node.state_layout));
            return Err(Error::new(format!("the state of the operator '{id}' is for {old}, but the job has {new}")));
        }
        if node.role() == Role::Source && node.detail != stored.detail {
            let old = printable(&stored.detail);
            warnings.push(format!(
                "'{id}' was {old}. It keeps those splits and its watermark, so rows of new ones may be late"
            ));
        }
    }
    let is_stored = |id: &str| id.is_empty() || checkpoint.nodes.iter().any(|stored| stored.state_id == id);
    let added = plan.nodes.iter().filter(|node| node.role() != Role::Sink && !is_stored(&node.state_id));
    warnings.extend(
        added.map(|node| format!("'{}' is not in the checkpoint, and starts empty", printable(&node.state_id))),
    );
    Ok(warnings)
}
