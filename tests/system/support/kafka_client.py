"""A Kafka client that is independent of Floodmark's connector. It answers each JSON line on stdin with one."""

import json
import sys

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic
from kafka_gate import Gate

TIMEOUT = 60
BROKER = sys.argv[1]
SERVERS = {"bootstrap.servers": BROKER}
admin = AdminClient(SERVERS)
gates = []


def settle(futures):
    for future in futures.values():
        future.result(TIMEOUT)


def create(topic, partitions):
    settle(admin.create_topics([NewTopic(topic, partitions, 1)]))


def grow(topic, partitions):
    settle(admin.create_partitions([NewPartitions(topic, partitions)]))


def remove_before(topic, partition, offset):
    settle(admin.delete_records([TopicPartition(topic, partition, offset)]))


def produce(topic, records, config=None, transaction=None):
    """A record has the keyword arguments of `Producer.produce`. `transaction` is "commit" or "abort"."""
    producer = Producer({**SERVERS, **(config or {}), **({"transactional.id": "test"} if transaction else {})})
    faults = []
    if transaction:
        producer.init_transactions(TIMEOUT)
        producer.begin_transaction()
    for record in records:
        headers = [tuple(header) for header in record.pop("headers", [])]
        producer.produce(topic, on_delivery=lambda fault, _: faults.append(fault), headers=headers, **record)
    assert producer.flush(TIMEOUT) == 0 and not any(faults), faults
    if transaction:
        getattr(producer, f"{transaction}_transaction")(TIMEOUT)


def partitions_of(topic):
    return sorted(admin.list_topics(topic, TIMEOUT).topics[topic].partitions)


def text(data):
    return None if data is None else data.decode()


def consume(topic, isolation):
    """All records that the topic has now, partition after partition."""
    config = {"group.id": "test", "enable.auto.commit": False, "enable.partition.eof": True, "fetch.wait.max.ms": 5}
    consumer = Consumer({**SERVERS, **config, "isolation.level": isolation})
    unfinished, records = set(partitions_of(topic)), []
    consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unfinished])
    while unfinished:
        record = consumer.poll(TIMEOUT)
        if record.error() is None:
            headers = {name: text(value) for name, value in record.headers() or []}
            records.append(
                {
                    "partition": record.partition(),
                    "key": text(record.key()),
                    "value": text(record.value()),
                    "headers": headers,
                    "timestamp": record.timestamp()[1],
                }
            )
        elif record.error().code() == KafkaError._PARTITION_EOF:
            unfinished.discard(record.partition())
        else:
            raise KafkaException(record.error())
    consumer.close()
    return sorted(records, key=lambda record: record["partition"])


def lag(topic, group):
    """For each partition, how far the group is behind its end, or null if the group has no offset."""
    consumer = Consumer({**SERVERS, "group.id": group})
    offsets = consumer.committed([TopicPartition(topic, partition) for partition in partitions_of(topic)], TIMEOUT)
    lags = [consumer.get_watermark_offsets(at, TIMEOUT)[1] - at.offset if at.offset >= 0 else None for at in offsets]
    consumer.close()
    return lags


def open_gate(**options):
    gates.append(Gate(BROKER, **options))
    return gates[-1].address


def hold_commit(moment):
    gates[-1].hold_commit(moment)


def set_closed(is_closed):
    gates[-1].is_closed = is_closed


def is_holding():
    return gates[-1].holding.is_set()


def release():
    gates[-1].release()


for line in sys.stdin:
    name, arguments = json.loads(line)
    print(json.dumps(globals()[name](**arguments)), flush=True)
