//! Where a cluster's topics are, and the settings that all of its clients share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use rdkafka::ClientConfig;
use ticklane_core::message::Channel;
use ticklane_core::{Result, bail};

use super::oauth::{OauthSettings, TokenProvider, is_oauth_setting};
use crate::Secret;

/// Settings that order, durability, or the bounds on time and size depend on, with their aliases.
const RESERVED_SETTINGS: [&str; 21] = [
    "acks",
    "request.required.acks",
    "allow.auto.create.topics",
    "auto.offset.reset",
    "batch.size",
    "bootstrap.servers",
    "metadata.broker.list",
    "delivery.report.only.error",
    "enable.auto.commit",
    "auto.commit.enable",
    "enable.auto.offset.store",
    "enable.gapless.guarantee",
    "enable.idempotence",
    "enable.partition.eof",
    "isolation.level",
    "message.max.bytes",
    "message.timeout.ms",
    "delivery.timeout.ms",
    "retries",
    "message.send.max.retries",
    "transactional.id",
];

/// Aliases of settings for which we give a default, each with the name under which we give it.
const ALIASES: [(&str, &str); 2] =
    [("queue.buffering.max.ms", "linger.ms"), ("fetch.message.max.bytes", "max.partition.fetch.bytes")];

const TRANSACTION_TIMEOUT: &str = "transaction.timeout.ms";
/// librdkafka's default.
const TRANSACTION_TIMEOUT_MS: u64 = 60_000;

const PROGRESS_SUFFIX: &str = "sink-progress";

/// Whether a topic is a channel or the progress topic of the cluster with this name.
pub(crate) fn is_internal_topic(cluster: &str, topic: &str) -> bool {
    let suffix = topic.strip_prefix(cluster).and_then(|rest| rest.strip_prefix('.'));
    suffix.is_some_and(|suffix| ["ticks", PROGRESS_SUFFIX].contains(&suffix) || suffix.starts_with("channel-"))
}

/// Where a cluster's topics are, and how to reach them.
#[derive(Clone, Debug, Default)]
pub struct KafkaOptions {
    /// `HOST:PORT` of one or more brokers, separated by commas.
    pub brokers: String,
    /// What the topics' names start with.
    pub prefix: String,
    /// librdkafka's settings, for every client. Those that the log's promises depend on are refused.
    pub settings: BTreeMap<String, Secret>,
    /// The replication factor of each new topic. By default the brokers decide.
    pub replicas: Option<u16>,
    /// `min.insync.replicas` of each new topic. By default the brokers decide.
    pub min_insync_replicas: Option<u16>,
    /// How far each cursor reads ahead, give or take a message. The default is 12 MiB.
    pub prefetch_bytes: Option<usize>,
}

/// Clients with equal keys reach the same brokers as the same user, and so may share connections.
#[derive(Clone, PartialEq)]
pub(crate) struct ConnectionKey {
    brokers: String,
    settings: BTreeMap<String, Secret>,
}

impl KafkaOptions {
    pub(crate) fn connection_key(&self) -> ConnectionKey {
        ConnectionKey { brokers: self.brokers.clone(), settings: self.settings.clone() }
    }

    /// The name of a channel's topic.
    pub fn topic(&self, channel: Channel) -> String {
        match channel {
            Channel::Ticks => format!("{}.ticks", self.prefix),
            Channel::Data(number) => format!("{}.channel-{number}", self.prefix),
        }
    }

    /// The name of the topic in which the lanes of sinks record their progress.
    pub(crate) fn progress_topic(&self) -> String {
        format!("{}.{PROGRESS_SUFFIX}", self.prefix)
    }

    /// After how long the brokers abort a transaction.
    pub fn transaction_timeout(&self) -> Duration {
        let given = self.settings.get(TRANSACTION_TIMEOUT).and_then(|millis| millis.expose().parse().ok());
        Duration::from_millis(given.unwrap_or(TRANSACTION_TIMEOUT_MS))
    }

    /// The same options, with this timeout for transactions.
    #[must_use]
    pub fn with_transaction_timeout(mut self, timeout: Duration) -> Self {
        // With the same settings, clients share their connections.
        if timeout != self.transaction_timeout() {
            self.settings.insert(TRANSACTION_TIMEOUT.to_owned(), timeout.as_millis().to_string().into());
        }
        self
    }

    /// Where clients get their tokens, if they log in with any. The options must have been checked.
    pub(crate) fn token_provider(&self) -> Option<Arc<TokenProvider>> {
        OauthSettings::parse(&self.settings).ok()?.map(TokenProvider::shared)
    }

    fn rdkafka_settings(&self) -> impl Iterator<Item = (&String, &Secret)> {
        self.settings.iter().filter(|(name, _)| !is_oauth_setting(name))
    }

    /// Validates the options without starting a client. No value is shown: a misspelt name may hide a password.
    pub(crate) fn check(&self) -> Result<()> {
        for (name, value) in self.rdkafka_settings() {
            // librdkafka takes a topic's settings with this prefix too.
            if RESERVED_SETTINGS.contains(&name.strip_prefix("topic.").unwrap_or(name)) {
                bail!(Invalid, "the Kafka setting {name} cannot be changed, as Ticklane depends on it; remove it");
            }
            match ClientConfig::new().set(name, value.expose()).create_native_config() {
                Ok(_) => {}
                Err(error) if error.to_string().contains("No such configuration property") => {
                    bail!(Invalid, "there is no Kafka setting {name}; see librdkafka's CONFIGURATION.md for the names")
                }
                Err(_) => bail!(
                    Invalid,
                    "the Kafka setting {name} cannot have this value in this build; see librdkafka's CONFIGURATION.md"
                ),
            }
        }
        OauthSettings::parse(&self.settings)?;
        match (self.replicas, self.min_insync_replicas) {
            (Some(0), _) | (_, Some(0)) => bail!(Invalid, "a topic needs at least 1 replica, and 1 in sync"),
            (Some(all), Some(min)) if min > all => {
                bail!(
                    Invalid,
                    "{min} replicas cannot be in sync when a topic has {all}; lower the one or raise the other"
                )
            }
            _ => Ok(()),
        }
    }

    /// A librdkafka configuration: our settings for all clients, overridden by `defaults`, and then by the user's.
    pub fn config(&self, defaults: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("client.id", "ticklane");
        config.set("socket.nagle.disable", "true").set("allow.auto.create.topics", "false");
        config.set("reconnect.backoff.max.ms", "1000").set("enable.metrics.push", "false");
        // Our own build of OpenSSL does not know where the system's certificates are. librdkafka looks in the usual places.
        let has_certificates = self.settings.keys().any(|name| name.starts_with("ssl.ca"))
            || ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
        if !has_certificates {
            config.set("ssl.ca.location", "probe");
        }
        for &(name, value) in defaults {
            config.set(name, value);
        }
        for (name, value) in self.rdkafka_settings() {
            let name = ALIASES.iter().find(|(alias, _)| alias == name).map_or(name.as_str(), |(_, name)| name);
            config.set(name, value.expose());
        }
        config
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &str, value: &str) -> KafkaOptions {
        KafkaOptions { settings: [(name.into(), value.into())].into(), ..KafkaOptions::default() }
    }

    #[test]
    fn bad_settings_are_refused_by_name_and_their_values_never_show() {
        for (name, words) in [
            ("acks", "cannot be changed"),
            ("topic.auto.offset.reset", "cannot be changed"),
            ("sasl.pasword", "there is no Kafka setting"),
            ("security.protocol", "cannot have this value"),
            ("sasl.oauthbearer.method", "must be oidc or aws_msk_iam"),
            ("sasl.oauthbearer.client.secret", "needs sasl.oauthbearer.method = oidc"),
        ] {
            let options = with(name, "sesame");
            let error = options.check().unwrap_err().to_string();
            assert!(error.contains(name) && error.contains(words), "{error}");
            assert!(!format!("{error} {options:?}").contains("sesame"));
        }
        assert!(
            KafkaOptions { replicas: Some(1), min_insync_replicas: Some(2), ..Default::default() }.check().is_err()
        );
    }
}
