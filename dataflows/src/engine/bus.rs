//! Joins the dataflows of one worker, so that one can start later and read another's output.
//!
//! A dataflow ends by publishing to a feed and starts by importing from one. An import holds its
//! capability at the feed's frontier, so completeness carries across as if along an edge.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use ticklane_core::batch::Batch;
use ticklane_core::batch::origin::Origins;
use ticklane_core::catalog::{Collection, CollectionId, Kind};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::Feed;
use timely::dataflow::Scope;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::scheduling::Activator;

use super::parcel::{Chunk, Parcel, Rows};
use super::worker::Local;
use super::{Wire, or_abort};

/// One feed on one worker.
#[derive(Default)]
pub(super) struct Topic {
    /// For each publisher, the first time that it may still publish.
    frontiers: RefCell<Vec<Rc<Cell<u64>>>>,
    subscribers: RefCell<Vec<Subscriber>>,
}

struct Subscriber {
    only: Option<CollectionId>,
    from: u64,
    /// The view that it is for, if it is for one.
    view: Option<CollectionId>,
    /// The first tick that it no longer gets.
    until: Rc<Cell<u64>>,
    inbox: Rc<RefCell<VecDeque<(u64, Parcel)>>>,
    activator: Activator,
}

impl Topic {
    fn frontier(&self) -> u64 {
        self.frontiers.borrow().iter().map(|frontier| frontier.get()).min().unwrap_or(0)
    }

    /// Ends a view's imports from this feed before `tick`, and says whether it has any.
    pub fn end_imports(&self, view: CollectionId, tick: u64) -> bool {
        let subscribers = self.subscribers.borrow();
        let own = subscribers.iter().filter(|subscriber| subscriber.view == Some(view));
        own.map(|subscriber| subscriber.until.set(tick)).count() > 0
    }

    pub fn send(&self, tick: u64, mut parcel: Parcel) {
        let subscribers = self.subscribers.borrow();
        for subscriber in
            subscribers.iter().filter(|subscriber| (subscriber.from..subscriber.until.get()).contains(&tick))
        {
            let wanted = |chunk: &&Chunk| matches!(&chunk.rows, Rows::Columns(batch) if Some(batch.target.collection) == subscriber.only);
            let chunks = match subscriber.only {
                Some(_) => parcel.chunks.iter().filter(wanted).cloned().collect(),
                // A feed that is imported whole has just the one subscriber.
                None => std::mem::take(&mut parcel.chunks),
            };
            subscriber.inbox.borrow_mut().push_back((tick, Parcel::new(chunks, parcel.nudge)));
            subscriber.activator.activate();
        }
    }
}

/// The sending end of a topic.
pub(super) struct Publisher {
    topic: Rc<Topic>,
    frontier: Rc<Cell<u64>>,
}

impl Publisher {
    pub fn new(topic: Rc<Topic>) -> Self {
        let frontier = Rc::new(Cell::new(topic.frontier()));
        topic.frontiers.borrow_mut().push(frontier.clone());
        Self { topic, frontier }
    }

    pub fn send(&self, tick: u64, parcel: Parcel) {
        self.topic.send(tick, parcel);
    }

    /// Says that nothing more will come.
    fn close(&self) {
        self.advance(u64::MAX);
        let mut frontiers = self.topic.frontiers.borrow_mut();
        if frontiers.len() > 1 {
            frontiers.retain(|frontier| !Rc::ptr_eq(frontier, &self.frontier));
        }
    }

    pub fn advance(&self, frontier: u64) {
        if self.frontier.replace(frontier.max(self.frontier.get())) < frontier {
            self.topic.subscribers.borrow().iter().for_each(|subscriber| subscriber.activator.activate());
        }
    }
}

/// Ends a dataflow in a feed, or in nothing. Either way the worker counts a tick as finished only
/// once it has passed here.
pub(super) fn publish(local: &Rc<Local>, feed: Option<Feed>, wire: Wire<'_>) {
    let publisher = Publisher::new(feed.map_or_else(Rc::default, |feed| local.topic(feed)));
    local.ends.borrow_mut().push(publisher.frontier.clone());
    let readable = feed.filter(|&feed| feed != Feed::Faults);
    let mut builder = OperatorBuilder::new("publish".to_owned(), wire.scope());
    let mut input = builder.new_input(wire, Pipeline);
    let local = local.clone();
    builder.build(move |_| {
        move |frontiers| {
            let store = &local.shared.store;
            input.for_each(|capability, parcel| {
                let Some(&tick) = capability.least() else { return };
                for chunk in parcel.chunks.iter().filter(|_| readable.is_some()) {
                    if let Rows::Columns(batch) = &chunk.rows {
                        store.publish(tick.into(), batch);
                    }
                }
                publisher.send(tick, std::mem::take(parcel));
            });
            let Some(&frontier) = frontiers[0].frontier().first() else {
                // Only a view that has been dropped ends. Readers may still wait for its last ticks.
                if let Some(Feed::Derived(id)) = feed {
                    store.close(id);
                    local.shared.host.progressed();
                }
                return publisher.close();
            };
            publisher.advance(frontier);
            if readable.is_some_and(|feed| store.advance(feed, frontier.saturating_sub(1).into())) {
                local.shared.host.progressed();
            }
        }
    });
}

/// What an import reads.
pub(super) enum Import {
    /// All of a feed.
    Whole(Feed),
    /// No rows, only the passing of time.
    Nothing,
    /// One collection's changes from the tick `from` on. With `fill`, that tick has its rows instead.
    Collection { collection: Arc<Collection>, from: Timestamp, fill: bool },
}

/// Starts a dataflow from a feed. That of a `view` ends when the view is dropped.
pub(super) fn import<'s>(
    local: &Rc<Local>,
    scope: Scope<'s, u64>,
    what: Import,
    view: Option<CollectionId>,
) -> Wire<'s> {
    let (feed, only, from, mut fill) = match what {
        Import::Whole(feed) => (feed, None, 0, None),
        // The collection with this id is `dead_letters`, which is no stream.
        Import::Nothing => (Feed::Streams, Some(CollectionId::default()), 0, None),
        Import::Collection { collection, from, fill } => {
            let keeps_rows = collection.kind != Kind::Stream;
            (Feed::of(&collection), Some(collection.id), from.into(), (fill && keeps_rows).then_some(collection))
        }
    };
    let mut builder = OperatorBuilder::new("import".to_owned(), scope);
    let (mut output, wire) = builder.new_output::<Parcel>();
    let (topic, inbox) = (local.topic(feed), Rc::<RefCell<VecDeque<_>>>::default());
    let activator = scope.activator_for(builder.operator_info().address);
    let until = Rc::new(Cell::new(u64::MAX));
    topic.subscribers.borrow_mut().push(Subscriber {
        view,
        until: until.clone(),
        only,
        from: from + u64::from(fill.is_some()),
        inbox: inbox.clone(),
        activator,
    });

    let local = local.clone();
    builder.build(move |mut capabilities| {
        move |_| {
            let Some(capability) = capabilities.first_mut() else { return };
            let mut output = output.activate();
            if let Some(collection) = fill.take_if(|_| topic.frontier() > from) {
                let chunks = or_abort(own_rows(&local, &collection, from.into()));
                output.give(&capability.delayed(&from), &mut Parcel::new(chunks, true));
            }
            for (tick, mut parcel) in inbox.borrow_mut().drain(..) {
                output.give(&capability.delayed(&tick), &mut parcel);
            }
            capability.downgrade(&topic.frontier().max(from));
            if topic.frontier() > until.get() {
                topic.subscribers.borrow_mut().retain(|subscriber| !Rc::ptr_eq(&subscriber.until, &until));
                capabilities.clear();
            }
        }
    });
    wire
}

/// The rows of this worker's shards as of `tick`, each shard's in the order that they were written.
fn own_rows(local: &Local, collection: &Collection, tick: Timestamp) -> Result<Vec<Chunk>> {
    // The shards may have gone on to later ticks, and so have more columns than there were.
    let then = local.moment_from(tick).and_then(|moment| moment.catalog.by_id(collection.id).cloned());
    let (columns, mut chunks) = (then.map(|then| Vec::from_iter(0..then.columns.len())), Vec::new());
    for number in local.site.shard_owner(collection).instances_of(local.site.worker, collection.shards.into()) {
        let Some(shard) = local.shared.store.shard(collection.id, number) else { continue };
        for slice in shard.read().scan(tick)? {
            let paths = slice.ids().into_iter().map(|id| [number as u32, (id >> 32) as u32, id as u32]);
            chunks.push(Chunk::batch(
                number,
                Batch::new(slice.read(columns.as_deref())?, Origins::new(number as u32, tick, paths)),
            ));
        }
    }
    Ok(chunks)
}
