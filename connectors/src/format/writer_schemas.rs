//! The schema that each record was written with: the one that it names in a registry, or the one given inline.
//!
//! Confluent's header is a zero byte and the schema's id in four bytes, big-endian.

use std::collections::HashMap;
use std::sync::Arc;

use ticklane_core::{ErrorKind, Result, bail, err};

use super::options::RecordFormat;
use super::registry::{SchemaRegistry, SchemaSource};

const CACHED_SCHEMAS_MAX: usize = 256;
const INLINE_ID: u32 = 0;

/// A parsed schema, with which its records can be decoded.
pub(super) trait WriterSchema: Sized {
    /// The registry's `schemaType` for the format.
    const KIND: &str;

    fn parse(schema: &SchemaSource) -> Result<Self>;

    fn parse_registered(schema: &SchemaSource) -> Result<Self> {
        if schema.kind != Self::KIND {
            bail!(Invalid, "it is {:.20}, and not {}", schema.kind, Self::KIND);
        }
        Self::parse(schema)
    }
}

/// The parsed schemas by their ids, or why an id is unusable.
pub(super) struct WriterSchemas<T> {
    /// `None` with an inline schema. Records then have no header.
    registry: Option<Arc<SchemaRegistry>>,
    by_id: HashMap<u32, Result<T>>,
}

impl<T: WriterSchema> WriterSchemas<T> {
    pub fn new(format: &RecordFormat, registry: Option<Arc<SchemaRegistry>>) -> Result<Self> {
        match (&format.schema, registry) {
            (Some(_), _) => Ok(Self { registry: None, by_id: HashMap::from([(INLINE_ID, Ok(parse_inline(format)?))]) }),
            (None, Some(registry)) => Ok(Self { registry: Some(registry), by_id: HashMap::new() }),
            (None, None) => {
                bail!(Invalid, "{} needs a schema registry, or the option {}schema", format, format.prefix())
            }
        }
    }

    pub fn inline(&self) -> Option<&T> {
        if self.registry.is_some() {
            return None;
        }
        self.by_id.get(&INLINE_ID)?.as_ref().ok()
    }

    /// Fetches the schemas that these records name. It fails only if the registry gives no definite answer.
    pub async fn fetch_for(&mut self, records: &[&[u8]]) -> Result<()> {
        let Some(registry) = &self.registry else { return Ok(()) };
        // An id that was unknown may have been registered since.
        self.by_id.retain(|_, schema| !matches!(schema, Err(error) if error.kind() == ErrorKind::NotFound));
        if self.by_id.len() > CACHED_SCHEMAS_MAX {
            self.by_id.clear();
        }
        for record in records {
            if let Ok((id, _)) = self.split_header(record)
                && !self.by_id.contains_key(&id)
            {
                let schema = match registry.by_id(id).await {
                    Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => {
                        return Err(error);
                    }
                    answer => answer.and_then(|schema| T::parse_registered(&schema)),
                };
                self.by_id.insert(id, schema.map_err(|error| error.at(format_args!("schema id {id}"))));
            }
        }
        Ok(())
    }

    /// A record's schema id, and what follows it.
    pub fn split_header<'a>(&self, record: &'a [u8]) -> Result<(u32, &'a [u8])> {
        match *record {
            _ if self.registry.is_none() => Ok((INLINE_ID, record)),
            [0, a, b, c, d, ..] => Ok((u32::from_be_bytes([a, b, c, d]), &record[5..])),
            _ => bail!(
                Invalid,
                "it does not start with a zero byte and a schema id; for records written without a registry, \
                 give the schema as an option"
            ),
        }
    }

    pub fn get(&self, id: u32) -> Result<&T> {
        let schema = self.by_id.get(&id).ok_or_else(|| err!(Internal, "schema id {id} was not fetched"))?;
        schema.as_ref().map_err(Clone::clone)
    }
}

/// The schema in a format's options.
fn parse_inline<T: WriterSchema>(format: &RecordFormat) -> Result<T> {
    let schema =
        SchemaSource { kind: T::KIND.to_owned(), text: format.schema.clone().unwrap_or_default(), references: vec![] };
    T::parse(&schema).map_err(|error| error.at(format_args!("the option {}schema", format.prefix())))
}

/// The schema in a format's options, or else a subject's latest.
pub(super) async fn latest_schema<T: WriterSchema>(
    format: &RecordFormat,
    registry: &SchemaRegistry,
    subject: &str,
) -> Result<T> {
    if format.schema.is_some() {
        return parse_inline(format);
    }
    let schema = registry.latest(subject).await.and_then(|schema| T::parse_registered(&schema));
    schema.map_err(|error| error.at(format_args!("the newest schema of subject '{subject}'")))
}

/// The header of a record that is written with the schema `id`.
pub(super) fn confluent_header(id: u32) -> Vec<u8> {
    [0].into_iter().chain(id.to_be_bytes()).collect()
}

/// Checks a field name for a generated schema. Avro and Protobuf have the same rule.
pub(super) fn check_field_name(name: &str) -> Result<()> {
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
    if !starts_well || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        bail!(Invalid, "{name:?} cannot name a field in a schema; rename it with AS, to letters, digits and _ only");
    }
    Ok(())
}
