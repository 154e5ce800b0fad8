//! Plans the failure of a view, the suspension of a graph, and the resumption of what has failed.
//!
//! A resumed view has the plan of the failed one under a new id. So nothing of the old state can be taken for its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::collections::Allocator;
use crate::catalog::{
    Catalog, CollectionId, CollectionKind, Definition, Edit, FailedView, FailureOrigin, Hidden, PlainView, ViewFailure,
    WrittenBy, quote_name,
};
use crate::msgpack::to_msgpack;
use crate::schema::quote;
use crate::{Result, Timestamp, bail};

/// A tick takes no further record of a failed view once it has this many bytes of them.
const RECORD_BYTES_MAX: usize = 128 << 10;

impl Catalog {
    /// There are no edits if the view has been dropped, or has failed already.
    ///
    /// If the view has too many dependents for one tick, the last of them fail first, and the request must be repeated.
    pub(super) fn plan_fail(&self, failure: &ViewFailure) -> Result<Vec<Edit>> {
        let Some(origin) = self.by_id(failure.view) else { return Ok(Vec::new()) };
        if origin.view().is_none() {
            bail!(Invalid, "{origin} is no view or sink");
        }
        if let Some(Hidden::OldVersion(old)) = &origin.hidden
            && let Some(new) = self.new_version_of(old.of)
        {
            return self.plan_fail(&ViewFailure { view: new.id, ..failure.clone() });
        }
        if let Some(graph) = self.graph_depending_on(origin.id) {
            bail!(
                Invalid,
                "{origin} cannot stop alone, as graph {} depends on it; suspend that too",
                quote(&graph.name)
            );
        }
        self.fail_with_dependents([origin.id].into(), failure, &FailureOrigin::View(origin.name.clone()))
    }

    /// Fails the outputs of graphs, and then stops the graphs. The request must be repeated until there are no edits.
    pub(super) fn plan_suspend(&self, graphs: &[String]) -> Result<Vec<Edit>> {
        let outputs = graphs.iter().flat_map(|graph| self.outputs_of(graph));
        let affected = self.with_dependents(outputs.map(|output| output.id).collect());
        for other in self.graphs().values().filter(|other| !graphs.contains(&other.name)) {
            if let Some(input) =
                other.inputs.keys().filter_map(|name| self.find(name)).find(|it| affected.contains(&it.id))
            {
                bail!(Invalid, "{input} would fail, but graph {} reads it; suspend that too", quote(&other.name));
            }
        }
        for graph in graphs {
            let outputs: BTreeSet<_> = self.outputs_of(graph).map(|output| output.id).collect();
            if let Some(&first) = outputs.first() {
                let failure = ViewFailure::new(first, Timestamp::MIN, &format!("graph {} was suspended", quote(graph)));
                return self.fail_with_dependents(outputs, &failure, &FailureOrigin::Graph(graph.clone()));
            }
        }
        Ok(graphs.iter().filter(|graph| self.graphs().contains_key(*graph)).cloned().map(Edit::StopGraph).collect())
    }

    fn fail_with_dependents(
        &self,
        collections: BTreeSet<CollectionId>,
        failure: &ViewFailure,
        origin: &FailureOrigin,
    ) -> Result<Vec<Edit>> {
        let mut edits = Vec::new();
        let mut bytes = 0;
        // A view is dropped before its inputs.
        for collection in self.with_dependents_in_order(collections).into_iter().rev().filter_map(|id| self.by_id(id)) {
            let failed = FailedView {
                collection: collection.clone(),
                indexes: self.indexes(collection.id).cloned().collect(),
                failure: failure.clone(),
                origin: origin.clone(),
            };
            bytes += to_msgpack(&failed)?.len();
            if bytes > RECORD_BYTES_MAX && !edits.is_empty() {
                break;
            }
            edits.push(Edit::Drop { id: collection.id, name: collection.name.clone() });
            edits.push(Edit::RecordFailure(Arc::new(failed)));
        }
        Ok(edits)
    }

    /// There are no edits if neither the view nor any of its dependents has failed.
    pub(super) fn plan_resume(
        &self,
        name: &str,
        kind: CollectionKind,
        ids: u64,
        mut allocator: Allocator,
    ) -> Result<Vec<Edit>> {
        let named = self.find_even_failed(name).map_or_else(|| self.get(name), Ok)?;
        named.check_not_hidden()?;
        if named.kind != kind {
            bail!(Invalid, "{} is a {}, not a {kind}", quote_name(name), named.kind);
        }
        let mut new_ids = BTreeMap::new();
        let mut still_failed = BTreeMap::new();
        let mut edits = Vec::new();
        let dependents = self.with_dependents_in_order([named.id].into()).into_iter();
        for failed in dependents.filter_map(|id| self.failed_view(id)).filter(|it| it.collection.hidden.is_none()) {
            let old = &failed.collection;
            let inputs = old.view().into_iter().flat_map(|view| &view.inputs);
            let failed_input = inputs
                .filter(|input| !new_ids.contains_key(*input))
                .find_map(|id| still_failed.get(id).or(self.failed_view(*id).map(Arc::as_ref)));
            if let Some(input) = failed_input {
                if old.id == named.id {
                    return Err(input.error());
                }
                // It now waits for that other input.
                let FailedView { failure, origin, .. } = FailedView::clone(input);
                still_failed.insert(old.id, FailedView { failure, origin, ..FailedView::clone(failed) });
                continue;
            }
            let new = allocator.allocate(&with_new_inputs(&old.definition, &new_ids));
            new_ids.insert(old.id, new.id);
            edits.extend([Edit::ForgetFailure(old.id), Edit::Create(new.clone())]);
            edits.extend(failed.indexes.iter().map(|index| Edit::CreateIndex(new.id, index.clone())));
            edits.extend(self.aliases_of(old.id).map(|alias| Edit::SetAlias(alias.clone(), new.id)));
        }
        if new_ids.is_empty() {
            return Ok(Vec::new());
        }
        if new_ids.len() as u64 > ids {
            bail!(Unavailable, "more views have just failed; try again");
        }
        for mut failed in still_failed.into_values() {
            let definition = with_new_inputs(&failed.collection, &new_ids);
            Arc::make_mut(&mut failed.collection).definition = definition;
            edits.push(Edit::RecordFailure(Arc::new(failed)));
        }
        for view in self.plain_views().filter(|view| view.inputs.keys().any(|id| new_ids.contains_key(id))) {
            let inputs = view.inputs.iter().map(|(id, &columns)| (*new_ids.get(id).unwrap_or(id), columns)).collect();
            edits.push(Edit::SetPlainView(Arc::new(PlainView { inputs, ..PlainView::clone(view) })));
        }
        Ok(edits)
    }
}

fn with_new_inputs(view: &Definition, new_ids: &BTreeMap<CollectionId, CollectionId>) -> Definition {
    let mut definition = view.clone();
    if let WrittenBy::Query(plan) = &mut definition.writer {
        Arc::make_mut(plan).replace_inputs(new_ids);
    }
    definition
}
