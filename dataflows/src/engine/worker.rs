//! One worker thread: it feeds ticks to its dataflows, steps them, and sleeps when there is nothing to do.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use ticklane_core::batch::Batch;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, Edit, Writer};
use ticklane_core::message::Pack;
use ticklane_core::placement::Site;
use ticklane_core::{Result, Timestamp};
use ticklane_storage::state::{Delta, Record};
use ticklane_storage::table::Feed;
use timely::worker::Worker;

use super::bus::{Publisher, Topic};
use super::parcel::{Chunk, Parcel};
use super::stage::Counters;
use super::{Moment, Shared, Stateful, render, views};

pub(super) enum Command {
    Tick(Arc<Pack>),
    Save(mpsc::Sender<Result<Vec<(String, Delta)>>>),
}

/// State that goes into checkpoints for as long as its operator lives.
struct Registered {
    name: String,
    state: Weak<RefCell<dyn Stateful>>,
    counters: Arc<Counters>,
    /// This worker's part of the size in `counters`.
    bytes: usize,
}

/// What the operators of one worker share.
pub(super) struct Local {
    pub site: Site,
    pub shared: Arc<Shared>,
    /// The frontier at the end of each dataflow.
    pub ends: RefCell<Vec<Rc<Cell<u64>>>>,
    stateful: RefCell<Vec<Registered>>,
    topics: RefCell<BTreeMap<Feed, Rc<Topic>>>,
    /// The ticks in flight. A frontier may skip several, but a timer must fire in the very first.
    calendar: RefCell<VecDeque<Rc<Moment>>>,
}

impl Local {
    pub fn topic(&self, feed: Feed) -> Rc<Topic> {
        self.topics.borrow_mut().entry(feed).or_default().clone()
    }

    pub fn counters(&self, name: &str) -> Arc<Counters> {
        self.shared.counters.lock().entry(name.to_owned()).or_default().clone()
    }

    /// This worker's share of the state that was saved under `name`.
    pub fn restored(&self, name: &str) -> Vec<Record> {
        self.shared.saved.lock().remove(&(self.site.worker, name.to_owned())).unwrap_or_default()
    }

    /// Has `state` saved under `name`, until its owner drops it.
    pub fn register(&self, name: &str, state: Rc<RefCell<dyn Stateful>>, counters: Arc<Counters>) {
        let state = Rc::downgrade(&state);
        self.stateful.borrow_mut().push(Registered { name: name.to_owned(), state, counters, bytes: 0 });
    }

    /// Ends the imports of the views that a tick drops. Each finishes the ticks before, and then timely frees it.
    fn drop_views(&self, pack: &Pack) {
        let (mut topics, tick) = (self.topics.borrow_mut(), pack.time.into());
        let dropped =
            pack.edits.iter().filter_map(|edit| if let Edit::Drop { id, .. } = edit { Some(*id) } else { None });
        let is_view = |&id: &CollectionId| topics.values().filter(|topic| topic.end_imports(id, tick)).count() > 0;
        for view in Vec::from_iter(dropped.filter(is_view)) {
            topics.remove(&Feed::Derived(view));
            // Its dead letters go with it.
            topics.entry(Feed::Faults).or_default().send(tick, Parcel::new(Vec::new(), true));
        }
    }

    /// The first tick at or after `time`, if it has come.
    pub fn moment_from(&self, time: Timestamp) -> Option<Rc<Moment>> {
        let calendar = self.calendar.borrow();
        calendar.get(calendar.partition_point(|moment| moment.time < time)).cloned()
    }

    /// This worker's share of a tick's parts, addressed to their channels.
    fn own_parts(&self, pack: &Pack) -> Vec<Chunk> {
        let addressed = pack.parts.iter().map(|part| {
            // A part of no collection goes to channel 0, where `dd` names it.
            (
                pack.catalog
                    .by_id(part.collection)
                    .map_or(0, |collection| collection.lane(part.shard.into(), self.site.channels)),
                part,
            )
        });
        let own = addressed.filter(|(channel, _)| self.site.owner().of(*channel) == self.site.worker);
        own.map(|(channel, part)| Chunk::batch(channel, Batch::from_part(part))).collect()
    }

    fn save(&self) -> Result<Vec<(String, Delta)>> {
        let mut saved = Vec::new();
        for Registered { name, state, .. } in self.stateful.borrow().iter() {
            let (Some(state), mut delta) = (state.upgrade(), Delta::default()) else { continue };
            state.borrow_mut().save(&mut delta).map_err(|error| error.at(format_args!("node {name}")))?;
            saved.push((name.clone(), delta));
        }
        Ok(saved)
    }

    fn measure(&self) {
        self.stateful.borrow_mut().retain_mut(|registered| {
            let bytes = registered.state.upgrade().map(|state| state.borrow().size_in_bytes());
            let before = std::mem::replace(&mut registered.bytes, bytes.unwrap_or(0));
            registered.counters.state_bytes.fetch_add(registered.bytes.wrapping_sub(before), Ordering::Relaxed);
            bytes.is_some()
        });
    }
}

/// Builds what a collection needs from its first tick on. Every worker does so in the same order.
///
/// `tick` is the one that creates it, unless a checkpoint has that.
fn create(
    worker: &mut Worker,
    local: &Rc<Local>,
    collection: &Arc<Collection>,
    catalog: &Catalog,
    tick: Option<Timestamp>,
) -> Result<()> {
    if matches!(collection.writer, Writer::Graph(_)) && local.shared.installed.by_id(collection.id).is_none() {
        worker.dataflow(|scope| render::abandoned(local, scope, collection));
    }
    let Some(view) = collection.view() else { return Ok(()) };
    local.shared.forget_ended();
    let built = worker.dataflow(|scope| views::view(local, scope, (collection, view), catalog, tick));
    built.map_err(|error| error.at(collection))
}

pub(super) fn run(
    worker: &mut Worker,
    site: Site,
    shared: &Arc<Shared>,
    commands: &mpsc::Receiver<Command>,
) -> Result<()> {
    let local = Rc::new(Local {
        site,
        shared: shared.clone(),
        ends: RefCell::default(),
        stateful: RefCell::default(),
        topics: RefCell::default(),
        calendar: RefCell::default(),
    });
    let log = Publisher::new(local.topic(Feed::Log));
    worker.dataflow(|scope| render::write_path(&local, scope));
    let (restored, catalog) = &shared.start;
    worker.dataflow(|scope| render::dead_letters(&local, scope, catalog))?;
    for graph in &shared.plan.graphs {
        worker.dataflow(|scope| render::graph(&local, scope, graph))?;
    }
    catalog.collections().try_for_each(|collection| create(worker, &local, collection, catalog, None))?;
    // What is left belongs to no node, and has been allowed to go.
    shared.saved.lock().retain(|(owner, _), _| *owner != site.worker);
    log.advance(restored.step(1).into());

    let mut finished = 0;
    while !shared.stopping.load(Ordering::Acquire) {
        for command in commands.try_iter() {
            match command {
                Command::Save(reply) => _ = reply.send(local.save()),
                Command::Tick(pack) => {
                    for edit in &pack.edits {
                        if let Edit::Create(collection) = edit {
                            create(worker, &local, collection, &pack.catalog, Some(pack.time))?;
                        }
                    }
                    local.drop_views(&pack);
                    let moment = Moment {
                        time: pack.time,
                        edits: pack.edits.clone(),
                        catalog: pack.catalog.clone(),
                        watermarks: pack.watermarks.clone(),
                    };
                    local.calendar.borrow_mut().push_back(Rc::new(moment));
                    log.send(pack.time.into(), Parcel::new(local.own_parts(&pack), !pack.edits.is_empty()));
                    log.advance(pack.time.step(1).into());
                }
            }
        }
        worker.step_or_park(None);

        local.ends.borrow_mut().retain(|end| end.get() < u64::MAX);
        let frontier = local.ends.borrow().iter().map(|end| end.get()).min().unwrap_or(0);
        if frontier > finished {
            finished = frontier;
            let time = Timestamp::from(frontier - 1);
            local.calendar.borrow_mut().retain(|moment| moment.time > time);
            local.measure();
            if shared.store.finish(time) {
                shared.host.progressed();
            }
        }
    }
    Ok(())
}
