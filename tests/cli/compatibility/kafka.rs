//! Kafka sources go on from their stored positions, and sinks from their stored progress.
//!
//! A source knows its topic by the id that Kafka gave it, and no topic can be created with a chosen id. So the fixture
//! holds the broker's data too, and each test starts a broker of its own on that. `tests/fixtures/make` says which
//! records came before the checkpoint, which are only in the log, and which no source has read.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::process::Command;
use std::time::Instant;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{copy_data_folder, extract, restore_backup, sorted_rows};
use crate::program::{Client, Output, TIMEOUT, TestEnv, eventually};

const FIXTURE: &str = "format-1-kafka";
/// How many ports in a row a broker of `tests/services` takes.
const BROKER_PORTS: u16 = 4;

/// A broker that runs on a copy of the fixture's Kafka data until it is dropped.
struct Broker {
    folder: TempDir,
    port: u16,
}

impl Broker {
    fn start(fixture: &str) -> Self {
        // Below the range that the kernel hands out, so that nobody else takes one while the broker starts.
        let is_free =
            |first: &u16| (*first..first + BROKER_PORTS).all(|at| TcpListener::bind(("127.0.0.1", at)).is_ok());
        let port = std::iter::repeat_with(|| fastrand::u16(20_000..22_000)).take(100).find(is_free).unwrap();
        let broker = Self { folder: TempDir::new().unwrap(), port };
        extract(&format!("{fixture}/broker"), broker.folder.path());
        Output::of(broker.services().args(["up", "kafka"]), b"").ok();
        broker
    }

    fn services(&self) -> Command {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/services"));
        script.env("SERVICES_DIR", self.folder.path()).env("SERVICES_PORT", self.port.to_string());
        script
    }

    fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", self.address());
        config
    }

    fn produce(&self, topic: &str, partition: i32, key: &str, value: &Value) {
        let producer: BaseProducer = self.config().create().unwrap();
        producer.send(BaseRecord::to(topic).partition(partition).key(key).payload(&value.to_string())).unwrap();
        producer.flush(TIMEOUT).unwrap();
    }

    fn purchase(&self, partition: i32, customer: &str, cents: i64, time: &str) {
        let purchase = json!({"customer": customer, "cents": cents, "bought": format!("2026-01-31 {time}:00")});
        self.produce("purchases", partition, customer, &purchase);
    }

    /// The `cents` of a topic's committed records by customer, read from the start until `is_complete`.
    fn consume(&self, topic: &str, partitions: i32, is_complete: impl Fn(&CentsByCustomer) -> bool) -> CentsByCustomer {
        let mut config = self.config();
        config.set("group.id", "test").set("enable.auto.commit", "false").set("isolation.level", "read_committed");
        let consumer: BaseConsumer = config.create().unwrap();
        let mut assignment = TopicPartitionList::new();
        for partition in 0..partitions {
            assignment.add_partition_offset(topic, partition, Offset::Beginning).unwrap();
        }
        consumer.assign(&assignment).unwrap();

        let mut cents = CentsByCustomer::new();
        let start = Instant::now();
        while !is_complete(&cents) {
            let record = consumer.poll(TIMEOUT.saturating_sub(start.elapsed()));
            let record = record.unwrap_or_else(|| panic!("topic {topic} has only {cents:?}")).unwrap();
            let row: Value = serde_json::from_slice(record.payload().unwrap()).unwrap();
            let customer = row["customer"].as_str().unwrap().to_owned();
            cents.entry(customer).or_default().push(row["cents"].as_i64().unwrap());
        }
        cents
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        _ = self.services().arg("down").status();
    }
}

type CentsByCustomer = BTreeMap<String, Vec<i64>>;

fn site() -> TestEnv {
    TestEnv::new().set("TICKLANE_SHARDS", "1")
}

/// Waits until the source has read the purchase of this many cents.
fn await_purchase(client: &Client, cents: i64) {
    eventually("a purchase", || client.rows(&format!("SELECT * FROM seen WHERE cents = {cents}")).pop());
}

/// Reads new records, and checks that the sources have read each once. Gives the output of `copies` and of `totals`.
fn go_on(site: &TestEnv, broker: &Broker) -> [CentsByCustomer; 2] {
    let server = site.start(&["--data", "data", "--workers", "3"]);
    // One purchase at a time, so that `totals` gets a record for each.
    await_purchase(&server, 8);
    await_purchase(&server, 16);
    for (partition, customer, cents, time) in [(1, "ada", 32, "10:30"), (1, "cy", 64, "10:35"), (0, "bo", 128, "12:00")]
    {
        broker.purchase(partition, customer, cents, time);
        await_purchase(&server, cents);
    }
    assert_eq!(server.rows("SELECT * FROM seen ORDER BY cents"), ["1", "2", "4", "8", "16", "32", "64", "128"]);
    let closed = eventually("the hour to close", || sorted_rows(&server, "closed_hours").pop());
    assert_eq!(closed, "10:00,127");
    if server.rows("SHOW SOURCES").iter().any(|source| source.starts_with("in_place,")) {
        eventually("the last purchase", || server.rows("SELECT * FROM seen_in_place WHERE cents = 128").pop());
        eventually("the last but one", || server.rows("SELECT * FROM seen_in_place WHERE cents = 64").pop());
        assert_eq!(sorted_rows(&server, "seen_in_place"), sorted_rows(&server, "seen"));
    }
    assert_eq!(server.rows("SELECT node FROM dead_letters WHERE node <> 'source in_place'"), ["source purchases"]);

    broker.produce("customers", 0, "cy", &json!({"name": "Cy"}));
    eventually("the new customer", || server.rows("SELECT * FROM customers WHERE id = 'cy'").pop());
    assert_eq!(sorted_rows(&server, "customers"), ["ada,Ada,1", "cy,Cy,4"]);

    // A customer's records are in order, so any repeat comes before that customer's last record.
    let ends_with = |last: [i64; 3]| move |cents: &CentsByCustomer| cents.values().flat_map(|all| all.last()).eq(&last);
    [broker.consume("copies", 2, ends_with([32, 128, 64])), broker.consume("totals", 1, ends_with([37, 138, 80]))]
}

#[test]
#[ignore = "needs Kafka: see tests/services"]
fn a_data_folder_goes_on_and_repeats_no_record() {
    go_on_from_data_folder(FIXTURE);
}

#[test]
#[ignore = "needs Kafka: see tests/services"]
fn a_data_folder_of_format_2_goes_on_and_repeats_no_record() {
    go_on_from_data_folder("format-2-kafka");
}

fn go_on_from_data_folder(fixture: &str) {
    let broker = Broker::start(fixture);
    let site = site().set("TICKLANE_CONNECTIONS_SHOP_BROKERS", &broker.address());
    copy_data_folder(&site, fixture);
    let [copies, totals] = go_on(&site, &broker);
    assert_eq!(json!(copies), json!({"ada": [1, 4, 32], "bo": [2, 8, 128], "cy": [16, 64]}));
    assert_eq!(json!(totals), json!({"ada": [1, 5, 37], "bo": [2, 10, 138], "cy": [16, 80]}));
}

#[test]
#[ignore = "needs Kafka: see tests/services"]
fn a_backup_goes_on_and_repeats_only_what_followed_it() {
    let broker = Broker::start(FIXTURE);
    let site = site().set("TICKLANE_CONNECTIONS_SHOP_BROKERS", &broker.address());
    restore_backup(&site, FIXTURE);
    let [copies, totals] = go_on(&site, &broker);
    assert_eq!(json!(copies), json!({"ada": [1, 4, 32], "bo": [2, 8, 8, 128], "cy": [16, 64]}));
    assert_eq!(json!(totals), json!({"ada": [1, 5, 37], "bo": [2, 10, 10, 138], "cy": [16, 80]}));
}

/// With no connection set, the sources and sinks stall, and all that they had read is there.
#[test]
fn a_data_folder_opens_without_its_brokers() {
    let site = site();
    copy_data_folder(&site, FIXTURE);
    let server = site.start(&["--data", "data"]);
    assert_eq!(sorted_rows(&server, "seen"), ["1", "2", "4", "8"]);
    assert_eq!(sorted_rows(&server, "customers"), ["ada,Ada,1"]);
    assert_eq!(server.rows("SHOW SOURCES").len(), 2);
    assert_eq!(server.rows("SHOW SINKS").len(), 2);
}
