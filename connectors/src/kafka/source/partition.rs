//! Reading one partition.

use std::sync::Arc;

use floodmark_dataflow::connector::{Poll, SplitReader};
use floodmark_dataflow::{Error, Result};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};
use serde::{Deserialize, Serialize};

use super::Plan;
use super::decode::RecordDecoder;
use super::queue::{Item, Queue};
use crate::format::BATCH_BYTES;
use crate::format::read::Warn;
use crate::kafka::client::{Listener, serve_events};
use crate::kafka::lookup::{Lookup, Partition, listed};
use crate::stored::Stored;

/// Where reading a partition goes on.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position {
    pub(super) partition: Partition,
    /// The first offset that has not been read.
    pub(super) next: i64,
    /// The first offset that a bounded read leaves alone.
    pub(super) stop: Option<i64>,
}

impl Stored for Position {
    const NAME: &str = "position in a Kafka partition";
    const TAG: u8 = b'k';
}

impl Position {
    fn is_finished(&self) -> bool {
        self.stop.is_some_and(|stop| self.next >= stop)
    }

    /// Notes that no record is left before `offset`. Offsets have holes: transaction markers, aborted records and
    /// compacted ones all take some.
    fn pass(&mut self, offset: i64) {
        self.next = self.next.max(offset.min(self.stop.unwrap_or(offset)));
    }
}

pub(super) struct PartitionReader {
    queue: Queue,
    position: Position,
    opened_at: i64,
    decoder: RecordDecoder,
    plan: Arc<Plan>,
    warn: Warn,
    /// Set while the broker's last word is that there is nothing more, to the number of outages until then.
    drained: Option<u64>,
}

impl PartitionReader {
    pub(super) fn new(
        consumer: Arc<BaseConsumer<Listener>>,
        position: Position,
        decoder: RecordDecoder,
        plan: Arc<Plan>,
        warn: Warn,
    ) -> Result<Self> {
        let queue = Queue::new(consumer, &position.partition)?;
        let reader = Self { queue, opened_at: position.next, position, decoder, plan, warn, drained: None };
        reader.change_assignment(BaseConsumer::incremental_assign).map(|()| reader)
    }

    fn change_assignment(
        &self,
        change: fn(&BaseConsumer<Listener>, &TopicPartitionList) -> KafkaResult<()>,
    ) -> Result<()> {
        let (consumer, Position { partition, next, .. }) = (&*self.queue.consumer, &self.position);
        let changed = listed([(partition, Offset::Offset(*next))]).and_then(|list| change(consumer, &list));
        changed.map_err(|error| consumer.context().failure(format_args!("read {partition}"), &error))
    }

    /// Fetches anew from the position. librdkafka drops what it has fetched before.
    fn restart(&mut self) -> Result<()> {
        self.drained = None;
        self.change_assignment(BaseConsumer::incremental_unassign)?;
        self.change_assignment(BaseConsumer::incremental_assign)
    }

    /// Decodes the records that have been fetched, until a batch is full. Gives their number.
    fn take_records(&mut self, max_rows: usize) -> Result<usize> {
        let (mut records, mut bytes) = (0, 0);
        while records < max_rows && bytes < BATCH_BYTES && !self.position.is_finished() {
            let (code, cause) = match self.queue.pop() {
                None => break,
                Some(Item::Record(record)) => {
                    self.position.pass(record.offset());
                    if self.position.next == record.offset() && !self.position.is_finished() {
                        bytes += self.decoder.add(&record)?;
                        (self.position.next, self.drained, records) = (record.offset() + 1, None, records + 1);
                    }
                    continue;
                }
                Some(Item::End(offset)) => {
                    self.position.pass(offset);
                    self.drained = Some(self.queue.consumer.context().outages());
                    continue;
                }
                Some(Item::Fault(code, cause)) => (code, cause),
            };
            if code != Code::AutoOffsetReset {
                let Position { partition, next, .. } = &self.position;
                return Err(self.queue.consumer.context().fault(
                    format_args!("read {partition} at offset {next}"),
                    code,
                    &cause,
                ));
            }
            self.account_for_loss()?;
        }
        Ok(records)
    }

    /// The broker lacks the position. Fails, or tells the user and goes on from the partition's beginning.
    fn account_for_loss(&mut self) -> Result<()> {
        let Position { partition, next, .. } = &self.position;
        let found = Lookup::new(&self.plan.cluster, &[], &[])?
            .offsets_at(std::slice::from_ref(partition), Offset::Beginning)?;
        let first =
            *found.get(partition).ok_or_else(|| Error::transient(format!("Kafka gave no offset for {partition}")))?;
        let loss = if *next < first {
            format!("{partition}: offsets {next} to {} were removed, as by retention, before they were read", first - 1)
        } else {
            format!("{partition}: offset {next} is beyond its end; has the topic been truncated or created anew?")
        };
        if !self.plan.options.skips_lost_offsets {
            return Err(Error::new(format!(
                "{loss}\nTo go on from offset {first}, set 'floodmark.on-lost-offsets' = 'warn'."
            )));
        }
        (self.warn)(loss);
        self.position.next = first;
        self.restart()
    }
}

impl SplitReader for PartitionReader {
    fn poll(&mut self, max_rows: usize) -> Result<Poll> {
        serve_events(&self.queue.consumer);
        if self.take_records(max_rows.max(1))? > 0 {
            return self.decoder.finish(&self.position.partition).map(Poll::Rows);
        }
        if self.position.is_finished() {
            return Ok(Poll::Finished);
        }
        // What cannot be seen may hold rows, so it must not fall idle. A new fetch makes the broker say it again.
        if self.drained.is_some_and(|outages| outages != self.queue.consumer.context().outages()) {
            self.restart()?;
        }
        Ok(if self.drained.is_some() { Poll::Drained } else { Poll::Fetching })
    }

    fn position(&self) -> Result<Vec<u8>> {
        self.position.to_bytes()
    }

    fn fraction_read(&self) -> Option<f64> {
        let length = (self.position.stop? - self.opened_at).max(1);
        Some(((self.position.next - self.opened_at) as f64 / length as f64).clamp(0.0, 1.0))
    }
}

impl Drop for PartitionReader {
    fn drop(&mut self) {
        if let Err(error) = self.change_assignment(BaseConsumer::incremental_unassign) {
            tracing::debug!("{error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn position(next: i64, stop: Option<i64>) -> Position {
        Position { partition: Partition { topic: "t".to_owned(), number: 2 }, next, stop }
    }

    #[test]
    fn the_stored_position_keeps_its_bytes() {
        let bytes = b"\x01k\x01t\x04\xd8\x04\x01\xa0\x06";
        assert_eq!(position(300, Some(400)).to_bytes().unwrap(), bytes);
        assert_eq!(Position::from_bytes(bytes).unwrap(), position(300, Some(400)));
    }

    #[test]
    fn a_hole_is_passed_but_never_beyond_the_stop_or_backwards() {
        for (stop, offset, next) in [(None, 9, 9), (Some(7), 9, 7), (Some(7), 3, 5), (Some(2), 9, 5)] {
            let mut moved = position(5, stop);
            moved.pass(offset);
            assert_eq!(moved, position(next, stop));
        }
    }
}
