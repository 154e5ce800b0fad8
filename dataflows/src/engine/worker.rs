//! One worker thread: it feeds ticks to its dataflows, steps them, and sleeps when there is nothing to do.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use timely::worker::Worker;

use super::bus::{Publisher, Topic};
use super::parcel::{Chunk, Parcel};
use super::render::{self, Start};
use super::{Logic, Moment, Saved, Shared, Site};
use crate::catalog::Edit;
use crate::message::Pack;
use crate::node::Batch;
use crate::store::Feed;
use crate::{Result, Timestamp};

pub(super) enum Command {
    Tick(Arc<Pack>),
    Save(mpsc::Sender<Result<Saved>>),
}

type SharedLogic = Rc<RefCell<Box<dyn Logic>>>;

/// What the operators of one worker share.
pub(super) struct Local {
    pub site: Site,
    pub shared: Arc<Shared>,
    /// The frontier at the end of each dataflow.
    pub ends: RefCell<Vec<Rc<Cell<u64>>>>,
    pub stateful: RefCell<Vec<(String, SharedLogic)>>,
    topics: RefCell<BTreeMap<Feed, Rc<Topic>>>,
    /// The ticks in flight. A frontier may skip several, but a timer must fire in the very first.
    calendar: RefCell<VecDeque<Rc<Moment>>>,
}

impl Local {
    pub fn topic(&self, feed: Feed) -> Rc<Topic> {
        self.topics.borrow_mut().entry(feed).or_default().clone()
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
        let own = addressed.filter(|(channel, _)| self.site.owner(0).of(*channel) == self.site.worker);
        own.map(|(channel, part)| Chunk::batch(channel, Batch::from_part(part))).collect()
    }

    fn save(&self) -> Result<Saved> {
        let mut saved = Saved::new();
        for (name, logic) in self.stateful.borrow().iter() {
            saved
                .entry(name.clone())
                .or_default()
                .extend(logic.borrow().save().map_err(|error| error.at(format_args!("node {name}")))?);
        }
        Ok(saved)
    }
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
    worker.dataflow(|scope| render::dead_letters(&local, scope, &shared.catalog))?;

    // Every worker sees the same edits at the same tick, so all build the same dataflows in one order.
    let mut running = BTreeSet::new();
    let mut start_graph = |worker: &mut Worker, name: &str, start: &Start<'_>| match shared
        .plan
        .graphs
        .iter()
        .find(|graph| graph.record.name == name)
    {
        Some(graph) if running.insert(name.to_owned()) => {
            worker.dataflow(|scope| render::graph(&local, scope, graph, start))
        }
        _ => Ok(()),
    };
    for name in shared.catalog.graphs().keys() {
        start_graph(worker, name, &Start { catalog: &shared.catalog, from: Timestamp::MIN, fill: false })?;
    }

    let mut finished = 0;
    while !shared.stopping.load(Ordering::Acquire) {
        for command in commands.try_iter() {
            match command {
                Command::Save(reply) => _ = reply.send(local.save()),
                Command::Tick(pack) => {
                    for edit in &pack.edits {
                        if let Edit::StartGraph(graph) = edit {
                            start_graph(
                                worker,
                                &graph.name,
                                &Start { catalog: &pack.catalog, from: pack.time, fill: true },
                            )?;
                        }
                    }
                    let moment = Moment { time: pack.time, edits: pack.edits.clone(), catalog: pack.catalog.clone() };
                    local.calendar.borrow_mut().push_back(Rc::new(moment));
                    log.send(pack.time.into(), Parcel::new(local.own_parts(&pack), !pack.edits.is_empty()));
                    log.advance(pack.time.step(1).into());
                }
            }
        }
        worker.step_or_park(None);

        let frontier = local.ends.borrow().iter().map(|end| end.get()).min().unwrap_or(0);
        if frontier > finished {
            finished = frontier;
            let time = Timestamp::from(frontier - 1);
            local.calendar.borrow_mut().retain(|moment| moment.time > time);
            if shared.store.finish(time) {
                shared.host.progressed();
            }
        }
    }
    Ok(())
}
