//! Validates DDL requests against the catalog, and turns them into edits.

mod alter;
mod backfill;
mod collections;
mod failures;
mod namespaces;
mod plain_views;
mod projections;
mod properties;
mod rename;
mod replace;
mod request;
mod watermarks;

use self::collections::Allocator;
pub use self::properties::{PropertyChanges, PropertyOwner};
pub use self::replace::Replacement;
pub use self::request::{Alteration, Backfill, BuildStep, DdlRequest, IfExists, NewText, Rename, Renamed, ViewRequest};
use super::database::Database;
use super::edit::Edit;
use super::hidden::BackfillTarget;
use super::plain_view::PlainView;
use super::state::Catalog;
use crate::ids::CollectionId;
use crate::{Result, Timestamp};

impl Catalog {
    /// Validates a request, and returns its edits. There are none if the catalog is already as requested.
    ///
    /// What the request creates gets ids from `first_id` up. `tick` is the tick that will carry the edits.
    pub fn plan(&self, request: &DdlRequest, first_id: u64, tick: Timestamp) -> Result<Vec<Edit>> {
        Ok(self.with_projections(self.without_orphans(self.plan_request(request, first_id, tick)?)))
    }

    fn plan_request(&self, request: &DdlRequest, first_id: u64, tick: Timestamp) -> Result<Vec<Edit>> {
        let mut allocator = Allocator::new(self, first_id, tick);
        match request {
            DdlRequest::Create(definition, if_exists) => self.plan_create(definition, *if_exists, allocator),
            DdlRequest::CreateView(request) => self.plan_create_view(request, allocator),
            DdlRequest::Build(BuildStep::Promote(new_version)) => self.plan_promote(*new_version),
            DdlRequest::Build(BuildStep::Fail(failure)) => {
                match self.by_id(failure.view).and_then(|it| it.replaces()) {
                    Some(_) => self.plan_fail(failure),
                    None => Ok(Vec::new()),
                }
            }
            DdlRequest::Build(BuildStep::Cancel { name, kind }) => self.plan_cancel(name, *kind),
            DdlRequest::Build(BuildStep::PauseSources(target)) => Ok(self.plan_pause_sources(target, Some(tick))),
            DdlRequest::Build(BuildStep::ResumeSources(target)) => Ok(self.plan_pause_sources(target, None)),
            DdlRequest::Build(BuildStep::HandOver { target, paused_at }) => Ok(self.plan_hand_over(target, *paused_at)),
            DdlRequest::Drop { names, kind, if_exists, cascade } => self.plan_drop(names, *kind, *if_exists, *cascade),
            DdlRequest::Install { stop, drop, create, start, add_columns, backfills } => {
                let mut edits = self.plan_install(stop, drop, create, start, &mut allocator)?;
                for (graph, backfill) in backfills.iter().filter(|(graph, _)| !self.graphs().contains_key(graph)) {
                    let target = BackfillTarget::Graph(graph.clone());
                    edits.extend(self.plan_histories(&target, graph, backfill, &mut allocator)?);
                }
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
            DdlRequest::SetProperties(owner, changes) => self.plan_set_properties(owner, changes),
            DdlRequest::Rename(rename) => self.plan_rename(rename),
            DdlRequest::Fail(failure) => self.plan_fail(failure),
            DdlRequest::Suspend(graphs) => self.plan_suspend(graphs),
            DdlRequest::Resume { name, kind, failed_count } => self.plan_resume(name, *kind, *failed_count, allocator),
        }
    }
}
