//! One worker thread: it feeds ticks to its dataflows, steps them, and sleeps when there is nothing to do.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, Edit, Replace, WrittenBy};
use ticklane_core::event_time::Watermarks;
use ticklane_core::message::Pack;
use ticklane_core::placement::WorkerPlacement;
use ticklane_core::{Result, Timestamp, err};
use ticklane_storage::state::SavedState;
use ticklane_storage::table::Changefeed;

use super::changefeed::Publisher;
use super::containment::ViewControl;
use super::context::{EngineContext, WorkerContext};
use super::exchange::EdgeContainer;
use super::saving::{SaveReply, WorkerSave};
use super::view_start::{self, ViewStart};
use super::{graphs, views, write_path};
use crate::node_state::StateSnapshot;
use crate::operator::{Chunk, TickContext};

/// Describes the views that have been dropped or have failed, and that are not worth waiting for.
#[derive(Clone)]
pub struct Overdue {
    /// The newest tick of the log, which may be far ahead of those that were fed.
    pub newest_tick: Timestamp,
    /// The catalog as of that tick.
    pub catalog: Arc<Catalog>,
    /// A view is overdue if it is no longer in the catalog, and has not finished this tick.
    pub due_tick: Timestamp,
}

pub(super) enum Command {
    /// Run the next tick, which wakes these views.
    Tick { pack: Arc<Pack>, woken: Arc<BTreeSet<CollectionId>> },
    /// Abandon the views that are overdue.
    Abandon(Overdue),
    /// Freeze each operator's state, and reply once later ticks may come.
    StartSave(mpsc::Sender<()>),
    /// Write what has been frozen.
    EndSave(SaveReply),
    /// Reply with the state of the node that has this name.
    SnapshotState(String, mpsc::Sender<Option<StateSnapshot>>),
}

/// Runs a worker until the engine stops.
pub(super) fn run(
    timely: &mut timely::worker::Worker,
    placement: WorkerPlacement,
    engine: &Arc<EngineContext>,
    saved: BTreeMap<String, SavedState>,
    commands: &mpsc::Receiver<Command>,
) -> Result<()> {
    let context = Rc::new(WorkerContext::new(placement, engine.clone(), saved));
    let log = Publisher::new(context.changefeed(Changefeed::Log));
    log.join_changefeed(0);
    let mut worker = Worker { timely, context, log, frontier: 0, views: BTreeMap::new(), awake: BTreeMap::new() };
    worker.restore()?;
    let mut save = WorkerSave::default();
    let mut has_more_to_save = false;
    // Whoever feeds the engine bounds the ticks that have not finished.
    let mut not_begun = VecDeque::new();
    while !engine.is_stopping.load(Ordering::Acquire) {
        for command in commands.try_iter() {
            match command {
                Command::Tick { pack, woken } => not_begun.push_back((pack, woken)),
                Command::Abandon(overdue) => worker.abandon_views(&overdue),
                Command::StartSave(reply) => {
                    save = WorkerSave::start(worker.context.stateful_operators())?;
                    _ = reply.send(());
                }
                Command::EndSave(reply) => (save.reply, has_more_to_save) = (Some(reply), true),
                Command::SnapshotState(node, reply) => {
                    let operator = worker.context.stateful_operators().into_iter().find(|it| it.name == node);
                    _ = reply.send(operator.map_or(Ok(None), |operator| operator.snapshot())?);
                }
            }
        }
        while let Some((pack, woken)) = not_begun.pop_front_if(|(pack, _)| worker.can_begin(pack)) {
            worker.begin_tick(&pack, &woken)?;
        }
        let started = has_more_to_save.then(Instant::now);
        worker.timely.step_or_park(has_more_to_save.then_some(Duration::ZERO));
        worker.report_progress();
        worker.context.evict_if_needed()?;
        has_more_to_save = save.write_slice(started.map_or(Duration::ZERO, |started| started.elapsed()))?;
        if has_more_to_save {
            // The threads that commit ticks and answer reads may be waiting for this core.
            std::thread::yield_now();
        }
    }
    Ok(())
}

/// Every worker builds the same dataflows in the same order, as timely requires.
struct Worker<'a> {
    timely: &'a mut timely::worker::Worker,
    context: Rc<WorkerContext>,
    log: Publisher,
    /// The first time that was not finished when progress was last reported.
    frontier: u64,
    /// The views that a later tick may wake.
    views: BTreeMap<CollectionId, RunningView>,
    /// The views that have ticks to finish. Some may have been dropped.
    awake: BTreeMap<CollectionId, RunningView>,
}

/// A view whose dataflow may still exist.
#[derive(Clone)]
struct RunningView {
    created: Timestamp,
    /// Timely's index of the dataflow.
    dataflow: usize,
    control: Rc<ViewControl>,
}

impl Worker<'_> {
    /// Builds the dataflows of the restored tick, whose operators take their saved state.
    fn restore(&mut self) -> Result<()> {
        let context = self.context.clone();
        let engine = &context.engine;
        let catalog = &engine.restored_catalog;
        self.timely.dataflow(|scope| write_path::build_writes(&context, scope));
        self.timely.dataflow(|scope| write_path::build_dead_letters(&context, scope, catalog))?;
        for graph in &engine.plan.graphs {
            self.timely.dataflow(|scope| graphs::build_graph(&context, scope, graph))?;
        }
        for collection in catalog.collections() {
            self.build_collection(collection, catalog, ViewStart::Restored)?;
        }
        // What is left belongs to no node, and the check at startup has allowed it to go.
        context.saved.take();
        let restored = Rc::new(TickContext {
            time: engine.restored_tick,
            edits: Vec::new(),
            catalog: catalog.clone(),
            watermarks: Watermarks::default(),
        });
        self.wake_views(&self.views.keys().copied().collect(), &restored);
        self.advance_log(engine.first_tick());
        Ok(())
    }

    /// Builds the dataflow that a collection needs, if any.
    fn build_collection(&mut self, collection: &Arc<Collection>, catalog: &Catalog, start: ViewStart) -> Result<()> {
        let context = &self.context;
        let installed = &context.engine.installed;
        if let WrittenBy::Graph(graph) = &collection.writer
            && (installed.by_id(collection.id).is_none() || !installed.graphs().contains_key(graph))
        {
            self.timely.dataflow(|scope| graphs::build_placeholder(context, scope, collection));
        }
        let Some(plan) = collection.view() else { return Ok(()) };
        let engine = &context.engine;
        // Even a view that will never run is built, as another process may not know of its failure.
        let failed_at = engine.installed.failed_view(collection.id).map(|failed| failed.failure.tick);
        let failed_at = failed_at.or(engine.host.skips_view(collection.id).then_some(Timestamp::MIN));
        // A new view must not take over the counters of a dropped one with its name.
        engine.metrics.remove_dropped_views();
        let shared = engine.shared_views.get(collection.id, failed_at);
        let control = Rc::new(ViewControl::new(collection.id, engine.view_limits, engine.host.clone(), shared));
        let dataflow = self.timely.next_dataflow_index();
        self.views
            .insert(collection.id, RunningView { created: collection.created, dataflow, control: control.clone() });
        let built =
            self.timely.dataflow(|scope| views::build_view(context, scope, control, collection, plan, catalog, start));
        built.map_err(|error| error.at(collection))
    }

    /// Drops the dataflows of overdue views. This releases no capability, so other workers see the views stand still, and
    /// then abandon them too.
    fn abandon_views(&mut self, overdue: &Overdue) {
        let is_overdue = |id: &CollectionId, view: &mut RunningView| {
            let has_ended = view.created <= overdue.newest_tick && overdue.catalog.by_id(*id).is_none();
            has_ended
                && view.control.progress.frontier() <= overdue.due_tick.into()
                && !overdue.catalog.has_successor(*id)
        };
        for (id, view) in self.awake.extract_if(.., is_overdue) {
            self.views.remove(&id);
            self.context.engine.host.view_abandoned(id);
            self.timely.drop_dataflow(view.dataflow);
            view.control.progress.disconnect(id);
        }
        self.report_progress();
    }

    /// Whether the views that a tick takes state or rows from have finished their ticks, or never will.
    fn can_begin(&self, pack: &Pack) -> bool {
        let mut views = pack.edits.iter().flat_map(view_start::views_taken_from);
        views.all(|id| !self.awake.contains_key(&id) || !self.is_sound(id))
    }

    /// Whether a view has not been abandoned, and has not failed at one of the ticks that it has been given.
    fn is_sound(&self, view: CollectionId) -> bool {
        let has_failed = |view: &RunningView| view.control.failed_at() < self.context.unfed();
        self.views.get(&view).is_some_and(|view| !has_failed(view))
    }

    /// Builds the dataflow of what an edit creates or replaces.
    fn apply_edit(&mut self, edit: &Edit, tick: &TickContext) -> Result<()> {
        let is_sound = view_start::views_taken_from(edit).into_iter().all(|id| self.is_sound(id));
        let view = match edit {
            Edit::Create(view) => {
                if let Some((from, nodes)) = view_start::kept_nodes(view).filter(|_| is_sound) {
                    view_start::copy_state(&self.context, from, view.id, nodes.iter().map(|(&new, &old)| (new, old)))?;
                }
                self.build_collection(view, &tick.catalog, ViewStart::Created(tick.time))?;
                view
            }
            Edit::Replace(replace) => {
                self.replace_view(replace, is_sound, tick)?;
                &replace.view
            }
            _ => return Ok(()),
        };
        match self.views.get(&view.id).filter(|_| !is_sound) {
            Some(view) => {
                view.control.fail(tick, err!(Invalid, "a version of it has failed while it was being replaced"))
            }
            None => Ok(()),
        }
    }

    fn replace_view(&mut self, replace: &Replace, is_sound: bool, tick: &TickContext) -> Result<()> {
        let Replace { view, new_version, .. } = replace;
        let mut start = ViewStart::Replaced(tick.time, None);
        if is_sound {
            let nodes = view.view().map_or(0, |plan| plan.nodes.len());
            view_start::copy_state(&self.context, *new_version, view.id, (0..nodes).map(|node| (node, node)))?;
            start = view_start::start_replaced(&self.context, replace, tick.time)?;
        }
        // Unless it has failed it is idle, and has left its changefeeds. Its readers stay where they are.
        // Its control is kept until the new one shares it, so that a failure stays known.
        let old = self.views.remove(&view.id);
        if let Some(old) = &old {
            self.timely.drop_dataflow(old.dataflow);
        }
        if let Some(failed) = self.awake.remove(&view.id) {
            failed.control.progress.disconnect(view.id);
        }
        self.build_collection(view, &tick.catalog, start)
    }

    fn begin_tick(&mut self, pack: &Pack, woken: &BTreeSet<CollectionId>) -> Result<()> {
        let tick = Rc::new(TickContext {
            time: pack.time,
            edits: pack.edits.clone(),
            catalog: pack.catalog.clone(),
            watermarks: pack.watermarks.clone(),
        });
        for edit in &pack.edits {
            self.apply_edit(edit, &tick)?;
        }
        self.wake_views(woken, &tick);
        self.end_dropped_views(pack);
        self.context.ticks.push(tick);
        self.log.send(pack.time.into(), EdgeContainer::new(self.own_parts(pack), !pack.edits.is_empty()), None);
        self.advance_log(pack.time.step(1));
        Ok(())
    }

    fn wake_views(&mut self, woken: &BTreeSet<CollectionId>, tick: &Rc<TickContext>) {
        for id in woken {
            // One that has been abandoned is no longer here.
            if let Some(view) = self.views.get(id) {
                view.control.progress.wake(tick.clone());
                self.awake.insert(*id, view.clone());
            }
        }
    }

    fn advance_log(&self, unfed: Timestamp) {
        self.context.advance_unfed(unfed);
        self.log.advance(unfed.into());
    }

    /// Ends the imports of the views that a tick drops.
    fn end_dropped_views(&mut self, pack: &Pack) {
        for edit in &pack.edits {
            let Edit::Drop { id, .. } = edit else { continue };
            if let Some(view) = self.views.remove(id) {
                view.control.progress.end_imports(pack.time);
                self.context.engine.shared_views.remove_ended();
            }
            self.context.remove_changefeed(Changefeed::Derived(*id));
            // This wakes the writer of `dead_letters`, which deletes those of a view.
            self.context.changefeed(Changefeed::RowErrors).send(
                pack.time.into(),
                EdgeContainer::new(Vec::new(), true),
                None,
            );
        }
    }

    /// This thread's share of the parts that its process has read, each addressed to the owner of its shard.
    fn own_parts(&self, pack: &Pack) -> Vec<Chunk> {
        let WorkerPlacement { worker, layout } = self.context.placement;
        let mut chunks = Vec::new();
        for part in &pack.parts {
            // A part of no collection goes to the first thread, where `dd` reports it.
            let collection = pack.catalog.by_id(part.collection);
            let owner = collection.map_or(0, |collection| layout.by_shard(collection).worker_of(part.shard.into()).0);
            if owner % layout.threads == worker.0 % layout.threads {
                chunks.push(Chunk::new(owner, ChangeBatch::from_part(part)));
            }
        }
        chunks
    }

    /// Tells the tables and the host of the ticks that all dataflows have finished.
    fn report_progress(&mut self) {
        self.awake.retain(|_, view| !view.control.progress.retire_finished_ticks());
        let views = self.awake.values().map(|view| view.control.progress.frontier());
        let frontier = views.fold(self.context.frontier(), u64::min);
        if frontier <= self.frontier {
            return;
        }
        self.frontier = frontier;
        self.context.ticks.remove_before(frontier.into());
        let is_news = self.context.engine.tables.advance_finished((frontier - 1).into());
        if is_news {
            self.context.engine.host.progressed();
        }
    }
}
