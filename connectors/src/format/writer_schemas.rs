//! The schema that each record was written with: the one that it names in a registry, or the one given inline.
//!
//! Confluent's header is a zero byte and the schema's id in four bytes, big-endian.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use ticklane_core::message::SchemaHashes;
use ticklane_core::{ErrorKind, Result, bail, err};
use tokio::time::sleep;

use super::options::RecordFormat;
use super::registry::{SchemaRegistry, SchemaSource};

const CACHED_SCHEMAS_MAX: usize = 256;
const MISSING_POLL_INTERVAL: Duration = Duration::from_secs(1);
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

/// What the registry has said of the schemas that some records name.
#[derive(Debug, Default)]
pub struct SchemaLookups {
    /// The schemas that could be used.
    pub found: SchemaHashes,
    unknown: BTreeSet<u32>,
}

impl SchemaLookups {
    /// Adds those of other records. It fails if a schema was registered in between, as records must fare alike.
    pub(crate) fn merge(&mut self, mut other: Self) -> Result<()> {
        self.found.append(&mut other.found);
        self.unknown.append(&mut other.unknown);
        match self.unknown.iter().find(|id| self.found.contains_key(id)) {
            Some(id) => bail!(Unavailable, "schema id {id} was registered while its records were decoded"),
            None => Ok(()),
        }
    }
}

/// The parsed schemas by their ids, or why an id is unusable.
pub(super) struct WriterSchemas<T> {
    /// `None` with an inline schema. Records then have no header.
    registry: Option<Arc<SchemaRegistry>>,
    /// Each has the hash of its text.
    by_id: BTreeMap<u32, Result<(T, u64)>>,
    /// If it is set, any other id counts as unknown to the registry.
    limit: Option<BTreeSet<u32>>,
}

impl<T: WriterSchema> WriterSchemas<T> {
    pub fn new(format: &RecordFormat, registry: Option<Arc<SchemaRegistry>>) -> Result<Self> {
        let (registry, by_id) = match (&format.schema, registry) {
            (Some(_), _) => (None, [(INLINE_ID, Ok((parse_inline(format)?, 0)))].into()),
            (None, Some(registry)) => (Some(registry), BTreeMap::new()),
            (None, None) => {
                bail!(Invalid, "{} needs a schema registry, or the option {}schema", format, format.prefix())
            }
        };
        Ok(Self { registry, by_id, limit: None })
    }

    pub fn inline(&self) -> Option<&T> {
        self.get(INLINE_ID).ok().filter(|_| self.registry.is_none())
    }

    pub fn limit_to(&mut self, schemas: Option<&SchemaHashes>) {
        self.limit = schemas.map(|schemas| schemas.keys().copied().collect());
    }

    /// Fetches the schemas that these records name.
    ///
    /// It fails only if the registry gives no definite answer, or has a schema of this format that cannot be compiled.
    pub async fn fetch_for(&mut self, records: &[&[u8]]) -> Result<SchemaLookups> {
        let mut lookups = SchemaLookups::default();
        let Some(registry) = self.registry.clone() else { return Ok(lookups) };
        // An id that was unknown may have been registered since.
        self.by_id.retain(|_, schema| !matches!(schema, Err(error) if error.kind() == ErrorKind::NotFound));
        if self.by_id.len() > CACHED_SCHEMAS_MAX {
            self.by_id.clear();
        }
        let mut ids: Vec<_> = records.iter().filter_map(|record| Some(self.split_header(record).ok()?.0)).collect();
        ids.dedup();
        let ids = BTreeSet::from_iter(ids);
        let mut unfetched = Vec::new();
        for &id in &ids {
            if self.limit.as_ref().is_some_and(|limit| !limit.contains(&id)) {
                self.by_id.insert(id, Err(err!(NotFound, "schema id {id} was unknown when the record was first read")));
            } else if !self.by_id.contains_key(&id) {
                unfetched.push(id);
            }
        }
        // All that are missing share one wait, which the registry's client bounds.
        while !unfetched.is_empty() {
            for id in std::mem::take(&mut unfetched) {
                let schema = Self::fetch(&registry, id).await?;
                if schema.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) && registry.may_yet_have(id)
                {
                    unfetched.push(id);
                }
                self.by_id.insert(id, schema.map_err(|error| error.at(format_args!("schema id {id}"))));
            }
            if !unfetched.is_empty() {
                sleep(MISSING_POLL_INTERVAL).await;
            }
        }
        for id in ids {
            match &self.by_id[&id] {
                Ok((_, hash)) => _ = lookups.found.insert(id, *hash),
                Err(error) if error.kind() == ErrorKind::NotFound => _ = lookups.unknown.insert(id),
                Err(_) => {}
            }
        }
        Ok(lookups)
    }

    /// The inner error makes the id's records bad, and the outer one holds them all up.
    async fn fetch(registry: &SchemaRegistry, id: u32) -> Result<Result<(T, u64)>> {
        let source = match registry.by_id(id).await {
            Ok(source) => source,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => return Ok(Err(error)),
            Err(error) => return Err(error),
        };
        match T::parse_registered(&source) {
            // The registry has accepted it, so the records are most likely good.
            Err(error) if source.kind == T::KIND => bail!(
                Unavailable,
                "schema id {id} cannot be compiled: {error}; to pass its records, use ALTER SOURCE with RESET TO"
            ),
            parsed => Ok(parsed.map(|schema| (schema, source.hash()))),
        }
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
        schema.as_ref().map(|(schema, _)| schema).map_err(Clone::clone)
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
