//! Decides which views a tick wakes. Every other view costs nothing in that tick.
//!
//! The decision follows from the log alone, so all workers agree on it without a message. A tick wakes the views that it
//! creates, replaces or drops, those that read a collection which it writes or whose watermark it moves, and all views downstream.
//!
//! The log does not say when a graph writes, when a row fails, or when the clock passes a row. Every tick wakes the views
//! that depend on those.

use std::collections::BTreeSet;
use std::sync::Arc;

use ticklane_core::catalog::{BackfillTarget, Catalog, Collection, CollectionId, Edit, Replace, WrittenBy};
use ticklane_core::message::Pack;

pub(super) struct Schedule {
    /// The catalog as of the last tick.
    catalog: Arc<Catalog>,
    /// The views that every tick wakes, without those downstream of them.
    always_woken: BTreeSet<CollectionId>,
}

impl Schedule {
    pub fn new(catalog: Arc<Catalog>) -> Self {
        let always_woken = catalog.collections().filter(|view| may_change_in_any_tick(view, &catalog));
        Self { always_woken: always_woken.map(|view| view.id).collect(), catalog }
    }

    /// The views that the next tick wakes.
    pub fn next(&mut self, pack: &Pack) -> BTreeSet<CollectionId> {
        let before = std::mem::replace(&mut self.catalog, pack.catalog.clone());
        let mut woken = BTreeSet::new();
        let mut changed: Vec<_> = pack.written.iter().copied().chain(pack.watermarks.moved()).collect();
        for edit in &pack.edits {
            match edit {
                Edit::Create(view) if view.view().is_some() => {
                    woken.insert(view.id);
                    if may_change_in_any_tick(view, &pack.catalog) {
                        self.always_woken.insert(view.id);
                    }
                }
                Edit::Replace(Replace { view, .. }) => {
                    woken.insert(view.id);
                    self.always_woken.remove(&view.id);
                    self.always_woken.extend(may_change_in_any_tick(view, &pack.catalog).then_some(view.id));
                }
                // The end of a backfill gives its view the stream's own watermark.
                Edit::Drop { id, .. } if let Some(view) = backfilled_view(*id, &before) => {
                    woken.extend(pack.catalog.by_id(view).map(|view| view.id));
                }
                Edit::Drop { id, .. } if before.by_id(*id).is_some_and(|dropped| dropped.view().is_some()) => {
                    woken.insert(*id);
                    self.always_woken.remove(id);
                }
                Edit::DropPartition { collection, .. } => changed.push(*collection),
                _ => {}
            }
        }
        woken.extend(&self.always_woken);
        changed.extend(&woken);
        while let Some(collection) = changed.pop() {
            let readers = pack.catalog.views_reading(collection).map(|view| view.id);
            let readers = readers.chain(backfilled_view(collection, &pack.catalog));
            changed.extend(readers.filter(|&view| woken.insert(view)));
        }
        woken
    }
}

/// The view that a collection feeds, if it is the hidden stream of a backfill.
fn backfilled_view(collection: CollectionId, catalog: &Catalog) -> Option<CollectionId> {
    match catalog.by_id(collection)?.history()?.target {
        BackfillTarget::View(view) => Some(view),
        BackfillTarget::Graph(_) => None,
    }
}

fn may_change_in_any_tick(collection: &Collection, catalog: &Catalog) -> bool {
    let Some(plan) = collection.view() else { return false };
    let mut inputs = plan.inputs.iter().filter_map(|&input| catalog.by_id(input));
    plan.nodes.iter().any(|node| node.op.follows_tick_time())
        || inputs.any(|input| matches!(input.writer, WrittenBy::Graph(_) | WrittenBy::System))
}
