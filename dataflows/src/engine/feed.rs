//! Publish and subscribe within one worker: a feed carries rows and a frontier from some dataflows to others.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use ticklane_core::catalog::CollectionId;
use timely::scheduling::Activator;

use super::exchange::EdgeContainer;
use crate::operator::{Chunk, Rows};

/// The frontier of a publisher that will send nothing more.
pub(super) const CLOSED: u64 = u64::MAX;

/// One feed on one worker.
#[derive(Default)]
pub(super) struct FeedSubscribers {
    /// For each publisher, the first time that it may still publish.
    frontiers: RefCell<Vec<Rc<Cell<u64>>>>,
    subscribers: RefCell<Vec<Rc<Subscriber>>>,
}

/// The receiving end of a feed.
pub(super) struct Subscriber {
    /// The one collection that it reads, unless it reads the whole feed.
    pub collection: Option<CollectionId>,
    /// The view that it belongs to, if any.
    pub view: Option<CollectionId>,
    /// The first tick that it gets.
    pub from: u64,
    /// The first tick that it no longer gets.
    pub until: Cell<u64>,
    pub inbox: RefCell<VecDeque<(u64, EdgeContainer)>>,
    pub activator: Activator,
}

fn is_of(chunk: &Chunk, collection: CollectionId) -> bool {
    matches!(&chunk.rows, Rows::Columns(batch) if batch.target.collection == collection)
}

impl FeedSubscribers {
    /// The first time that may still be published.
    pub fn frontier(&self) -> u64 {
        self.frontiers.borrow().iter().map(|frontier| frontier.get()).min().unwrap_or(0)
    }

    pub fn subscribe(&self, subscriber: Rc<Subscriber>) {
        self.subscribers.borrow_mut().push(subscriber);
    }

    pub fn unsubscribe(&self, subscriber: &Rc<Subscriber>) {
        self.subscribers.borrow_mut().retain(|other| !Rc::ptr_eq(other, subscriber));
    }

    /// Ends a view's subscriptions before `tick`.
    pub fn end_subscriptions(&self, view: CollectionId, tick: u64) {
        for subscriber in self.subscribers.borrow().iter().filter(|subscriber| subscriber.view == Some(view)) {
            subscriber.until.set(tick);
        }
    }

    /// Ends a view's subscriptions at once.
    pub fn remove_subscriptions(&self, view: CollectionId) {
        self.subscribers.borrow_mut().retain(|subscriber| subscriber.view != Some(view));
    }

    pub fn send(&self, tick: u64, mut container: EdgeContainer) {
        for subscriber in self.subscribers.borrow().iter() {
            if !(subscriber.from..subscriber.until.get()).contains(&tick) {
                continue;
            }
            let chunks = match subscriber.collection {
                Some(collection) => container.chunks.iter().filter(|chunk| is_of(chunk, collection)).cloned().collect(),
                // A feed that is read whole has just the one subscriber.
                None => std::mem::take(&mut container.chunks),
            };
            subscriber.inbox.borrow_mut().push_back((tick, EdgeContainer::new(chunks, container.has_ddl)));
            subscriber.activator.activate();
        }
    }
}

/// The sending end of a feed.
pub(super) struct Publisher {
    feed: Rc<FeedSubscribers>,
    frontier: Rc<Cell<u64>>,
}

impl Publisher {
    pub fn new(feed: Rc<FeedSubscribers>) -> Self {
        let frontier = Rc::new(Cell::new(feed.frontier()));
        feed.frontiers.borrow_mut().push(frontier.clone());
        Self { feed, frontier }
    }

    /// A handle on the first time that it may still publish.
    pub fn frontier(&self) -> Rc<Cell<u64>> {
        self.frontier.clone()
    }

    pub fn send(&self, tick: u64, container: EdgeContainer) {
        self.feed.send(tick, container);
    }

    /// Promises to publish nothing before `frontier`.
    pub fn advance(&self, frontier: u64) {
        if frontier > self.frontier.get() {
            self.frontier.set(frontier);
            for subscriber in self.feed.subscribers.borrow().iter() {
                subscriber.activator.activate();
            }
        }
    }

    /// Promises to publish nothing more.
    pub fn close(&self) {
        self.advance(CLOSED);
        let mut frontiers = self.feed.frontiers.borrow_mut();
        // The last one stays, as a feed with no publisher counts as not yet started.
        if frontiers.len() > 1 {
            frontiers.retain(|frontier| !Rc::ptr_eq(frontier, &self.frontier));
        }
    }
}
