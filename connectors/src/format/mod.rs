//! The formats of Kafka records: how bytes become rows, and rows bytes.
//!
//! Every format reads into the same builders, so a value fits a column by one set of rules wherever it came from.
//! A record is judged alone: what it had added before it proved bad is taken back.

mod avro;
mod builder;
mod csv;
mod debezium;
mod decoder;
mod encoder;
mod fields;
mod json;
mod meaning;
mod protobuf;
mod raw;
mod registry;
mod scalar;
mod text;
mod tree;
mod writers;

use std::collections::BTreeMap;
use std::fmt;

pub use decoder::{Decoded, Decoder, columns_of};
pub use encoder::Encoder;
pub use registry::Registry;
use scalar::Unit;
use ticklane_core::{Result, bail, err};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Encoding {
    Json,
    Avro,
    Protobuf,
    Csv,
    Raw,
}

const ENCODINGS: [(&str, Encoding); 5] = [
    ("json", Encoding::Json),
    ("avro", Encoding::Avro),
    ("protobuf", Encoding::Protobuf),
    ("csv", Encoding::Csv),
    ("raw", Encoding::Raw),
];

/// How the values or the keys of a topic are written.
#[derive(Clone, Debug)]
pub struct Format {
    encoding: Encoding,
    is_key: bool,
    /// The writer's schema, for records that name none in a registry.
    schema: Option<String>,
    /// Which message of a Protobuf schema the records are.
    message: Option<String>,
    delimiter: u8,
    rules: Rules,
}

/// How to take values that do not say what they mean.
#[derive(Clone, Copy, Debug, Default)]
struct Rules {
    debezium: bool,
    timestamp_unit: Option<Unit>,
    base64_decimals: bool,
}

impl Format {
    fn new(encoding: Encoding) -> Self {
        Self { encoding, is_key: false, schema: None, message: None, delimiter: b',', rules: Rules::default() }
    }

    /// One JSON object a record.
    pub fn json() -> Self {
        Self::new(Encoding::Json)
    }

    /// The record is the value of the only column.
    pub fn raw() -> Self {
        Self::new(Encoding::Raw)
    }

    /// Takes a format's options out of those of a `WITH` clause, if they name one.
    ///
    /// `prefix` is empty for values, and `key_` for keys.
    pub fn take(options: &mut BTreeMap<String, String>, prefix: &str) -> Result<Option<Self>> {
        use Encoding::{Avro, Csv, Json, Protobuf};
        let format = format!("{prefix}format");
        let encoding = options.remove(&format).map(|name| choose(&format, &name, &ENCODINGS)).transpose()?;
        let mut take = |name: &str, fits: &[Encoding]| {
            let name = format!("{prefix}{name}");
            let Some(value) = options.remove(&name) else { return Ok(None) };
            if encoding.is_some_and(|encoding| fits.contains(&encoding)) {
                return Ok(Some((name, value)));
            }
            let fits = ENCODINGS.iter().filter(|(_, encoding)| fits.contains(encoding));
            Err(err!(Invalid, "{name} needs {format} = {}", either(fits.map(|(name, _)| *name))))
        };

        let mut rules = Rules::default();
        if prefix.is_empty()
            && let Some((name, value)) = take("envelope", &[Json, Avro])?
        {
            rules.debezium = choose(&name, &value, &[("debezium", true), ("none", false)])?;
        }
        if let Some((name, value)) = take("timestamp_unit", &[Json, Avro, Protobuf, Csv])? {
            rules.timestamp_unit = Some(choose(&name, &value, &Unit::NAMES)?);
        }
        if let Some((name, value)) = take("decimal_encoding", &[Json])? {
            rules.base64_decimals = choose(&name, &value, &[("text", false), ("base64", true)])?;
        }
        let delimiter = match take("delimiter", &[Csv])? {
            None => b',',
            Some((name, value)) => match value.as_bytes() {
                br"\t" | b"tab" => b'\t',
                &[byte] if !b"\"\r\n".contains(&byte) => byte,
                _ => bail!(Invalid, "{name} must be 'tab' or one ASCII character, and no quote or line end"),
            },
        };
        let schema = take("schema", &[Avro, Protobuf])?.map(|(_, text)| text);
        let message = take("message", &[Protobuf])?.map(|(_, name)| name);
        Ok(encoding.map(|encoding| Self { encoding, is_key: !prefix.is_empty(), schema, message, delimiter, rules }))
    }

    /// Whether a record is a change in Debezium's envelope, and not a row.
    pub fn is_debezium(&self) -> bool {
        self.rules.debezium
    }

    /// The format of the keys that go with such values: the same encoding, with no envelope and no inline schema.
    #[must_use]
    pub fn for_keys(&self) -> Self {
        let rules = Rules { debezium: false, ..self.rules };
        Self { is_key: true, schema: None, message: None, rules, ..*self }
    }

    /// What the names of this format's options start with.
    fn prefix(&self) -> &'static str {
        if self.is_key { "key_" } else { "" }
    }
}

/// As the option that names it.
impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name = ENCODINGS.iter().find(|(_, encoding)| *encoding == self.encoding).map_or("", |(name, _)| name);
        write!(formatter, "{}format = '{name}'", self.prefix())
    }
}

fn choose<T: Copy>(option: &str, value: &str, choices: &[(&str, T)]) -> Result<T> {
    match choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value)) {
        Some((_, choice)) => Ok(*choice),
        None => bail!(Invalid, "{option} must be {}, not '{value}'", either(choices.iter().map(|(name, _)| *name))),
    }
}

fn either<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| format!("'{name}'")).collect::<Vec<_>>().join(" or ")
}
