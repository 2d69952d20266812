//! One partition's own queue of fetched records.
//!
//! The `rdkafka` crate hides the offset at which a partition ends and the text of its faults, and panics at a header
//! whose name is not UTF-8. So this one queue is read through librdkafka's C interface.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char, c_void};
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use floodmark_dataflow::{Error, Result};
use rdkafka::bindings as c;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode as Code;

use crate::kafka::client::Listener;
use crate::kafka::lookup::Partition;

/// Keeps a partition's records apart from those of the others, so that each can be read at its own pace.
/// librdkafka stops fetching for a queue that is full.
pub(super) struct Queue {
    queue: NonNull<c::rd_kafka_queue_t>,
    /// The queue must not outlive it.
    pub(super) consumer: Arc<BaseConsumer<Listener>>,
}

/// What a queue holds.
pub(super) enum Item<'a> {
    Record(Record<'a>),
    /// Everything before this offset has been given, and there is nothing more for now.
    End(i64),
    Fault(Code, String),
}

impl Queue {
    /// It must be made before the partition is assigned, or records would go to the consumer's common queue.
    pub(super) fn new(consumer: Arc<BaseConsumer<Listener>>, partition: &Partition) -> Result<Self> {
        let refusal = || Error::new(format!("librdkafka has no queue for {partition}"));
        let topic = CString::new(partition.topic.as_str()).map_err(|_| refusal())?;
        // SAFETY: the client is alive, and the name ends with a zero.
        let queue = unsafe {
            c::rd_kafka_queue_get_partition(consumer.client().native_ptr(), topic.as_ptr(), partition.number)
        };
        let queue = NonNull::new(queue).ok_or_else(refusal)?;
        // SAFETY: the queue is alive, and a null target is how forwarding is turned off.
        unsafe { c::rd_kafka_queue_forward(queue.as_ptr(), ptr::null_mut()) };
        Ok(Self { queue, consumer })
    }

    /// The next item, if one is there.
    pub(super) fn pop(&self) -> Option<Item<'_>> {
        // SAFETY: the queue is alive. The message is ours to destroy, which `Record` does.
        let message = NonNull::new(unsafe { c::rd_kafka_consume_queue(self.queue.as_ptr(), 0) })?;
        let record = Record { message, queue: PhantomData };
        Some(match Code::from(record.fields().err) {
            Code::NoError => Item::Record(record),
            Code::PartitionEOF => Item::End(record.offset()),
            // SAFETY: the message has an error, so this gives text that lives as long as the message.
            code => Item::Fault(code, unsafe { text(c::rd_kafka_message_errstr(message.as_ptr())) }.into_owned()),
        })
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: this is our one reference to the queue, and its client is still alive.
        unsafe { c::rd_kafka_queue_destroy(self.queue.as_ptr()) };
    }
}

/// A fetched record.
pub(super) struct Record<'a> {
    message: NonNull<c::rd_kafka_message_t>,
    queue: PhantomData<&'a Queue>,
}

impl Record<'_> {
    fn fields(&self) -> &c::rd_kafka_message_t {
        // SAFETY: the message lives until `self` is dropped, and nothing changes these fields.
        unsafe { self.message.as_ref() }
    }

    pub(super) fn offset(&self) -> i64 {
        self.fields().offset
    }

    pub(super) fn key(&self) -> Option<&[u8]> {
        // SAFETY: the message holds that many bytes there, for as long as it lives.
        unsafe { bytes(self.fields().key, self.fields().key_len) }
    }

    /// A tombstone has none.
    pub(super) fn value(&self) -> Option<&[u8]> {
        // SAFETY: as for the key.
        unsafe { bytes(self.fields().payload, self.fields().len) }
    }

    /// Its time, and Kafka's name for who set it.
    pub(super) fn timestamp(&self) -> (Option<i64>, &'static str) {
        use c::rd_kafka_timestamp_type_t::*;
        let mut kind = RD_KAFKA_TIMESTAMP_NOT_AVAILABLE;
        // SAFETY: the message is alive, and `kind` can be written.
        let time = unsafe { c::rd_kafka_message_timestamp(self.message.as_ptr(), &raw mut kind) };
        let name = match kind {
            RD_KAFKA_TIMESTAMP_NOT_AVAILABLE => "NoTimestampType",
            RD_KAFKA_TIMESTAMP_CREATE_TIME => "CreateTime",
            RD_KAFKA_TIMESTAMP_LOG_APPEND_TIME => "LogAppendTime",
        };
        ((time != -1).then_some(time), name)
    }

    pub(super) fn leader_epoch(&self) -> Option<i32> {
        // SAFETY: the message is alive.
        Some(unsafe { c::rd_kafka_message_leader_epoch(self.message.as_ptr()) }).filter(|epoch| *epoch >= 0)
    }

    /// The names and values of its headers, in order.
    pub(super) fn headers(&self) -> impl Iterator<Item = (Cow<'_, str>, Option<&[u8]>)> {
        let mut headers = ptr::null_mut();
        // SAFETY: the message is alive, and keeps owning the headers.
        let found = unsafe { c::rd_kafka_message_headers(self.message.as_ptr(), &raw mut headers) };
        (0..).take_while(move |_| Code::from(found) == Code::NoError).map_while(move |index| {
            let (mut name, mut value, mut len) = (ptr::null(), ptr::null(), 0);
            // SAFETY: `headers` was found. On success, the name and the value live as long as the message.
            unsafe {
                let found = c::rd_kafka_header_get_all(headers, index, &raw mut name, &raw mut value, &raw mut len);
                (Code::from(found) == Code::NoError).then(|| (text(name), bytes(value, len)))
            }
        })
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        // SAFETY: the message is ours, and nothing that borrows from it is left.
        unsafe { c::rd_kafka_message_destroy(self.message.as_ptr()) };
    }
}

/// # Safety
///
/// Unless `start` is null, it leads to `len` bytes that live for `'a`.
unsafe fn bytes<'a>(start: *const c_void, len: usize) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
}

/// # Safety
///
/// `start` leads to a C string that lives for `'a`.
unsafe fn text<'a>(start: *const c_char) -> Cow<'a, str> {
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(start) }.to_string_lossy()
}
