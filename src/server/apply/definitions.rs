//! The step that an `apply` takes for one definition: the least change that makes it true.

use ticklane_core::catalog::{
    Alteration, Collection, CollectionKind, DdlRequest, Definition, Edit, IfExists, PlainView, ViewRequest, quote_name,
};
use ticklane_core::event_time::{EventTime, format_interval};
use ticklane_core::schema::Column;
use ticklane_core::{ErrorKind, Result};
use ticklane_sql::Statement;

use super::Apply;

impl Apply<'_> {
    pub(super) async fn define(&mut self, statement: &Statement) -> Result<()> {
        let mut request = self.target.proxy.plan_definition(statement, self.target.catalog.clone()).await?;
        let can_be_replaced = request.definition_mut().is_some_and(|it| it.view().is_some())
            || matches!(request, DdlRequest::CreatePlainView(..) | DdlRequest::CreateAlias { .. });
        if let Some(if_exists @ IfExists::Fail) = request.if_exists_mut() {
            *if_exists = if can_be_replaced { IfExists::Replace } else { IfExists::MustMatch };
        }
        match request {
            DdlRequest::CreateView(view) => self.define_view(view, statement).await,
            DdlRequest::Create(definition, if_exists) if definition.view().is_some() => {
                let view =
                    ViewRequest { definition, if_exists, backfill: None, discards_state: false, is_forced: false };
                self.define_view(view, statement).await
            }
            request => self.define_other(request, statement).await,
        }
    }

    async fn define_view(&mut self, mut view: ViewRequest, statement: &Statement) -> Result<()> {
        let catalog = self.target.catalog.clone();
        let (kind, name) = (view.definition.kind, view.definition.name.clone());
        let backfill = view.backfill.as_ref().map(|backfill| format!("backfills from '{}'", backfill.from));
        if let Some(failed) = catalog.version_built_for(&view).and_then(|new| catalog.failed_view(new.id))
            && self.is_continued
        {
            return Err(failed.error());
        }
        match (catalog.find_even_failed(&name), catalog.replaced_by(&view)) {
            (None, _) => self.record("create", kind, &name, backfill.unwrap_or_default()),
            (Some(old), None) => {
                let failure = catalog.failed_view(old.id).map(|failed| failed.error().to_string());
                let pending = catalog.new_version_of(old.id).map(|_| "drops its new version".to_owned());
                self.record("keep", kind, &name, failure.or(pending).unwrap_or_default());
            }
            (_, Some(old)) if catalog.failed_view(old.id).is_some() => {
                if let Err(reason) = self.target.edits_of(&DdlRequest::CreateView(view.clone())) {
                    return self.recreate(&name, old.kind, reason.to_string(), statement).await;
                }
                self.record("rebuild", kind, &name, "it has failed".to_owned());
            }
            (_, Some(old)) => {
                let may_discard = std::mem::replace(&mut view.discards_state, true) || self.allows.discard_state;
                let replacement = match catalog.replacement(old, &view) {
                    Ok(replacement) => replacement,
                    Err(reason) => return self.recreate(&name, old.kind, reason.to_string(), statement).await,
                };
                let action = if backfill.is_some() { "rebuild" } else { "replace" };
                let notes: Vec<_> = backfill.into_iter().chain(replacement.notes()).collect();
                self.record(action, kind, &name, notes.join("; "));
                self.require("--discard-state", may_discard || replacement.lost.is_empty())?;
            }
        }
        self.target.commit(DdlRequest::CreateView(view)).await?;
        let catalog = &self.target.catalog;
        catalog.find(&name).and_then(|view| catalog.failed_version_of(view.id)).map_or(Ok(()), |it| Err(it.error()))
    }

    async fn define_other(&mut self, request: DdlRequest, statement: &Statement) -> Result<()> {
        let catalog = self.target.catalog.clone();
        let (kind, name) = subject(&request);
        let old = catalog.find_even_failed(&name).map(|old| old.kind);
        let old = old
            .or(catalog.find_plain_view(&name).map(|_| CollectionKind::View))
            .filter(|_| statement.creates().is_some());
        if let (DdlRequest::Create(new, IfExists::MustMatch), Some(old)) = (&request, catalog.find(&name))
            && let Some(alterations) = alterations(old, new)
        {
            return self.alter(old, alterations).await;
        }
        match (self.target.edits_of(&request), old) {
            (Ok(edits), _) if edits.is_empty() => self.record("keep", kind, &name, String::new()),
            (Ok(_), old) => {
                self.record(if old.is_some() { "replace" } else { "create" }, kind, &name, String::new());
                self.target.commit(request).await?;
            }
            (Err(error), Some(old_kind)) if matches!(error.kind(), ErrorKind::Exists | ErrorKind::Invalid) => {
                let reason = error.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
                self.recreate(&name, old_kind, reason, statement).await?;
            }
            (Err(error), _) => return Err(error),
        }
        Ok(())
    }

    async fn alter(&mut self, old: &Collection, alterations: Vec<String>) -> Result<()> {
        let action = if alterations.is_empty() { "keep" } else { "alter" };
        self.record(action, old.kind, &old.name, alterations.join("; "));
        for alteration in alterations {
            for statement in ticklane_sql::parse(&format!("ALTER {} {} {alteration}", old.kind, quote_name(&old.name)))?
            {
                let request = self.target.proxy.plan_definition(&statement, self.target.catalog.clone()).await?;
                self.target.commit(request).await?;
            }
        }
        Ok(())
    }

    /// Drops what cannot be changed in place, with all that reads it, and runs its statement again.
    async fn recreate(
        &mut self,
        name: &str,
        kind: CollectionKind,
        reason: String,
        statement: &Statement,
    ) -> Result<()> {
        let drop = DdlRequest::Drop { names: vec![name.to_owned()], kind, if_exists: false, cascade: true };
        let catalog = self.target.catalog.clone();
        let dropped = |edit: Edit| match edit {
            Edit::Drop { id, .. } | Edit::ForgetFailure(id) => {
                catalog.by_id_even_failed(id).filter(|it| it.hidden.is_none()).map(|it| it.name.clone())
            }
            Edit::DropPlainView(name) => Some(name),
            _ => None,
        };
        let edits = self.target.edits_of(&drop).map_err(|error| error.at(&reason))?;
        let names: Vec<_> = edits.into_iter().filter_map(dropped).collect();
        self.record("drop", kind, name, format!("{reason}. This drops {}", names.join(", ")));
        self.require("--recreate", self.allows.recreate)?;
        self.target.commit(drop).await?;
        Box::pin(self.define(statement)).await
    }
}

/// The kind and the name of what a request creates.
fn subject(request: &DdlRequest) -> (String, String) {
    let (kind, name) = match request {
        DdlRequest::Create(definition, _) => return (definition.kind.to_string(), definition.name.clone()),
        DdlRequest::CreatePlainView(view, _) => (PlainView::KIND, view.name.clone()),
        DdlRequest::CreateDatabase(name, ..) => ("database", name.clone()),
        DdlRequest::CreateAlias { alias, .. } => ("alias", alias.clone()),
        DdlRequest::Alter(table, Alteration::AddColumn(column, ..)) => ("column", format!("{table}.{}", column.name)),
        DdlRequest::Alter(table, Alteration::CreatePartition(name, _)) => ("partition", format!("{table}.{name}")),
        DdlRequest::Alter(table, Alteration::CreateIndex(index, _)) => ("index", format!("{table}.{}", index.name)),
        _ => ("definition", String::new()),
    };
    (kind.to_owned(), name)
}

/// The clauses of `ALTER` that give a table or stream a new definition, if there are such. Columns are matched by name.
fn alterations(old: &Collection, new: &Definition) -> Option<Vec<String>> {
    let mut new = new.clone();
    let mut settings = Vec::new();
    if let (Some(before), Some(after)) = (&old.event_time, &mut new.event_time) {
        after.state.default_idle_timeout = before.state.default_idle_timeout;
        let changed = watermark_options(after).into_iter().filter(|it| !watermark_options(before).contains(it));
        settings.extend(changed);
        *after = EventTime { column: after.column, ..before.clone() };
    }
    let (mut removed, added) = old.changed_lines(&new);
    // A column that a later statement has added may be missing here.
    removed.retain(|line| !old.columns[old.original_column_count()..].iter().any(|it| is_missing(it, line, &new)));
    let is_new_column = |line: &String| new.columns.iter().any(|column| is_missing(column, line, old));
    let is_reordered =
        added.is_empty() && old.original_column_count() == old.columns.len() && old.columns != new.columns;
    if !removed.is_empty() || !added.iter().all(is_new_column) || is_reordered || old.writer != new.writer {
        return None;
    }
    let set = (!settings.is_empty()).then(|| format!("SET ({})", settings.join(", ")));
    Some(added.iter().map(|column| format!("ADD COLUMN {column}")).chain(set).collect())
}

/// The options that are in force, as `SET` takes them.
fn watermark_options(time: &EventTime) -> [String; 4] {
    [
        format!("lateness = '{}'", format_interval(time.lateness)),
        format!("ahead = '{}'", format_interval(time.ahead)),
        format!("idle_timeout = '{}'", format_interval(time.idle_timeout_in_force())),
        format!("advance_after = '{}'", time.advance_after.map_or("never".to_owned(), format_interval)),
    ]
}

/// Whether a line of a definition is this column, and `other` has none of its name.
fn is_missing(column: &Column, line: &str, other: &Definition) -> bool {
    column.to_string() == line && other.columns.iter().all(|it| it.name != column.name)
}
