//! Databases and aliases: the ways in which a name leads to a collection.
//!
//! A database is the part of a name before its first dot. A name with no dot is in the database `default`.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Collection, CollectionId, Edit, IfExists, Properties, check_name};
use crate::schema::quote;
use crate::{Result, Timestamp, bail, err};

/// The database that always exists.
pub const DEFAULT_DATABASE: &str = "default";

/// A space of names for collections and aliases.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Database {
    pub id: u64,
    pub name: String,
    pub created: Timestamp,
    pub properties: Properties,
}

impl Default for Database {
    fn default() -> Self {
        Self { id: 0, name: DEFAULT_DATABASE.to_owned(), created: Timestamp::MIN, properties: Properties::new() }
    }
}

/// The full name of what is called `name` in a database.
pub fn qualified(database: &str, name: &str) -> String {
    if database == DEFAULT_DATABASE { name.to_owned() } else { format!("{database}.{name}") }
}

/// The database of a full name, and the name within it.
pub fn split_name(name: &str) -> (&str, &str) {
    name.split_once('.').unwrap_or((DEFAULT_DATABASE, name))
}

/// A full name as SQL spells it.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    match name.split_once('.') {
        Some((database, name)) => format!("{}.{}", quote(database), quote(name)).into(),
        None => quote(name),
    }
}

impl Catalog {
    /// All databases, by name.
    pub fn databases(&self) -> impl Iterator<Item = &Database> {
        self.databases.values()
    }

    /// The database of this name.
    pub fn database(&self, name: &str) -> Result<&Database> {
        let missing = || err!(NotFound, "database {} does not exist; SHOW DATABASES lists those that do", quote(name));
        self.databases.get(name).ok_or_else(missing)
    }

    /// All aliases by their full names, each with its collection.
    pub fn aliases(&self) -> impl Iterator<Item = (&str, &Arc<Collection>)> {
        self.aliases.iter().filter_map(|(alias, &id)| Some((alias.as_str(), self.by_id(id)?)))
    }

    pub(super) fn aliased(&self, alias: &str) -> Option<&Arc<Collection>> {
        self.by_id(*self.aliases.get(alias)?)
    }

    /// The collection that a user means by a name or an alias.
    pub fn resolve(&self, name: &str) -> Result<&Arc<Collection>> {
        let name = name.strip_prefix("default.").unwrap_or(name);
        self.aliased(name).map_or_else(|| self.get(name), Ok)
    }

    pub(super) fn aliases_of(&self, id: CollectionId) -> impl Iterator<Item = &String> {
        self.aliases.iter().filter(move |(_, target)| **target == id).map(|(alias, _)| alias)
    }

    /// Fails unless a new collection may have this name, given that no other collection has it.
    pub(super) fn check_name_available(&self, name: &str) -> Result<()> {
        if let Some(collection) = self.aliased(name) {
            bail!(Exists, "{} is an alias of {collection}; drop the alias, or choose another name", quote_name(name));
        }
        match name.split_once('.') {
            Some((DEFAULT_DATABASE, bare)) => bail!(Invalid, "leave out the database default, and write {bare}"),
            Some((database, _)) => self.database(database).map(drop),
            None => Ok(()),
        }
    }

    pub(super) fn create_database(&self, new: Database, if_exists: IfExists) -> Result<Option<Edit>> {
        check_name(&new.name)?;
        if new.name.contains('.') {
            bail!(Invalid, "the name of a database has no dots, unlike {}", quote(&new.name));
        }
        match (self.databases.contains_key(&new.name), if_exists) {
            (false, _) => Ok(Some(Edit::CreateDatabase(new))),
            (true, IfExists::Fail) => bail!(Exists, "database {} already exists", quote(&new.name)),
            (true, _) => Ok(None),
        }
    }

    pub(super) fn drop_database(&self, name: &str, if_exists: bool) -> Result<Option<Edit>> {
        if name == DEFAULT_DATABASE {
            bail!(Invalid, "the database default cannot be dropped");
        }
        if if_exists && !self.databases.contains_key(name) {
            return Ok(None);
        }
        self.database(name)?;
        if let Some(collection) = self.collections().find(|collection| split_name(&collection.name).0 == name) {
            bail!(Invalid, "database {} still has {collection}; drop what it holds first", quote(name));
        }
        Ok(Some(Edit::DropDatabase(name.to_owned())))
    }

    pub(super) fn set_alias(&self, alias: &str, target: &str, if_exists: IfExists) -> Result<Option<Edit>> {
        let (collection, shown) = (self.get(target)?, quote_name(alias));
        check_name(split_name(alias).1)?;
        if split_name(alias).0 != split_name(target).0 {
            bail!(
                Invalid,
                "an alias must be in the database of its collection, and {shown} is not in that of {collection}"
            );
        }
        if let Some(other) = self.find(alias) {
            bail!(Exists, "{other} already exists; choose another name for the alias");
        }
        let edit = Edit::SetAlias(alias.to_owned(), collection.id);
        match (self.aliased(alias), if_exists) {
            (Some(_), IfExists::Keep) => Ok(None),
            (Some(old), IfExists::MustMatch | IfExists::Replace) if old.id == collection.id => Ok(None),
            (Some(old), IfExists::Fail | IfExists::MustMatch) => {
                bail!(Exists, "{shown} is already an alias of {old}; ALTER ALIAS moves it")
            }
            (Some(_), IfExists::Replace) => Ok(Some(edit)),
            (None, _) => self.check_name_available(alias).map(|()| Some(edit)),
        }
    }

    /// The collection that an alias stands for.
    pub fn alias(&self, alias: &str) -> Result<&Arc<Collection>> {
        let missing = || err!(NotFound, "alias {} does not exist; SHOW ALIASES lists those that do", quote_name(alias));
        self.aliased(alias).ok_or_else(missing)
    }
}
