//! Users' topics, through both of our clients: what either writes, either reads, however it authenticates.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::topic::{
    Lane, MetadataClient, SerializedRecords, TopicMetadata, TopicReader, create_progress_topic, read_progress,
};
use ticklane_core::ErrorKind::{Invalid, NotFound, Unavailable};
use ticklane_core::Result;

use crate::kafka::{logins, options, sasl};
use crate::support::{TIMEOUT, assert_fails, env_var};

const PARTITIONS: u32 = 3;

/// Adds a setting that the native client does not know, so that librdkafka is used.
fn through_rdkafka(mut options: KafkaOptions) -> KafkaOptions {
    options.settings.insert("socket.keepalive.enable".into(), "true".into());
    options
}

/// Creates a topic that is named like the prefix, and the progress topic.
fn create_topics(kafka: &KafkaOptions) {
    let metadata = MetadataClient::new(kafka).unwrap();
    metadata.describe_or_create(&kafka.prefix, (Some(PARTITIONS as u16), None), &[]).unwrap();
    create_progress_topic(&metadata, kafka, None).unwrap();
}

fn value(number: usize) -> String {
    format!("{number:0100}")
}

/// Writes the records with these numbers, each to the partition that its number gives, as of the tick after the last.
async fn write(lane: &Lane, topic: &str, numbers: std::ops::Range<usize>) -> Result<u64> {
    let records = numbers.clone().map(|number| (number as u32 % PARTITIONS, value(number)));
    lane.write(topic, [SerializedRecords::without_keys((numbers.end as u64).into(), records)].into(), |_| true).await
}

fn reader(kafka: &KafkaOptions) -> TopicReader {
    TopicReader::new(kafka, &kafka.prefix, None, (0..PARTITIONS).map(|partition| (partition, 0)).collect(), false)
        .unwrap()
}

/// Fails unless the reader gives the records with these numbers, each partition's in order, and no others among them.
async fn assert_reads(reader: &mut TopicReader, numbers: std::ops::Range<usize>) {
    let mut read = BTreeMap::<_, Vec<_>>::new();
    let start = Instant::now();
    while read.values().map(Vec::len).sum::<usize>() < numbers.len() {
        assert!(start.elapsed() < TIMEOUT, "some records never came");
        let fetched = reader.fetch(Duration::from_millis(100)).await.unwrap();
        for record in 0..fetched.len() {
            read.entry(fetched.partition_and_offset(record).0)
                .or_default()
                .push(fetched.value(record).unwrap().to_vec());
        }
    }
    for (partition, values) in read {
        let own = numbers.clone().filter(|&number| number as u32 % PARTITIONS == partition);
        assert!(own.map(|number| value(number).into_bytes()).eq(values), "partition {partition}");
    }
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn both_clients_read_what_both_write_and_fence_each_other() {
    for native in logins().into_iter().chain([options(env_var("KAFKA_BROKERS"), &[])]) {
        let rdkafka = through_rdkafka(native.clone());
        create_topics(&native);
        let topic = &native.prefix;
        // Several batches for each partition, but only once, as a debug build's TLS is slow.
        let per_round = if native.settings.is_empty() { 70_000 } else { 100 };
        let mut last: Option<Lane> = None;
        for (round, kafka) in [&native, &rdkafka, &native].into_iter().enumerate() {
            let lane = Lane::open(kafka, topic.clone(), None).await.unwrap();
            assert_eq!(lane.is_native(), round != 1);
            let progress = read_progress(kafka, &[topic], None).await.unwrap();
            assert_eq!(progress.lanes[0].last_tick, ((round * per_round) as u64).into());
            if let Some(fenced) = last {
                assert_fails(write(&fenced, topic, 0..9).await, Unavailable, "has refused a transaction");
            }
            for numbers in [round * per_round..round * per_round + 1, round * per_round + 1..(round + 1) * per_round] {
                assert_eq!(write(&lane, topic, numbers.clone()).await, Ok(numbers.len() as u64));
            }
            last = Some(lane);
        }
        for (kafka, is_native) in [(&native, true), (&rdkafka, false)] {
            let mut reader = reader(kafka);
            assert_reads(&mut reader, 0..3 * per_round).await;
            assert_eq!(reader.is_native(), is_native);
        }
    }
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn the_native_client_reads_every_codec_and_skips_aborted_transactions() {
    let kafka = options(env_var("KAFKA_BROKERS"), &[]);
    create_topics(&kafka);
    for (round, codec) in ["none", "gzip", "snappy", "lz4", "zstd"].into_iter().enumerate() {
        let config = kafka.config(&[("transactional.id", &kafka.prefix), ("compression.type", codec)]);
        let producer: BaseProducer = config.create().unwrap();
        producer.init_transactions(TIMEOUT).unwrap();
        for commits in [false, true] {
            producer.begin_transaction().unwrap();
            for number in round * 3000..(round + 1) * 3000 {
                let value = value(number);
                let record = BaseRecord::<(), str>::to(&kafka.prefix);
                producer.send(record.partition(number as i32 % PARTITIONS as i32).payload(&value)).unwrap();
            }
            producer.flush(TIMEOUT).unwrap();
            if commits { producer.commit_transaction(TIMEOUT) } else { producer.abort_transaction(TIMEOUT) }.unwrap();
        }
    }
    let mut reader = reader(&kafka);
    assert_reads(&mut reader, 0..15_000).await;
    assert!(reader.is_native());
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn librdkafka_says_why_a_login_is_refused() {
    for mechanism in ["PLAIN", "SCRAM-SHA-256"] {
        let kafka = sasl(mechanism, "sesame", &env_var("KAFKA_CA_FILE"));
        assert_fails(Lane::open(&kafka, kafka.prefix.clone(), None).await, Invalid, "refuses this user and password");
    }
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn batches_shrink_to_what_the_topic_takes() {
    let kafka = options(env_var("KAFKA_BROKERS"), &[]);
    let config = [("max.message.bytes", "20000")];
    MetadataClient::new(&kafka)
        .unwrap()
        .describe_or_create(&kafka.prefix, (Some(PARTITIONS as u16), None), &config)
        .unwrap();
    create_topics(&kafka);
    let lane = Lane::open(&kafka, kafka.prefix.clone(), None).await.unwrap();
    assert_eq!(write(&lane, &kafka.prefix, 0..9000).await, Ok(9000));
    assert_reads(&mut reader(&kafka), 0..9000).await;
    let large = SerializedRecords::without_keys(9001.into(), [(0, [0; 20_000])].into_iter());
    assert_fails(lane.write(&kafka.prefix, [large].into(), |_| true).await, Unavailable, "raise its max.message.bytes");
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn both_clients_see_the_same_metadata_while_a_topic_grows_and_is_replaced() {
    let native = options(env_var("KAFKA_BROKERS"), &[]);
    let topic = &native.prefix;
    let admin: AdminClient<_> = native.config(&[]).create().unwrap();
    // They live throughout, as does a client that other sources share.
    let mut clients = [&native, &through_rdkafka(native.clone())].map(|kafka| TopicMetadata::new(kafka, topic));
    for _ in 0..2 {
        for client in &mut clients {
            let start = Instant::now();
            while client.describe().await.is_ok() {
                assert!(start.elapsed() < TIMEOUT, "the topic never went");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            assert_fails(client.describe().await, NotFound, "does not exist at");
        }
        let config = [("cleanup.policy", "delete,compact"), ("delete.retention.ms", "7000")];
        let created =
            MetadataClient::new(&native).unwrap().describe_or_create(topic, (Some(3), None), &config).unwrap();
        for client in &mut clients {
            assert_eq!(client.describe().await.as_ref(), Ok(&created));
            assert_eq!(client.end_offsets(3).await, Ok(vec![0; 3]));
            assert_eq!(client.settings().await.unwrap().tombstone_retention(), Some(Duration::from_secs(7)));
        }
        admin.create_partitions([&NewPartitions::new(topic, 4)], &AdminOptions::new()).await.unwrap();
        let producer: BaseProducer = native.config(&[]).create().unwrap();
        producer.send(BaseRecord::to(topic).partition(1).key("key").payload("value")).unwrap();
        producer.flush(TIMEOUT).unwrap();
        for client in &mut clients {
            assert_eq!(client.end_offsets(4).await, Ok(vec![0, 1, 0, 0]));
            assert_eq!(client.start_offsets(4).await, Ok(vec![0; 4]));
        }
        admin.delete_topics(&[topic], &AdminOptions::new()).await.unwrap();
    }
    assert_eq!(clients.map(|client| client.is_native()), [true, false]);
}
