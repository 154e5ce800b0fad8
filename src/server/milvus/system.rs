//! Calls about the server itself. Any role answers those that say how it is doing, also while it starts.

use ticklane_connectors::log::KafkaOptions;
use ticklane_core::catalog::Collection;
use ticklane_core::err;
use ticklane_core::message::Channel;
use ticklane_sql::Supply;

use super::call::{Call, pairs};
use super::proto::{
    Address, Component, ComponentState, ComponentsReply, ConnectReply, HealthReply, LinkReply, MetricsReply, Nothing,
    ServerInfo, TimestampReply, VersionReply,
};
use super::refusal::Answer;
use crate::cluster::Role;
use crate::lease::Lease;
use crate::settings::Settings;
use crate::supervisor::{Heartbeat, State};

/// Clients choose features by the first part: the Milvus whose calls these are.
const VERSION: &str = concat!("v2.6.0+ticklane.", env!("CARGO_PKG_VERSION"));
const HTTP_PORT: i64 = 80;

/// On Kafka, this is the name of its topic.
pub(super) fn channel_name(settings: &Settings, channel: Channel) -> String {
    KafkaOptions { prefix: settings.cluster.clone(), ..KafkaOptions::default() }.topic(channel)
}

/// A shard as a virtual channel.
pub(super) fn shard_name(settings: &Settings, collection: &Collection, shard: usize) -> String {
    format!("{}_{}v{shard}", channel_name(settings, collection.channel(shard, settings.channels)), collection.id.0)
}

fn component(node: i64, heartbeat: Heartbeat) -> Component {
    let state = match heartbeat.state {
        State::Initializing => ComponentState::Initializing,
        State::Healthy => ComponentState::Healthy,
        State::Standby => ComponentState::Standby,
        State::Abnormal | State::Failed => ComponentState::Abnormal,
        State::Stopped => ComponentState::Stopping,
    };
    let details =
        pairs([("statistics", heartbeat.statistics)].into_iter().chain(heartbeat.error.map(|it| ("error", it))));
    Component { node, role: heartbeat.name, state: state.into(), details }
}

impl Call {
    fn role(&self) -> &'static str {
        self.roles.post.as_ref().map_or("standalone", |post| post.role.name())
    }

    pub(super) async fn connect(&self, _: Nothing) -> Answer<ConnectReply> {
        self.catalog("", 0).await?;
        let deployment = if self.roles.post.is_some() { "DISTRIBUTED" } else { "STANDALONE" };
        let server = ServerInfo { version: VERSION.to_owned(), deployment: deployment.to_owned() };
        let identifier = self.proxy().await?.allocate(Supply::Ids, 1).await? as i64;
        Ok(ConnectReply { server: Some(server), identifier, status: None })
    }

    pub(super) async fn version(&self, _: Nothing) -> Answer<VersionReply> {
        Ok(VersionReply { version: VERSION.to_owned(), status: None })
    }

    pub(super) async fn health(&self, _: Nothing) -> Answer<HealthReply> {
        let problem = self.roles.status().await.problem;
        Ok(HealthReply { is_healthy: problem.is_none(), reasons: Vec::from_iter(problem), status: None })
    }

    pub(super) async fn timestamp(&self, _: Nothing) -> Answer<TimestampReply> {
        Ok(TimestampReply { timestamp: self.proxy().await?.allocate(Supply::Timestamps, 1).await?, status: None })
    }

    /// This process, and the supervised tasks in it.
    pub(super) async fn components(&self, _: Nothing) -> Answer<ComponentsReply> {
        let node = self.roles.post.as_ref().map_or(0, |post| post.membership.id() as i64);
        let parts =
            Vec::from_iter(self.roles.report().components.into_iter().map(|heartbeat| component(node, heartbeat)));
        let is_role =
            |part: &&Component| [Role::Coordinator, Role::Proxy, Role::Worker].map(Role::name).contains(&&*part.role);
        let state = match parts.iter().filter(is_role).map(Component::state).find(|&it| it != ComponentState::Healthy) {
            None if self.roles.starting.lock().is_some() => ComponentState::Initializing,
            state => state.unwrap_or(ComponentState::Healthy),
        };
        let details = pairs([("time_tick_channel", channel_name(&self.roles.proxy.settings, Channel::Ticks))]);
        let whole = Component { node, role: self.role().to_owned(), state: state.into(), details };
        Ok(ComponentsReply { whole: Some(whole), parts, status: None })
    }

    /// All that `ticklane status` is told, and the names of the channels.
    pub(super) async fn metrics(&self, _: Nothing) -> Answer<MetricsReply> {
        let settings = &self.roles.proxy.settings;
        let json = serde_json::json!({
            "status": self.roles.status().await,
            "time_tick_channel": channel_name(settings, Channel::Ticks),
            "channels": Vec::from_iter((0..settings.channels).map(|number| channel_name(settings, Channel::Data(number)))),
        });
        Ok(MetricsReply { json: json.to_string(), component: self.role().to_owned(), status: None })
    }

    /// Names a proxy that has a session. They are picked at random, to spread the clients.
    pub(super) async fn link(&self, _: Nothing) -> Answer<LinkReply> {
        let address = match &self.roles.post {
            None => self.authority.clone(),
            Some(post) => {
                let proxies =
                    Vec::from_iter(post.membership.members().into_iter().filter(|it| it.role == Role::Proxy.name()));
                fastrand::choice(proxies).ok_or_else(|| err!(Unavailable, "no proxy is running; start one"))?.address
            }
        };
        let split = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (host, port) = split.unwrap_or((&address, HTTP_PORT));
        Ok(LinkReply { address: Some(Address { host: host.trim_matches(['[', ']']).to_owned(), port }), status: None })
    }
}
