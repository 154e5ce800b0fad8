//! Look-ups of the replacements and backfills that are under way.

use std::sync::Arc;

use super::collection::Collection;
use super::failure::FailedView;
use super::hidden::{BackfillTarget, Hidden, History};
use super::state::Catalog;
use crate::event_time::Watermarks;
use crate::ids::CollectionId;

impl Catalog {
    /// The collections that users have defined, and `dead_letters`, ordered by name. Those that have failed come last.
    pub fn listed_collections(&self) -> impl Iterator<Item = &Arc<Collection>> {
        let failed = self.failed_views().map(|failed| &failed.collection);
        self.collections().chain(failed).filter(|collection| collection.hidden.is_none())
    }

    /// The version that is being built to replace a view or sink.
    pub fn new_version_of(&self, view: CollectionId) -> Option<&Arc<Collection>> {
        self.hidden_collections().find(|hidden| hidden.replaces() == Some(view))
    }

    /// The same if it has failed. The view goes on as it was.
    pub fn failed_version_of(&self, view: CollectionId) -> Option<&Arc<FailedView>> {
        self.failed_views().find(|failed| failed.collection.replaces() == Some(view))
    }

    /// The copy of a view's or sink's query that its new version is compared with.
    pub fn old_version_of(&self, view: CollectionId) -> Option<&Arc<Collection>> {
        self.hidden_collections().find(|it| matches!(&it.hidden, Some(Hidden::OldVersion(old)) if old.of == view))
    }

    /// Every hidden stream, with the backfill that it serves.
    pub fn histories(&self) -> impl Iterator<Item = (&Arc<Collection>, &History)> {
        self.hidden_collections().filter_map(|hidden| Some((hidden, hidden.history()?)))
    }

    /// Those of one reader.
    pub fn histories_of<'a>(
        &'a self,
        target: &'a BackfillTarget,
    ) -> impl Iterator<Item = (&'a Arc<Collection>, &'a History)> {
        self.histories().filter(move |(_, history)| history.target == *target)
    }

    /// Whether a view or sink still reads the history of a stream.
    pub fn is_backfilling(&self, view: CollectionId) -> bool {
        self.histories_of(&BackfillTarget::View(view)).next().is_some()
    }

    /// The collection whose rows a reader gets for those of `input`.
    #[inline]
    pub fn input_for(&self, reader: &BackfillTarget, input: CollectionId) -> CollectionId {
        self.histories_of(reader).find(|(_, history)| history.stream == input).map_or(input, |(hidden, _)| hidden.id)
    }

    /// A tick's watermarks as a reader sees them, if it is being backfilled.
    pub fn watermarks_for(&self, reader: &BackfillTarget, watermarks: &Watermarks) -> Option<Watermarks> {
        let mut seen = None;
        for (hidden, history) in self.histories_of(reader) {
            seen.get_or_insert_with(|| watermarks.clone()).0.insert(history.stream, watermarks.of(hidden.id));
        }
        seen
    }

    /// Whether a view that is no longer here has given its state or its rows to one that is.
    pub fn has_successor(&self, view: CollectionId) -> bool {
        self.collections().any(|collection| collection.predecessors.contains(&view))
    }
}
