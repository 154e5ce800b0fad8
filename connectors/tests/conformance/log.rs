//! What every log must do.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::log::{CachedLog, EmbeddedLog, KafkaLog, Log, PackReader};
use ticklane_core::ErrorKind;
use ticklane_core::message::{Channel, Tick, Write};
use ticklane_core::protocol::ReplayPoint;

use crate::support::{env_var, unique_prefix};

const MESSAGE_BYTES_MAX: usize = 256 << 10;

async fn check_log(open: impl AsyncFn() -> Arc<dyn Log>) {
    let log = open().await;
    assert_eq!((log.message_bytes_max(), log.end(Channel::Ticks).await), (MESSAGE_BYTES_MAX, Ok(0)));
    let mut waiting = log.read(Channel::Data(1), 0).unwrap();
    assert!(tokio::time::timeout(Duration::from_millis(50), waiting.next()).await.is_err());

    // Concurrent appends get the offsets from 0 up, and the largest message passes.
    let messages: Vec<_> = (0..50)
        .map(|number| Bytes::from(vec![number; if number % 10 == 0 { MESSAGE_BYTES_MAX } else { 10 }]))
        .collect();
    let offsets = join_all(messages.iter().map(|message| log.append(Channel::Data(1), message.clone()))).await;
    let mut expected: Vec<_> = offsets.into_iter().map(Result::unwrap).zip(messages).collect();
    expected.sort();
    assert!(expected.iter().map(|(offset, _)| *offset).eq(0..50));
    assert_eq!(
        log.append(Channel::Data(1), vec![0; MESSAGE_BYTES_MAX + 1].into()).await.unwrap_err().kind(),
        ErrorKind::Invalid
    );

    let lost = Write {
        time: 5.into(),
        collection: Default::default(),
        parts: vec![(Channel::Data(0), 3)],
        advance: None,
        bytes: 0,
        max_event_time: None,
        source_progress: None,
    };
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

    let error = PackReader::new(log.clone(), &ReplayPoint::default()).unwrap().next().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Damaged);
    assert!(error.to_string().contains("lists offset 3 of channel 0"), "{error}");

    // A trim never lowers the start, and touches no other channel.
    assert_eq!(log.start(Channel::Data(1)).await, Ok(0));
    for before in [40, 40, 10] {
        assert_eq!((log.trim(Channel::Data(1), before).await, log.start(Channel::Data(1)).await), (Ok(()), Ok(40)));
    }
    assert_eq!(log.read(Channel::Data(1), 40).unwrap().next().await.unwrap(), expected[40]);
    assert_eq!(log.start(Channel::Ticks).await, Ok(0));
    let mut late = log.read(Channel::Data(1), 7).unwrap();
    for _ in 0..2 {
        let error = late.next().await.unwrap_err();
        assert!(error.kind() == ErrorKind::Damaged && error.to_string().contains("offsets 7 to 39"), "{error}");
    }

    // Offsets go on in a channel that has nothing left.
    assert_eq!(log.append(Channel::Ticks, "last".into()).await, Ok(1));
    assert_eq!((log.trim(Channel::Data(0), 5).await, log.trim(Channel::Ticks, 5).await), (Ok(()), Ok(())));
    drop(log);
    let log = open().await;
    for (channel, start, end) in [(Channel::Data(0), 0, 0), (Channel::Data(1), 40, 51), (Channel::Ticks, 2, 2)] {
        assert_eq!((log.start(channel).await, log.end(channel).await), (Ok(start), Ok(end)), "{channel}");
    }
    assert_eq!(log.append(Channel::Ticks, "next".into()).await, Ok(2));
    assert_eq!(log.read(Channel::Ticks, 2).unwrap().next().await, Ok((2, "next".into())));
}

#[tokio::test]
async fn embedded_log() {
    let folder = tempfile::tempdir().unwrap();
    check_log(async || Arc::new(EmbeddedLog::open(folder.path(), 1, MESSAGE_BYTES_MAX).unwrap()) as _).await;
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn kafka_log() {
    let options =
        KafkaOptions { brokers: env_var("KAFKA_BROKERS"), prefix: unique_prefix(), ..KafkaOptions::default() };
    // As when several processes start together.
    for opened in join_all((0..3).map(|_| KafkaLog::open(options.clone(), 2, MESSAGE_BYTES_MAX, true))).await {
        assert_eq!(opened.unwrap().message_bytes_max(), MESSAGE_BYTES_MAX);
    }
    // The topics' own limit holds, even against a higher setting.
    check_log(async || Arc::new(KafkaLog::open(options.clone(), 2, 4 * MESSAGE_BYTES_MAX, false).await.unwrap()) as _)
        .await;
    options.delete_topics(2).await.unwrap();
}

#[tokio::test]
#[ignore = "needs Kafka: see tests/services"]
async fn cached_kafka_log() {
    let options =
        KafkaOptions { brokers: env_var("KAFKA_BROKERS"), prefix: unique_prefix(), ..KafkaOptions::default() };
    // It has room for only some of the messages.
    let open = async || {
        CachedLog::new(
            KafkaLog::open(options.clone(), 3, MESSAGE_BYTES_MAX, true).await.unwrap(),
            3 * MESSAGE_BYTES_MAX,
        )
    };
    check_log(async || Arc::new(open().await) as _).await;

    // A cursor changes between memory and the topic, and has the very bytes that were appended only from memory.
    let log = open().await;
    let mut from_memory = Vec::new();
    let mut cursor = log.read(Channel::Data(2), 0).unwrap();
    for (burst, bytes) in [(1, 10), (5, MESSAGE_BYTES_MAX), (30, 10)] {
        let mut appended = Vec::new();
        for message in (0..burst).map(|number| Bytes::from(vec![number; bytes])) {
            appended.push((log.append(Channel::Data(2), message.clone()).await.unwrap(), message));
        }
        for expected in appended {
            let read = cursor.next().await.unwrap();
            assert!(read == expected);
            from_memory.push(read.1.as_ptr() == expected.1.as_ptr());
        }
    }
    assert_eq!(from_memory, [&[true; 4][..], &[false; 18], &[true; 14]].concat());
    options.delete_topics(3).await.unwrap();
}
