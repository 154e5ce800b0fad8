//! Methods about the server itself. Every role answers those about health, also during startup.

use ticklane_connectors::kafka::KafkaOptions;
use ticklane_core::catalog::Collection;
use ticklane_core::err;
use ticklane_core::message::Channel;
use ticklane_sql::AllocationKind;

use super::context::RequestContext;
use super::error::MilvusResult;
use super::options::pairs;
use super::proto::{
    Address, Component, ComponentState, ComponentsReply, ConnectReply, Empty, HealthReply, LinkReply, MetricsReply,
    Replica, ReplicasReply, ReplicasRequest, ServerInfo, ShardReplica, TimestampReply, VersionReply,
};
use crate::cluster::Role;
use crate::lease::Lease;
use crate::settings::Settings;
use crate::supervisor::{Heartbeat, TaskState};

/// Clients choose features by the first part, which is the Milvus version whose API is served.
const VERSION: &str = concat!("v2.6.0+ticklane.", env!("CARGO_PKG_VERSION"));
const HTTP_PORT: i64 = 80;
const RESOURCE_GROUP: &str = "__default_resource_group";

/// A channel's name. On Kafka, that is its topic.
pub(super) fn channel_name(settings: &Settings, channel: Channel) -> String {
    KafkaOptions { prefix: settings.cluster.clone(), ..KafkaOptions::default() }.topic(channel)
}

/// A shard's name as a Milvus virtual channel.
pub(super) fn shard_name(settings: &Settings, collection: &Collection, shard: usize) -> String {
    format!("{}_{}v{shard}", channel_name(settings, collection.channel(shard, settings.channels)), collection.id.0)
}

fn component(node: i64, heartbeat: Heartbeat) -> Component {
    let state = match heartbeat.state {
        TaskState::Initializing => ComponentState::Initializing,
        TaskState::Healthy => ComponentState::Healthy,
        TaskState::Standby => ComponentState::Standby,
        TaskState::Abnormal | TaskState::Failed => ComponentState::Abnormal,
        TaskState::Stopped => ComponentState::Stopping,
    };
    let mut details = pairs([("statistics", heartbeat.statistics)]);
    details.extend(pairs(heartbeat.error.map(|error| ("error", error))));
    Component { node, role: heartbeat.name, state: state.into(), details }
}

impl RequestContext {
    fn role(&self) -> &'static str {
        self.roles.cluster_role.as_ref().map_or("standalone", |post| post.role.name())
    }

    fn node(&self) -> i64 {
        self.roles.cluster_role.as_ref().map_or(0, |post| post.membership.id() as i64)
    }

    pub(super) async fn connect(&self, _: Empty) -> MilvusResult<ConnectReply> {
        self.catalog("", 0).await?;
        let deployment = if self.roles.cluster_role.is_some() { "DISTRIBUTED" } else { "STANDALONE" };
        let server = ServerInfo { version: VERSION.to_owned(), deployment: deployment.to_owned() };
        let identifier = self.proxy().await?.admin.allocate(AllocationKind::Ids, 1).await? as i64;
        Ok(ConnectReply { server: Some(server), identifier, status: None })
    }

    pub(super) async fn version(&self, _: Empty) -> MilvusResult<VersionReply> {
        Ok(VersionReply { version: VERSION.to_owned(), status: None })
    }

    pub(super) async fn health(&self, _: Empty) -> MilvusResult<HealthReply> {
        let problem = self.roles.status().await.problem;
        Ok(HealthReply { is_healthy: problem.is_none(), reasons: problem.into_iter().collect(), status: None })
    }

    pub(super) async fn timestamp(&self, _: Empty) -> MilvusResult<TimestampReply> {
        Ok(TimestampReply {
            timestamp: self.proxy().await?.admin.allocate(AllocationKind::Timestamps, 1).await?,
            status: None,
        })
    }

    /// This process, and the supervised tasks in it.
    pub(super) async fn components(&self, _: Empty) -> MilvusResult<ComponentsReply> {
        let node = self.node();
        let heartbeats = self.roles.report().components;
        let subcomponents: Vec<_> = heartbeats.into_iter().map(|heartbeat| component(node, heartbeat)).collect();
        let role_names = [Role::Coordinator, Role::Proxy, Role::Worker].map(Role::name);
        let roles = subcomponents.iter().filter(|component| role_names.contains(&component.role.as_str()));
        let state = match roles.map(Component::state).find(|&state| state != ComponentState::Healthy) {
            Some(unhealthy) => unhealthy,
            None if self.roles.startup_step.lock().is_some() => ComponentState::Initializing,
            None => ComponentState::Healthy,
        };
        let details = pairs([("time_tick_channel", channel_name(&self.roles.proxy.settings, Channel::Ticks))]);
        let process = Component { node, role: self.role().to_owned(), state: state.into(), details };
        Ok(ComponentsReply { process: Some(process), subcomponents, status: None })
    }

    /// The whole status, and the names of the channels.
    pub(super) async fn metrics(&self, _: Empty) -> MilvusResult<MetricsReply> {
        let settings = &self.roles.proxy.settings;
        let channels: Vec<_> =
            (0..settings.channels).map(|number| channel_name(settings, Channel::Data(number))).collect();
        let json = serde_json::json!({
            "status": self.roles.status().await,
            "time_tick_channel": channel_name(settings, Channel::Ticks),
            "channels": channels,
        });
        Ok(MetricsReply { json: json.to_string(), component: self.role().to_owned(), status: None })
    }

    /// A loaded collection has one replica, on all workers. A shard's leader is who takes its reads, which any proxy does.
    pub(super) async fn replicas(&self, request: ReplicasRequest) -> MilvusResult<ReplicasReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        let collection = self.find_by_name_or_id(&catalog, &request.database, &request.collection, request.id)?;
        let loaded = catalog.partitions(collection).filter(|partition| catalog.is_loaded(collection, partition));
        let partitions: Vec<_> = loaded.map(|partition| partition.id as i64).collect();
        if partitions.is_empty() {
            return Ok(ReplicasReply::default());
        }
        let nodes = match &self.roles.cluster_role {
            Some(post) => {
                let workers = post.membership.members().into_iter().filter(|member| member.role == Role::Worker.name());
                workers.map(|worker| worker.id as i64).collect()
            }
            None => vec![self.node()],
        };
        let shard = |shard| ShardReplica {
            leader: self.node(),
            leader_address: self.authority.clone(),
            channel: shard_name(&self.roles.proxy.settings, collection, shard),
            nodes: nodes.clone(),
        };
        let shards = (0..usize::from(collection.shards)).map(shard).collect();
        let id = collection.id.0 as i64;
        let replica =
            Replica { id, collection: id, partitions, shards, nodes, resource_group: RESOURCE_GROUP.to_owned() };
        Ok(ReplicasReply { replicas: vec![replica], status: None })
    }

    /// Names a proxy that has a session. It is picked at random, to spread clients over the proxies.
    pub(super) async fn link(&self, _: Empty) -> MilvusResult<LinkReply> {
        let address = match &self.roles.cluster_role {
            None => self.authority.clone(),
            Some(post) => {
                let members = post.membership.members();
                let proxies: Vec<_> = members.into_iter().filter(|member| member.role == Role::Proxy.name()).collect();
                fastrand::choice(proxies).ok_or_else(|| err!(Unavailable, "no proxy is running; start one"))?.address
            }
        };
        let split = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (host, port) = split.unwrap_or((&address, HTTP_PORT));
        Ok(LinkReply { address: Some(Address { host: host.trim_matches(['[', ']']).to_owned(), port }), status: None })
    }
}
