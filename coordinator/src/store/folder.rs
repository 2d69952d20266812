//! A folder as the store of a single coordinator.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::os::unix::fs::DirBuilderExt;

use async_trait::async_trait;
use bytes::Bytes;
use floodmark_dataflow::{Error, Result};
use floodmark_storage::Folder;
use parking_lot::Mutex;

use super::Term;

pub(super) struct FolderTerm {
    folder: Folder,
    /// Keeps a second process out of a local folder.
    lock: Mutex<Option<File>>,
}

impl FolderTerm {
    pub fn open(location: &str) -> Result<Self> {
        let lock = if location.contains("://") { None } else { Some(lock(location)?) };
        Ok(Self { folder: Folder::open(location)?, lock: Mutex::new(lock) })
    }
}

fn lock(location: &str) -> Result<File> {
    let unusable = |cause| Error::new(format!("cannot use the folder {location}: {cause}"));
    // A job's text may hold secrets, so the folder is for its owner alone.
    std::path::Path::new(location).parent().map_or(Ok(()), std::fs::create_dir_all).map_err(unusable)?;
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(location).map_err(unusable)?;
    let file = File::create(format!("{location}/lock")).map_err(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::new(format!("another Floodmark process is using {location}"))),
        Err(TryLockError::Error(cause)) => Err(unusable(cause)),
    }
}

#[async_trait]
impl Term for FolderTerm {
    async fn entries(&self) -> Result<BTreeMap<String, Bytes>> {
        let mut entries = BTreeMap::new();
        for name in self.folder.list().await? {
            entries.extend(self.folder.read(&name).await?.map(|value| (name, value)));
        }
        Ok(entries)
    }

    async fn put(&self, name: &str, value: Bytes) -> Result<()> {
        self.folder.write(name, vec![value]).await
    }

    async fn remove(&self, name: &str) -> Result<()> {
        self.folder.remove(name).await
    }

    async fn resign(&self) {
        self.lock.lock().take();
    }
}
