//! etcd as the store of several coordinators.
//!
//! The leader is whoever created the key `leader`, which lives on that coordinator's lease. The revision that created
//! it is the term, and every write is a transaction that first compares it.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use etcd_client::{Client, Compare, CompareOp, ConnectOptions, GetOptions, PutOptions, Txn, TxnOp};
use floodmark_dataflow::{Error, Result};
use floodmark_proto::transport::{Tls, describe};
use tokio::time::{Instant, sleep, timeout};

use super::Term;

/// A leader that dies is replaced after this long.
const LEASE: Duration = Duration::from_secs(4);
const RENEWAL_INTERVAL: Duration = Duration::from_millis(500);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(3);

/// How to reach etcd.
#[derive(Clone)]
pub struct EtcdConfig {
    /// The URLs of its members.
    pub endpoints: Vec<String>,
    /// What all keys start with, so that clusters can share one etcd.
    pub prefix: String,
    /// A user's name and password.
    pub user: Option<(String, String)>,
    /// Certificates, for `https` URLs.
    pub tls: Tls,
}

pub(super) struct EtcdTerm {
    client: Client,
    prefix: String,
    lease: i64,
    term: i64,
}

/// Calls etcd, within a time limit.
async fn call<T>(request: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<T> {
    match timeout(CALL_TIMEOUT, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(etcd_client::Error::GRpcStatus(status))) => {
            Err(Error::transient(format!("etcd: {}", describe(&status))))
        }
        Ok(Err(cause @ (etcd_client::Error::InvalidArgs(_) | etcd_client::Error::InvalidUri(_)))) => {
            Err(Error::new(format!("etcd: {cause}")))
        }
        Ok(Err(cause)) => Err(Error::transient(format!("etcd: {cause}"))),
        Err(_) => Err(Error::transient("etcd does not answer")),
    }
}

pub(super) async fn campaign(config: &EtcdConfig, address: &str, follow: &(dyn Fn(String) + Sync)) -> Result<EtcdTerm> {
    let mut options = ConnectOptions::new().with_connect_timeout(CALL_TIMEOUT).with_keep_alive(LEASE / 2, LEASE / 2);
    if let Some((name, password)) = &config.user {
        options = options.with_user(name, password).with_auto_token_refresh(true);
    }
    if let Some(tls) = config.tls.client() {
        options = options.with_tls(tls);
    }
    let mut client = call(Client::connect(&config.endpoints, Some(options))).await?;
    let key = format!("{}/leader", config.prefix);
    loop {
        if let Some(leader) = call(client.get(key.as_str(), None)).await?.kvs().first() {
            follow(String::from_utf8_lossy(leader.value()).into_owned());
            sleep(WATCH_INTERVAL).await;
            continue;
        }
        let lease = call(client.lease_grant(LEASE.as_secs() as i64, None)).await?.id();
        let claim = TxnOp::put(key.as_str(), address, Some(PutOptions::new().with_lease(lease)));
        let if_vacant =
            Txn::new().when([Compare::create_revision(key.as_str(), CompareOp::Equal, 0)]).and_then([claim]);
        let claimed = call(client.txn(if_vacant)).await?;
        if let Some(header) = claimed.header().filter(|_| claimed.succeeded()) {
            return Ok(EtcdTerm { client, prefix: config.prefix.clone(), lease, term: header.revision() });
        }
    }
}

impl EtcdTerm {
    fn key(&self, name: &str) -> String {
        format!("{}/jobs/{name}", self.prefix)
    }

    async fn fenced(&self, write: TxnOp) -> Result<()> {
        let still_leading = Compare::create_revision(format!("{}/leader", self.prefix), CompareOp::Equal, self.term);
        let written = call(self.client.clone().txn(Txn::new().when([still_leading]).and_then([write]))).await?;
        if written.succeeded() { Ok(()) } else { Err(Error::transient("another coordinator has taken over")) }
    }

    /// Renews the lease over one stream, and notes when it last did, until the stream fails or the lease has lapsed.
    async fn renew(&self, renewed_at: &mut Instant) -> Result<()> {
        let (mut keeper, mut answers) = call(self.client.clone().lease_keep_alive(self.lease)).await?;
        loop {
            let asked_at = Instant::now();
            call(keeper.keep_alive()).await?;
            match call(answers.message()).await? {
                Some(answer) if answer.ttl() > 0 => *renewed_at = asked_at,
                Some(_) => return Ok(()),
                None => return Err(Error::transient("etcd closed the stream")),
            }
            sleep(RENEWAL_INTERVAL).await;
        }
    }
}

#[async_trait]
impl Term for EtcdTerm {
    async fn entries(&self) -> Result<BTreeMap<String, Bytes>> {
        // One at a time, since all values together can pass the size of a message.
        let (mut client, folder, mut entries) = (self.client.clone(), self.key(""), BTreeMap::new());
        for key in
            call(client.get(folder.as_str(), Some(GetOptions::new().with_prefix().with_keys_only()))).await?.kvs()
        {
            let name = String::from_utf8_lossy(key.key().get(folder.len()..).unwrap_or_default()).into_owned();
            let value = call(client.get(key.key(), None))
                .await?
                .kvs()
                .first()
                .map(|entry| Bytes::copy_from_slice(entry.value()));
            entries.extend(value.map(|value| (name, value)));
        }
        Ok(entries)
    }

    async fn put(&self, name: &str, value: Bytes) -> Result<()> {
        self.fenced(TxnOp::put(self.key(name), value, None)).await
    }

    async fn remove(&self, name: &str) -> Result<()> {
        self.fenced(TxnOp::delete(self.key(name), None)).await
    }

    async fn hold(&self) -> Error {
        let mut renewed_at = Instant::now();
        loop {
            match self.renew(&mut renewed_at).await {
                Ok(()) => return Error::transient("the lease in etcd has lapsed"),
                Err(error) if renewed_at.elapsed() > LEASE => {
                    return Error::transient(format!("cannot renew the lease: {error}"));
                }
                Err(_) => sleep(WATCH_INTERVAL).await,
            }
        }
    }

    async fn resign(&self) {
        let _lapses_by_itself = call(self.client.clone().lease_revoke(self.lease)).await;
    }
}
