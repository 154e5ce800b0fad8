//! What every log and every key-value store must do, checked once and run against each.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use ticklane_connectors::kv::{FileKv, Kv, MemoryKv, Timestamped, Txn};
use ticklane_connectors::log::{EmbeddedLog, KafkaLog, KafkaOptions, Log, PackReader};
use ticklane_dataflows::ErrorKind;
use ticklane_dataflows::message::{Channel, Tick, Write};
use ticklane_dataflows::protocol::Chain;

const LIMIT: usize = 256 << 10;

async fn check_log(open: impl AsyncFn() -> Arc<dyn Log>) {
    let log = open().await;
    assert_eq!((log.message_bytes_max(), log.end(Channel::Ticks).await), (LIMIT, Ok(0)));
    let mut waiting = log.read(Channel::Data(1), 0).unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(50), waiting.next()).await.is_err());

    // Concurrent appends get the offsets from 0 up, and the largest message passes.
    let messages: Vec<_> =
        (0..50).map(|number| Bytes::from(vec![number; if number % 10 == 0 { LIMIT } else { 10 }])).collect();
    let offsets = join_all(messages.iter().map(|message| log.append(Channel::Data(1), message.clone()))).await;
    let mut expected: Vec<_> = offsets.into_iter().map(Result::unwrap).zip(messages).collect();
    expected.sort();
    assert!(expected.iter().map(|(offset, _)| *offset).eq(0..50));
    assert_eq!(log.append(Channel::Data(1), vec![0; LIMIT + 1].into()).await.unwrap_err().kind(), ErrorKind::Invalid);

    let lost =
        Write { time: 5.into(), collection: Default::default(), parts: vec![(Channel::Data(0), 3)], claim: None };
    let tick = Tick { time: 9.into(), writes: vec![lost], ..Tick::default() };
    assert_eq!(log.append(Channel::Ticks, tick.encode().unwrap()).await, Ok(0));
    for message in &expected {
        assert_eq!(&waiting.next().await.unwrap(), message, "a cancelled wait must lose nothing");
    }

    drop((waiting, log));
    let log = open().await;
    assert_eq!((log.end(Channel::Data(0)).await, log.end(Channel::Data(1)).await), (Ok(0), Ok(50)));
    let mut cursor = log.read(Channel::Data(1), 45).unwrap();
    for message in &expected[45..] {
        assert_eq!(&cursor.next().await.unwrap(), message);
    }
    assert_eq!(log.append(Channel::Data(1), "more".into()).await, Ok(50));

    let error = PackReader::new(log, Chain::default(), 0).unwrap().next().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damaged);
    assert!(error.to_string().contains("lists offset 3 of channel 0"), "{error}");
}

#[tokio::test]
async fn embedded_log() {
    let folder = tempfile::tempdir().unwrap();
    check_log(async || Arc::new(EmbeddedLog::open(folder.path(), 1, LIMIT).unwrap()) as _).await;
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn kafka_log() {
    let brokers = std::env::var("KAFKA_BROKERS").expect("KAFKA_BROKERS");
    let options = KafkaOptions { brokers, prefix: format!("conformance-{}", fastrand::u64(..)) };
    KafkaLog::open(options.clone(), 2, LIMIT, true).await.unwrap();
    // The topics' own limit holds, even against a higher setting.
    check_log(async || Arc::new(KafkaLog::open(options.clone(), 2, 4 * LIMIT, false).await.unwrap()) as _).await;
    options.delete_topics(2).await.unwrap();
}

async fn check_kv(kv: &dyn Kv) {
    let value = |text: &'static str| Some(Bytes::from(text));
    assert_eq!(kv.get("a/1").await, Ok(None));
    let first = Txn::default().expect("a/1", None).put("a/1", "one").put("a/2", "").put("a0", "x").put("a", "y");
    assert_eq!((kv.commit(first.clone()).await, kv.commit(first).await), (Ok(true), Ok(false)));
    assert_eq!(kv.list("a/").await.unwrap(), [("a/1".to_owned(), "one".into()), ("a/2".to_owned(), Bytes::new())]);

    // One failed condition stops all changes, and an empty value is not an absent one.
    let stale = Txn::default().expect("a/1", value("one")).expect("a/2", None).put("a/1", "two");
    assert_eq!((kv.commit(stale).await, kv.get("a/1").await), (Ok(false), Ok(value("one"))));
    assert_eq!(kv.commit(Txn::default().expect("none", value(""))).await, Ok(false));
    let removal = Txn { expect: vec![("a/2".into(), value(""))], set: vec![("a/1".into(), None)] };
    assert_eq!((kv.commit(removal).await, kv.get("a/1").await), (Ok(true), Ok(None)));

    let racers = (0..10_u8).map(|racer| kv.commit(Txn::default().expect("prize", None).put("prize", vec![racer])));
    assert_eq!(join_all(racers).await.iter().filter(|won| **won == Ok(true)).count(), 1);
    let longest = (0..Txn::LENGTH_MAX).fold(Txn::default(), |txn, number| txn.put(format!("many/{number}"), "x"));
    assert_eq!((kv.commit(longest).await, kv.list("many/").await.unwrap().len()), (Ok(true), Txn::LENGTH_MAX));

    let layer = Timestamped("meta");
    let set = [(10, value("old")), (20, value("new")), (30, None)]
        .map(|(time, value)| layer.version("k/1", time.into(), value));
    assert_eq!(kv.commit(Txn { expect: Vec::new(), set: set.into() }).await, Ok(true));
    for (time, expected) in [(9, None), (10, value("old")), (29, value("new")), (30, None)] {
        assert_eq!(layer.read(kv, time.into()).await.unwrap().remove("k/1"), expected, "as of {time}");
    }
}

#[tokio::test]
async fn memory_kv() {
    check_kv(&MemoryKv::default()).await;
}

#[tokio::test]
async fn file_kv() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("kv");
    check_kv(&FileKv::open(&path).await.unwrap()).await;
    assert_eq!(FileKv::open(&path).await.unwrap().get("a0").await, Ok(Some("x".into())));
}
