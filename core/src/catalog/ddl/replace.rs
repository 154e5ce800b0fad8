//! Plans the replacement of a view or sink.
//!
//! The new version is created as a hidden view, and the old one serves meanwhile. Its promotion is right at any later tick, and
//! so is asked for once it costs the least. What is read keeps its id, and whatever its readers' plans rely on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow_array::new_null_array;

use super::collections::{Allocator, is_unchanged};
use super::request::{IfExists, ViewRequest};
use crate::catalog::{
    BackfillTarget, Catalog, Collection, CollectionId, CollectionKind, Definition, Edit, Hidden, Promotion, Replace,
    Version, WrittenBy, quote_name,
};
use crate::expr::Constant;
use crate::kept_state::PlanState;
use crate::plan::ViewPlan;
use crate::schema::{Column, quote};
use crate::{Result, bail, err};

/// A replay starts at the last checkpoint, which is seldom more than one replacement back.
const PREDECESSORS_MAX: usize = 256;

/// What replacing a view or sink would do.
pub struct Replacement {
    /// How the new version takes its place.
    pub promotion: Promotion,
    /// What is kept of the state that only its streams could give again, in words.
    pub kept: Vec<String>,
    /// What is lost of that.
    pub lost: Vec<String>,
    /// The columns that must stay NOT NULL, although the planner cannot tell that of the new query.
    checked_columns: Vec<String>,
    kept_nodes: BTreeMap<usize, usize>,
    /// The same for the old version, if there is to be one.
    old_nodes: BTreeMap<usize, usize>,
}

impl Replacement {
    /// What becomes of the state and the rows, for the user to read.
    pub fn notes(&self) -> Vec<String> {
        let list = |verb: &str, items: &[String]| (!items.is_empty()).then(|| format!("{verb}: {}", items.join(", ")));
        let rows = match self.promotion {
            Promotion::Continue => Some("the rows so far stay as they are".to_owned()),
            Promotion::FromNothing => Some("keys that only the old query had get no tombstones".to_owned()),
            _ => None,
        };
        [
            list("keeps the state of", &self.kept),
            list("starts without", &self.lost),
            rows,
            list("a row becomes a dead letter if it has NULL in", &self.checked_columns),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

fn plan_of(view: &Definition) -> Result<&ViewPlan> {
    view.view().ok_or_else(|| err!(Internal, "{} has no query", quote_name(&view.name)))
}

/// Fails, with the reason, unless whatever has read `old` can go on with `new`.
fn check_fits(old: &Collection, new: &Definition) -> Result<()> {
    let (old_plan, new_plan) = (plan_of(old)?, plan_of(new)?);
    let is_sink = old.kind == CollectionKind::Sink;
    if old.shards != new.shards {
        bail!(
            Invalid,
            "it has {} {}, and would have {}",
            old.shards,
            if is_sink { "lanes" } else { "shards" },
            new.shards
        );
    }
    if old.connector != new.connector {
        bail!(Invalid, "the options of its connector would change");
    }
    if old_plan.appends_only && !new_plan.appends_only {
        bail!(Invalid, "it only appends rows, and the new query can change them");
    }
    if is_sink && old_plan.appends_only {
        return Ok(());
    }
    for (index, column) in old.columns.iter().enumerate() {
        let name = quote(&column.name);
        match new.columns.get(index).filter(|new| new.name == column.name) {
            None => bail!(Invalid, "column {name} would go or move, and columns can only be added at the end"),
            Some(new) if new.data_type != column.data_type => {
                bail!(Invalid, "column {name} is {}, and would be {}; cast it", column.data_type, new.data_type)
            }
            Some(_) => {}
        }
        let bound = |plan: &ViewPlan| plan.time_bounds.get(index).cloned().flatten();
        if !is_sink && bound(old_plan).is_some_and(|old| Some(old) != bound(new_plan)) {
            bail!(Invalid, "column {name} would no longer follow the watermark as it does");
        }
    }
    if let Some(key) = &old_plan.unique_key
        && !new_plan.unique_key.as_ref().is_some_and(|new| new.iter().all(|column| key.contains(column)))
    {
        if key.is_empty() {
            bail!(Invalid, "it has at most one row, and the new query may have more");
        }
        let names: Vec<_> = key.iter().map(|&column| quote(&old.columns[column].name)).collect();
        bail!(Invalid, "it has one row for each ({}), and the new query may have more", names.join(", "));
    }
    Ok(())
}

/// The view or sink with the query of `new`. It promises its readers what it did, and the columns that it gains may be NULL.
fn with_query(old: &Collection, new: &Definition) -> Result<Collection> {
    let (old_plan, mut plan) = (plan_of(old)?, plan_of(new)?.clone());
    if old.kind == CollectionKind::Sink && old_plan.appends_only {
        return Ok(Collection::new(old.id, new.clone(), old.first_channel, old.created));
    }
    let mut replaced = old.next_revision();
    for column in &new.columns[old.columns.len()..] {
        let null = Constant::new(new_null_array(&column.data_type.to_arrow(), 1))?;
        replaced = replaced.with_column(Column { nullable: true, ..column.clone() }, &null)?;
    }
    plan.appends_only = old_plan.appends_only;
    plan.unique_key.clone_from(&old_plan.unique_key);
    replaced.definition.writer = WrittenBy::Query(Arc::new(plan));
    Ok(replaced)
}

impl Catalog {
    /// The view or sink that a request replaces, unless it leaves that as it is.
    pub fn replaced_by(&self, request: &ViewRequest) -> Option<&Arc<Collection>> {
        let old = self.find_even_failed(&request.definition.name).filter(|_| request.if_exists == IfExists::Replace)?;
        let is_same = is_unchanged(old, &request.definition) && old.connector == request.definition.connector;
        (request.is_forced || !is_same).then_some(old)
    }

    /// The new version, running or failed, that an earlier request with the same definition has created.
    pub fn version_built_for(&self, request: &ViewRequest) -> Option<&Arc<Collection>> {
        let old = self.replaced_by(request)?;
        let new = self.new_version_of(old.id).or_else(|| Some(&self.failed_version_of(old.id)?.collection))?;
        (is_unchanged(new, &request.definition) && !request.is_forced).then_some(new)
    }

    pub(super) fn plan_create_view(&self, request: &ViewRequest, mut allocator: Allocator) -> Result<Vec<Edit>> {
        let ViewRequest { definition, if_exists, backfill, .. } = request;
        let mut edits = Vec::new();
        let target = match (self.find_even_failed(&definition.name), self.replaced_by(request)) {
            (_, Some(old)) if self.failed_view(old.id).is_none() => {
                if self.version_built_for(request).is_some_and(|new| self.by_id(new.id).is_some()) {
                    return Ok(edits);
                }
                return self.plan_new_version(old, request, allocator);
            }
            (Some(old), None) if *if_exists == IfExists::Replace => return Ok(self.drop_versions(old.id)),
            (Some(_), None) => return self.plan_create(definition, *if_exists, allocator),
            (None, _) if *if_exists == IfExists::Keep && self.find_plain_view(&definition.name).is_some() => {
                return Ok(edits);
            }
            (_, failed) => {
                if let Some(failed) = failed {
                    self.check_replaceable(failed, definition)?;
                    self.check_unread(failed, &BTreeSet::new(), "replaced", "resume it first, or drop that")?;
                    edits.push(self.drop_edit(failed));
                }
                self.check_new(definition)?;
                let new = allocator.allocate(definition);
                edits.push(Edit::Create(new.clone()));
                edits.extend(failed.into_iter().flat_map(|failed| self.move_aliases(failed.id, new.id)));
                BackfillTarget::View(new.id)
            }
        };
        if let Some(backfill) = backfill {
            edits.extend(self.plan_histories(&target, &definition.name, backfill, &mut allocator)?);
        }
        Ok(edits)
    }

    fn move_aliases(&self, from: CollectionId, to: CollectionId) -> impl Iterator<Item = Edit> {
        self.aliases_of(from).map(move |alias| Edit::SetAlias(alias.clone(), to))
    }

    fn check_replaceable(&self, old: &Collection, new: &Definition) -> Result<()> {
        if old.view().is_none() || old.kind != new.kind || old.hidden.is_some() {
            let kind = if new.kind == CollectionKind::Sink { "sink" } else { "materialized view" };
            bail!(Exists, "{old} already exists, and is no {kind}; choose another name");
        }
        if self.with_upstream(plan_of(new)?.inputs.clone()).contains(&old.id) {
            bail!(Invalid, "{old} cannot be replaced by a view that reads it");
        }
        if self.is_backfilling(old.id) {
            bail!(Invalid, "{old} is being backfilled; wait until `ticklane status` no longer lists it, or drop it");
        }
        Ok(())
    }

    /// What a request would do to the running view or sink that it replaces. Fails if that would harm a reader.
    pub fn replacement(&self, old: &Collection, request: &ViewRequest) -> Result<Replacement> {
        let new = &request.definition;
        self.check_replaceable(old, new)?;
        let is_sink = old.kind == CollectionKind::Sink;
        let unread = self.check_unread(old, &BTreeSet::new(), "replaced", "drop that first");
        let is_read = is_sink || unread.is_err();
        let refuse = |reason: &dyn std::fmt::Display| match &unread {
            Err(error) => err!(Invalid, "{reason}; so {error}"),
            Ok(()) => err!(Invalid, "{reason}; so {old} cannot be replaced; drop it, and create it again"),
        };
        let fits = check_fits(old, new);
        if let (Err(reason), true) = (&fits, is_read) {
            return Err(refuse(reason));
        }

        let is_stream = |id| self.by_id(id).is_some_and(|input| input.kind == CollectionKind::Stream);
        let (old_state, new_state) =
            (PlanState::new(plan_of(old)?, &is_stream), PlanState::new(plan_of(new)?, &is_stream));
        let is_backfilled = request.backfill.is_some();
        let appends_only = old.appends_only();
        let kept_nodes = if is_backfilled { BTreeMap::new() } else { new_state.kept_from(&old_state, appends_only) };
        let kept_of_old: BTreeSet<_> = kept_nodes.values().copied().collect();
        let mut lost = if is_backfilled { Vec::new() } else { old_state.describe_lost(&kept_of_old) };
        let has_all_rows = is_backfilled || new_state.gives_all_rows(&kept_nodes.keys().copied().collect());
        let old_nodes = old_state.kept_from(&old_state, false);
        let can_run_again = old_state.describe_lost(&old_nodes.values().copied().collect()).is_empty();

        let promotion = if !is_read && (has_all_rows || fits.is_err()) {
            Promotion::Rename
        } else if appends_only && is_backfilled {
            return Err(refuse(
                &"it only appends rows, and a backfill would have to take back those that it has given",
            ));
        } else if appends_only {
            Promotion::Continue
        } else if can_run_again && (is_sink || !has_all_rows) {
            Promotion::FromOldVersion
        } else if is_sink {
            Promotion::FromNothing
        } else {
            Promotion::FromOwnRows
        };
        if promotion == Promotion::FromOwnRows {
            self.check_past_may_change(old)?;
        }
        if promotion == Promotion::Rename && !has_all_rows && !old_state.gives_all_rows(&kept_of_old) {
            lost.push("the rows that it has made from streams".to_owned());
        }
        if is_read && !lost.is_empty() && !request.discards_state {
            bail!(
                Invalid,
                "{old} would lose state that only its streams can give: {}. Add WITH (backfill = 'earliest') to read \
                 their history again, or WITH (state = 'discard') to go on without it; nothing was changed",
                lost.join("; ")
            );
        }
        let keeps_columns = promotion != Promotion::Rename && !(is_sink && appends_only);
        let checked =
            old.columns.iter().zip(&new.columns).filter(|(old, new)| keeps_columns && !old.nullable && new.nullable);
        let checked_columns = checked.map(|(column, _)| quote(&column.name).into_owned()).collect();
        Ok(Replacement {
            promotion,
            kept: old_state.describe_kept(&kept_of_old),
            lost,
            checked_columns,
            kept_nodes,
            old_nodes,
        })
    }

    /// Fails if a reader frees its state by a view's watermark, and so could not follow a change to an old row.
    fn check_past_may_change(&self, view: &Collection) -> Result<()> {
        if plan_of(view)?.time_bounds.iter().all(Option::is_none) {
            return Ok(());
        }
        let readers = self.with_dependents([view.id].into()).into_iter().filter(|&id| id != view.id);
        match readers.filter_map(|id| self.by_id(id)).find(|it| it.view().is_some_and(ViewPlan::follows_watermarks)) {
            Some(reader) => bail!(
                Invalid,
                "the old rows of {view} could change, but {reader} has closed the windows that have them; drop that first"
            ),
            None => Ok(()),
        }
    }

    fn plan_new_version(&self, old: &Collection, request: &ViewRequest, mut allocator: Allocator) -> Result<Vec<Edit>> {
        let Replacement { promotion, kept_nodes, old_nodes, .. } = self.replacement(old, request)?;
        let definition = &request.definition;
        // A sink goes on with its topic.
        self.check_new(&Definition { connector: old.connector.clone(), ..definition.clone() })?;
        let mut edits = self.drop_versions(old.id);
        let mut after = self.clone();
        edits.iter().for_each(|edit| after.apply(edit));

        let new = match promotion {
            Promotion::Rename => Collection::new(old.id, definition.clone(), old.first_channel, old.created),
            _ => with_query(old, definition)?,
        };
        let mut create = |mut copy: Collection, purpose: &str, hidden: Hidden| {
            copy.definition.name = after.hidden_name(&old.name, purpose)?;
            (copy.definition.kind, copy.definition.connector) = (CollectionKind::View, None);
            let takes_state = hidden.version().is_some_and(|version| !version.kept.is_empty());
            copy.predecessors = if takes_state { predecessors(old, [old.id]) } else { Vec::new() };
            copy.hidden = Some(hidden);
            let created = Arc::new(allocator.allocate_copy(copy));
            edits.push(Edit::Create(created.clone()));
            Result::<_>::Ok(created.id)
        };
        let id = create(new, "new version", Hidden::NewVersion(Version { of: old.id, kept: kept_nodes }, promotion))?;
        if promotion == Promotion::FromOldVersion {
            create(old.clone(), "old version", Hidden::OldVersion(Version { of: old.id, kept: old_nodes }))?;
        }
        if let Some(backfill) = &request.backfill {
            edits.extend(after.plan_histories(&BackfillTarget::View(id), &old.name, backfill, &mut allocator)?);
        }
        Ok(edits)
    }

    /// Drops the hidden collections of a view's replacement, running or failed.
    fn drop_versions(&self, view: CollectionId) -> Vec<Edit> {
        let failed = self.failed_version_of(view).map(|failed| &failed.collection);
        self.without_orphans(self.new_version_of(view).or(failed).map(|new| self.drop_edit(new)).into_iter().collect())
    }

    pub(super) fn plan_cancel(&self, name: &str, kind: CollectionKind) -> Result<Vec<Edit>> {
        let view = self.get(name)?;
        if view.kind != kind {
            bail!(Invalid, "{} is a {}, not a {kind}", quote_name(name), view.kind);
        }
        if self.is_backfilling(view.id) {
            bail!(Invalid, "{view} has no old version to go on with; to end its backfill, drop it");
        }
        Ok(self.drop_versions(view.id))
    }

    /// There are no edits if the new version is gone, or is still being backfilled.
    pub(super) fn plan_promote(&self, id: CollectionId) -> Result<Vec<Edit>> {
        let Some(new) = self.by_id(id).filter(|_| !self.is_backfilling(id)) else { return Ok(Vec::new()) };
        let Some(Hidden::NewVersion(Version { of, .. }, promotion)) = new.hidden else { return Ok(Vec::new()) };
        let old = self.by_id(of).ok_or_else(|| err!(Internal, "{new} replaces nothing"))?;
        let old_version = self.old_version_of(of).map(|version| version.id);
        let mut view = new.next_revision();
        view.definition.name.clone_from(&old.name);
        view.hidden = None;

        let mut edits = Vec::new();
        let mut old_rows = old_version;
        if promotion == Promotion::Rename {
            self.check_unread(old, &BTreeSet::new(), "replaced", "drop that first")?;
            edits.push(self.drop_edit(old));
            edits.extend(self.move_aliases(old.id, id));
        } else {
            if promotion == Promotion::FromOwnRows {
                self.check_past_may_change(old)?;
                old_rows = Some(old.id);
            }
            // Another replacement may have made an input read this view.
            self.check_replaceable(old, &Definition { kind: old.kind, ..new.definition.clone() })?;
            (view.id, view.created, view.revision) = (old.id, old.created, view.revision.max(old.revision + 1));
            (view.definition.kind, view.definition.connector) = (old.kind, old.connector.clone());
            view.predecessors = predecessors(old, old_version.into_iter().chain([id]));
            edits.push(self.drop_edit(new));
        }
        let (view, new_version_name) = (Arc::new(view), new.name.clone());
        edits.push(Edit::Replace(Replace { view, new_version: id, new_version_name, promotion, old_rows }));
        Ok(edits)
    }
}

fn predecessors(of: &Collection, more: impl IntoIterator<Item = CollectionId>) -> Vec<CollectionId> {
    let mut all: Vec<_> = of.predecessors.iter().copied().chain(more).collect();
    all.split_off(all.len().saturating_sub(PREDECESSORS_MAX))
}
