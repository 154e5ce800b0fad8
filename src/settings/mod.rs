//! Settings: one set of dotted keys. Defaults are overridden by YAML, then by `TICKLANE_*` variables, then by flags.
//!
//! An unknown key is an error that suggests the nearest, so a typo never passes for a default.

mod kubernetes;
mod parse;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use ticklane_connectors::file_sink::FileSinkOptions;
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::kv::EtcdOptions;
use ticklane_connectors::objects::S3Options;
use ticklane_connectors::topic::{Connection, Connections};
use ticklane_connectors::{Secret, io_error};
use ticklane_core::catalog::Connector;
use ticklane_core::{Result, bail, err};
use tracing::level_filters::LevelFilter;

use self::kubernetes::remove_service_variables;
use self::parse::{
    GIB, address, addresses, any, boolean, count, duration, is_json, level, memory, names, number, optional, token,
    topic_prefix, workers,
};

const VARIABLE_PREFIX: &str = "TICKLANE_";
const DEFAULT_ORIGIN: &str = "the defaults";
/// Keys with this prefix are passed to librdkafka unchecked.
const KAFKA_CLIENT_PREFIX: &str = "kafka.client.";
/// Keys with this prefix continue with `NAME.SETTING`.
const CONNECTIONS_PREFIX: &str = "connections.";

macro_rules! settings {
    ($($key:literal => $field:ident: $type:ty = $default:literal, $parse:expr;)+) => {
        /// The value of every setting. `docs/settings.md` says what each means.
        #[derive(Clone, Debug)]
        pub struct Settings {
            $(pub $field: $type,)+
            pub kafka_client: BTreeMap<String, Secret>,
            pub connections: BTreeMap<String, Connection>,
        }

        const DEFAULTS: &[(&str, &str)] = &[$(($key, $default)),+];

        impl SettingsBuilder {
            /// Parses and checks every value.
            pub fn settings(&self) -> Result<Settings> {
                let settings = Settings {
                    $($field: self.parse($key, $parse)?,)+
                    kafka_client: self.kafka_client.clone(),
                    connections: self.connections.clone(),
                };
                Ok(settings.within_budget().with_request_bytes_max(self.is_given("query.bytes_max")))
            }
        }
    };
}

settings! {
    "data" => data: PathBuf = "ticklane-data", any;
    "store" => store: Option<String> = "", optional(any);
    "listen" => listen: String = "127.0.0.1:19530", address;
    "advertise" => advertise: Option<String> = "", optional(address);
    "server" => server: String = "127.0.0.1:19530", addresses;
    "token" => token: Option<Secret> = "", optional(token);
    "read_token" => read_token: Option<Secret> = "", optional(token);
    "allow_anonymous" => allow_anonymous: bool = "false", boolean;
    "tls.cert_file" => tls_cert_file: Option<PathBuf> = "", optional(any);
    "tls.key_file" => tls_key_file: Option<PathBuf> = "", optional(any);
    "tls.ca_file" => tls_ca_file: Option<PathBuf> = "", optional(any);
    "tls.required" => tls_required: bool = "false", boolean;
    "logging.format" => logs_json: bool = "text", is_json;
    "logging.level" => log_level: LevelFilter = "info", level;
    "workers" => workers: usize = "0", workers;
    "cluster" => cluster: String = "ticklane", topic_prefix;
    "kafka.brokers" => kafka: Option<String> = "", optional(any);
    "kafka.replicas" => kafka_replicas: Option<u16> = "", optional(count);
    "kafka.min_insync_replicas" => kafka_min_insync_replicas: Option<u16> = "", optional(count);
    "etcd.endpoints" => etcd: Option<String> = "", optional(any);
    "etcd.user" => etcd_user: Option<String> = "", optional(any);
    "etcd.password" => etcd_password: Option<Secret> = "", optional(any);
    "etcd.ca_file" => etcd_ca_file: Option<PathBuf> = "", optional(any);
    "etcd.cert_file" => etcd_cert_file: Option<PathBuf> = "", optional(any);
    "etcd.key_file" => etcd_key_file: Option<PathBuf> = "", optional(any);
    "s3.endpoint" => s3_endpoint: Option<String> = "", optional(any);
    "s3.region" => s3_region: Option<String> = "", optional(any);
    "s3.access_key_id" => s3_access_key_id: Option<String> = "", optional(any);
    "s3.secret_access_key" => s3_secret_access_key: Option<Secret> = "", optional(any);
    "s3.use_role" => s3_use_role: bool = "false", boolean;
    "session.ttl" => session_ttl: Duration = "5s", duration;
    "flush.timeout" => flush_timeout: Duration = "5m", duration;
    "stop.timeout" => stop_timeout: Duration = "10s", duration;
    "checkpoint.interval" => checkpoint_interval: Duration = "10s", duration;
    "checkpoint.bytes" => checkpoint_bytes: usize = "512MiB", |text| number(text, 1 << 10..=1024 * GIB);
    "log.trim" => trim_log: bool = "true", boolean;
    "memory.budget" => memory_budget: usize = "0", memory;
    "cache.bytes_max" => cache_bytes_max: Option<usize> = "", optional(|text| number(text, 0..=usize::MAX >> 1));
    "cache.folder" => cache_folder: Option<PathBuf> = "", optional(any);
    "cache.disk_bytes_max" => cache_disk_bytes_max: Option<u64> = "", optional(|text| number(text, 0..=usize::MAX >> 1).map(|bytes| bytes as u64));
    "channels" => channels: u16 = "8", count;
    "shards" => shards: u16 = "4", count;
    "key_groups" => key_groups: usize = "128", |text| number(text, 1..=32_768);
    "log.message_bytes_max" => message_bytes_max: usize = "1000000", |text| number(text, 16 << 10..=64 << 20);
    "tick.idle" => tick_idle: Duration = "1s", duration;
    "tick.crowded" => tick_crowded: Duration = "2ms", duration;
    "write.timeout" => write_timeout: Duration = "30s", duration;
    "write.grant_timeout" => grant_timeout: Duration = "1s", duration;
    "update.bytes_max" => update_bytes_max: usize = "0", |text| if text == "0" { Ok(0) } else { number(text, 1 << 20..=1024 * GIB) };
    "write.bytes_max" => write_bytes_max: usize = "256MiB", |text| number(text, 1 << 20..=GIB);
    "write.backlog_bytes_max" => backlog_bytes_max: usize = "64MiB", |text| number(text, 1..=1024 * GIB);
    "read.timeout" => read_timeout: Duration = "30s", duration;
    "read.window" => read_window: Duration = "1s", duration;
    "read.concurrency" => read_concurrency: usize = "64", |text| number(text, 1..=65_536);
    "request.bytes_max" => request_bytes_max: usize = "0", |text| if text == "0" { Ok(0) } else { number(text, 16 << 20..=usize::MAX >> 1) };
    "query.timeout" => query_timeout: Duration = "10m", duration;
    "query.bytes_max" => query_bytes_max: usize = "4GiB", |text| number(text, 1 << 20..=1024 * GIB);
    "view.tick_timeout" => view_tick_timeout: Duration = "1h", duration;
    "view.tick_bytes_max" => view_tick_bytes_max: Option<usize> = "", optional(|text| number(text, 1 << 20..=usize::MAX >> 1));
    "suspend" => suspend: Vec<String> = "", names;
    "script.bytes_max" => script_bytes_max: usize = "64MiB", |text| number(text, 1 << 10..=GIB);
    "http.bytes_max" => http_bytes_max: usize = "64MiB", |text| number(text, 1 << 10..=GIB);
    "columns_max" => columns_max: usize = "4096", |text| number(text, 1..=65_536);
    "collections_max" => collections_max: usize = "65536", |text| number(text, 1..=1 << 24);
    "clients_max" => clients_max: usize = "4096", |text| number(text, 1..=1 << 20);
    "queue.length_max" => queue_length_max: usize = "4096", |text| number(text, 1..=1 << 20);
    "worker.bytes_in_flight_max" => bytes_in_flight_max: usize = "16MiB", |text| number(text, 1..=1024 * GIB);
    "tail.bytes_max" => tail_bytes_max: usize = "64MiB", |text| number(text, 1..=1024 * GIB);
    "sink.bytes_max" => sink_bytes_max: usize = "64MiB", |text| number(text, 1..=1024 * GIB);
    "sink.commit_interval" => sink_commit_interval: Duration = "100ms", duration;
    "sink.folder" => sink_folder: Option<PathBuf> = "", optional(any);
    "call.bytes_max" => call_bytes_max: usize = "32MiB", |text| number(text, 1..=1024 * GIB);
    "client.retry_timeout" => client_retry_timeout: Duration = "10s", duration;
    "graph.discard" => graph_discard: Vec<String> = "", names;
    "graph.allow_replay" => allow_graph_replay: bool = "false", boolean;
    "graph.allow_changes" => allow_graph_changes: bool = "false", boolean;
}

impl Settings {
    /// The memory that one tick of a view may take.
    pub fn tick_bytes_max(&self) -> usize {
        self.view_tick_bytes_max.unwrap_or(self.memory_budget)
    }

    /// Fits the limits to the memory budget.
    fn within_budget(mut self) -> Self {
        self.bytes_in_flight_max = self.bytes_in_flight_max.min(self.memory_budget / 32);
        self.backlog_bytes_max = self.backlog_bytes_max.min(self.memory_budget / 16);
        self.sink_bytes_max = self.sink_bytes_max.min(self.memory_budget / 16);
        self.call_bytes_max = self.call_bytes_max.min(self.memory_budget / 16);
        if self.update_bytes_max == 0 {
            self.update_bytes_max = self.memory_budget;
        }
        self
    }

    /// Unless it is set, requests get half the budget, or else room for the largest that another setting allows.
    fn with_request_bytes_max(mut self, has_query_bytes_max: bool) -> Self {
        if self.request_bytes_max == 0 {
            // A request is held twice, and others go on beside it.
            let largest = self.write_bytes_max.max(self.http_bytes_max).max(2 * self.script_bytes_max) / 2 * 5;
            let queries = if has_query_bytes_max { self.query_bytes_max / 4 * 5 } else { 0 };
            self.request_bytes_max = (self.memory_budget / 2).max(largest).max(queries);
        }
        self
    }

    /// The same limits, for a throwaway server: its data in `folder`, a free port, a unique cluster name and no TLS.
    pub fn scratch(self, folder: &Path) -> Self {
        let cluster = format!("{}-scratch-{:08x}", self.cluster, fastrand::u32(..));
        let plain = Self { tls_cert_file: None, tls_key_file: None, tls_ca_file: None, tls_required: false, ..self };
        Self { data: folder.to_owned(), listen: "127.0.0.1:0".to_owned(), store: None, kafka: None, cluster, ..plain }
    }

    /// Whether Ticklane's own ports speak TLS.
    pub fn uses_tls(&self) -> bool {
        self.tls_required || self.tls_cert_file.is_some() || self.tls_ca_file.is_some()
    }

    /// The Kafka cluster that holds the channels, or `None` for the embedded log.
    pub fn kafka_options(&self) -> Option<KafkaOptions> {
        self.kafka.clone().map(|brokers| KafkaOptions {
            brokers,
            prefix: self.cluster.clone(),
            settings: self.kafka_client.clone(),
            replicas: self.kafka_replicas,
            min_insync_replicas: self.kafka_min_insync_replicas,
            prefetch_bytes: Some(self.backlog_bytes_max / usize::from(self.channels)),
        })
    }

    /// The connections that sources and sinks can use.
    pub fn connections(&self) -> Connections {
        Connections {
            named: self.connections.clone(),
            cluster: self.cluster.clone(),
            default_kafka: self.kafka_options(),
        }
    }

    pub fn file_sink_options(&self, sink: &Connector) -> Result<FileSinkOptions> {
        FileSinkOptions::new(&sink.options, self.sink_folder.as_deref(), self.s3_options())
    }

    pub fn etcd_options(&self) -> Option<EtcdOptions> {
        self.etcd.as_ref().map(|endpoints| EtcdOptions {
            endpoints: endpoints.split(',').map(|endpoint| endpoint.trim().to_owned()).collect(),
            prefix: self.cluster.clone(),
            user: self.etcd_user.clone(),
            password: self.etcd_password.clone(),
            ca_file: self.etcd_ca_file.clone(),
            cert_file: self.etcd_cert_file.clone(),
            key_file: self.etcd_key_file.clone(),
        })
    }

    pub fn s3_options(&self) -> S3Options {
        S3Options {
            endpoint: self.s3_endpoint.clone(),
            region: self.s3_region.clone(),
            access_key_id: self.s3_access_key_id.clone(),
            secret_access_key: self.s3_secret_access_key.clone(),
            uses_role: self.s3_use_role,
        }
    }

    /// The folder for local copies of files, and for what queries spill. It is created if it has been set.
    pub fn create_cache_folder(&self) -> Result<PathBuf> {
        match &self.cache_folder {
            Some(folder) => {
                std::fs::create_dir_all(folder).map(|()| folder.clone()).map_err(io_error("create", folder))
            }
            None if self.data.is_dir() => Ok(self.data.clone()),
            None => Ok(std::env::temp_dir()),
        }
    }

    /// The folder or S3 address of the object store.
    pub fn store_location(&self) -> String {
        self.store.clone().unwrap_or_else(|| self.data.join("store").to_string_lossy().into_owned())
    }
}

/// The environment variable for a key.
fn variable_name(key: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", key.to_uppercase().replace('.', "_"))
}

/// One setting before it is parsed.
struct Entry {
    text: String,
    /// The file, variable or flag that set it, for error messages.
    origin: String,
}

/// The unparsed text of every setting. Each layer overwrites the ones before it.
pub struct SettingsBuilder {
    entries: BTreeMap<&'static str, Entry>,
    kafka_client: BTreeMap<String, Secret>,
    connections: BTreeMap<String, Connection>,
}

impl Default for SettingsBuilder {
    fn default() -> Self {
        let entries = DEFAULTS
            .iter()
            .map(|&(key, default)| (key, Entry { text: default.to_owned(), origin: DEFAULT_ORIGIN.to_owned() }));
        Self { entries: entries.collect(), kafka_client: BTreeMap::new(), connections: BTreeMap::new() }
    }
}

impl SettingsBuilder {
    /// Sets one key. `origin` names the file, variable or flag that the value came from.
    pub fn set(&mut self, key: &str, value: impl Into<String>, origin: impl Into<String>) -> Result<()> {
        let text = value.into();
        let origin = origin.into();
        if let Some(name) = key.strip_prefix(KAFKA_CLIENT_PREFIX) {
            self.kafka_client.insert(name.to_owned(), text.into());
            return Ok(());
        }
        if let Some(rest) = key.strip_prefix(CONNECTIONS_PREFIX) {
            let (name, setting) = rest.split_once('.').unwrap_or((rest, ""));
            let connection = self.connections.entry(name.to_owned()).or_default();
            return connection.set(setting, text).map_err(|error| error.at(format_args!("{origin}: {key}")));
        }
        let Some(entry) = self.entries.get_mut(key) else {
            bail!(Invalid, "{origin}: there is no setting {key}; the nearest is {}", self.nearest(key, str::to_owned));
        };
        *entry = Entry { text, origin };
        Ok(())
    }

    /// Whether the user has given this setting a value.
    pub fn is_given(&self, key: &str) -> bool {
        self.entries.get(key).is_some_and(|entry| entry.origin != DEFAULT_ORIGIN)
    }

    /// The known setting that is most like `unknown`. `spell` turns a key into the form that the user wrote.
    fn nearest(&self, unknown: &str, spell: fn(&str) -> String) -> String {
        let unknown = unknown.trim_start_matches(VARIABLE_PREFIX);
        let similarity = |known: &String| strsim::jaro_winkler(known.trim_start_matches(VARIABLE_PREFIX), unknown);
        let known = self.entries.keys().map(|key| spell(key));
        known.max_by(|a, b| similarity(a).total_cmp(&similarity(b))).unwrap_or_default()
    }

    /// Loads a YAML file. Nested keys and dotted keys are equivalent.
    pub fn load_yaml(&mut self, path: &Path) -> Result<()> {
        let text = std::fs::read_to_string(path).map_err(io_error("read", path))?;
        let origin = path.display().to_string();
        // The snippet around a syntax error is left out, as it may hold a password.
        match serde_saphyr::from_str(&text).map_err(|error| err!(Invalid, "{origin}: {}", error.without_snippet()))? {
            Value::Null => Ok(()),
            Value::Object(entries) => {
                entries.into_iter().try_for_each(|(key, value)| self.load_value(&key, value, &origin))
            }
            _ => bail!(Invalid, "{origin}: a settings file must hold lines of the form `key: value`"),
        }
    }

    fn load_value(&mut self, key: &str, value: Value, origin: &str) -> Result<()> {
        let text = |value: Value| if let Value::String(text) = value { text } else { value.to_string() };
        match value {
            Value::Null => Ok(()),
            Value::Object(entries) => entries
                .into_iter()
                .try_for_each(|(inner, value)| self.load_value(&format!("{key}.{inner}"), value, origin)),
            Value::Array(items) => self.set(key, items.into_iter().map(text).collect::<Vec<_>>().join(","), origin),
            value => self.set(key, text(value), origin),
        }
    }

    /// Loads the environment variables that start with `TICKLANE_`, except those that Kubernetes sets for a Service.
    pub fn load_variables(&mut self, variables: impl IntoIterator<Item = (String, String)>) -> Result<()> {
        let mut variables: Vec<_> =
            variables.into_iter().filter(|(name, _)| name.starts_with(VARIABLE_PREFIX)).collect();
        remove_service_variables(&mut variables);
        for (name, value) in variables {
            if [KAFKA_CLIENT_PREFIX, CONNECTIONS_PREFIX]
                .into_iter()
                .any(|prefix| name.starts_with(&variable_name(prefix)))
            {
                // These keys are free-form, so `_` stands for a dot, and `__` for an underscore.
                let key = name[VARIABLE_PREFIX.len()..].to_lowercase().replace('_', ".").replace("..", "_");
                self.set(&key, value, name)?;
                continue;
            }
            let Some(key) = self.entries.keys().copied().find(|key| variable_name(key) == name) else {
                bail!(
                    Invalid,
                    "the variable {name} is not a setting; the nearest is {}",
                    self.nearest(&name, variable_name)
                );
            };
            self.set(key, value, name)?;
        }
        Ok(())
    }

    fn parse<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<T> {
        let Entry { text, origin } = &self.entries[key];
        let shown = if ["token", "read_token"].contains(&key) { "set".to_owned() } else { format!("{text:?}") };
        parse(text).map_err(|rule| err!(Invalid, "setting {key} is {shown} (from {origin}), but {rule}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_layers_win() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "shards: 2\nchannels: 2\nkafka:\n  brokers: [a:1, b:2]\ntail.bytes_max: 2 KiB\n")
            .unwrap();
        let mut table = SettingsBuilder::default();
        table.load_yaml(file.path()).unwrap();
        table.load_variables([("TICKLANE_SHARDS".into(), "3".into()), ("HOME".into(), "x".into())]).unwrap();
        let settings = table.settings().unwrap();
        assert_eq!((settings.channels, settings.shards, settings.tail_bytes_max), (2, 3, 2048));
        assert_eq!(settings.kafka.as_deref(), Some("a:1,b:2"));
    }

    #[test]
    fn mistakes_are_named_with_their_origin() {
        let mut table = SettingsBuilder::default();
        let error = table.set("write.timeot", "1s", "a.yaml").unwrap_err();
        assert_eq!(error.to_string(), "a.yaml: there is no setting write.timeot; the nearest is write.timeout");
        let error = table.load_variables([("TICKLANE_SERVR".into(), String::new())]).unwrap_err();
        assert!(error.to_string().ends_with("the nearest is TICKLANE_SERVER"));
        table.set("shards", "0", "a.yaml").unwrap();
        assert_eq!(
            table.settings().unwrap_err().to_string(),
            r#"setting shards is "0" (from a.yaml), but it must be a number from 1 to 1024"#
        );
    }

    #[test]
    fn requests_get_half_the_budget_or_room_for_the_largest() {
        let mib = |given: &[(&str, &str)]| {
            let mut table = SettingsBuilder::default();
            for (key, value) in [("memory.budget", "256MiB")].iter().chain(given) {
                table.set(key, *value, "a test").unwrap();
            }
            table.settings().unwrap().request_bytes_max >> 20
        };
        assert_eq!(mib(&[("memory.budget", "16GiB")]), 8192);
        assert_eq!(mib(&[]), 640);
        assert_eq!(mib(&[("write.bytes_max", "1GiB")]), 2560);
        assert_eq!(mib(&[("query.bytes_max", "4GiB")]), 5120);
        assert_eq!(mib(&[("request.bytes_max", "100MiB")]), 100);
    }

    #[test]
    fn the_manual_lists_every_setting_with_its_default() {
        for (key, default) in DEFAULTS {
            let default = if default.is_empty() { "none".to_owned() } else { format!("`{default}`") };
            assert!(include_str!("../../docs/settings.md").contains(&format!("| `{key}` | {default} |")), "{key}");
        }
    }
}
