//! Collections: creating and dropping them, adding fields, and describing them now or as of a timestamp.

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, new_null_array};
use ticklane_core::catalog::{Alteration, Collection, DdlRequest, IfExists, WrittenBy, split_name};
use ticklane_core::expr::Constant;
use ticklane_core::schema::{Column, convert};
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_sql::Filter;

use super::context::{RequestContext, TargetCollection};
use super::databases::aliases;
use super::error::{ErrorCode, MilvusResult};
use super::options::{check_name, pairs, parse_option, properties};
use super::properties::check_has_no_time_to_live;
use super::proto::{
    AddFieldRequest, BoolReply, CollectionReply, CollectionRequest, CreateCollectionRequest, DescribeCollectionRequest,
    HasCollectionRequest, ListReply, ShowCollectionsRequest, StatisticsReply,
};
use super::schema;
use super::system::{channel_name, shard_name};
use crate::proxy::Proxy;

impl ListReply {
    pub(super) fn push(&mut self, name: &str, id: u64, created: Timestamp, is_loaded: bool) {
        self.names.push(name.to_owned());
        self.ids.push(id as i64);
        self.created.push(created.into());
        self.created_ms.push(created.millis());
        self.loaded_percent.push(if is_loaded { 100 } else { 0 });
    }
}

impl TargetCollection {
    /// The number of rows that match a filter, whether or not they are loaded.
    pub async fn statistics(&self, filter: Filter) -> MilvusResult<StatisticsReply> {
        let count = self.proxy.queries.count(self.scan(filter, Vec::new())?).await?;
        Ok(StatisticsReply { statistics: pairs([("row_count", count)]), status: None })
    }
}

/// A column's default, or NULL, as an array of one value. Fails if the default does not fit the column.
fn checked_default(proxy: &Proxy, column: &Column) -> Result<ArrayRef> {
    let Some(default) = proxy.writer.default_values(column, 1)? else {
        return Ok(new_null_array(&column.data_type.to_arrow(), 1));
    };
    let length_max = parse_option(&column.properties, schema::MAX_LENGTH_KEY)?;
    let default = convert(&default, column).map_err(|failure| failure.error.at("a default"))?;
    let text = default.as_string_opt::<i32>().map(|texts| texts.value(0));
    if text.zip(length_max).is_some_and(|(text, length_max)| text.len() > length_max) {
        bail!(Invalid, "the default of field {} exceeds its {}", column.name, schema::MAX_LENGTH_KEY);
    }
    Ok(default)
}

impl RequestContext {
    /// As in Milvus, it succeeds if an identical collection exists.
    pub(super) async fn create_collection(&self, request: CreateCollectionRequest) -> MilvusResult {
        check_name("collection", &request.collection)?;
        self.catalog(&request.database, 0).await?;
        let proxy = self.proxy().await?;
        let name = self.full_name(&request.database, &request.collection)?;
        let shards = u16::try_from(request.shards.max(1))
            .map_err(|_| err!(Invalid, "{} shards are too many", request.shards))?;
        let milvus_schema = request.schema.unwrap_or_default();
        let definition =
            schema::definition(name, milvus_schema, shards, request.consistency, properties(request.properties))?;
        check_has_no_time_to_live(&definition.properties)?;
        for column in &definition.columns {
            checked_default(proxy, column)?;
        }
        self.define(DdlRequest::Create(definition, IfExists::MustMatch)).await
    }

    pub(super) async fn drop_collection(&self, request: CollectionRequest) -> MilvusResult {
        let kind = match self.target(&request.database, &request.collection).await {
            Err(error) if error.code == ErrorCode::COLLECTION_NOT_FOUND => return Ok(()),
            target => target?.collection.kind,
        };
        let names = vec![self.full_name(&request.database, &request.collection)?];
        self.define(DdlRequest::Drop { names, kind, if_exists: true, cascade: false }).await
    }

    pub(super) async fn add_field(&self, request: AddFieldRequest) -> MilvusResult {
        let target = self.target(&request.database, &request.collection).await?;
        let field = request.field.unwrap_or_default();
        if field.is_key || field.auto_id {
            bail!(Invalid, "a primary key cannot be added to a collection that exists");
        }
        let column = schema::column(field)?;
        let fill = Constant::new(checked_default(&target.proxy, &column)?)?;
        target.alter(Alteration::AddColumn(column, fill, IfExists::Fail)).await
    }

    pub(super) async fn has_collection(&self, request: HasCollectionRequest) -> MilvusResult<BoolReply> {
        let catalog = self.catalog(&request.database, request.as_of).await?;
        let value = catalog.resolve(&self.full_name(&request.database, &request.collection)?).is_ok();
        Ok(BoolReply { value, status: None })
    }

    pub(super) async fn describe_collection(
        &self,
        request: DescribeCollectionRequest,
    ) -> MilvusResult<CollectionReply> {
        let catalog = self.catalog(&request.database, request.as_of).await?;
        let settings = &self.roles.proxy.settings;
        let collection = self.find_by_name_or_id(&catalog, &request.database, &request.collection, request.id)?;
        let (database, name) = split_name(&collection.name);
        let shards = 0..usize::from(collection.shards);
        Ok(CollectionReply {
            schema: Some(schema::schema(collection)),
            id: collection.id.0 as i64,
            virtual_channels: shards.clone().map(|shard| shard_name(settings, collection, shard)).collect(),
            physical_channels: shards
                .map(|shard| channel_name(settings, collection.channel(shard, settings.channels)))
                .collect(),
            created: collection.created.into(),
            created_ms: collection.created.millis(),
            shards: collection.shards.into(),
            aliases: aliases(&catalog, |aliased| aliased.id == collection.id),
            consistency: parse_option(&collection.properties, schema::CONSISTENCY)?.unwrap_or_default(),
            name: name.to_owned(),
            properties: pairs(schema::client_properties(&collection.properties)),
            database: database.to_owned(),
            partitions: catalog.partitions(collection).count() as i64,
            database_id: catalog.database(database)?.id as i64,
            schema_version: schema::version(collection),
            status: None,
        })
    }

    /// It leaves out `dead_letters`, so that a new server has no collections, as clients expect.
    pub(super) async fn list_collections(&self, request: ShowCollectionsRequest) -> MilvusResult<ListReply> {
        let catalog = self.catalog(&request.database, request.as_of).await?;
        let database = self.database(&request.database);
        let is_listed = |it: &Collection| {
            split_name(&it.name).0 == database && it.writer != WrittenBy::System && it.hidden.is_none()
        };
        let listed: Vec<_> = if request.names.is_empty() {
            catalog.collections().filter(|collection| is_listed(collection)).collect()
        } else {
            request.names.iter().map(|name| self.find(&catalog, database, name)).collect::<MilvusResult<_>>()?
        };
        let mut reply = ListReply::default();
        for collection in listed {
            let is_loaded = catalog.partitions(collection).any(|partition| catalog.is_loaded(collection, partition));
            if is_loaded || !request.only_loaded {
                reply.push(split_name(&collection.name).1, collection.id.0, collection.created, is_loaded);
            }
        }
        Ok(reply)
    }

    pub(super) async fn collection_statistics(&self, request: CollectionRequest) -> MilvusResult<StatisticsReply> {
        self.target(&request.database, &request.collection).await?.statistics(Filter::default()).await
    }
}
