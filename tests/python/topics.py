"""Helpers for the tests of sources and sinks: third-party Kafka clients, a relay, and processes that can be killed."""

import contextlib
import json
import os
import random
import signal
import socket
import struct
import subprocess
import threading
import time
import uuid
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions, NewTopic

BINARY = Path(os.environ["TICKLANE"])
ROOT = Path(__file__).parents[2]
# No test measures time. This only bounds a hang.
TIMEOUT = 120
# The API keys of some of Kafka's requests.
PRODUCE, CREATE_TOPICS, INIT_PRODUCER_ID, END_TRANSACTION = 0, 19, 22, 26
# For each of Ticklane's Kafka clients, settings of a connection that lead to it.
CLIENTS = {"native": {}, "librdkafka": {"socket_keepalive_enable": "true"}}


def eventually(what, check):
    deadline = time.monotonic() + TIMEOUT
    while not (found := check()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return found


def encoded(value):
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


class Kafka:
    """A broker, seen through Confluent's clients."""

    def __init__(self, brokers):
        self.brokers = brokers
        self.config = {"bootstrap.servers": brokers, "log_level": 0}
        self.admin = AdminClient(self.config)

    def partitions(self, topic):
        found = self.admin.list_topics(timeout=TIMEOUT).topics.get(topic)
        return len(found.partitions) if found else 0

    def create(self, partitions=1, name=None, **config):
        name = name or f"topic-{uuid.uuid4().hex}"
        self.admin.create_topics([NewTopic(name, partitions, config=config)])[name].result(TIMEOUT)
        eventually("the topic", lambda: self.partitions(name) == partitions)
        return name

    def grow(self, topic, partitions):
        self.admin.create_partitions([NewPartitions(topic, partitions)])[topic].result(TIMEOUT)
        eventually("the partitions", lambda: self.partitions(topic) == partitions)

    def delete(self, topic):
        if self.partitions(topic):
            self.admin.delete_topics([topic])[topic].result(TIMEOUT)
            eventually("the deletion", lambda: not self.partitions(topic))

    def producer(self, **config):
        producer = Producer({**self.config, "enable.idempotence": True, "partitioner": "murmur2", **config})
        if "transactional.id" in config:
            producer.init_transactions(TIMEOUT)
        return producer

    def send(self, topic, values, partition=0, config=None, **more):
        """A value that is a tuple is a key and a value."""
        producer, failures = self.producer(**(config or {})), []
        # An idle producer takes a second to find its leader.
        producer.list_topics(topic, TIMEOUT)
        for value in values:
            key, value = value if isinstance(value, tuple) else (None, value)
            report = lambda error, _: failures.append(error)
            producer.produce(topic, encoded(value), encoded(key), partition=partition, on_delivery=report, **more)
        assert producer.flush(TIMEOUT) == 0 and not any(failures), failures

    def read(self, topic):
        """Every committed record, in order within each partition."""
        consumer = Consumer({**self.config, "group.id": "test", "enable.partition.eof": True, "fetch.wait.max.ms": 10})
        unread, records = set(range(self.partitions(topic))), []
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unread])
        deadline = time.monotonic() + TIMEOUT
        while unread:
            assert time.monotonic() < deadline, f"cannot read {topic}"
            for message in consumer.consume(10_000, 0.05):
                if not message.error():
                    records.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    unread.discard(message.partition())
        consumer.close()
        return records

    def await_records(self, topic, count):
        eventually(f"{count} records", lambda: len(self.read(topic)) >= count)
        return self.read(topic)

    def await_values(self, topic, count):
        return [json.loads(record.value()) for record in self.await_records(topic, count)]


class PrivateKafka(Kafka):
    """A broker that is not shared, so a test may freeze and kill it."""

    def __init__(self, folder):
        self.folder = folder
        self.variables = {**os.environ, "SERVICES_DIR": str(folder), "SERVICES_PORT": str(free_ports(16))}
        super().__init__(self.services("up", "kafka").split("KAFKA_BROKERS=")[1].split()[0])

    def services(self, *arguments):
        command = [ROOT / "tests/services", *arguments]
        return subprocess.run(command, env=self.variables, stdout=subprocess.PIPE, text=True, check=True).stdout

    def signal(self, number, broker="kafka"):
        os.kill(int((self.folder / f"{broker}.pid").read_text()), number)

    @contextlib.contextmanager
    def frozen(self):
        self.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.signal(signal.SIGCONT)

    def restart(self, clients):
        """Kills the broker while the clients are in the middle of their transactions, and starts it again.

        They are stopped for a moment first, so that it can write the markers of those that they have ended. Killed
        before that, Kafka 4.4 can log such a transaction as complete without its markers, which no client can mend.
        """
        for client in clients:
            client.child.send_signal(signal.SIGSTOP)
        time.sleep(1)
        self.signal(signal.SIGKILL)
        for client in clients:
            client.child.send_signal(signal.SIGCONT)
        time.sleep(1)
        self.services("up", "kafka")


def free_ports(count):
    """The first of `count` consecutive free ports, below the kernel's ephemeral range."""
    for _ in range(100):
        first = random.randrange(20_000, 29_000)
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise AssertionError("no ports are free")


def transact(kafka, name, records, commits=True):
    """Writes (topic, key, value) in one transaction. The broker must stay up meanwhile."""
    producer = kafka.producer(**{"transactional.id": name})
    for topic in {topic for topic, _, _ in records}:
        producer.list_topics(topic, TIMEOUT)
    producer.begin_transaction()
    for topic, key, value in records:
        producer.produce(topic, encoded(value), encoded(key))
    assert producer.flush(TIMEOUT) == 0
    try:
        (producer.commit_transaction if commits else producer.abort_transaction)(TIMEOUT)
    except KafkaException as error:
        raise AssertionError(error) from None


class Relay:
    """A TCP proxy for a broker. `before` and `after` are called with each request's API key, and may block."""

    def __init__(self, brokers):
        self.broker = ("127.0.0.1", int(brokers.split(":")[1]))
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self.address = f"127.0.0.1:{self.port}"
        self.before = self.after = lambda kind: None
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, broker_socket, kinds = self.listener.accept()[0], socket.create_connection(self.broker), {}
                for direction in [
                    (client, broker_socket, kinds, self.request),
                    (broker_socket, client, kinds, self.reply),
                ]:
                    threading.Thread(target=self.forward, args=direction, daemon=True).start()

    def request(self, frame, kinds):
        kind, _, number = struct.unpack(">hhi", frame[:8])
        kinds[number] = kind
        self.before(kind)
        return frame

    def reply(self, frame, kinds):
        self.after(kinds.pop(struct.unpack(">i", frame[:4])[0]))
        # Clients connect to the address that the broker advertises, so that must be the relay's.
        real, own = (b"127.0.0.1" + struct.pack(">i", port) for port in (self.broker[1], self.port))
        return frame.replace(real, own)

    def forward(self, source, target, kinds, handle):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError, struct.error), source.makefile("rb") as frames:
            while True:
                length = frames.read(4)
                target.sendall(length + handle(frames.read(struct.unpack(">i", length)[0]), kinds))
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    def hold(self, side, kind):
        """Blocks the next request of a kind, or its reply. Returns events for its arrival and its release."""
        arrived, released = threading.Event(), threading.Event()

        def gate(seen):
            if seen == kind and not arrived.is_set():
                arrived.set()
                released.wait(2 * TIMEOUT)

        setattr(self, side, gate)
        return arrived, released


class Process:
    def __init__(self, command, variables, log):
        self.log = log
        with open(log, "w") as output:
            self.child = subprocess.Popen(command, env=variables, stdout=output, stderr=output)
        announcement = "listening on " if command[1] == "worker" else "ready on "
        eventually("a start", lambda: announcement in log.read_text() or self.child.poll() is not None)
        assert announcement in log.read_text(), log.read_text()
        self.address = log.read_text().split(announcement)[1].split()[0]

    def command(self, *arguments):
        return subprocess.run(
            [BINARY, *arguments, "--server", self.address], capture_output=True, text=True, check=False
        )

    def sql(self, script):
        """Runs a script, and returns its notices."""
        done = self.command("sql", script)
        assert done.returncode == 0, done.stderr
        return done.stderr

    def sql_error(self, script):
        """Runs a script that must fail, and returns the error."""
        done = self.command("sql", script)
        assert done.returncode != 0, done.stderr
        return done.stderr

    def rows(self, query):
        done = self.command("sql", query, "--format", "json")
        assert done.returncode == 0, done.stderr
        return [tuple(json.loads(line).values()) for line in done.stdout.splitlines()]

    def await_rows(self, query, expected):
        with contextlib.suppress(AssertionError):
            eventually(query, lambda: self.rows(query) == expected)
        assert self.rows(query) == expected, self.command("status").stdout

    def status(self, kind, name):
        lines = map(json.loads, self.command("status", "--format", "json").stdout.splitlines())
        return [line for line in lines if (line["kind"], line["name"]) == (kind, name)]

    def await_status(self, kind, name, words):
        found = lambda: [line for line in self.status(kind, name) if words in f"{line['state']} {line['detail']}"]
        return eventually(f"{kind} {name} to say {words}", found)[0]

    def checkpoint(self):
        return self.status("checkpoint", "last")[0]["detail"].split(";")[0]

    @contextlib.contextmanager
    def frozen(self):
        self.child.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.child.send_signal(signal.SIGCONT)

    def kill(self):
        self.child.kill()
        self.child.wait()

    def terminate(self):
        self.child.terminate()
        assert self.child.wait(TIMEOUT) == 0, self.log.read_text()


class Env:
    """A data folder or a cluster, on which the connection `shop` leads to a broker."""

    def __init__(self, folder, brokers):
        self.folder, self.cluster, self.program, self.processes = folder, f"python-{uuid.uuid4().hex}", BINARY, []
        self.variables = {name: value for name, value in os.environ.items() if not name.startswith("TICKLANE")}
        self.set(cluster=self.cluster, listen="127.0.0.1:0", data=folder / "data", connections_shop_brokers=brokers)

    def set(self, **settings):
        self.variables.update({f"TICKLANE_{key.upper()}": str(value) for key, value in settings.items()})

    def connect(self, name, brokers, **client):
        """Adds a connection, with these settings of its clients."""
        self.set(**{f"connections_{name}_brokers": brokers})
        self.set(**{f"connections_{name}_client_{key}": value for key, value in client.items()})

    def start(self, *arguments, workers=2):
        """Starts one role, or by default all of them in one process."""
        command = [self.program, *(arguments or ["run"])]
        variables = {**self.variables, "TICKLANE_WORKERS": str(workers)}
        self.processes.append(Process(command, variables, self.folder / f"{len(self.processes)}.log"))
        return self.processes[-1]

    def close(self):
        for process in self.processes:
            process.kill()
            print(process.child.args, process.log.read_text())
        assert not any("panicked at" in process.log.read_text() for process in self.processes)


def on(topic, **options):
    """A WITH clause."""
    options = {"connector": "kafka", "connection": "shop", "topic": topic, **options}
    return "WITH (" + ", ".join(f"{name} = '{value}'" for name, value in options.items()) + ")"


class Load:
    """Produces records from a thread until its block ends. `make` gives the partition and the value of each."""

    def __init__(self, kafka, topic, make):
        self.producer, self.topic, self.make = kafka.producer(), topic, make
        self.values, self.stopped = [], threading.Event()
        self.thread = threading.Thread(target=self.run, daemon=True)

    def produce(self, count):
        for _ in range(count):
            partition, value = self.make(len(self.values))
            self.producer.produce(self.topic, encoded(value), partition=partition)
            self.values.append(value)
        assert self.producer.flush(TIMEOUT) == 0

    def run(self):
        deadline = time.monotonic() + 5 * TIMEOUT
        while not self.stopped.wait(0.1) and time.monotonic() < deadline:
            self.produce(100)

    def __enter__(self):
        self.thread.start()
        return self

    def __exit__(self, *_):
        self.stopped.set()
        self.thread.join()


def compacted(records):
    """The last value of each key, for keys of one column."""
    last = {next(iter(json.loads(record.key()).values())): record.value() for record in records}
    return {key: json.loads(value) for key, value in last.items() if value is not None}
