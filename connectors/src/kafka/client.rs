//! Making librdkafka clients, and wording what they report.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use floodmark_dataflow::text::printable;
use floodmark_dataflow::{Error, Result};
use floodmark_storage::Access;
use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};

use super::properties::{Properties, Revealed};
use crate::format::read::Warn;

/// A secret of this many bytes does not turn up within a word by chance.
const LONGER_THAN_CHANCE: usize = 12;

/// librdkafka's settings, by name.
pub(super) type Tuning<'a> = &'a [(&'a str, &'a str)];

/// The brokers of a table, and how to reach them.
pub(super) struct Cluster {
    pub(super) properties: Properties,
    access: Arc<Access>,
}

impl Cluster {
    pub(super) fn new(properties: Properties, access: Arc<Access>) -> Self {
        Self { properties, access }
    }

    /// Tells the user which properties have no effect.
    pub(super) fn warn_of_ignored(&self, warn: &Warn) {
        self.properties.ignored.iter().for_each(|key| warn(format!("the option 'properties.{key}' is ignored")));
    }

    /// A client with the job's properties, which overrule `defaults` and are overruled by `fixed`.
    pub(super) fn client<C>(&self, defaults: Tuning<'_>, fixed: Tuning<'_>, warn: Warn) -> Result<C>
    where
        C: FromClientConfigAndContext<Listener>,
    {
        let Revealed { values, secrets } = self.properties.reveal(&self.access)?;
        let given = values.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let common =
            [("client.id", "floodmark"), ("reconnect.backoff.max.ms", "1000"), ("socket.keepalive.enable", "true")];
        let mut config = ClientConfig::new();
        for (key, value) in common.into_iter().chain(defaults.iter().copied()).chain(given).chain(fixed.iter().copied())
        {
            config.set(key, value);
        }
        // The library only logs at this level what the property `debug` asks for.
        config.set_log_level(RDKafkaLogLevel::Debug);
        let listener =
            Listener { servers: self.properties.servers(), secrets: secrets.clone(), warn, heard: Mutex::default() };
        let refusal =
            |error: KafkaError| format!("cannot make a client for Kafka: {}", conceal(&error.to_string(), &secrets));
        config.create_with_context(listener).map_err(|error| Error::new(refusal(error)))
    }
}

/// Hands all of a consumer's waiting events to its [`Listener`]. Records never come this way.
pub(super) fn serve_events(consumer: &BaseConsumer<Listener>) {
    // `poll` gives nothing for a line of the log, just as for an empty queue, so the events are counted first.
    // SAFETY: the client is alive.
    let waiting = unsafe { rdkafka::bindings::rd_kafka_outq_len(consumer.client().native_ptr()) };
    (0..waiting).for_each(|_| drop(consumer.poll(Duration::ZERO)));
}

/// Hides secrets. One that is merely part of a word stays, since the gap would give it away.
fn conceal(text: &str, secrets: &[String]) -> String {
    let hide = |text: String, secret: &String| {
        let (mut hidden, mut copied) = (String::new(), 0);
        for (start, _) in text.match_indices(secret) {
            let end = start + secret.len();
            let is_in_word =
                text[..start].ends_with(char::is_alphanumeric) || text[end..].starts_with(char::is_alphanumeric);
            if secret.len() >= LONGER_THAN_CHANCE || !is_in_word {
                hidden += &text[copied..start];
                hidden += "***";
                copied = end;
            }
        }
        hidden + &text[copied..]
    };
    printable(&secrets.iter().fold(text.to_owned(), hide))
}

/// Whether a fault lies in the job or in what the cluster permits, so that a restart would meet it again.
fn would_recur(code: Code) -> bool {
    use Code::*;
    matches!(
        code,
        Authentication
            | BadCompression
            | ClusterAuthorizationFailed
            | GroupAuthorizationFailed
            | InvalidRecord
            | InvalidTimestamp
            | InvalidTopic
            | InvalidTransactionTimeout
            | MessageBatchTooLarge
            | MessageSizeTooLarge
            | NotImplemented
            | SaslAuthenticationFailed
            | TopicAuthorizationFailed
            | TransactionalIdAuthorizationFailed
            | UnknownTopic
            | UnknownTopicOrPartition
            | UnsupportedFeature
            | UnsupportedSASLMechanism
            | UnsupportedVersion
    )
}

/// What a client has reported on its own.
#[derive(Default)]
struct Heard {
    /// The latest fault of a connection.
    fault: Option<(Code, String)>,
    /// How often all brokers have been out of reach.
    outages: u64,
    /// Why the first record that was not delivered failed.
    undelivered: Option<KafkaError>,
}

/// Hears a client's events. All of librdkafka's words pass through it, so that none shows a secret.
pub(super) struct Listener {
    servers: String,
    secrets: Vec<String>,
    warn: Warn,
    heard: Mutex<Heard>,
}

impl Listener {
    /// How often all brokers have been out of reach.
    pub(super) fn outages(&self) -> u64 {
        self.heard.lock().outages
    }

    /// Why a record was not delivered, if one was not.
    pub(super) fn undelivered(&self) -> Option<KafkaError> {
        self.heard.lock().undelivered.clone()
    }

    /// Words a call that failed.
    pub(super) fn failure(&self, doing: impl Display, error: &KafkaError) -> Error {
        match (error, error.rdkafka_error_code()) {
            (KafkaError::Transaction(error), _) => self.fault(doing, error.code(), &error.string()),
            (_, Some(code)) => self.fault(doing, code, &code.to_string()),
            (_, None) => self.fault(doing, Code::Unknown, &error.to_string()),
        }
    }

    /// Words a fault. A time-out says little, so the connection's own fault stands in for it.
    pub(super) fn fault(&self, doing: impl Display, code: Code, text: &str) -> Error {
        let is_silence = matches!(
            code,
            Code::BrokerTransportFailure | Code::AllBrokersDown | Code::OperationTimedOut | Code::MessageTimedOut
        );
        let (code, cause) = match self.heard.lock().fault.clone() {
            Some(fault) if is_silence => fault,
            None if is_silence => (code, "no broker answers".to_owned()),
            _ => (code, conceal(text, &self.secrets)),
        };
        let message = format!("cannot {doing} on Kafka at {}: {cause}", self.servers);
        if would_recur(code) { Error::new(message) } else { Error::transient(message) }
    }
}

impl ClientContext for Listener {
    fn log(&self, _level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(target: "librdkafka", "{facility} {}", conceal(message, &self.secrets));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let (code, mut heard) = (error.rdkafka_error_code().unwrap_or(Code::Unknown), self.heard.lock());
        if code == Code::AllBrokersDown {
            heard.outages += 1;
            drop(heard);
            (self.warn)(format!("no broker of Kafka at {} can be reached; trying again", self.servers));
        } else {
            let reason = reason.split_once(" (after ").map_or(reason, |(cause, _timing)| cause);
            heard.fault = Some((code, conceal(reason, &self.secrets)));
        }
    }
}

impl ConsumerContext for Listener {}

impl ProducerContext for Listener {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.heard.lock().undelivered.get_or_insert_with(|| error.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_hidden_but_not_where_they_are_part_of_a_word() {
        let secrets = ["a-long-password".to_owned(), "me".to_owned()];
        assert_eq!(conceal("mechanism for me: xa-long-password", &secrets), "mechanism for ***: x***");
    }
}
