//! What users write: nodes, sources and sinks, and the rows that pass between them.
//!
//! The runtime owns all state and calls each node in one deterministic order. So a node must
//! depend on nothing but its arguments: no clock, no random numbers, no I/O.

mod batch;
mod broadcast;
mod effects;
mod event_time;
mod io;
mod keyed;
mod large_map;
mod map_key;
mod service;
mod side_output;
mod state;

pub use batch::{Batch, Column, Value};
pub use broadcast::Broadcast;
pub(crate) use broadcast::{BroadcastChange, BroadcastTable};
pub(crate) use effects::{Effects, TimerName};
pub use event_time::EventTime;
pub use io::{AsyncSink, AsyncSource, Fetch, Sink, Source};
pub use keyed::{Context, KeyedNode, OnAnswer, OnInput};
pub use large_map::LargeMap;
pub use map_key::MapKey;
pub use service::{CallId, Permanent, Service, ServiceOptions};
pub use side_output::SideOutput;
pub(crate) use side_output::SideOutputSpec;
pub(crate) use state::{NO_MIGRATION, heap_bytes};
pub use state::{OldState, State, StateMap};
use ticklane_core::Timestamp;
use ticklane_core::catalog::Edit;

use crate::operator::UserMetrics;
pub use crate::operator::{Counter, Gauge};

/// The result of a user's code. Any error converts to it with `?`, and text with `.into()`.
pub type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

/// A node that works on whole batches, with any number of inputs and outputs.
///
/// It has a fixed number of instances, each with a state of its own. Workers own whole instances, so
/// its output does not depend on the number of workers. [`Graph::node`](crate::graph::Graph::node) adds it to a graph.
pub trait Node: Send + Sync + 'static {
    /// The state of each instance.
    type State: Default;

    /// Increase it when saved state no longer reads as `State`, or means something else, and write `migrate`.
    const STATE_VERSION: u32 = 1;

    /// Handles one tick's input to one instance. It is skipped when there is no input and no DDL.
    ///
    /// If it fails or panics, its output is discarded and all its input goes to `dead_letters`.
    fn operate(&self, state: &mut Self::State, step: &mut Step<'_>) -> Result<()>;

    /// Turns an instance's state of another `STATE_VERSION` into the current one. An error fails startup.
    fn migrate(&self, old: OldState<'_>) -> Result<Self::State> {
        let _ = old;
        Err(NO_MIGRATION.into())
    }

    /// How many instances it has. By default, as many as its first input has shards or instances.
    fn parallelism(&self) -> Option<usize> {
        None
    }

    /// The most ticks that may wait for it. Workers stop reading the log at this bound.
    fn queue_ticks_max(&self) -> usize {
        usize::MAX
    }

    /// Called whenever a worker takes over an instance, before its first tick there. An error stops the worker.
    fn open(&self, instance: usize) -> Result<()> {
        let _ = instance;
        Ok(())
    }

    /// Called when the worker releases the instance, unless its process is killed.
    fn close(&self, instance: usize) {
        let _ = instance;
    }
}

/// One tick, as one instance of a [`Node`] sees it.
pub struct Step<'a> {
    pub(crate) time: Timestamp,
    pub(crate) edits: &'a [Edit],
    pub(crate) instance: usize,
    pub(crate) inputs: &'a [Vec<Batch>],
    pub(crate) outputs: Vec<(usize, Batch)>,
    pub(crate) metrics: &'a mut UserMetrics,
}

impl<'a> Step<'a> {
    /// The tick's timestamp.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// Which instance this is, counted from 0.
    pub fn instance(&self) -> usize {
        self.instance
    }

    /// The tick's rows on one input, in order. Inputs are counted from 0, as they were added.
    ///
    /// # Panics
    /// If the node has no such input.
    pub fn input(&self, input: usize) -> &'a [Batch] {
        &self.inputs[input]
    }

    /// The collections that the tick creates and drops.
    pub fn ddl(&self) -> impl Iterator<Item = Ddl<'a>> + use<'a> {
        self.edits.iter().filter_map(Ddl::of)
    }

    /// Writes rows to an output. Outputs are counted from 0, as they were added.
    ///
    /// The batch must have the columns of that output's row type, and may have more. Downstream, the
    /// time of its rows is the tick's.
    pub fn emit(&mut self, output: usize, batch: Batch) {
        self.outputs.push((output, batch));
    }

    /// The node's own counter with this name.
    pub fn counter(&mut self, name: &'static str) -> Counter<'_> {
        self.metrics.counter(name)
    }

    /// The node's own gauge with this name.
    pub fn gauge(&mut self, name: &'static str) -> Gauge<'_> {
        self.metrics.gauge(name)
    }
}

/// A DDL change to a collection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ddl<'a> {
    /// The collection of this name was created.
    Created(&'a str),
    /// The collection of this name was dropped.
    Dropped(&'a str),
    /// The collection of this name has gained a column or lost a partition, or a `RENAME` has changed it.
    Altered(&'a str),
}

impl<'a> Ddl<'a> {
    #[doc(hidden)]
    pub fn of(edit: &'a Edit) -> Option<Self> {
        match edit {
            Edit::Create(collection) | Edit::Alter(collection) if collection.hidden.is_some() => None,
            Edit::Replace(replace) if replace.view.id == replace.new_version => Some(Self::Created(&replace.view.name)),
            Edit::Replace(replace) => Some(Self::Altered(&replace.view.name)),
            Edit::Create(collection) => Some(Self::Created(&collection.name)),
            Edit::Drop { name, .. } => Some(Self::Dropped(name)),
            Edit::Alter(collection) => Some(Self::Altered(&collection.name)),
            _ => None,
        }
    }
}
