//! What every method starts with: resolving the request's database and collection.

use std::collections::BTreeMap;
use std::sync::Arc;

use ticklane_core::catalog::{
    Alteration, Catalog, Collection, CollectionId, CollectionKind, DEFAULT_DATABASE, DdlRequest, Partition, qualified,
    split_name,
};
use ticklane_core::{Result, bail};
use ticklane_sql::{Filter, Scan};
use tonic::codegen::http::Uri;
use tonic::metadata::MetadataMap;

use super::error::{ErrorCode, MilvusResult};
use super::options::{check_name, parameter_value};
use super::proto::Parameter;
use crate::proxy::{CommittedTick, Proxy};
use crate::roles::Roles;

/// What a request's headers say, and the process that serves it. Each method of the service is a method of this.
pub(super) struct RequestContext {
    pub roles: Arc<Roles>,
    /// The host and port by which the client has reached this process.
    pub authority: String,
    /// The `dbname` header, or empty.
    database: String,
}

/// The collection that a request names, as of the newest tick.
pub(super) struct TargetCollection {
    pub proxy: Arc<Proxy>,
    pub point: CommittedTick,
    pub collection: Arc<Collection>,
}

impl RequestContext {
    pub fn new(roles: Arc<Roles>, uri: &Uri, headers: &MetadataMap) -> Self {
        let database = headers.get("dbname").map(|name| String::from_utf8_lossy(name.as_bytes()).into_owned());
        let authority = uri.authority().map(|authority| authority.to_string());
        Self { roles, authority: authority.unwrap_or_default(), database: database.unwrap_or_default() }
    }

    pub async fn proxy(&self) -> MilvusResult<&Arc<Proxy>> {
        Ok(self.roles.proxy_for_client().await?)
    }

    /// The database that the request names, or else the one in its headers.
    pub fn database<'a>(&'a self, named: &'a str) -> &'a str {
        [named, &self.database].into_iter().find(|name| !name.is_empty()).unwrap_or(DEFAULT_DATABASE)
    }

    /// The catalog as of a timestamp, or the newest for 0. Fails if the request's database is not in it.
    pub async fn catalog(&self, database: &str, as_of: u64) -> MilvusResult<Arc<Catalog>> {
        let proxy = self.proxy().await?;
        let catalog = match as_of {
            0 => proxy.metadata.catalog().await?,
            time => proxy.metadata.catalog_as_of(time.into()).await?,
        };
        self.check_database(&catalog, database)?;
        Ok(catalog)
    }

    fn check_database(&self, catalog: &Catalog, database: &str) -> MilvusResult {
        let name = self.database(database);
        match catalog.database(name) {
            Ok(_) => Ok(()),
            Err(_) => Err(ErrorCode::DATABASE_NOT_FOUND.error(format_args!("database not found: {name}"))),
        }
    }

    /// The full name of a collection or an alias.
    pub fn full_name(&self, database: &str, name: &str) -> Result<String> {
        if name.is_empty() || name.contains('.') {
            bail!(Invalid, "{name:?} is not a name; it cannot be empty, and its database is not part of it");
        }
        Ok(qualified(self.database(database), name))
    }

    /// Resolves the name of a collection or an alias.
    pub fn find<'a>(&self, catalog: &'a Catalog, database: &str, name: &str) -> MilvusResult<&'a Arc<Collection>> {
        match catalog.resolve(&self.full_name(database, name)?) {
            Ok(collection) => Ok(collection),
            Err(error) => {
                // Only now, because a collection that SQL has created may have any name.
                check_name("collection", name)?;
                // Some clients match on these words, and not on the code.
                Err(ErrorCode::COLLECTION_NOT_FOUND.error(format_args!("collection not found: {error}")))
            }
        }
    }

    /// For a request that may give an id in place of a name.
    pub fn find_by_name_or_id<'a>(
        &self,
        catalog: &'a Catalog,
        database: &str,
        name: &str,
        id: i64,
    ) -> MilvusResult<&'a Arc<Collection>> {
        if !name.is_empty() || id < 1 {
            return self.find(catalog, database, name);
        }
        catalog.by_id(CollectionId(id as u64)).ok_or_else(|| {
            ErrorCode::COLLECTION_NOT_FOUND.error(format_args!("collection not found: none has the id {id}"))
        })
    }

    pub async fn target(&self, database: &str, name: &str) -> MilvusResult<TargetCollection> {
        let proxy = self.proxy().await?.clone();
        let point = proxy.metadata.newest().await?;
        self.check_database(&point.catalog, database)?;
        Ok(TargetCollection { collection: self.find(&point.catalog, database, name)?.clone(), proxy, point })
    }

    /// Runs DDL.
    pub async fn define(&self, request: DdlRequest) -> MilvusResult {
        self.proxy().await?.writer.define(request).await?;
        Ok(())
    }
}

impl TargetCollection {
    /// Its name within its database.
    pub fn name(&self) -> String {
        split_name(&self.collection.name).1.to_owned()
    }

    pub async fn alter(&self, alteration: Alteration) -> MilvusResult {
        self.proxy.writer.define(DdlRequest::Alter(self.collection.name.clone(), alteration)).await?;
        Ok(())
    }

    pub fn partition(&self, name: &str) -> MilvusResult<&Partition> {
        let found = self.point.catalog.partition(&self.collection, name);
        found.map_err(|error| ErrorCode::PARTITION_NOT_FOUND.error(format_args!("partition not found: {error}")))
    }

    pub fn is_loaded(&self, partition: &Partition) -> bool {
        self.point.catalog.is_loaded(&self.collection, partition)
    }

    /// The partitions that a read covers: the named ones, or with none named, all that are loaded.
    ///
    /// Fails if a named partition is not loaded, or if no partition is.
    pub fn loaded_partitions(&self, named: &[String]) -> MilvusResult<Vec<&str>> {
        let collection = &self.collection;
        let named = named.iter().map(|name| self.partition(name)).collect::<MilvusResult<Vec<_>>>()?;
        let partitions = self.point.catalog.partitions(collection);
        let loaded: Vec<_> = partitions.filter(|partition| self.is_loaded(partition)).collect();
        if loaded.is_empty() {
            return Err(ErrorCode::NOT_LOADED.error(format_args!("collection not loaded: load {collection} first")));
        }
        if let Some(Partition { name, .. }) = named.iter().find(|partition| !self.is_loaded(partition)) {
            return Err(
                ErrorCode::NOT_LOADED.error(format_args!("partition not loaded: load {name} of {collection} first"))
            );
        }
        let covered = if named.is_empty() { loaded } else { named };
        Ok(covered.into_iter().map(|partition| partition.name.as_str()).collect())
    }

    pub fn filter(&self, text: &str, parameters: BTreeMap<String, Parameter>) -> MilvusResult<Filter> {
        let values = parameters.into_iter().map(|(name, parameter)| Ok((name, parameter_value(parameter)?)));
        let filter = values.collect::<Result<_>>().and_then(|values| Filter::parse(text, &values, &self.collection));
        filter.map_err(|error| ErrorCode::OTHER.error(format_args!("cannot parse expression: {error}")))
    }

    /// Adds a condition on the partition to a filter, unless `partitions` are all that the collection has.
    pub fn restrict_to_partitions(&self, filter: Filter, partitions: &[&str]) -> Result<Filter> {
        let mut all = self.point.catalog.partitions(&self.collection);
        if all.all(|partition| partitions.contains(&partition.name.as_str())) {
            return Ok(filter);
        }
        filter.in_partitions(&self.collection, partitions)
    }

    pub fn scan(&self, Filter { keys, condition }: Filter, columns: Vec<usize>) -> Result<Scan> {
        if self.collection.kind == CollectionKind::Stream {
            bail!(Invalid, "{} keeps no rows; read a materialized view of it", self.collection);
        }
        Ok(Scan { columns, keys, filter: condition, ..Scan::all(self.collection.clone()) })
    }
}
