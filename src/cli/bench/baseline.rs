//! The baseline: the same writers append the same batches straight to the log, just as durably, and read them back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use bytes::Bytes;
use futures::future::try_join_all;
use ticklane_connectors::log::{EmbeddedLog, KafkaLog, Log};
use ticklane_core::message::Channel;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, err, ipc};
use tokio::time::timeout;

use crate::settings::Settings;

pub async fn measure(settings: &Settings, writers: &[Vec<RecordBatch>]) -> Result<Duration> {
    let channels = writers.len() as u16;
    let bytes_max = settings.message_bytes_max;
    let mut kafka = settings.kafka_options();
    if let Some(kafka) = &mut kafka {
        kafka.prefix += "-baseline";
    }
    let log: Arc<dyn Log> = match kafka.clone() {
        Some(kafka) => Arc::new(KafkaLog::open(kafka, channels, bytes_max, true).await?),
        None => Arc::new(EmbeddedLog::open(&settings.data.join("baseline"), 0, bytes_max)?),
    };
    let elapsed = run(&log, writers, kafka.is_none(), settings.write_timeout).await;
    if let Some(kafka) = kafka {
        kafka.delete_topics(channels).await?;
    }
    elapsed
}

async fn run(
    log: &Arc<dyn Log>,
    writers: &[Vec<RecordBatch>],
    needs_sync: bool,
    read_timeout: Duration,
) -> Result<Duration> {
    let mut streams = Vec::new();
    for (channel, batches) in (0..).map(Channel::Data).zip(writers) {
        // The first message sets up the connections, before the clock starts.
        let mut cursor = log.read(channel, 0)?;
        append(log.as_ref(), channel, vec![Bytes::from("first")], needs_sync).await?;
        timeout(read_timeout, cursor.next()).await.map_err(|_| err!(Unavailable, "reading {channel} timed out"))??;
        streams.push((channel, batches.clone(), cursor));
    }
    let start = Instant::now();
    let tasks = streams.into_iter().map(|(channel, batches, mut cursor)| {
        let log = log.clone();
        let mut unread: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let write = async move {
            for batch in batches {
                append(log.as_ref(), channel, encode(&batch, log.message_bytes_max())?, needs_sync).await?;
            }
            Result::<_>::Ok(())
        };
        let read = async move {
            while unread > 0 {
                let next = timeout(read_timeout, cursor.next()).await;
                let (_, message) = next.map_err(|_| err!(Unavailable, "{channel} has lost rows"))??;
                unread -= ipc::read(message)?.num_rows();
            }
            Ok(())
        };
        let task = tokio::spawn(async { tokio::try_join!(write, read) });
        async { task.await.map_err(|error| err!(Internal, "{error}"))? }
    });
    try_join_all(tasks).await.map(|_| start.elapsed())
}

/// Encodes the batch into as few messages as will hold it.
fn encode(batch: &RecordBatch, bytes_max: usize) -> Result<Vec<Bytes>> {
    let bytes = size_in_bytes(batch);
    let messages = bytes.div_ceil(bytes_max * 3 / 4).max(1);
    let length = batch.num_rows().div_ceil(messages);
    let message_at = |start| {
        let mut message = Vec::with_capacity(bytes / messages * 33 / 32 + 2048);
        ipc::write(&batch.slice(start, length.min(batch.num_rows() - start)), &mut message).map(|()| message.into())
    };
    (0..batch.num_rows()).step_by(length).map(message_at).collect()
}

async fn append(log: &dyn Log, channel: Channel, messages: Vec<Bytes>, needs_sync: bool) -> Result<()> {
    try_join_all(messages.into_iter().map(|message| log.append(channel, message))).await?;
    // The embedded log syncs to disk only for the tick channel.
    if needs_sync {
        log.append(Channel::Ticks, Bytes::new()).await?;
    }
    Ok(())
}
