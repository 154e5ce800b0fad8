//! Validates DDL requests against the catalog, and turns them into edits.

mod alter;
mod collections;
mod failures;
mod namespaces;
mod plain_views;
mod projections;
mod rename;
mod request;
mod watermarks;

use self::collections::Allocator;
pub use self::request::{Alteration, DdlRequest, IfExists, NewText, Rename, Renamed};
use super::database::Database;
use super::edit::Edit;
use super::plain_view::PlainView;
use super::state::Catalog;
use crate::ids::CollectionId;
use crate::{Result, Timestamp};

impl Catalog {
    /// Validates a request, and returns its edits. There are none if the catalog is already as requested.
    ///
    /// What the request creates gets ids from `first_id` up. `tick` is the tick that will carry the edits.
    pub fn plan(&self, request: &DdlRequest, first_id: u64, tick: Timestamp) -> Result<Vec<Edit>> {
        Ok(self.with_projections(self.plan_request(request, first_id, tick)?))
    }

    fn plan_request(&self, request: &DdlRequest, first_id: u64, tick: Timestamp) -> Result<Vec<Edit>> {
        let allocator = Allocator::new(self, first_id, tick);
        match request {
            DdlRequest::Create(definition, if_exists) => self.plan_create(definition, *if_exists, allocator),
            DdlRequest::Drop { names, kind, if_exists, cascade } => self.plan_drop(names, *kind, *if_exists, *cascade),
            DdlRequest::Install { stop, drop, create, start, add_columns } => {
                let mut edits = self.plan_install(stop, drop, create, start, allocator)?;
                edits.extend(self.plan_wider_outputs(add_columns)?);
                Ok(edits)
            }
            DdlRequest::Alter(name, alteration) => self.plan_alter(name, alteration, first_id, tick),
            DdlRequest::CreateDatabase(name, properties, if_exists) => {
                let new = Database { id: first_id, name: name.clone(), created: tick, properties: properties.clone() };
                self.plan_create_database(new, *if_exists)
            }
            DdlRequest::DropDatabase { name, if_exists } => self.plan_drop_database(name, *if_exists),
            DdlRequest::CreateAlias { alias, collection, if_exists } => {
                self.plan_set_alias(alias, collection, *if_exists)
            }
            DdlRequest::MoveAlias { alias, collection } => {
                self.alias(alias)?;
                self.plan_set_alias(alias, collection, IfExists::Replace)
            }
            DdlRequest::DropAlias { alias, if_exists } => self.plan_drop_alias(alias, *if_exists),
            DdlRequest::CreatePlainView(view, if_exists) => {
                self.plan_create_plain_view(PlainView { id: CollectionId(first_id), ..view.clone() }, *if_exists)
            }
            DdlRequest::Rename(rename) => self.plan_rename(rename),
            DdlRequest::Fail(failure) => self.plan_fail(failure),
            DdlRequest::Suspend(graphs) => self.plan_suspend(graphs),
            DdlRequest::Resume { name, kind, failed_count } => self.plan_resume(name, *kind, *failed_count, allocator),
        }
    }
}
