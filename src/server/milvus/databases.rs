//! Databases and aliases.

use ticklane_core::catalog::{Catalog, Collection, DdlRequest, IfExists, split_name};

use super::context::RequestContext;
use super::error::{ErrorCode, MilvusResult};
use super::options::{check_name, pairs, properties};
use super::proto::{
    AliasReply, AliasRequest, AliasesReply, CollectionRequest, CreateDatabaseRequest, DatabaseReply, DatabaseRequest,
    DatabasesReply, Empty, SetAliasRequest,
};

/// The aliases, without their database, of the collections for which `is_wanted` is true.
pub(super) fn aliases(catalog: &Catalog, is_wanted: impl Fn(&Collection) -> bool) -> Vec<String> {
    catalog.aliases().filter(|(_, target)| is_wanted(target)).map(|(alias, _)| split_name(alias).1.to_owned()).collect()
}

impl RequestContext {
    pub(super) async fn create_database(&self, request: CreateDatabaseRequest) -> MilvusResult {
        check_name("database", &request.database)?;
        self.define(DdlRequest::CreateDatabase(request.database, properties(request.properties), IfExists::Fail)).await
    }

    pub(super) async fn drop_database(&self, request: DatabaseRequest) -> MilvusResult {
        self.define(DdlRequest::DropDatabase { name: request.database, if_exists: true }).await
    }

    pub(super) async fn describe_database(&self, request: DatabaseRequest) -> MilvusResult<DatabaseReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        let database = catalog.database(self.database(&request.database))?;
        Ok(DatabaseReply {
            name: database.name.clone(),
            id: database.id as i64,
            created: database.created.into(),
            properties: pairs(&database.properties),
            status: None,
        })
    }

    pub(super) async fn list_databases(&self, _: Empty) -> MilvusResult<DatabasesReply> {
        let mut reply = DatabasesReply::default();
        for database in self.proxy().await?.metadata.catalog().await?.databases() {
            reply.names.push(database.name.clone());
            reply.created.push(database.created.into());
            reply.ids.push(database.id as i64);
        }
        Ok(reply)
    }

    /// The full names of an alias and of the collection that it will point to.
    async fn alias_and_collection(&self, request: &SetAliasRequest) -> MilvusResult<(String, String)> {
        check_name("alias", &request.alias)?;
        self.target(&request.database, &request.collection).await?;
        let alias = self.full_name(&request.database, &request.alias)?;
        let collection = self.full_name(&request.database, &request.collection)?;
        Ok((alias, collection))
    }

    pub(super) async fn create_alias(&self, request: SetAliasRequest) -> MilvusResult {
        let (alias, collection) = self.alias_and_collection(&request).await?;
        self.define(DdlRequest::CreateAlias { alias, collection, if_exists: IfExists::MustMatch }).await
    }

    pub(super) async fn move_alias(&self, request: SetAliasRequest) -> MilvusResult {
        let (alias, collection) = self.alias_and_collection(&request).await?;
        self.describe_alias(AliasRequest { database: request.database, alias: request.alias }).await?;
        self.define(DdlRequest::MoveAlias { alias, collection }).await
    }

    pub(super) async fn drop_alias(&self, request: AliasRequest) -> MilvusResult {
        self.define(DdlRequest::DropAlias {
            alias: self.full_name(&request.database, &request.alias)?,
            if_exists: true,
        })
        .await
    }

    pub(super) async fn describe_alias(&self, request: AliasRequest) -> MilvusResult<AliasReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        let found = catalog.alias(&self.full_name(&request.database, &request.alias)?);
        let found =
            found.map_err(|error| ErrorCode::ALIAS_NOT_FOUND.error(format_args!("alias not found: {error}")))?;
        let (database, collection) = split_name(&found.name);
        Ok(AliasReply {
            database: database.to_owned(),
            alias: request.alias,
            collection: collection.to_owned(),
            status: None,
        })
    }

    pub(super) async fn list_aliases(&self, request: CollectionRequest) -> MilvusResult<AliasesReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        let database = self.database(&request.database);
        let only = match request.collection.as_str() {
            "" => None,
            name => Some(self.find(&catalog, database, name)?),
        };
        let aliases = aliases(&catalog, |collection| {
            split_name(&collection.name).0 == database && only.is_none_or(|only| only.id == collection.id)
        });
        Ok(AliasesReply { database: database.to_owned(), collection: request.collection, aliases, status: None })
    }
}
