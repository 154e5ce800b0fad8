//! What the dataflow of a view starts from: a checkpoint, its inputs' rows, or another view.
//!
//! A view that takes state or rows from another does so between two ticks, once that one has finished all before on this worker.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use async_trait::async_trait;
use ticklane_core::catalog::{Collection, CollectionId, CollectionKind, Edit, Hidden, Promotion, Replace};
use ticklane_core::{Result, Timestamp};

use super::context::WorkerContext;
use crate::graph::VIEW_PREFIX;
use crate::operator::{Inputs, Operator, OperatorContext};
use crate::view::ShardVersions;

/// How a view's dataflow starts.
pub(super) enum ViewStart {
    /// With the checkpoint's state.
    Restored,
    /// At this tick, with the rows that its inputs have then. Some nodes may have a copy of another view's state.
    Created(Timestamp),
    /// At this tick, with the state of its new version. If its rows change by that, they are given for this worker's shards.
    Replaced(Timestamp, Option<Vec<ShardVersions>>),
}

/// The name that the state of a view's node is saved under.
pub(super) fn state_name(view: CollectionId, node: usize) -> String {
    format!("{VIEW_PREFIX}{} {node}", view.0)
}

/// The nodes of a new view that start with another's state, each with the index of that view's node.
pub(super) fn kept_nodes(view: &Collection) -> Option<(CollectionId, &BTreeMap<usize, usize>)> {
    let version = view.hidden.as_ref().and_then(Hidden::version)?;
    (!version.kept.is_empty()).then_some((version.of, &version.kept))
}

/// The views whose state or rows an edit takes.
pub(super) fn views_taken_from(edit: &Edit) -> Vec<CollectionId> {
    match edit {
        Edit::Create(view) => kept_nodes(view).map(|(from, _)| from).into_iter().collect(),
        Edit::Replace(replace) => [replace.view.id, replace.new_version].into_iter().chain(replace.old_rows).collect(),
        _ => Vec::new(),
    }
}

/// Has the nodes of the view `to` restored from those of the view `from`. Each pair names one of `to` first.
pub(super) fn copy_state(
    worker: &WorkerContext,
    from: CollectionId,
    to: CollectionId,
    nodes: impl Iterator<Item = (usize, usize)>,
) -> Result<()> {
    // A save that is under way keeps the operators of an earlier version, which come first here.
    let operators: BTreeMap<_, _> = worker.stateful_operators().into_iter().map(|it| (it.name.clone(), it)).collect();
    for (new, old) in nodes {
        if let Some(operator) = operators.get(&state_name(from, old)) {
            worker.saved.borrow_mut().insert(state_name(to, new), operator.copy_state()?);
        }
    }
    Ok(())
}

/// Gives this worker's shards of a replaced view its new columns and name, and takes the rows of both versions.
pub(super) fn start_replaced(worker: &WorkerContext, replace: &Replace, tick: Timestamp) -> Result<ViewStart> {
    let (view, tables) = (&replace.view, &worker.engine.tables);
    let rows = |collection: Option<CollectionId>, shard: usize| {
        let shard = collection.and_then(|collection| tables.shard(collection, shard));
        shard.map_or(Ok(Vec::new()), |shard| Result::<_>::Ok(shard.scan(tick)?.into_slices()))
    };
    let mut versions = Vec::new();
    for shard in worker.placement.own_shards(view) {
        if view.kind != CollectionKind::Sink {
            tables.write(view, shard, |shard| shard.put(tick, &RecordBatch::new_empty(view.schema().clone()), None))?;
        }
        versions
            .push(ShardVersions { old: rows(replace.old_rows, shard)?, new: rows(Some(replace.new_version), shard)? });
    }
    let changes_rows = !matches!(replace.promotion, Promotion::Rename | Promotion::Continue);
    Ok(ViewStart::Replaced(tick, changes_rows.then_some(versions)))
}

/// Emits the difference between two versions of a view, in the tick that replaces it.
pub(super) struct Difference {
    pub view: Arc<Collection>,
    pub tick: Timestamp,
    pub shards: Vec<ShardVersions>,
}

#[async_trait(?Send)]
impl Operator for Difference {
    async fn process(&mut self, _: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        while let Some(shard) = self.shards.pop() {
            shard.emit_difference(&self.view, cx).await?;
        }
        Ok(())
    }

    fn next_wakeup(&self) -> Option<Timestamp> {
        (!self.shards.is_empty()).then_some(self.tick)
    }
}
