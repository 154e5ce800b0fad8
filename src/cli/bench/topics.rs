//! The topic-to-topic workload: JSON records of about 100 bytes pass through a source, a projection and a sink.
//!
//! Plain Kafka clients write the input and read the output. Each record must come out once, in its key's order.

use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde::Deserialize;
use ticklane_connectors::blocking;
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::topic::MetadataClient;
use ticklane_core::{Error, Result, bail, err};
use ticklane_dataflows::graph::Plan;

use super::Timings;
use crate::client::FlightClient;
use crate::process::Process;
use crate::settings::Settings;

const PARTITIONS: u16 = 4;
const RECORDS: usize = 5_000_000;
const TIMED_RECORDS_MAX: usize = 1000;
const USERS: usize = 100_000;
/// The time between records at a light load, and how many are sent before any is timed.
const PACE: Duration = Duration::from_millis(10);
const WARM_UP_RECORDS: usize = 100;
/// Output that has not grown for this long is considered complete, and is then checked.
const QUIET_TIME: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(60);

fn kafka_error(error: KafkaError) -> Error {
    err!(Unavailable, "a Kafka client of the benchmark has failed: {error}")
}

#[derive(Deserialize)]
struct OutputRecord {
    id: usize,
    user_id: usize,
    cents: usize,
}

/// The input and output topics of one job.
#[derive(Clone)]
struct TopicPair {
    kafka: KafkaOptions,
    input: String,
    output: String,
}

impl TopicPair {
    fn new(kafka: &KafkaOptions, job: &str) -> Self {
        let [input, output] = ["input", "output"].map(|end| format!("{}.{job}-{end}", kafka.prefix));
        Self { kafka: kafka.clone(), input, output }
    }

    fn config(&self) -> ClientConfig {
        self.kafka.config(&[("group.id", &self.output), ("enable.auto.commit", "false")])
    }

    /// Writes records with these ids. `pace` is called before each.
    fn produce(&self, ids: std::ops::Range<usize>, mut pace: impl FnMut(usize)) -> Result<()> {
        let config = self
            .kafka
            .config(&[("enable.idempotence", "true"), ("linger.ms", if ids.len() > 100_000 { "20" } else { "0" })]);
        let producer: ThreadedProducer<DefaultProducerContext> = config.create().map_err(kafka_error)?;
        for id in ids {
            let user = id % USERS;
            let deadline = Instant::now() + TIMEOUT;
            let json = format!(
                r#"{{"id":{id},"user_id":{user},"url":"https://shop.example/items/{:06}","cents":{},"country":"NL"}}"#,
                id % 999_983,
                id % 9973
            );
            let record = || {
                BaseRecord::<(), _>::to(&self.input).partition((user % usize::from(PARTITIONS)) as i32).payload(&json)
            };
            pace(id);
            while let Err((error, _)) = producer.send(record()) {
                if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) || Instant::now() > deadline {
                    return Err(kafka_error(error));
                }
                std::thread::sleep(PACE);
            }
        }
        producer.flush(TIMEOUT).map_err(kafka_error)
    }

    /// Reads `count` committed records and checks them. Returns each record's arrival time, indexed by id.
    fn consume(&self, count: usize) -> Result<Vec<Instant>> {
        let consumer: BaseConsumer = self.config().set("fetch.queue.backoff.ms", "5").create().map_err(kafka_error)?;
        let mut all = TopicPartitionList::new();
        all.add_partition_range(&self.output, 0, i32::from(PARTITIONS) - 1);
        all.set_all_offsets(Offset::Beginning).and_then(|()| consumer.assign(&all)).map_err(kafka_error)?;
        let mut arrivals = vec![Instant::now(); count];
        let mut next_id_of_user: Vec<_> = (0..USERS).collect();
        for _ in 0..count {
            let message =
                consumer.poll(TIMEOUT).ok_or_else(|| err!(Internal, "records are missing from the output"))?;
            let read = serde_json::from_slice(message.map_err(kafka_error)?.payload().unwrap_or_default());
            let OutputRecord { id, user_id, cents } =
                read.map_err(|error| err!(Internal, "an output record is wrong: {error}"))?;
            if id >= count || (user_id, cents, id) != (id % USERS, id % 9973 * 2, next_id_of_user[id % USERS]) {
                bail!(Internal, "record {id} of the output is wrong, repeated or out of order");
            }
            arrivals[id] = Instant::now();
            next_id_of_user[user_id] = id + USERS;
        }
        match consumer.poll(QUIET_TIME) {
            Some(Ok(_)) => bail!(Internal, "the output has more records than the input"),
            _ => Ok(arrivals),
        }
    }

    /// Waits until the committed output has at least `count` records and stops growing. Returns when it last grew.
    fn await_output(&self, count: usize) -> Result<Instant> {
        let consumer: BaseConsumer = self.config().create().map_err(kafka_error)?;
        let mut records = 0;
        let mut grew_at = Instant::now();
        while grew_at.elapsed() < if records < count { TIMEOUT } else { QUIET_TIME } {
            std::thread::sleep(2 * PACE);
            let end = |partition| Ok(consumer.fetch_watermarks(&self.output, partition, TIMEOUT)?.1 as usize);
            let total = (0..PARTITIONS.into()).map(end).sum::<Result<usize, _>>().map_err(kafka_error)?;
            if total > records {
                records = total;
                grew_at = Instant::now();
            }
        }
        Ok(grew_at)
    }

    /// Creates the input topic, the source and the sink. The source starts paused.
    async fn create(&self, client: &FlightClient) -> Result<()> {
        let Self { kafka, input, output } = self.clone();
        let script = format!(
            "DROP STREAM IF EXISTS input CASCADE;
             CREATE STREAM input (id BIGINT, user_id BIGINT, url TEXT, cents BIGINT, country TEXT)
               WITH (connector = 'kafka', topic = '{input}', format = 'json');
             ALTER SOURCE input PAUSE;
             CREATE SINK output AS SELECT id, user_id, url, cents * 2 AS cents, country FROM input
               WITH (connector = 'kafka', topic = '{output}', format = 'json', key = 'user_id', partitions = {PARTITIONS})"
        );
        blocking(move || MetadataClient::new(&kafka)?.describe_or_create(&input, (Some(PARTITIONS), None), &[]))
            .await?;
        client.query(&script).await.map(drop)
    }

    /// How long it takes from the start of the source until a topic of `count` records is all committed.
    async fn throughput(&self, client: &FlightClient, count: usize) -> Result<Duration> {
        self.create(client).await?;
        let writing = self.clone();
        let reading = self.clone();
        blocking(move || writing.produce(0..count, drop)).await?;
        let start = Instant::now();
        client.query("ALTER SOURCE input RESUME").await?;
        blocking(move || {
            let end = reading.await_output(count)?;
            reading.consume(count)?;
            Ok(end - start)
        })
        .await
    }

    /// For each of `count` records at a light load, the time from when it was due until a consumer has its output.
    async fn latencies(&self, client: &FlightClient, count: usize) -> Result<Vec<Duration>> {
        self.create(client).await?;
        client.query("ALTER SOURCE input RESUME").await?;
        let start = Instant::now();
        let all = WARM_UP_RECORDS + count;
        let writing = self.clone();
        let reading = self.clone();
        let due = move |id: usize| start + PACE * id as u32;
        let wait = move |id| std::thread::sleep(due(id).saturating_duration_since(Instant::now()));
        let ((), arrivals) =
            tokio::try_join!(blocking(move || writing.produce(0..all, wait)), blocking(move || reading.consume(all)))?;
        Ok((WARM_UP_RECORDS..all).map(|id| arrivals[id] - due(id)).collect())
    }

    async fn delete(&self) -> Result<()> {
        let admin: AdminClient<_> = self.kafka.config(&[]).create().map_err(kafka_error)?;
        let progress = format!("{}.sink-progress", self.kafka.prefix);
        admin
            .delete_topics(&[&self.input, &self.output, &progress], &AdminOptions::new())
            .await
            .map(drop)
            .map_err(kafka_error)
    }
}

/// The time for a backlog of `records`, and the latencies of a second job at a light load.
pub async fn measure(settings: &Settings, records: Option<usize>) -> Result<Timings> {
    let kafka = settings.kafka_options().ok_or_else(|| err!(Internal, "there are no brokers"))?;
    let records = records.unwrap_or(RECORDS);
    let full = TopicPair::new(&kafka, "full");
    let light = TopicPair::new(&kafka, "light");
    let server = Process::start_standalone(settings.clone(), Plan::new(Vec::new())?).await?;
    let measured = async {
        let client = FlightClient::connect(&server.client_settings()).await?;
        let elapsed = full.throughput(&client, records).await?;
        let latencies = light.latencies(&client, records.min(TIMED_RECORDS_MAX)).await?;
        Ok(Timings { rows: records as u64, elapsed, baseline: None, latencies })
    };
    let measured = measured.await;
    server.stop().await;
    let deleted = tokio::try_join!(full.delete(), light.delete(), kafka.delete_topics(settings.channels));
    measured.and_then(|timings| deleted.map(|_| timings))
}
