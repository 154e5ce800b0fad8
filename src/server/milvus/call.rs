//! What every call starts with: its database, and the collection that it names.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;
use ticklane_core::catalog::{
    Alteration, Catalog, Collection, DEFAULT_DATABASE, Kind, Partition, Request, qualified, split_name,
};
use ticklane_core::schema::Properties;
use ticklane_core::{Result, bail, err};
use ticklane_sql::{Filter, Scan};
use tonic::codegen::http::Uri;
use tonic::metadata::MetadataMap;

use super::proto::parameter::Given;
use super::proto::parameter_list::Items;
use super::proto::{Pair, Parameter, ParameterList};
use super::refusal::{Answer, Code};
use crate::proxy::{Point, Proxy};
use crate::server::Roles;

const NAME_BYTES_MAX: usize = 255;

/// One request of a client.
pub(super) struct Call {
    pub roles: Arc<Roles>,
    /// The host and port by which the client has reached this process.
    pub authority: String,
    database: String,
}

/// The collection that a request names, as of the newest tick.
pub(super) struct Target {
    pub proxy: Arc<Proxy>,
    pub point: Point,
    pub collection: Arc<Collection>,
}

impl Call {
    pub fn new(roles: Arc<Roles>, uri: &Uri, headers: &MetadataMap) -> Self {
        let database = headers.get("dbname").map(|name| String::from_utf8_lossy(name.as_bytes()).into_owned());
        let authority = uri.authority().map(|authority| authority.to_string());
        Self { roles, authority: authority.unwrap_or_default(), database: database.unwrap_or_default() }
    }

    pub async fn proxy(&self) -> Answer<&Arc<Proxy>> {
        Ok(self.roles.ready().await?)
    }

    /// The database that the request names, or else the one in its headers.
    pub fn database<'a>(&'a self, named: &'a str) -> &'a str {
        [named, &self.database].into_iter().find(|name| !name.is_empty()).unwrap_or(DEFAULT_DATABASE)
    }

    /// The catalog as of a timestamp, or for 0 the newest. The request's database is in it.
    pub async fn catalog(&self, database: &str, as_of: u64) -> Answer<Arc<Catalog>> {
        let proxy = self.proxy().await?;
        let catalog = match as_of {
            0 => proxy.newest(false).await?.catalog,
            time => proxy.catalog_as_of(time.into()).await?,
        };
        self.check_database(&catalog, database).map(|()| catalog)
    }

    fn check_database(&self, catalog: &Catalog, database: &str) -> Answer {
        let name = self.database(database);
        catalog
            .database(name)
            .map(drop)
            .map_err(|_| Code::NO_DATABASE.because(format_args!("database not found: {name}")))
    }

    /// The full name of a collection or an alias.
    pub fn full_name(&self, database: &str, name: &str) -> Result<String> {
        if name.is_empty() || name.contains('.') {
            bail!(Invalid, "{name:?} is not a name; it cannot be empty, and its database is not part of it");
        }
        Ok(qualified(self.database(database), name))
    }

    /// Some clients look for the words of this refusal, and not for its code.
    pub fn find<'a>(&self, catalog: &'a Catalog, database: &str, name: &str) -> Answer<&'a Arc<Collection>> {
        let found = catalog.resolve(&self.full_name(database, name)?);
        // What SQL has made may have any name.
        if found.is_err() {
            check_name("collection", name)?;
        }
        found.map_err(|error| Code::NO_COLLECTION.because(format_args!("collection not found: {error}")))
    }

    pub async fn target(&self, database: &str, name: &str) -> Answer<Target> {
        let proxy = self.proxy().await?.clone();
        let point = proxy.newest(false).await?;
        self.check_database(&point.catalog, database)?;
        Ok(Target { collection: self.find(&point.catalog, database, name)?.clone(), proxy, point })
    }

    pub async fn define(&self, request: Request) -> Answer {
        Ok(self.proxy().await?.define(request).await.map(drop)?)
    }
}

impl Target {
    /// Its name within its database.
    pub fn name(&self) -> String {
        split_name(&self.collection.name).1.to_owned()
    }

    pub async fn alter(&self, alteration: Alteration) -> Answer {
        Ok(self.proxy.define(Request::Alter(self.collection.name.clone(), alteration)).await.map(drop)?)
    }

    pub fn partition(&self, name: &str) -> Answer<&Partition> {
        let found = self.point.catalog.partition(&self.collection, name);
        found.map_err(|error| Code::NO_PARTITION.because(format_args!("partition not found: {error}")))
    }

    pub fn is_loaded(&self, partition: &Partition) -> bool {
        self.point.catalog.is_loaded(&self.collection, partition)
    }

    /// The named partitions, which must all be loaded; or with none named, all that are, of which there must be one.
    pub fn loaded(&self, named: &[String]) -> Answer<Vec<&str>> {
        let collection = &self.collection;
        let named = named.iter().map(|name| self.partition(name)).collect::<Answer<Vec<_>>>()?;
        let all =
            Vec::from_iter(self.point.catalog.partitions(collection).filter(|partition| self.is_loaded(partition)));
        if all.is_empty() {
            return Err(Code::NOT_LOADED.because(format_args!("collection not loaded: load {collection} first")));
        }
        if let Some(Partition { name, .. }) = named.iter().find(|partition| !self.is_loaded(partition)) {
            return Err(
                Code::NOT_LOADED.because(format_args!("partition not loaded: load {name} of {collection} first"))
            );
        }
        Ok(if named.is_empty() { all } else { named }.into_iter().map(|partition| partition.name.as_str()).collect())
    }

    pub fn filter(&self, text: &str, parameters: BTreeMap<String, Parameter>) -> Answer<Filter> {
        let values = parameters.into_iter().map(|(name, parameter)| Ok((name, value(parameter)?)));
        let filter = values.collect::<Result<_>>().and_then(|values| Filter::parse(text, &values, &self.collection));
        filter.map_err(|error| Code::OTHER.because(format_args!("cannot parse expression: {error}")))
    }

    /// Keeps a filter to these partitions. That costs nothing if they are all there are.
    pub fn within(&self, filter: Filter, partitions: &[&str]) -> Result<Filter> {
        let mut all = self.point.catalog.partitions(&self.collection);
        if all.all(|partition| partitions.contains(&partition.name.as_str())) {
            return Ok(filter);
        }
        filter.within(&self.collection, partitions)
    }

    pub fn scan(&self, Filter { keys, condition }: Filter, columns: Vec<usize>) -> Result<Scan> {
        if self.collection.kind == Kind::Stream {
            bail!(Invalid, "{} keeps no rows; read a materialized view of it", self.collection);
        }
        Ok(Scan { columns, keys, filter: condition, ..Scan::all(self.collection.clone()) })
    }
}

fn value(parameter: Parameter) -> Result<Value> {
    Ok(match parameter.given {
        Some(Given::Bool(truth)) => truth.into(),
        Some(Given::Long(number)) => number.into(),
        Some(Given::Double(number)) => number.into(),
        Some(Given::Text(text)) => text.into(),
        Some(Given::List(items)) => list(items)?,
        None => bail!(Invalid, "a parameter must be a truth value, a number, a text or a list"),
    })
}

fn list(items: ParameterList) -> Result<Value> {
    let parse = |text: &String| serde_json::from_str::<Value>(text).map_err(|error| err!(Invalid, "{text}: {error}"));
    Ok(match items.items {
        Some(Items::Bools(items)) => items.data.into(),
        Some(Items::Longs(items)) => items.data.into(),
        Some(Items::Doubles(items)) => items.data.into(),
        Some(Items::Texts(items)) => items.data.into(),
        Some(Items::Lists(items)) => items.data.into_iter().map(list).collect::<Result<_>>()?,
        Some(Items::Jsons(items)) => items.data.iter().map(parse).collect::<Result<_>>()?,
        None => Value::Array(Vec::new()),
    })
}

/// Fails unless Milvus would take this name for something new. `what` says for what.
pub(super) fn check_name(what: &str, name: &str) -> Result<()> {
    let starts_well = what == "partition" || !name.starts_with(|c: char| c.is_ascii_digit());
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    if !(starts_well && is_plain && (1..=NAME_BYTES_MAX).contains(&name.len())) {
        bail!(
            Invalid,
            "invalid {what} name {name:?}: it takes 1 to {NAME_BYTES_MAX} letters, digits and underscores, \
             and only a partition's may start with a digit"
        );
    }
    Ok(())
}

pub(super) fn properties(pairs: Vec<Pair>) -> Properties {
    pairs.into_iter().map(|pair| (pair.key, pair.value)).collect()
}

pub(super) fn pairs<K: ToString, V: ToString>(entries: impl IntoIterator<Item = (K, V)>) -> Vec<Pair> {
    entries.into_iter().map(|(key, value)| Pair { key: key.to_string(), value: value.to_string() }).collect()
}

/// The members of the JSON object that options have under `params`, each as text.
pub(super) fn nested(options: &Properties) -> Result<Properties> {
    let text = options.get("params").map(String::as_str).filter(|text| !text.is_empty()).unwrap_or("{}");
    let members: BTreeMap<String, Value> =
        serde_json::from_str(text).map_err(|error| err!(Invalid, "params must be a JSON object: {error}"))?;
    let plain = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    Ok(members.into_iter().filter(|(_, value)| !value.is_null()).map(|(name, value)| (name, plain(value))).collect())
}

/// The number that an option gives, if it is there.
pub(super) fn number<T: std::str::FromStr>(options: &Properties, name: &str) -> Result<Option<T>> {
    options.get(name).map(|text| text.parse().map_err(|_| err!(Invalid, "{name} cannot be {text}"))).transpose()
}
