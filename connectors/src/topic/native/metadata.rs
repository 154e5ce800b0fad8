//! Asks the brokers about one topic: its id and partitions, its offsets, and its settings.

use std::collections::HashMap;
use std::sync::Arc;

use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::{DescribeConfigsRequest, ListOffsetsRequest};
use ticklane_core::{Result, bail, err};

use super::brokers::{Attempts, Brokers, Leaders};
use super::config::{Address, ClientSettings};
use super::connection::{check_code, kafka_string};
use crate::topic::describe::TopicDescription;
use crate::topic::metadata::TopicSettings;

/// The times for which `ListOffsets` gives a partition's first offset and its end.
const EARLIEST: i64 = -2;
const LATEST: i64 = -1;
/// The replica id of a client that is no broker.
const CONSUMER_REPLICA_ID: i32 = -1;
const TOPIC_RESOURCE: i8 = 2;

pub(in crate::topic) struct MetadataClient {
    brokers: Brokers,
    topic: String,
    /// Kept only while they prove right.
    leaders: Option<Leaders>,
}

impl MetadataClient {
    pub fn new(settings: Arc<ClientSettings>, topic: &str) -> Self {
        Self { brokers: Brokers::new(settings), topic: topic.to_owned(), leaders: None }
    }

    /// The topic's id and number of partitions, or `NotFound`.
    pub async fn describe(&mut self) -> Result<TopicDescription> {
        let mut attempts = Attempts::start();
        self.leaders = loop {
            match self.brokers.find_leaders(&self.topic).await {
                Ok(leaders) => break leaders,
                Err(error) => attempts.pause_after(error).await.map_err(|error| self.brokers.explain(error))?,
            }
        };
        match &self.leaders {
            Some(Leaders { topic_id, partitions, .. }) => {
                Ok(TopicDescription { id: format!("{topic_id:032x}"), partitions: *partitions })
            }
            None => bail!(NotFound, "topic {} does not exist at {}", self.topic, self.brokers.settings.brokers),
        }
    }

    /// The oldest offset of each of the first `partitions`.
    pub async fn start_offsets(&mut self, partitions: u32) -> Result<Vec<u64>> {
        self.list_offsets(partitions, EARLIEST).await
    }

    /// The offset after the newest record of each of the first `partitions`, committed or not.
    pub async fn end_offsets(&mut self, partitions: u32) -> Result<Vec<u64>> {
        self.list_offsets(partitions, LATEST).await
    }

    async fn list_offsets(&mut self, partitions: u32, time: i64) -> Result<Vec<u64>> {
        let mut attempts = Attempts::start();
        loop {
            let error = match self.request_offsets(partitions, time).await {
                Ok(offsets) => return Ok(offsets),
                Err(error) => error,
            };
            if let Err(error) = attempts.pause_after(error).await {
                return Err(self.brokers.explain(error).at(format_args!("topic {}", self.topic)));
            }
        }
    }

    async fn request_offsets(&mut self, partitions: u32, time: i64) -> Result<Vec<u64>> {
        let leaders = match self.leaders.take() {
            Some(known) => known,
            None => self.brokers.leaders(&self.topic).await?,
        };
        let mut requests = HashMap::<Address, ListOffsetsRequest>::new();
        for partition in 0..partitions {
            let leader = leaders.of(partition)?;
            let request = requests.entry(leader.address.clone()).or_insert_with(|| {
                let topic = ListOffsetsTopic::default().with_name(kafka_string(&self.topic).into());
                ListOffsetsRequest::default().with_replica_id(CONSUMER_REPLICA_ID.into()).with_topics(vec![topic])
            });
            let wanted = ListOffsetsPartition::default().with_partition_index(partition as i32).with_timestamp(time);
            request.topics[0].partitions.push(wanted.with_current_leader_epoch(leader.epoch));
        }
        let mut topics = Vec::new();
        self.brokers.call_each(&requests, |reply| topics.extend(reply.topics)).await?;

        let mut offsets = vec![None; partitions as usize];
        for found in topics.iter().flat_map(|topic| &topic.partitions) {
            check_code(found.error_code)?;
            if let Some(offset) = offsets.get_mut(found.partition_index as usize) {
                *offset = u64::try_from(found.offset).ok();
            }
        }
        let offsets: Option<_> = offsets.into_iter().collect();
        let offsets = offsets.ok_or_else(|| err!(Unavailable, "a broker's reply leaves out a partition"))?;
        self.leaders = Some(leaders);
        Ok(offsets)
    }

    /// The topic's settings. There are none if the brokers do not let this user see them.
    pub async fn settings(&mut self) -> Result<TopicSettings> {
        let mut attempts = Attempts::start();
        loop {
            match self.request_settings().await {
                Ok(settings) => return Ok(settings),
                Err(error) => attempts.pause_after(error).await.map_err(|error| self.brokers.explain(error))?,
            }
        }
    }

    async fn request_settings(&mut self) -> Result<TopicSettings> {
        let topic = DescribeConfigsResource::default()
            .with_resource_type(TOPIC_RESOURCE)
            .with_resource_name(kafka_string(&self.topic))
            .with_configuration_keys(None);
        let reply = self.brokers.call_any(&DescribeConfigsRequest::default().with_resources(vec![topic])).await?;
        let mut settings = TopicSettings::default();
        for result in reply.results {
            if result.error_code != ResponseError::TopicAuthorizationFailed.code() {
                check_code(result.error_code)?;
            }
            let entries = result.configs.into_iter();
            settings.0.extend(entries.filter_map(|entry| Some((entry.name.to_string(), entry.value?.to_string()))));
        }
        Ok(settings)
    }
}
