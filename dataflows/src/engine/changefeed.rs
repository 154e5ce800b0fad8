//! Publish and subscribe within one worker: a changefeed carries rows and a frontier from some dataflows to others.
//!
//! The ends of a graph join their changefeeds for good. Those of a view join only while it has ticks to finish.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};

use ticklane_core::catalog::{BackfillTarget, Catalog, CollectionId};
use timely::scheduling::Activator;

use super::exchange::EdgeContainer;
use crate::operator::{Chunk, Rows};

/// The frontier of a publisher that will send nothing more.
pub(super) const CLOSED: u64 = u64::MAX;

/// One changefeed on one worker.
#[derive(Default)]
pub(super) struct ChangefeedSubscribers {
    /// The first time that the worker has not been fed.
    unfed: Rc<Cell<u64>>,
    /// For each publisher, the first time that it may still publish.
    frontiers: RefCell<Vec<Rc<Cell<u64>>>>,
    subscribers: RefCell<Vec<Weak<Subscriber>>>,
}

impl ChangefeedSubscribers {
    pub fn new(unfed: Rc<Cell<u64>>) -> Self {
        Self { unfed, ..Self::default() }
    }

    /// The first time that may still be published. A publisher that has left comes back only with a new tick.
    pub fn frontier(&self) -> u64 {
        self.frontiers.borrow().iter().map(|frontier| frontier.get()).min().unwrap_or(self.unfed.get())
    }

    /// Whether it has no publisher at present.
    pub fn is_idle(&self) -> bool {
        self.frontiers.borrow().is_empty()
    }

    /// With the tick's catalog, a reader that is being backfilled gets the history of a stream in place of its rows.
    pub fn send(&self, tick: u64, mut container: EdgeContainer, catalog: Option<&Catalog>) {
        for subscriber in self.subscribers.borrow().iter().filter_map(Weak::upgrade) {
            if !(subscriber.from..subscriber.until.get()).contains(&tick) {
                continue;
            }
            let chunks = match subscriber.input(catalog) {
                Some(collection) => container.chunks.iter().filter(|chunk| is_of(chunk, collection)).cloned().collect(),
                // A changefeed that is read whole has just the one subscriber.
                None => std::mem::take(&mut container.chunks),
            };
            let has_ddl = container.has_ddl && subscriber.gets_ddl;
            if has_ddl || !chunks.is_empty() {
                subscriber.inbox.borrow_mut().push_back((tick, EdgeContainer::new(chunks, has_ddl)));
                subscriber.activator.activate();
            }
        }
    }

    fn activate_subscribers(&self) {
        for subscriber in self.subscribers.borrow().iter().filter_map(Weak::upgrade) {
            subscriber.activator.activate();
        }
    }
}

fn is_of(chunk: &Chunk, collection: CollectionId) -> bool {
    matches!(&chunk.rows, Rows::Columns(batch) if batch.target.collection == collection)
}

/// The receiving end of a changefeed.
pub(super) struct Subscriber {
    pub changefeed: Rc<ChangefeedSubscribers>,
    /// The one collection that it reads, unless it reads the whole changefeed.
    pub collection: Option<CollectionId>,
    /// The view or graph that it belongs to, if any.
    pub reader: Option<BackfillTarget>,
    /// Whether it is told of each tick that has DDL.
    pub gets_ddl: bool,
    /// The first tick that it gets.
    pub from: u64,
    /// The first tick that it no longer gets.
    pub until: Cell<u64>,
    pub inbox: RefCell<VecDeque<(u64, EdgeContainer)>>,
    pub activator: Activator,
}

impl Subscriber {
    fn input(&self, catalog: Option<&Catalog>) -> Option<CollectionId> {
        let collection = self.collection?;
        Some(catalog.zip(self.reader.as_ref()).map_or(collection, |(it, reader)| it.input_for(reader, collection)))
    }

    pub fn join_changefeed(self: &Rc<Self>) {
        self.changefeed.subscribers.borrow_mut().push(Rc::downgrade(self));
    }

    pub fn leave_changefeed(self: &Rc<Self>) {
        self.changefeed.subscribers.borrow_mut().retain(|other| other.as_ptr() != Rc::as_ptr(self));
    }
}

/// The sending end of a changefeed.
pub(super) struct Publisher {
    changefeed: Rc<ChangefeedSubscribers>,
    frontier: Rc<Cell<u64>>,
}

impl Publisher {
    pub fn new(changefeed: Rc<ChangefeedSubscribers>) -> Self {
        Self { changefeed, frontier: Rc::default() }
    }

    /// Holds the changefeed's frontier back, from `frontier` on.
    pub fn join_changefeed(&self, frontier: u64) {
        self.frontier.set(frontier.max(self.frontier.get()));
        self.changefeed.frontiers.borrow_mut().push(self.frontier.clone());
    }

    pub fn leave_changefeed(&self) {
        self.changefeed.frontiers.borrow_mut().retain(|other| !Rc::ptr_eq(other, &self.frontier));
        self.changefeed.activate_subscribers();
    }

    /// The first time that it may still publish.
    pub fn frontier(&self) -> u64 {
        self.frontier.get()
    }

    pub fn send(&self, tick: u64, container: EdgeContainer, catalog: Option<&Catalog>) {
        self.changefeed.send(tick, container, catalog);
    }

    /// Promises to publish nothing before `frontier`.
    pub fn advance(&self, frontier: u64) {
        if frontier > self.frontier.get() {
            self.frontier.set(frontier);
            self.changefeed.activate_subscribers();
        }
    }
}
