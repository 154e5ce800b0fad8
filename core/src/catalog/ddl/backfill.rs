//! Plans backfills, and the end of hidden collections.
//!
//! A backfill hands its reader over at a tick at which its sources and the live ones stand at the same positions. So no record
//! is missed or read twice.

use std::sync::Arc;

use super::collections::Allocator;
use super::request::Backfill;
use crate::catalog::{
    BackfillTarget, Catalog, Collection, CollectionKind, Connector, Definition, Edit, Hidden, History, Promotion,
    split_name,
};
use crate::event_time::EventTime;
use crate::plan::{Op, ViewPlan};
use crate::{Result, Timestamp, bail, err};

impl Catalog {
    /// The streams whose history a view gets if it is backfilled.
    pub fn streams_to_backfill(&self, view: &ViewPlan) -> Result<Vec<&Arc<Collection>>> {
        let read = view.nodes.iter().filter_map(|node| match node.op {
            Op::Read { collection, .. } => self.by_id(collection),
            _ => None,
        });
        Self::streams_with_history(read)
    }

    /// The streams among some inputs. Fails unless there are some, and each has a topic.
    pub fn streams_with_history<'a>(
        inputs: impl Iterator<Item = &'a Arc<Collection>>,
    ) -> Result<Vec<&'a Arc<Collection>>> {
        let mut streams: Vec<_> = inputs.filter(|input| input.kind == CollectionKind::Stream).collect();
        streams.sort_by_key(|stream| stream.id);
        streams.dedup_by_key(|stream| stream.id);
        if streams.is_empty() {
            bail!(
                Invalid,
                "there is nothing to backfill, as it reads no stream; tables and views give all their rows anyway"
            );
        }
        if let Some(stream) = streams.iter().find(|stream| stream.source().is_none()) {
            bail!(Invalid, "{stream} has no topic, and so no history to backfill from");
        }
        Ok(streams)
    }

    /// Creates a hidden stream for each stream of a backfill. `name` is that of the view or graph.
    pub(super) fn plan_histories(
        &self,
        target: &BackfillTarget,
        name: &str,
        backfill: &Backfill,
        allocator: &mut Allocator,
    ) -> Result<Vec<Edit>> {
        if backfill.starts.is_empty() {
            bail!(Unavailable, "{name} has just been dropped or changed; try again");
        }
        let mut edits = Vec::new();
        for (&id, state) in &backfill.starts {
            let stream = self.by_id(id).ok_or_else(|| err!(NotFound, "a stream has just been dropped; try again"))?;
            let source = stream.source().filter(|source| source.state.topic_id == state.topic_id);
            let source = source.ok_or_else(|| err!(Invalid, "{stream} has read another topic of that name"))?;
            let definition = Definition {
                name: self.hidden_name(name, &format!("backfill from {}", split_name(&stream.name).1))?,
                connector: Some(Box::new(Connector { state: state.clone(), in_place: None, ..source.clone() })),
                // History is never quiet.
                event_time: stream.event_time.clone().map(|time| EventTime { advance_after: None, ..time }),
                ..stream.definition.clone()
            };
            let mut hidden = allocator.allocate(&definition);
            let history = History { target: target.clone(), stream: id, paused_at: None };
            Arc::make_mut(&mut hidden).hidden = Some(Hidden::History(history));
            edits.push(Edit::Create(hidden));
        }
        Ok(edits)
    }

    /// The name of a hidden collection, unless a user has taken it.
    pub(super) fn hidden_name(&self, owner: &str, purpose: &str) -> Result<String> {
        let name = format!("{owner} ({purpose})");
        match self.find_even_failed(&name) {
            Some(other) => bail!(Exists, "{other} has a name that Ticklane needs; drop it or rename it"),
            None => Ok(name),
        }
    }

    /// Pauses the live sources of a backfill at a tick, or with none lets them go on.
    pub(super) fn plan_pause_sources(&self, target: &BackfillTarget, paused_at: Option<Timestamp>) -> Vec<Edit> {
        let due = self.histories_of(target).filter(|(_, history)| history.paused_at.is_some() != paused_at.is_some());
        let alter = |(hidden, history): (&Arc<Collection>, &History)| {
            // The revision stays, so that the backfill's own source reads on.
            let mut altered = Collection::clone(hidden);
            altered.hidden = Some(Hidden::History(History { paused_at, ..history.clone() }));
            Edit::Alter(Arc::new(altered))
        };
        due.map(alter).collect()
    }

    pub(super) fn plan_hand_over(&self, target: &BackfillTarget, paused_at: Timestamp) -> Vec<Edit> {
        let due = self.histories_of(target).filter(|(_, history)| history.paused_at == Some(paused_at));
        due.map(|(hidden, _)| self.drop_edit(hidden)).collect()
    }

    /// Fails if a new view could not rely on its inputs, as they are hidden, being replaced or being backfilled.
    pub(super) fn check_inputs_are_built(&self, definition: &Definition) -> Result<()> {
        let Some(view) = definition.view() else { return Ok(()) };
        for input in view.inputs.iter().filter_map(|&id| self.by_id(id)) {
            input.check_not_hidden()?;
            if let Some(Hidden::NewVersion(_, Promotion::Rename)) =
                self.new_version_of(input.id).and_then(|new| new.hidden.as_ref())
            {
                bail!(Invalid, "{input} is being replaced, and can be read once that is done; see `ticklane status`");
            }
        }
        if !view.follows_watermarks() {
            return Ok(());
        }
        let upstream = self.with_upstream(view.inputs.clone());
        match upstream.into_iter().find(|&id| self.is_backfilling(id)).and_then(|id| self.by_id(id)) {
            Some(input) => bail!(
                Invalid,
                "{input} is being backfilled, so its rows are behind the watermark that this query follows; \
                 wait until `ticklane status` no longer lists it"
            ),
            None => Ok(()),
        }
    }

    /// Adds to `edits` the end of each hidden collection whose owner they drop or fail.
    pub fn without_orphans(&self, mut edits: Vec<Edit>) -> Vec<Edit> {
        let mut after = self.clone();
        edits.iter().for_each(|edit| after.apply(edit));
        while let Some(drop) = after.drop_of_orphan() {
            after.apply(&drop);
            edits.push(drop);
        }
        edits
    }

    fn drop_of_orphan(&self) -> Option<Edit> {
        let is_orphan = |collection: &&Arc<Collection>| match &collection.hidden {
            Some(Hidden::NewVersion(version, _)) => self.by_id(version.of).is_none(),
            Some(Hidden::OldVersion(version)) => self.new_version_of(version.of).is_none(),
            Some(Hidden::History(history)) => match &history.target {
                BackfillTarget::View(view) => self.by_id(*view).is_none(),
                BackfillTarget::Graph(graph) => !self.graphs().contains_key(graph),
            },
            None => false,
        };
        let failed = self.failed_views().map(|failed| &failed.collection);
        self.hidden_collections().chain(failed).find(is_orphan).map(|orphan| self.drop_edit(orphan))
    }
}
