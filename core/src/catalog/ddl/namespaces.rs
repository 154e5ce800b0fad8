//! Plans changes to databases and aliases.

use super::request::IfExists;
use crate::catalog::{Catalog, DEFAULT_DATABASE, Database, Edit, check_name, quote_name, split_name};
use crate::schema::quote;
use crate::{Result, bail};

impl Catalog {
    /// Fails if `name` is an alias or a plain view, or is not in a database that exists. It does not look for a collection of that
    /// name.
    pub(super) fn check_name_available(&self, name: &str) -> Result<()> {
        if let Some(collection) = self.find_alias(name) {
            bail!(Exists, "{} is an alias of {collection}; drop the alias, or choose another name", quote_name(name));
        }
        if let Some(view) = self.find_plain_view(name) {
            bail!(Exists, "{view} already exists; drop it first, or choose another name");
        }
        match name.split_once('.') {
            Some((DEFAULT_DATABASE, bare)) => bail!(Invalid, "leave out the database default, and write {bare}"),
            Some((database, _)) => self.database(database).map(drop),
            None => Ok(()),
        }
    }

    pub(super) fn plan_create_database(&self, new: Database, if_exists: IfExists) -> Result<Vec<Edit>> {
        check_name(&new.name)?;
        if new.name.contains('.') {
            bail!(Invalid, "the name of a database has no dots, unlike {}", quote(&new.name));
        }
        if self.database(&new.name).is_err() {
            return Ok(vec![Edit::CreateDatabase(new)]);
        }
        if if_exists == IfExists::Fail {
            bail!(Exists, "database {} already exists", quote(&new.name));
        }
        Ok(Vec::new())
    }

    pub(super) fn plan_drop_database(&self, name: &str, if_exists: bool) -> Result<Vec<Edit>> {
        if name == DEFAULT_DATABASE {
            bail!(Invalid, "the database default cannot be dropped");
        }
        if if_exists && self.database(name).is_err() {
            return Ok(Vec::new());
        }
        self.database(name)?;
        let mut all = self.collections().chain(self.failed_views().map(|failed| &failed.collection));
        if let Some(collection) = all.find(|collection| split_name(&collection.name).0 == name) {
            bail!(Invalid, "database {} still has {collection}; drop what it holds first", quote(name));
        }
        if let Some(view) = self.plain_views().find(|view| split_name(&view.name).0 == name) {
            bail!(Invalid, "database {} still has {view}; drop what it holds first", quote(name));
        }
        Ok(vec![Edit::DropDatabase(name.to_owned())])
    }

    pub(super) fn plan_set_alias(&self, alias: &str, target: &str, if_exists: IfExists) -> Result<Vec<Edit>> {
        let collection = self.get(target)?;
        let quoted = quote_name(alias);
        check_name(split_name(alias).1)?;
        if split_name(alias).0 != split_name(target).0 {
            bail!(
                Invalid,
                "an alias must be in the database of its collection, and {quoted} is not in that of {collection}"
            );
        }
        if let Some(other) = self.find_even_failed(alias) {
            bail!(Exists, "{other} already exists; choose another name for the alias");
        }
        let edit = Edit::SetAlias(alias.to_owned(), collection.id);
        match (self.find_alias(alias), if_exists) {
            (Some(_), IfExists::Keep) => Ok(Vec::new()),
            (Some(old), IfExists::MustMatch | IfExists::Replace) if old.id == collection.id => Ok(Vec::new()),
            (Some(old), IfExists::Fail | IfExists::MustMatch) => {
                bail!(Exists, "{quoted} is already an alias of {old}; ALTER ALIAS moves it")
            }
            (Some(_), IfExists::Replace) => Ok(vec![edit]),
            (None, _) => {
                self.check_name_available(alias)?;
                Ok(vec![edit])
            }
        }
    }

    pub(super) fn plan_drop_alias(&self, alias: &str, if_exists: bool) -> Result<Vec<Edit>> {
        match self.alias(alias) {
            Ok(_) => Ok(vec![Edit::DropAlias(alias.to_owned())]),
            Err(_) if if_exists => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }
}
