//! Commits offsets to a consumer group in the background, without joining it. Only dashboards read them, so nobody
//! waits for a commit, and of those that are not sent yet only the newest is kept.

use std::collections::BTreeMap;
use std::sync::Arc;

use kafka_protocol::messages::OffsetCommitRequest;
use kafka_protocol::messages::offset_commit_request::{OffsetCommitRequestPartition, OffsetCommitRequestTopic};
use ticklane_core::Result;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::brokers::{Brokers, CoordinatorKind};
use super::config::{Address, ClientSettings};
use super::connection::{check_code, kafka_string};
use crate::retry::{Retry, is_unavailable};

type Offsets = BTreeMap<u32, u64>;

/// Dropping it ends the commits.
pub(super) struct GroupCommitter {
    newest: watch::Sender<Offsets>,
    _task: AbortOnDropHandle<()>,
}

impl GroupCommitter {
    pub fn start(settings: Arc<ClientSettings>, group: &str, topic: &str) -> Self {
        let (newest, receiver) = watch::channel(Offsets::new());
        let group = Group {
            brokers: Brokers::new(settings),
            name: group.to_owned(),
            topic: topic.to_owned(),
            coordinator: None,
        };
        Self { newest, _task: AbortOnDropHandle::new(tokio::spawn(group.commit_each(receiver))) }
    }

    pub fn commit(&self, offsets: Offsets) {
        self.newest.send_replace(offsets);
    }
}

struct Group {
    brokers: Brokers,
    name: String,
    topic: String,
    /// Kept only while it proves right.
    coordinator: Option<Address>,
}

impl Group {
    async fn commit_each(mut self, mut newest: watch::Receiver<Offsets>) {
        let mut backoff = Retry::RESTART.backoff();
        while newest.changed().await.is_ok() {
            let request = self.request(&newest.borrow_and_update());
            match self.commit(&request).await {
                Ok(()) => backoff.reset(),
                Err(error) if is_unavailable(&error) => {
                    backoff.sleep().await;
                    newest.mark_changed();
                }
                Err(error) => tracing::debug!("cannot commit offsets to group {}: {error}", self.name),
            }
        }
    }

    fn request(&self, offsets: &Offsets) -> OffsetCommitRequest {
        let partitions = offsets.iter().map(|(&partition, &offset)| {
            OffsetCommitRequestPartition::default()
                .with_partition_index(partition as i32)
                .with_committed_offset(offset as i64)
        });
        let topic = OffsetCommitRequestTopic::default()
            .with_name(kafka_string(&self.topic).into())
            .with_partitions(partitions.collect());
        OffsetCommitRequest::default().with_group_id(kafka_string(&self.name).into()).with_topics(vec![topic])
    }

    async fn commit(&mut self, request: &OffsetCommitRequest) -> Result<()> {
        let coordinator = match self.coordinator.take() {
            Some(known) => known,
            None => self.brokers.find_coordinator(CoordinatorKind::Group, &self.name).await?,
        };
        let reply = self.brokers.call(&coordinator, request).await?;
        for result in reply.topics.iter().flat_map(|topic| &topic.partitions) {
            check_code(result.error_code)?;
        }
        self.coordinator = Some(coordinator);
        Ok(())
    }
}
