//! Databases and aliases.

use ticklane_core::catalog::{Catalog, Collection, IfExists, Request, split_name};

use super::call::{Call, check_name, pairs, properties};
use super::proto::{
    AliasReply, AliasRequest, AliasesReply, CollectionRequest, CreateDatabaseRequest, DatabaseReply, DatabaseRequest,
    DatabasesReply, Nothing, SetAliasRequest,
};
use super::refusal::{Answer, Code};

/// The names within their database of the aliases that `is_wanted` picks by their collection.
pub(super) fn aliases(catalog: &Catalog, is_wanted: impl Fn(&Collection) -> bool) -> Vec<String> {
    catalog.aliases().filter(|(_, target)| is_wanted(target)).map(|(alias, _)| split_name(alias).1.to_owned()).collect()
}

impl Call {
    pub(super) async fn create_database(&self, request: CreateDatabaseRequest) -> Answer {
        check_name("database", &request.database)?;
        self.define(Request::CreateDatabase(request.database, properties(request.properties), IfExists::Fail)).await
    }

    pub(super) async fn drop_database(&self, request: DatabaseRequest) -> Answer {
        self.define(Request::DropDatabase { name: request.database, if_exists: true }).await
    }

    pub(super) async fn describe_database(&self, request: DatabaseRequest) -> Answer<DatabaseReply> {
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

    pub(super) async fn list_databases(&self, _: Nothing) -> Answer<DatabasesReply> {
        let mut reply = DatabasesReply::default();
        for database in self.proxy().await?.newest(false).await?.catalog.databases() {
            reply.names.push(database.name.clone());
            reply.created.push(database.created.into());
            reply.ids.push(database.id as i64);
        }
        Ok(reply)
    }

    /// The full names of an alias and of the collection that it is to stand for.
    async fn alias_and_collection(&self, request: &SetAliasRequest) -> Answer<(String, String)> {
        check_name("alias", &request.alias)?;
        self.target(&request.database, &request.collection).await?;
        Ok((
            self.full_name(&request.database, &request.alias)?,
            self.full_name(&request.database, &request.collection)?,
        ))
    }

    pub(super) async fn create_alias(&self, request: SetAliasRequest) -> Answer {
        let (alias, collection) = self.alias_and_collection(&request).await?;
        self.define(Request::CreateAlias { alias, collection, if_exists: IfExists::MustMatch }).await
    }

    pub(super) async fn move_alias(&self, request: SetAliasRequest) -> Answer {
        let (alias, collection) = self.alias_and_collection(&request).await?;
        self.describe_alias(AliasRequest { database: request.database, alias: request.alias }).await?;
        self.define(Request::MoveAlias { alias, collection }).await
    }

    pub(super) async fn drop_alias(&self, request: AliasRequest) -> Answer {
        self.define(Request::DropAlias { alias: self.full_name(&request.database, &request.alias)?, if_exists: true })
            .await
    }

    pub(super) async fn describe_alias(&self, request: AliasRequest) -> Answer<AliasReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        let found = catalog.alias(&self.full_name(&request.database, &request.alias)?);
        let found = found.map_err(|error| Code::NO_ALIAS.because(format_args!("alias not found: {error}")))?;
        let (database, collection) = split_name(&found.name);
        Ok(AliasReply {
            database: database.to_owned(),
            alias: request.alias,
            collection: collection.to_owned(),
            status: None,
        })
    }

    pub(super) async fn list_aliases(&self, request: CollectionRequest) -> Answer<AliasesReply> {
        let (catalog, database) = (self.catalog(&request.database, 0).await?, self.database(&request.database));
        let only =
            (!request.collection.is_empty()).then(|| self.find(&catalog, database, &request.collection)).transpose()?;
        let aliases =
            aliases(&catalog, |of| split_name(&of.name).0 == database && only.is_none_or(|only| only.id == of.id));
        Ok(AliasesReply { database: database.to_owned(), collection: request.collection, aliases, status: None })
    }
}
