//! What a running source or sink asks about its topic. The requests share the connections of all others on those brokers.
//!
//! They go through the native client, or else through one librdkafka client for each connection.

use std::sync::Arc;

use rdkafka::Offset;
use ticklane_core::{ErrorKind, Result};

use super::{MetadataClient, TopicDescription, TopicSettings, native};
use crate::blocking::blocking;
use crate::kafka::{ConnectionKey, KafkaOptions, SharedClients};

static RDKAFKA_CLIENTS: SharedClients<ConnectionKey, MetadataClient> = SharedClients::new();

/// Looks up one topic's metadata. Its offsets count open transactions too.
pub struct TopicMetadata {
    kafka: KafkaOptions,
    topic: String,
    /// `None` once the native client has met something that it does not support.
    native: Option<native::MetadataClient>,
    /// Held from its first use, so that it stays alive.
    rdkafka: Option<Arc<MetadataClient>>,
}

impl TopicMetadata {
    /// It does not wait for the brokers.
    pub fn new(kafka: &KafkaOptions, topic: &str) -> Self {
        let native = native::ClientSettings::parse(kafka).map(|settings| native::MetadataClient::new(settings, topic));
        Self { kafka: kafka.clone(), topic: topic.to_owned(), native, rdkafka: None }
    }

    /// The topic's id and number of partitions, or `NotFound`.
    pub async fn describe(&mut self) -> Result<TopicDescription> {
        if let Some(native) = &mut self.native
            && let Some(outcome) = unless_unsupported(native.describe().await)
        {
            return outcome;
        }
        self.through_rdkafka(MetadataClient::describe).await
    }

    /// The oldest offset of each of the first `partitions`.
    pub async fn start_offsets(&mut self, partitions: u32) -> Result<Vec<u64>> {
        if let Some(native) = &mut self.native
            && let Some(outcome) = unless_unsupported(native.start_offsets(partitions).await)
        {
            return outcome;
        }
        self.through_rdkafka(move |client, topic| client.start_offsets(topic, partitions)).await
    }

    /// The offset after the newest record of each of the first `partitions`.
    pub async fn end_offsets(&mut self, partitions: u32) -> Result<Vec<u64>> {
        if let Some(native) = &mut self.native
            && let Some(outcome) = unless_unsupported(native.end_offsets(partitions).await)
        {
            return outcome;
        }
        self.through_rdkafka(move |client, topic| client.end_offsets(topic, partitions)).await
    }

    /// Like [`Self::start_offsets`], with `None` for a partition that is offline. It fails if all are.
    pub async fn online_start_offsets(&mut self, partitions: u32) -> Result<Vec<Option<u64>>> {
        if let Some(native) = &mut self.native
            && let Some(outcome) = unless_unsupported(native.online_start_offsets(partitions).await)
        {
            return outcome;
        }
        self.through_rdkafka(move |client, topic| client.list_online_offsets(topic, partitions, Offset::Beginning))
            .await
    }

    /// Like [`Self::end_offsets`], with `None` for a partition that is offline. It fails if all are.
    pub async fn online_end_offsets(&mut self, partitions: u32) -> Result<Vec<Option<u64>>> {
        if let Some(native) = &mut self.native
            && let Some(outcome) = unless_unsupported(native.online_end_offsets(partitions).await)
        {
            return outcome;
        }
        self.through_rdkafka(move |client, topic| client.list_online_offsets(topic, partitions, Offset::End)).await
    }

    /// The topic's settings. There are none if the brokers do not let this user see them.
    pub async fn settings(&mut self) -> Result<TopicSettings> {
        if let Some(native) = &mut self.native
            && let Some(outcome) = unless_unsupported(native.settings().await)
        {
            return outcome;
        }
        self.through_rdkafka(MetadataClient::settings).await
    }

    /// Whether the native client makes the requests.
    pub fn is_native(&self) -> bool {
        self.native.is_some()
    }

    async fn through_rdkafka<T: Send + 'static>(
        &mut self,
        request: impl FnOnce(&MetadataClient, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.native = None;
        let create = || MetadataClient::new(&self.kafka).map(Arc::new);
        let client = RDKAFKA_CLIENTS.get_or_try_create(self.kafka.connection_key(), create)?;
        self.rdkafka = Some(client.clone());
        let topic = self.topic.clone();
        blocking(move || request(&client, &topic)).await
    }
}

/// `None` if librdkafka has to be asked, which either succeeds or says what is wrong.
fn unless_unsupported<T>(outcome: Result<T>) -> Option<Result<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::Invalid => None,
        outcome => Some(outcome),
    }
}
