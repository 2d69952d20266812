//! Sending records, with backpressure and a bounded wait.

use std::time::{Duration, Instant};

use floodmark_dataflow::text::show_size;
use floodmark_dataflow::{Error, Result};
use rdkafka::TopicPartitionList;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer as _, ThreadedProducer};

use super::encode::Record;
use crate::format::read::Warn;
use crate::kafka::client::{Cluster, Listener, Tuning};

/// A producer that gets nothing done for this long fails its task, which restarts from its last checkpoint.
const PATIENCE: Duration = Duration::from_secs(30);

/// How long one wait for the queue lasts.
const WAIT_MILLIS: i32 = 10;

/// The most that Kafka's framing adds to a record.
const RECORD_OVERHEAD: usize = 128;

/// The Java client's `max.request.size`.
const RECORD_LIMIT: usize = 1 << 20;

const DEFAULTS: Tuning<'static> = &[
    // A key then goes to the same partition as with the Java client.
    ("partitioner", "murmur2_random"),
    ("queue.buffering.max.kbytes", "32768"),
    ("delivery.report.only.error", "true"),
];

/// Properties with which the user may have ruled idempotence out.
const AGAINST_IDEMPOTENCE: [&str; 3] = ["max.in.flight", "max.in.flight.requests.per.connection", "retries"];

/// A connection for writing to one topic.
pub(super) struct Producer {
    client: ThreadedProducer<Listener>,
    topic: String,
    record_limit: usize,
}

impl Producer {
    /// A producer without transactions. Its retries keep the records' order, unless its properties rule that out.
    pub(super) fn plain(cluster: &Cluster, topic: &str, warn: &Warn) -> Result<Self> {
        let given = &cluster.properties;
        let is_idempotent = matches!(given.get("acks"), None | Some("all" | "-1"))
            && AGAINST_IDEMPOTENCE.iter().all(|key| given.get(key).is_none());
        Self::new(cluster, topic, &[("enable.idempotence", &is_idempotent.to_string())], &[], warn)
    }

    /// Takes over a transactional id. That settles its open transaction, and fences off whoever had it before.
    pub(super) fn transactional(cluster: &Cluster, topic: &str, id: &str, warn: &Warn) -> Result<Self> {
        let producer =
            Self::new(cluster, topic, &[("transaction.timeout.ms", "600000")], &[("transactional.id", id)], warn)?;
        producer.check("start transactions for", producer.client.init_transactions(PATIENCE)).map(|()| producer)
    }

    fn new(cluster: &Cluster, topic: &str, defaults: Tuning<'_>, fixed: Tuning<'_>, warn: &Warn) -> Result<Self> {
        let given_limit = cluster.properties.get("message.max.bytes").and_then(|limit| limit.trim().parse().ok());
        let default_limit = RECORD_LIMIT.to_string();
        let defaults = [DEFAULTS, defaults, &[("message.max.bytes", &default_limit)]].concat();
        let client = cluster.client(&defaults, fixed, warn.clone())?;
        Ok(Self { client, topic: topic.to_owned(), record_limit: given_limit.unwrap_or(RECORD_LIMIT) })
    }

    fn check(&self, doing: &str, result: KafkaResult<()>) -> Result<()> {
        result.map_err(|error| self.client.context().failure(format_args!("{doing} the topic {}", self.topic), &error))
    }

    /// Refuses a record that could never be sent.
    pub(super) fn check_size(&self, record: &Record<'_>) -> Result<()> {
        if record.size() + RECORD_OVERHEAD <= self.record_limit {
            return Ok(());
        }
        Err(Error::new(format!(
            "a record of {} for the topic {} is past the limit of {}. Raise 'properties.max.request.size', and the \
             topic's max.message.bytes",
            show_size(record.size() as u64),
            self.topic,
            show_size(self.record_limit as u64)
        )))
    }

    /// Fails if a record has been given up on.
    pub(super) fn check_deliveries(&self) -> Result<()> {
        self.check("write to", self.client.context().undelivered().map_or(Ok(()), Err))
    }

    /// Queues a record, and waits while the queue is full.
    pub(super) fn send(&self, record: &Record<'_>) -> Result<()> {
        self.check_size(record)?;
        let headers = record.headers.iter().map(|&(key, value)| Header { key, value: value.map(|value| value.0) });
        let mut unsent = BaseRecord {
            topic: &self.topic,
            partition: record.partition,
            payload: record.value.map(|value| value.0),
            key: record.key.map(|key| key.0),
            timestamp: record.timestamp,
            headers: (!record.headers.is_empty()).then(|| headers.fold(OwnedHeaders::new(), OwnedHeaders::insert)),
            delivery_opaque: (),
        };
        let mut full_since = None;
        loop {
            match self.client.send(unsent) {
                Ok(()) => return Ok(()),
                Err((KafkaError::MessageProduction(Code::QueueFull), returned)) => unsent = returned,
                Err((error, _)) => return self.check_deliveries().and(self.check("write to", Err(error))),
            }
            self.wait(*full_since.get_or_insert_with(Instant::now))?;
        }
    }

    /// Waits until the brokers have all records.
    pub(super) fn flush(&self) -> Result<()> {
        let (mut queued, mut since) = (self.client.in_flight_count(), Instant::now());
        while !self.wait(since)? {
            let left = self.client.in_flight_count();
            if left < queued {
                (queued, since) = (left, Instant::now());
            }
        }
        Ok(())
    }

    /// Waits a little, and tells whether the queue is empty. Nothing has moved `since`.
    fn wait(&self, since: Instant) -> Result<bool> {
        // The crate's own `flush` sleeps for 100 ms at a time, and does not cut `linger.ms` short.
        // SAFETY: the client is alive, and its own thread serves the delivery reports that this call waits for.
        let waited = unsafe { rdkafka::bindings::rd_kafka_flush(self.client.client().native_ptr(), WAIT_MILLIS) };
        self.check_deliveries()?;
        match Code::from(waited) {
            Code::NoError => Ok(true),
            Code::OperationTimedOut if since.elapsed() < PATIENCE => Ok(false),
            code => self.check("write to", Err(KafkaError::Flush(code))).map(|()| false),
        }
    }

    /// Commits the records that `fill` sends together with a group's offsets, or none of them.
    pub(super) fn transact(
        &self,
        offsets: KafkaResult<TopicPartitionList>,
        group: &ConsumerGroupMetadata,
        fill: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.check("begin a transaction for", self.client.begin_transaction())?;
        let committed = fill().and_then(|()| self.flush()).and_then(|()| {
            let added = offsets.and_then(|offsets| self.client.send_offsets_to_transaction(&offsets, group, PATIENCE));
            self.check("commit a transaction for", added.and_then(|()| self.client.commit_transaction(PATIENCE)))
        });
        // An open transaction holds up all readers of its partitions. After a fault that may pass, the restart ends it.
        if committed.as_ref().is_err_and(|error| !error.is_transient())
            && let Err(error) = self.check("abort a transaction for", self.client.abort_transaction(PATIENCE))
        {
            tracing::warn!("{error}");
        }
        committed
    }
}
