//! The options of a `WITH` clause that describe a record format. An option that does not suit the format is an error.

use std::collections::BTreeMap;
use std::fmt;

use ticklane_core::schema::{Column, find_column};
use ticklane_core::{Result, bail};

use super::values::{ConversionOptions, TimeUnit};

/// The value of the option `format`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FormatKind {
    Json,
    Avro,
    Protobuf,
    Csv,
    Raw,
}

impl FormatKind {
    const ALL: [Self; 5] = [Self::Json, Self::Avro, Self::Protobuf, Self::Csv, Self::Raw];

    fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Avro => "avro",
            Self::Protobuf => "protobuf",
            Self::Csv => "csv",
            Self::Raw => "raw",
        }
    }
}

/// How the values or the keys of a topic are serialized.
#[derive(Clone, Debug)]
pub struct RecordFormat {
    pub(super) kind: FormatKind,
    pub(super) is_key: bool,
    /// The writer's schema, for records that were written without a registry.
    pub(super) schema: Option<String>,
    /// The Protobuf message type that the records must have.
    pub(super) message: Option<String>,
    pub(super) delimiter: u8,
    pub(super) conversion: ConversionOptions,
    /// The columns that have a `timestamp_unit` of their own.
    pub(super) column_units: Vec<(String, TimeUnit)>,
    /// Whether a value of an Avro union is a record with one field, which is named for its branch.
    pub(super) names_branches: bool,
}

impl RecordFormat {
    fn new(kind: FormatKind) -> Self {
        let conversion = ConversionOptions::default();
        Self {
            kind,
            is_key: false,
            schema: None,
            message: None,
            delimiter: b',',
            conversion,
            column_units: Vec::new(),
            names_branches: false,
        }
    }

    /// Each record is one JSON object.
    pub fn json() -> Self {
        Self::new(FormatKind::Json)
    }

    /// Each record is the value of the only column.
    pub fn raw() -> Self {
        Self::new(FormatKind::Raw)
    }

    /// Removes a format's options from those of a `WITH` clause, and returns the format if they name one.
    ///
    /// `prefix` is empty for values, and `key_` for keys.
    pub fn take(options: &mut BTreeMap<String, String>, prefix: &str) -> Result<Option<Self>> {
        use FormatKind::{Avro, Csv, Json, Protobuf};
        let mut remove = |name: &str| {
            let name = format!("{prefix}{name}");
            options.remove(&name).map(|value| NamedOption { name, value })
        };
        let kind = match remove("format") {
            Some(option) => Some(option.choose(&FormatKind::ALL.map(|kind| (kind.name(), kind)))?),
            None => None,
        };
        let mut take = |name: &str, suitable: &[FormatKind]| -> Result<Option<NamedOption>> {
            let Some(option) = remove(name) else { return Ok(None) };
            if !kind.is_some_and(|kind| suitable.contains(&kind)) {
                let formats = alternatives(suitable.iter().map(|kind| kind.name()));
                bail!(Invalid, "{} needs {prefix}format = {formats}", option.name);
            }
            Ok(Some(option))
        };

        let mut conversion = ConversionOptions::default();
        if prefix.is_empty()
            && let Some(option) = take("envelope", &[Json, Avro])?
        {
            conversion.is_debezium = option.choose(&[("debezium", true), ("none", false)])?;
        }
        let mut column_units = Vec::new();
        if let Some(NamedOption { name, value }) = take("timestamp_unit", &[Json, Avro, Protobuf, Csv])? {
            let unit =
                |text: &str| NamedOption { name: name.clone(), value: text.trim().into() }.choose(&TimeUnit::NAMES);
            for item in value.split(',') {
                match item.rsplit_once(':') {
                    Some((column, text)) => column_units.push((column.trim().to_owned(), unit(text)?)),
                    None if conversion.timestamp_unit.is_none() => conversion.timestamp_unit = Some(unit(item)?),
                    None => bail!(Invalid, "{name} has two units for all columns; give one column's as COLUMN: UNIT"),
                }
            }
        }
        let names_branches = match take("unions", &[Avro])? {
            Some(option) => option.choose(&[("plain", false), ("named", true)])?,
            None => false,
        };
        if let Some(option) = take("decimal_encoding", &[Json])? {
            conversion.has_base64_decimals = option.choose(&[("text", false), ("base64", true)])?;
        }
        let delimiter = match take("delimiter", &[Csv])? {
            Some(option) => option.delimiter()?,
            None => b',',
        };
        let schema = take("schema", &[Avro, Protobuf])?.map(|option| option.value);
        let message = take("message", &[Protobuf])?.map(|option| option.value);
        Ok(kind.map(|kind| Self {
            kind,
            is_key: !prefix.is_empty(),
            schema,
            message,
            delimiter,
            conversion,
            column_units,
            names_branches,
        }))
    }

    /// Whether a record is a change in Debezium's envelope, rather than a row.
    pub fn is_debezium(&self) -> bool {
        self.conversion.is_debezium
    }

    /// The format of the keys that go with these values: the same, but with no envelope and no inline schema.
    #[must_use]
    pub fn for_keys(&self) -> Self {
        let conversion = ConversionOptions { is_debezium: false, ..self.conversion };
        Self { is_key: true, schema: None, message: None, conversion, ..self.clone() }
    }

    /// The format of the keys in Debezium's headers, which Kafka Connect writes as JSON whatever the records are.
    pub(crate) fn for_keys_in_headers(&self) -> Self {
        Self { kind: FormatKind::Json, ..self.for_keys() }
    }

    /// Fails if an option names a column that is not among these.
    pub(crate) fn check_column_names(&self, columns: &[Column]) -> Result<()> {
        for (name, _) in &self.column_units {
            find_column(columns, name).map_err(|error| error.at(format_args!("{}timestamp_unit", self.prefix())))?;
        }
        Ok(())
    }

    /// The prefix of this format's option names.
    pub(super) fn prefix(&self) -> &'static str {
        if self.is_key { "key_" } else { "" }
    }
}

/// Displays as the option that selects it, such as `key_format = 'csv'`.
impl fmt::Display for RecordFormat {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}format = '{}'", self.prefix(), self.kind.name())
    }
}

/// An option's value, with its full name for error messages.
struct NamedOption {
    name: String,
    value: String,
}

impl NamedOption {
    fn choose<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T> {
        if let Some((_, choice)) = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&self.value)) {
            return Ok(*choice);
        }
        let names = alternatives(choices.iter().map(|(name, _)| *name));
        bail!(Invalid, "{} must be {names}, not '{}'", self.name, self.value)
    }

    fn delimiter(&self) -> Result<u8> {
        match self.value.as_bytes() {
            br"\t" | b"tab" => Ok(b'\t'),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
            _ => bail!(Invalid, "{} must be 'tab' or one ASCII character, and no quote or line end", self.name),
        }
    }
}

fn alternatives<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.map(|name| format!("'{name}'")).collect::<Vec<_>>().join(" or ")
}
