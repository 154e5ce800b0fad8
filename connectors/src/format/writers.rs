//! The schema that each record was written with: the one that it names in a registry, or the one given inline.
//!
//! Confluent's framing is a zero byte and the schema's id in four bytes, big-endian.

use std::collections::HashMap;
use std::sync::Arc;

use ticklane_core::{ErrorKind, Result, bail, err};

use super::registry::SchemaSource;
use super::{Format, Registry};

const KNOWN_MAX: usize = 256;
const INLINE: u32 = 0;

/// What reads the records of one schema.
pub(super) trait WriterSchema: Sized {
    /// The registry's name for the format.
    const KIND: &str;

    fn parse(schema: &SchemaSource) -> Result<Self>;

    fn of(schema: &SchemaSource) -> Result<Self> {
        if schema.kind != Self::KIND {
            bail!(Invalid, "it is {:.20}, and not {}", schema.kind, Self::KIND);
        }
        Self::parse(schema)
    }
}

pub(super) struct WriterSchemas<T> {
    /// Without one, records have no framing.
    registry: Option<Arc<Registry>>,
    known: HashMap<u32, Result<T>>,
}

impl<T: WriterSchema> WriterSchemas<T> {
    pub fn new(format: &Format, registry: Option<Arc<Registry>>) -> Result<Self> {
        match (&format.schema, registry) {
            (Some(_), _) => Ok(Self { registry: None, known: HashMap::from([(INLINE, Ok(inline(format)?))]) }),
            (None, Some(registry)) => Ok(Self { registry: Some(registry), known: HashMap::new() }),
            (None, None) => {
                bail!(Invalid, "{} needs a schema registry, or the option {}schema", format, format.prefix())
            }
        }
    }

    pub fn inline(&self) -> Option<&T> {
        self.known.get(&INLINE)?.as_ref().ok().filter(|_| self.registry.is_none())
    }

    /// Fetches the schemas that these records name. It fails only if the registry gives no verdict on one.
    pub async fn learn(&mut self, records: &[&[u8]]) -> Result<()> {
        let Some(registry) = &self.registry else { return Ok(()) };
        // An id that was unknown may have been registered since.
        self.known.retain(|_, writer| !matches!(writer, Err(error) if error.kind() == ErrorKind::NotFound));
        if self.known.len() > KNOWN_MAX {
            self.known.clear();
        }
        for record in records {
            if let Ok((id, _)) = self.split(record)
                && !self.known.contains_key(&id)
            {
                let writer = match registry.by_id(id).await {
                    Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => {
                        return Err(error);
                    }
                    verdict => verdict.and_then(|schema| T::of(&schema)),
                };
                self.known.insert(id, writer.map_err(|error| error.at(format_args!("schema id {id}"))));
            }
        }
        Ok(())
    }

    /// A record's schema id, and what follows it.
    pub fn split<'a>(&self, record: &'a [u8]) -> Result<(u32, &'a [u8])> {
        match *record {
            _ if self.registry.is_none() => Ok((INLINE, record)),
            [0, a, b, c, d, ..] => Ok((u32::from_be_bytes([a, b, c, d]), &record[5..])),
            _ => bail!(
                Invalid,
                "it does not start with a zero byte and a schema id; for records written without a registry, \
                 give the schema as an option"
            ),
        }
    }

    pub fn get(&self, id: u32) -> Result<&T> {
        let writer = self.known.get(&id).ok_or_else(|| err!(Internal, "schema id {id} was not fetched"))?;
        writer.as_ref().map_err(Clone::clone)
    }
}

/// The schema in a format's options.
fn inline<T: WriterSchema>(format: &Format) -> Result<T> {
    let schema =
        SchemaSource { kind: T::KIND.to_owned(), text: format.schema.clone().unwrap_or_default(), references: vec![] };
    T::parse(&schema).map_err(|error| error.at(format_args!("the option {}schema", format.prefix())))
}

/// The schema in a format's options, or else the newest of a subject.
pub(super) async fn newest<T: WriterSchema>(format: &Format, registry: &Registry, subject: &str) -> Result<T> {
    if format.schema.is_some() {
        return inline(format);
    }
    let writer = registry.newest(subject).await.and_then(|schema| T::of(&schema));
    writer.map_err(|error| error.at(format_args!("the newest schema of subject '{subject}'")))
}

/// What a record written with this schema starts with.
pub(super) fn frame(id: u32) -> Vec<u8> {
    [0].into_iter().chain(id.to_be_bytes()).collect()
}

/// Checks a name that is to stand in a schema. Avro and Protobuf have the same rule.
pub(super) fn check_field_name(name: &str) -> Result<()> {
    let starts_well = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_');
    if !starts_well || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        bail!(Invalid, "{name:?} cannot name a field in a schema; rename it with AS, to letters, digits and _ only");
    }
    Ok(())
}
