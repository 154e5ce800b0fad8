//! Asks the brokers about one topic: its id and partitions, its offsets, and its settings.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::join_all;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::describe_configs_request::DescribeConfigsResource;
use kafka_protocol::messages::list_offsets_request::{ListOffsetsPartition, ListOffsetsTopic};
use kafka_protocol::messages::{DescribeConfigsRequest, ListOffsetsRequest};
use ticklane_core::{Error, Result, bail, err};

use super::brokers::{Attempts, Brokers, Leaders};
use super::config::{Address, ClientSettings};
use super::connection::{check_code, kafka_string};
use crate::retry::is_unavailable;
use crate::topic::describe::TopicDescription;
use crate::topic::metadata::TopicSettings;

/// The times for which `ListOffsets` gives a partition's first offset and its end.
const EARLIEST: i64 = -2;
const LATEST: i64 = -1;
/// The replica id of a client that is no broker.
const CONSUMER_REPLICA_ID: i32 = -1;
const TOPIC_RESOURCE: i8 = 2;

/// Which partitions must answer a lookup of offsets.
#[derive(Clone, Copy)]
enum Required {
    All,
    Any,
}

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
        Ok(self.list_offsets(partitions, EARLIEST, Required::All).await?.into_iter().flatten().collect())
    }

    /// The offset after the newest record of each of the first `partitions`, committed or not.
    pub async fn end_offsets(&mut self, partitions: u32) -> Result<Vec<u64>> {
        Ok(self.list_offsets(partitions, LATEST, Required::All).await?.into_iter().flatten().collect())
    }

    /// The start offsets of the partitions that are online.
    pub async fn online_start_offsets(&mut self, partitions: u32) -> Result<Vec<Option<u64>>> {
        self.list_offsets(partitions, EARLIEST, Required::Any).await
    }

    /// The end offsets of the partitions that are online.
    pub async fn online_end_offsets(&mut self, partitions: u32) -> Result<Vec<Option<u64>>> {
        self.list_offsets(partitions, LATEST, Required::Any).await
    }

    async fn list_offsets(&mut self, partitions: u32, time: i64, required: Required) -> Result<Vec<Option<u64>>> {
        let mut attempts = Attempts::start();
        loop {
            let error = match self.request_offsets(partitions, time, required).await {
                Ok(offsets) => return Ok(offsets),
                Err(error) => error,
            };
            if let Err(error) = attempts.pause_after(error).await {
                return Err(self.brokers.explain(error).at(format_args!("topic {}", self.topic)));
            }
        }
    }

    async fn request_offsets(&mut self, partitions: u32, time: i64, required: Required) -> Result<Vec<Option<u64>>> {
        let leaders = match self.leaders.take() {
            Some(known) => known,
            None => self.brokers.leaders(&self.topic).await?,
        };
        let mut failures: Vec<Error> = Vec::new();
        let mut requests = HashMap::<Address, ListOffsetsRequest>::new();
        for partition in 0..partitions {
            let Ok(leader) = leaders.of(partition).map_err(|error| failures.push(error)) else { continue };
            let request = requests.entry(leader.address.clone()).or_insert_with(|| {
                let topic = ListOffsetsTopic::default().with_name(kafka_string(&self.topic).into());
                ListOffsetsRequest::default().with_replica_id(CONSUMER_REPLICA_ID.into()).with_topics(vec![topic])
            });
            let wanted = ListOffsetsPartition::default().with_partition_index(partition as i32).with_timestamp(time);
            request.topics[0].partitions.push(wanted.with_current_leader_epoch(leader.epoch));
        }
        let calls: Vec<_> = requests.iter().map(|(leader, request)| self.brokers.call(leader, request)).collect();
        let mut topics = Vec::new();
        for reply in join_all(calls).await {
            match reply {
                Ok(reply) => topics.extend(reply.topics),
                Err(error) => failures.push(error),
            }
        }

        let mut offsets = vec![None; partitions as usize];
        for found in topics.iter().flat_map(|topic| &topic.partitions) {
            if let Err(error) = check_code(found.error_code) {
                failures.push(error);
            } else if let Some(offset) = offsets.get_mut(found.partition_index as usize) {
                *offset = u64::try_from(found.offset).ok();
            }
        }
        if !offsets.contains(&None) {
            self.leaders = Some(leaders);
            return Ok(offsets);
        }
        // An error that is no outage comes first.
        let failure = failures.into_iter().min_by_key(is_unavailable);
        let failure = failure.unwrap_or_else(|| err!(Unavailable, "a broker's reply leaves out a partition"));
        match required {
            Required::Any if is_unavailable(&failure) && offsets.iter().any(Option::is_some) => Ok(offsets),
            _ => Err(failure),
        }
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
