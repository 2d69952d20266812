//! Where jobs are remembered, and who may write there.

mod etcd;
mod folder;

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
pub use etcd::EtcdConfig;
use floodmark_dataflow::{Error, Result};
use floodmark_proto::sealed::{seal, unseal};
use floodmark_proto::v1::JobRecord;

/// Where a coordinator remembers its jobs.
#[derive(Clone)]
pub enum Store {
    /// Nowhere: they are lost with the process.
    Memory,
    /// In the folder at this path or URL, which serves one coordinator.
    Folder(String),
    /// In etcd, where any number of coordinators elect a leader.
    Etcd(Box<EtcdConfig>),
}

impl Store {
    /// Waits until the coordinator at `address` leads. Meanwhile it tells `follow` who does.
    pub(crate) async fn campaign(&self, address: &str, follow: &(dyn Fn(String) + Sync)) -> Result<Box<dyn Term>> {
        Ok(match self {
            Self::Memory => Box::new(Forgetful),
            Self::Folder(location) => Box::new(folder::FolderTerm::open(location)?),
            Self::Etcd(config) => Box::new(etcd::campaign(config, address, follow).await?),
        })
    }
}

/// One term of leadership. Its writes fail once another term has begun.
#[async_trait]
pub(crate) trait Term: Send + Sync {
    async fn entries(&self) -> Result<BTreeMap<String, Bytes>>;

    async fn put(&self, name: &str, value: Bytes) -> Result<()>;

    async fn remove(&self, name: &str) -> Result<()>;

    /// Keeps the term alive, and returns only when it is lost.
    async fn hold(&self) -> Error {
        std::future::pending().await
    }

    /// Lets another coordinator take over at once.
    async fn resign(&self) {}
}

/// A job is two entries, so that its program is not written again at every checkpoint.
const DEFINITION: &str = ".job";
const PROGRESS: &str = ".progress";

impl dyn Term {
    pub async fn load_jobs(&self) -> Result<Vec<JobRecord>> {
        let entries = self.entries().await?;
        let read = |name: &str, bytes: &Bytes| {
            unseal::<JobRecord>(bytes).map_err(|cause| Error::new(format!("the stored job '{name}' {cause}")))
        };
        let mut jobs = Vec::new();
        for (name, definition) in &entries {
            let Some(id) = name.strip_suffix(DEFINITION) else { continue };
            let definition = read(name, definition)?;
            jobs.push(match entries.get_key_value(&format!("{id}{PROGRESS}")) {
                Some((name, progress)) => {
                    JobRecord { program: definition.program, plan: definition.plan, ..read(name, progress)? }
                }
                None => definition,
            });
        }
        Ok(jobs)
    }

    /// Stores a record with its program and plan.
    pub async fn save_definition(&self, record: &JobRecord) -> Result<()> {
        self.put(&format!("{}{DEFINITION}", record.id), seal(record)).await
    }

    /// Stores a record that has neither.
    pub async fn save_progress(&self, record: &JobRecord) -> Result<()> {
        self.put(&format!("{}{PROGRESS}", record.id), seal(record)).await
    }

    /// The definition goes first: on its own, it would be a job that has yet to run.
    pub async fn remove_job(&self, id: &str) -> Result<()> {
        self.remove(&format!("{id}{DEFINITION}")).await?;
        self.remove(&format!("{id}{PROGRESS}")).await
    }
}

struct Forgetful;

#[async_trait]
impl Term for Forgetful {
    async fn entries(&self) -> Result<BTreeMap<String, Bytes>> {
        Ok(BTreeMap::new())
    }

    async fn put(&self, _: &str, _: Bytes) -> Result<()> {
        Ok(())
    }

    async fn remove(&self, _: &str) -> Result<()> {
        Ok(())
    }
}
