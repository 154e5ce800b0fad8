//! The options of a source or a sink, and the named connections that they refer to.
//!
//! Options are logged and shown, so no secret can be one. A connection's secrets go only to its own addresses.

use std::collections::BTreeMap;
use std::sync::Arc;

use ticklane_core::catalog::ConnectorOptions;
use ticklane_core::{Result, bail, err};

use crate::Secret;
use crate::format::{RecordFormat, SchemaRegistry};
use crate::kafka::{KafkaOptions, is_internal_topic};
use crate::sink::{SinkMode, take_names};

const COMMON_OPTIONS: &str = "connector, topic, connection, brokers, registry, subject, format, key_format, envelope";
const TOPIC_BYTES_MAX: usize = 249;

/// How to reach some brokers and a schema registry, or a PostgreSQL database.
#[derive(Clone, Debug, Default)]
pub struct Connection {
    brokers: Option<String>,
    client: BTreeMap<String, Secret>,
    registry: Option<String>,
    user: Option<String>,
    password: Option<Secret>,
    pub(crate) postgres_url: Option<Secret>,
    pub(crate) postgres_password: Option<Secret>,
}

impl Connection {
    /// Applies one of the settings under `connections.NAME`.
    pub fn set(&mut self, key: &str, value: String) -> Result<()> {
        if let Some(name) = key.strip_prefix("client.") {
            self.client.insert(name.to_owned(), value.into());
            return Ok(());
        }
        match key {
            "brokers" => self.brokers = Some(value),
            "registry.url" => self.registry = Some(value),
            "registry.user" => self.user = Some(value),
            "registry.password" => self.password = Some(value.into()),
            "postgres.url" => self.postgres_url = Some(value.into()),
            "postgres.password" => self.postgres_password = Some(value.into()),
            _ => bail!(
                Invalid,
                "a connection has no setting {key}; it has brokers, client.*, registry.url, registry.user, \
                 registry.password, postgres.url and postgres.password"
            ),
        }
        Ok(())
    }
}

/// What a server's sources and sinks can connect to.
#[derive(Clone, Debug)]
pub struct Connections {
    /// The connections in the server's settings.
    pub named: BTreeMap<String, Connection>,
    /// The name of the cluster.
    pub cluster: String,
    /// The brokers of the cluster's channels, which are used when no others are named.
    pub default_kafka: Option<KafkaOptions>,
}

impl Connections {
    /// Removes the options that say where to connect, and returns that connection.
    fn take(&self, options: &mut ConnectorOptions) -> Result<Connection> {
        let brokers = options.remove("brokers");
        let registry = options.remove("registry");
        if let Some(name) = options.remove("connection") {
            if brokers.is_some() || registry.is_some() {
                bail!(
                    Invalid,
                    "a connection has its brokers and registry in the server's settings; give one or the other"
                );
            }
            return self.named.get(&name).cloned().ok_or_else(|| {
                err!(Invalid, "there is no connection {name}; set connections.{name}.brokers on every proxy and worker")
            });
        }
        let mut connection = Connection { brokers, registry, ..Connection::default() };
        if connection.brokers.is_none()
            && let Some(default) = &self.default_kafka
        {
            connection.brokers = Some(default.brokers.clone());
            connection.client = default.settings.clone();
        }
        Ok(connection)
    }
}

/// The options that sources and sinks share: where a topic is, and the formats of its records.
#[derive(Clone)]
pub struct TopicOptions {
    /// The brokers, and the settings of their clients.
    pub kafka: KafkaOptions,
    /// The topic's name.
    pub topic: String,
    /// The schema registry, if there is one.
    pub registry: Option<Arc<SchemaRegistry>>,
    /// The registry's subject for the schema of values.
    pub subject: String,
    /// The format of values.
    pub format: RecordFormat,
    /// The format of keys, if the user has given one.
    pub key_format: Option<RecordFormat>,
}

impl TopicOptions {
    /// Removes the shared options, and checks them.
    fn take(options: &mut ConnectorOptions, connections: &Connections) -> Result<Self> {
        match options.remove("connector") {
            Some(name) if name.eq_ignore_ascii_case("kafka") => {}
            _ => bail!(Invalid, "a source has connector = 'kafka', and a sink 'kafka', 'postgres' or 'file'"),
        }
        let topic = options.remove("topic").ok_or_else(|| err!(Invalid, "name the topic, with topic = 'name'"))?;
        let is_legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if !(1..=TOPIC_BYTES_MAX).contains(&topic.len()) || !topic.bytes().all(is_legal) {
            bail!(Invalid, "a topic's name has 1 to {TOPIC_BYTES_MAX} letters, digits, dots, - or _, unlike {topic:?}");
        }
        if is_internal_topic(&connections.cluster, &topic) {
            bail!(Invalid, "topic {topic} is Ticklane's own");
        }
        let Connection { brokers, client, registry, user, password, .. } = connections.take(options)?;
        let brokers = brokers.filter(|brokers| !brokers.trim().is_empty());
        let brokers =
            brokers.ok_or_else(|| err!(Invalid, "give brokers = 'HOST:PORT', or a connection that has them"))?;
        // The replication of the channels suits only their own brokers.
        let of_channels = connections.default_kafka.as_ref().filter(|default| default.brokers == brokers);
        let kafka = KafkaOptions {
            brokers,
            prefix: connections.cluster.clone(),
            settings: client,
            replicas: of_channels.and_then(|default| default.replicas),
            min_insync_replicas: of_channels.and_then(|default| default.min_insync_replicas),
            prefetch_bytes: None,
        };
        kafka.check()?;
        let login = user.map(|user| (user, password.unwrap_or_default()));
        options.entry("format".to_owned()).or_insert_with(|| "json".to_owned());
        let subject = options.remove("subject").unwrap_or_else(|| format!("{topic}-value"));
        let registry = registry.map(|url| SchemaRegistry::new(&url, login)).transpose()?;
        Ok(Self {
            kafka,
            registry: registry.map(|registry| Arc::new(registry.in_context_of(&subject))),
            subject,
            format: RecordFormat::take(options, "")?.unwrap_or_else(RecordFormat::json),
            key_format: RecordFormat::take(options, "key_")?,
            topic,
        })
    }
}

/// Fails if any option is left. `what` is "source" or "sink", and `own` lists the options that only it has.
fn reject_unknown(options: &ConnectorOptions, what: &str, own: &str) -> Result<()> {
    let Some(name) = options.keys().next() else { return Ok(()) };
    if ["password", "sasl", "ssl", "security"].iter().any(|word| name.contains(word)) {
        bail!(Invalid, "{name} would be logged and shown; put it in a named connection in the server's settings");
    }
    bail!(Invalid, "the option {name} is not known; a {what} has {COMMON_OPTIONS}, {own}, and those of its format")
}

/// Where a source starts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StartPosition {
    /// At the oldest record that is retained.
    Earliest,
    /// After the newest record.
    Latest,
    /// At this offset in every partition.
    Offset(u64),
    /// At these offsets, by partition.
    Offsets(BTreeMap<u32, u64>),
    /// At the first record with this time or a later one, in Unix milliseconds.
    Time(i64),
}

impl std::str::FromStr for StartPosition {
    type Err = ticklane_core::Error;

    fn from_str(text: &str) -> Result<Self> {
        let offset = |text: &str| text.trim().parse::<i64>().ok()?.try_into().ok();
        let partition_offset = |entry: &str| {
            let (partition, text) = entry.split_once(':')?;
            Some((partition.trim().parse().ok()?, offset(text)?))
        };
        let offsets = || text.split(',').map(partition_offset).collect::<Option<_>>();
        let time = || arrow_cast::parse::string_to_datetime(&chrono::Utc, text).ok();
        let start = match text.to_lowercase().as_str() {
            "earliest" => Some(Self::Earliest),
            "latest" => Some(Self::Latest),
            _ => offset(text)
                .map(Self::Offset)
                .or_else(|| offsets().map(Self::Offsets))
                .or_else(|| time().map(|time| Self::Time(time.timestamp_millis().max(0)))),
        };
        start.ok_or_else(|| {
            err!(
                Invalid,
                "a source starts at 'earliest', 'latest', an offset, offsets by partition such as '0:15, 1:20', \
                 or a time such as '2026-01-31T12:00:00Z'; not at {text:?}"
            )
        })
    }
}

/// The options of a source.
#[derive(Clone)]
pub struct SourceOptions {
    /// The topic and its formats.
    pub endpoint: TopicOptions,
    /// Where reading starts.
    pub start: StartPosition,
    /// The consumer group under which offsets are committed, for dashboards.
    pub group: String,
    /// Whether a bad record stops the source, instead of becoming a dead letter.
    pub stops_on_error: bool,
    /// Whether a replay fetches the topic's records again, so that its rows are not logged.
    pub is_in_place: bool,
}

impl SourceOptions {
    /// Checks the options of the source with this name. It makes no request.
    pub fn new(name: &str, options: &ConnectorOptions, connections: &Connections) -> Result<Self> {
        let options = &mut options.clone();
        let endpoint = TopicOptions::take(options, connections)?;
        let start = options.remove("start").map_or(Ok(StartPosition::Earliest), |text| text.parse())?;
        let group = options.remove("group").unwrap_or_else(|| format!("{}.{name}", connections.cluster));
        let stops = match options.remove("on_error").map(|text| text.to_lowercase()).as_deref() {
            None | Some("skip") => false,
            Some("stop") => true,
            Some(other) => bail!(Invalid, "on_error is 'skip' or 'stop', not {other:?}"),
        };
        let is_in_place = match options.remove("replay").map(|text| text.to_lowercase()).as_deref() {
            None | Some("log") => false,
            Some("topic") => true,
            Some(other) => bail!(Invalid, "replay is 'log' or 'topic', not {other:?}"),
        };
        reject_unknown(options, "source", "start, group, on_error, replay")?;
        Ok(Self { endpoint, start, group, stops_on_error: stops, is_in_place })
    }
}

/// The options of a sink.
#[derive(Clone)]
pub struct SinkOptions {
    /// The topic and its formats.
    pub endpoint: TopicOptions,
    /// How changes are written. By default the query decides.
    pub mode: Option<SinkMode>,
    /// The columns of a record's key.
    pub key: Option<Vec<String>>,
    /// The partitions of a topic that has to be created. By default the brokers decide.
    pub partitions: Option<u16>,
    /// The replication factor of such a topic. By default the brokers decide.
    pub replicas: Option<u16>,
}

impl SinkOptions {
    /// Checks the options. It makes no request.
    pub fn new(options: &ConnectorOptions, connections: &Connections) -> Result<Self> {
        let options = &mut options.clone();
        let mode = match options.remove("mode").map(|text| text.to_lowercase()).as_deref() {
            None => None,
            Some("append") => Some(SinkMode::Append),
            Some("upsert") => Some(SinkMode::Upsert),
            Some("debezium") => Some(SinkMode::Debezium),
            Some(other) => bail!(Invalid, "mode is 'append', 'upsert' or 'debezium', not {other:?}"),
        };
        if mode == Some(SinkMode::Debezium) {
            options.entry("envelope".to_owned()).or_insert_with(|| "debezium".to_owned());
        }
        let endpoint = TopicOptions::take(options, connections)?;
        let mode = match (mode, endpoint.format.is_debezium()) {
            (None | Some(SinkMode::Debezium), true) => Some(SinkMode::Debezium),
            (Some(_), true) => bail!(Invalid, "envelope = 'debezium' is a mode of its own; leave mode out"),
            (mode, false) => mode,
        };
        let key = take_names(options, "key");
        let partitions = take_count(options, "partitions")?;
        let replicas = take_count(options, "replicas")?;
        reject_unknown(options, "sink", "mode, key, lanes, partitions, replicas")?;
        Ok(Self { endpoint, mode, key, partitions, replicas })
    }
}

fn take_count(options: &mut ConnectorOptions, name: &str) -> Result<Option<u16>> {
    let Some(text) = options.remove(name) else { return Ok(None) };
    match text.parse() {
        Ok(count @ 1..) => Ok(Some(count)),
        _ => bail!(Invalid, "{name} must be from 1 to 65535"),
    }
}
