//! The settings table: one set of dotted keys, from defaults, then YAML, then `TICKLANE_*` variables, then flags.
//!
//! An unknown key is an error that suggests the nearest, so a typo never passes for a default.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use ticklane_connectors::io_error;
use ticklane_connectors::log::KafkaOptions;
use ticklane_dataflows::{Result, bail, err};

const PREFIX: &str = "TICKLANE_";
const DEFAULT_ORIGIN: &str = "the defaults";
const GIB: usize = 1 << 30;

macro_rules! settings {
    ($($key:literal => $field:ident: $type:ty = $default:literal, $parse:expr;)+) => {
        /// The value of every setting. `docs/settings.md` says what each means.
        #[derive(Clone, Debug)]
        pub struct Settings {
            $(pub $field: $type,)+
        }

        const DEFAULTS: &[(&str, &str)] = &[$(($key, $default)),+];

        impl Table {
            /// Parses and checks every value.
            pub fn settings(&self) -> Result<Settings> {
                Ok(Settings { $($field: self.parse($key, $parse)?,)+ })
            }
        }
    };
}

settings! {
    "data" => data: PathBuf = "ticklane-data", |text| Ok(text.into());
    "listen" => listen: String = "127.0.0.1:19530", address;
    "server" => server: String = "127.0.0.1:19530", address;
    "workers" => workers: usize = "0", workers;
    "cluster" => cluster: String = "ticklane", topic_prefix;
    "kafka.brokers" => kafka: Option<String> = "", |text| Ok((!text.is_empty()).then(|| text.to_owned()));
    "channels" => channels: u16 = "8", |text| number(text, 1..=1024).map(|count| count as u16);
    "shards" => shards: u16 = "4", |text| number(text, 1..=1024).map(|count| count as u16);
    "key_groups" => key_groups: usize = "128", |text| number(text, 1..=32_768);
    "log.message_bytes_max" => message_bytes_max: usize = "1000000", |text| number(text, 16 << 10..=64 << 20);
    "tick.idle" => tick_idle: Duration = "1s", duration;
    "tick.crowded" => tick_crowded: Duration = "2ms", duration;
    "write.timeout" => write_timeout: Duration = "30s", duration;
    "write.grant_timeout" => grant_timeout: Duration = "1s", duration;
    "write.bytes_max" => write_bytes_max: usize = "256MiB", |text| number(text, 1 << 20..=GIB);
    "write.backlog_bytes_max" => backlog_bytes_max: usize = "64MiB", |text| number(text, 1..=1024 * GIB);
    "read.timeout" => read_timeout: Duration = "30s", duration;
    "read.window" => read_window: Duration = "1s", duration;
    "read.concurrency" => read_concurrency: usize = "64", |text| number(text, 1..=65_536);
    "queue.length_max" => queue_length_max: usize = "4096", |text| number(text, 1..=1 << 20);
    "worker.bytes_in_flight_max" => bytes_in_flight_max: usize = "16MiB", |text| number(text, 1..=1024 * GIB);
    "tail.bytes_max" => tail_bytes_max: usize = "64MiB", |text| number(text, 1..=1024 * GIB);
    "graph.allow_changes" => allow_graph_changes: bool = "false", |text| text.parse().map_err(|_| "it must be true or false".to_owned());
}

impl Settings {
    /// The same limits, for a server that keeps everything in `folder` and is in nobody's way.
    pub fn scratch(self, folder: &Path) -> Self {
        let cluster = format!("{}-scratch-{:08x}", self.cluster, fastrand::u32(..));
        Self { data: folder.to_owned(), listen: "127.0.0.1:0".to_owned(), kafka: None, cluster, ..self }
    }

    /// Where the channels are, if they are on Kafka.
    pub fn kafka_options(&self) -> Option<KafkaOptions> {
        self.kafka.clone().map(|brokers| KafkaOptions { brokers, prefix: self.cluster.clone(), ..Default::default() })
    }
}

fn number(text: &str, range: RangeInclusive<usize>) -> Result<usize, String> {
    let units = [("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", GIB), ("", 1)];
    let value =
        units.iter().find_map(|(unit, size)| text.strip_suffix(unit)?.trim().parse::<usize>().ok()?.checked_mul(*size));
    value
        .filter(|value| range.contains(value))
        .ok_or_else(|| format!("it must be a number from {} to {}", range.start(), range.end()))
}

fn workers(text: &str) -> Result<usize, String> {
    number(text, 0..=256)
        .map(|count| if count > 0 { count } else { std::thread::available_parallelism().map_or(1, usize::from).min(8) })
}

fn duration(text: &str) -> Result<Duration, String> {
    let valid =
        humantime::parse_duration(text).ok().filter(|duration| (1..=86_400_000).contains(&duration.as_millis()));
    valid.ok_or_else(|| "it must be a time from 1ms to 24h, with its unit".to_owned())
}

fn address(text: &str) -> Result<String, String> {
    let valid = text
        .rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok());
    if valid { Ok(text.to_owned()) } else { Err("it must be HOST:PORT".to_owned()) }
}

fn topic_prefix(text: &str) -> Result<String, String> {
    let valid = (1..=200).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if valid { Ok(text.to_owned()) } else { Err("it must be 1 to 200 letters, digits, - or _".to_owned()) }
}

fn variable(key: &str) -> String {
    format!("{PREFIX}{}", key.to_uppercase().replace('.', "_"))
}

/// The text of every setting, and where it came from.
#[derive(Debug)]
pub struct Table(BTreeMap<&'static str, (String, String)>);

impl Default for Table {
    fn default() -> Self {
        Self(DEFAULTS.iter().map(|&(key, default)| (key, (default.to_owned(), DEFAULT_ORIGIN.to_owned()))).collect())
    }
}

impl Table {
    pub fn set(&mut self, key: &str, value: impl Into<String>, origin: impl Into<String>) -> Result<()> {
        match self.0.get_mut(key) {
            Some(entry) => *entry = (value.into(), origin.into()),
            None => bail!(
                Invalid,
                "{}: there is no setting {key}; the nearest is {}",
                origin.into(),
                self.nearest(key, str::to_owned)
            ),
        }
        Ok(())
    }

    /// Whether the user has given this setting a value.
    pub fn is_given(&self, key: &str) -> bool {
        self.0.get(key).is_some_and(|(_, origin)| origin != DEFAULT_ORIGIN)
    }

    fn nearest(&self, to: &str, spell: fn(&str) -> String) -> String {
        let likeness =
            |known: &String| strsim::jaro_winkler(known.trim_start_matches(PREFIX), to.trim_start_matches(PREFIX));
        self.0.keys().map(|key| spell(key)).max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
    }

    /// Takes a YAML file, in which nesting and dots mean the same.
    pub fn load_yaml(&mut self, path: &Path) -> Result<()> {
        let text = std::fs::read_to_string(path).map_err(io_error("read", path))?;
        let origin = path.display().to_string();
        match serde_saphyr::from_str(&text).map_err(|error| err!(Invalid, "{origin}: {error}"))? {
            Value::Null => Ok(()),
            Value::Object(entries) => {
                entries.into_iter().try_for_each(|(key, value)| self.load_value(&key, value, &origin))
            }
            _ => bail!(Invalid, "{origin}: it must hold lines of the form `key: value`"),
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

    /// Takes the variables that start with `TICKLANE_`.
    pub fn load_variables(&mut self, variables: impl IntoIterator<Item = (String, String)>) -> Result<()> {
        for (name, value) in variables.into_iter().filter(|(name, _)| name.starts_with(PREFIX)) {
            let Some(key) = self.0.keys().copied().find(|key| variable(key) == name) else {
                bail!(Invalid, "the variable {name} is no setting; the nearest is {}", self.nearest(&name, variable));
            };
            self.set(key, value, name)?;
        }
        Ok(())
    }

    fn parse<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<T> {
        let (text, origin) = &self.0[key];
        parse(text).map_err(|rule| err!(Invalid, "setting {key} is {text:?} (from {origin}), but {rule}"))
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
        let mut table = Table::default();
        table.load_yaml(file.path()).unwrap();
        table.load_variables([("TICKLANE_SHARDS".into(), "3".into()), ("HOME".into(), "x".into())]).unwrap();
        let settings = table.settings().unwrap();
        assert_eq!((settings.channels, settings.shards, settings.tail_bytes_max), (2, 3, 2048));
        assert_eq!(settings.kafka.as_deref(), Some("a:1,b:2"));
    }

    #[test]
    fn mistakes_are_named_with_their_origin() {
        let mut table = Table::default();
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
    fn the_manual_lists_every_setting_with_its_default() {
        for (key, default) in DEFAULTS {
            let default = if default.is_empty() { "none".to_owned() } else { format!("`{default}`") };
            assert!(include_str!("../docs/settings.md").contains(&format!("| `{key}` | {default} |")), "{key}");
        }
    }
}
