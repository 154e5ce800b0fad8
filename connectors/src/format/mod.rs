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
use scalar::TimeUnit;
use ticklane_core::{Result, bail, err};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum FormatKind {
    Json,
    Avro,
    Protobuf,
    Csv,
    Raw,
}

const FORMAT_NAMES: [(&str, FormatKind); 5] = [
    ("json", FormatKind::Json),
    ("avro", FormatKind::Avro),
    ("protobuf", FormatKind::Protobuf),
    ("csv", FormatKind::Csv),
    ("raw", FormatKind::Raw),
];

/// How the values or the keys of a topic are written.
#[derive(Clone, Debug)]
pub struct Format {
    format_kind: FormatKind,
    is_key: bool,
    /// The writer's schema, for records that name none in a registry.
    schema: Option<String>,
    /// Which message of a Protobuf schema the records are.
    message: Option<String>,
    delimiter: u8,
    conversion: ConversionOptions,
}

/// How to take values that do not say what they mean.
#[derive(Clone, Copy, Debug, Default)]
struct ConversionOptions {
    debezium: bool,
    timestamp_unit: Option<TimeUnit>,
    base64_decimals: bool,
}

impl Format {
    fn new(format_kind: FormatKind) -> Self {
        Self {
            format_kind,
            is_key: false,
            schema: None,
            message: None,
            delimiter: b',',
            conversion: ConversionOptions::default(),
        }
    }

    /// One JSON object a record.
    pub fn json() -> Self {
        Self::new(FormatKind::Json)
    }

    /// The record is the value of the only column.
    pub fn raw() -> Self {
        Self::new(FormatKind::Raw)
    }

    /// Takes a format's options out of those of a `WITH` clause, if they name one.
    ///
    /// `prefix` is empty for values, and `key_` for keys.
    pub fn take(options: &mut BTreeMap<String, String>, prefix: &str) -> Result<Option<Self>> {
        use FormatKind::{Avro, Csv, Json, Protobuf};
        let format = format!("{prefix}format");
        let format_kind = options.remove(&format).map(|name| choose(&format, &name, &FORMAT_NAMES)).transpose()?;
        let mut take = |name: &str, fits: &[FormatKind]| {
            let name = format!("{prefix}{name}");
            let Some(value) = options.remove(&name) else { return Ok(None) };
            if format_kind.is_some_and(|format_kind| fits.contains(&format_kind)) {
                return Ok(Some((name, value)));
            }
            let fits = FORMAT_NAMES.iter().filter(|(_, format_kind)| fits.contains(format_kind));
            Err(err!(Invalid, "{name} needs {format} = {}", either(fits.map(|(name, _)| *name))))
        };

        let mut conversion = ConversionOptions::default();
        if prefix.is_empty()
            && let Some((name, value)) = take("envelope", &[Json, Avro])?
        {
            conversion.debezium = choose(&name, &value, &[("debezium", true), ("none", false)])?;
        }
        if let Some((name, value)) = take("timestamp_unit", &[Json, Avro, Protobuf, Csv])? {
            conversion.timestamp_unit = Some(choose(&name, &value, &TimeUnit::NAMES)?);
        }
        if let Some((name, value)) = take("decimal_encoding", &[Json])? {
            conversion.base64_decimals = choose(&name, &value, &[("text", false), ("base64", true)])?;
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
        Ok(format_kind.map(|format_kind| Self {
            format_kind,
            is_key: !prefix.is_empty(),
            schema,
            message,
            delimiter,
            conversion,
        }))
    }

    /// Whether a record is a change in Debezium's envelope, and not a row.
    pub fn is_debezium(&self) -> bool {
        self.conversion.debezium
    }

    /// The format of the keys that go with such values: the same encoding, with no envelope and no inline schema.
    #[must_use]
    pub fn for_keys(&self) -> Self {
        let conversion = ConversionOptions { debezium: false, ..self.conversion };
        Self { is_key: true, schema: None, message: None, conversion, ..*self }
    }

    /// What the names of this format's options start with.
    fn prefix(&self) -> &'static str {
        if self.is_key { "key_" } else { "" }
    }
}

/// As the option that names it.
impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let name =
            FORMAT_NAMES.iter().find(|(_, format_kind)| *format_kind == self.format_kind).map_or("", |(name, _)| name);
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
