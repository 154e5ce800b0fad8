//! Joins the dataflows of one worker, so that one can start later and read another's output.
//!
//! A dataflow ends by publishing to a changefeed, and starts by importing from one. An import holds its capability at the
//! changefeed's frontier, so completeness carries across as if along an edge.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use ticklane_core::batch::{ChangeBatch, Origins};
use ticklane_core::catalog::{Collection, CollectionId, CollectionKind};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::Changefeed;
use timely::dataflow::Scope;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::changefeed::{CLOSED, Publisher, Subscriber};
use super::containment::ViewControl;
use super::context::{EngineContext, WorkerContext};
use super::exchange::{EdgeContainer, EdgeStream};
use super::threads::or_abort;
use crate::operator::{Chunk, Rows};

/// Ends a dataflow in a changefeed, or in nothing. Either way the worker counts a tick as finished only once it has passed
/// here. The rows and the frontier of a collection's changefeed also go to its readers outside the engine.
pub(super) fn publish(
    worker: &Rc<WorkerContext>,
    changefeed: Option<Changefeed>,
    stream: EdgeStream<'_>,
    view: Option<Rc<ViewControl>>,
) {
    let publisher =
        Rc::new(Publisher::new(changefeed.map_or_else(Rc::default, |changefeed| worker.changefeed(changefeed))));
    match &view {
        Some(view) => view.progress.add_output(changefeed, publisher.clone()),
        None => worker.add_output(publisher.clone()),
    }
    let readable = changefeed.filter(|&changefeed| changefeed != Changefeed::RowErrors);
    let mut builder = OperatorBuilder::new("publish".to_owned(), stream.scope());
    let mut input = builder.new_input(stream, Pipeline);
    let engine = worker.engine.clone();
    builder.build(move |_| {
        move |frontiers| {
            let EngineContext { tables, host, .. } = &*engine;
            input.for_each(|capability, container| {
                let Some(&tick) = capability.least() else { return };
                for chunk in &container.chunks {
                    if readable.is_some()
                        && let Rows::Columns(batch) = &chunk.rows
                    {
                        tables.publish(tick.into(), batch);
                    }
                }
                publisher.send(tick, std::mem::take(container));
            });
            let Some(&frontier) = frontiers[0].frontier().first() else {
                // Only a view that has been dropped ends. Readers may still wait for its last ticks.
                if let Some(Changefeed::Derived(view)) = changefeed {
                    tables.close_view(view);
                    host.progressed();
                }
                return publisher.advance(CLOSED);
            };
            let frontier = view.as_ref().map_or(frontier, |view| view.progress.skip_other_ticks(frontier));
            publisher.advance(frontier);
            if let Some(changefeed) = readable {
                let has_moved = tables.advance_changefeed(changefeed, frontier.saturating_sub(1).into());
                if has_moved {
                    host.progressed();
                }
            }
        }
    });
}

/// What an import reads.
pub(super) enum Import {
    /// All of a changefeed.
    Whole(Changefeed),
    /// No rows, only the passing of time.
    TimeOnly,
    /// One collection's changes from the tick `from` on. `with_snapshot`, that tick has all of its rows instead.
    Collection { collection: Arc<Collection>, from: Timestamp, with_snapshot: bool },
}

/// Starts a dataflow from a changefeed. If it is the dataflow of a `view`, it ends when the view is dropped.
pub(super) fn import<'s>(
    worker: &Rc<WorkerContext>,
    scope: Scope<'s, u64>,
    what: Import,
    view: Option<&ViewControl>,
) -> EdgeStream<'s> {
    let mut start = 0;
    let mut snapshot_of = None;
    let (changefeed, collection) = match what {
        Import::Whole(changefeed) => (changefeed, None),
        // `dead_letters` is no stream, so no rows match.
        Import::TimeOnly => (Changefeed::Streams, Some(CollectionId::DEAD_LETTERS)),
        Import::Collection { collection, from, with_snapshot } => {
            start = from.into();
            if with_snapshot && collection.kind != CollectionKind::Stream {
                snapshot_of = Some(collection.clone());
            }
            (Changefeed::of(&collection), Some(collection.id))
        }
    };
    let mut builder = OperatorBuilder::new("import".to_owned(), scope);
    let (mut output, stream) = builder.new_output::<EdgeContainer>();
    let subscriber = Rc::new(Subscriber {
        changefeed: worker.changefeed(changefeed),
        collection,
        gets_ddl: view.is_none(),
        from: if snapshot_of.is_some() { start + 1 } else { start },
        until: Cell::new(u64::MAX),
        inbox: RefCell::default(),
        activator: scope.activator_for(builder.operator_info().address),
    });
    match view {
        Some(view) => view.progress.add_import(subscriber.clone()),
        None => worker.add_import(subscriber.clone()),
    }

    let worker = worker.clone();
    builder.build(move |mut capabilities| {
        move |_| {
            let Some(capability) = capabilities.first_mut() else { return };
            let mut output = output.activate();
            let frontier = subscriber.changefeed.frontier();
            if frontier > start
                && let Some(collection) = snapshot_of.take()
            {
                let chunks = or_abort(snapshot(&worker, &collection, start.into()));
                output.give(&capability.delayed(&start), &mut EdgeContainer::new(chunks, true));
            }
            for (tick, mut container) in subscriber.inbox.borrow_mut().drain(..) {
                output.give(&capability.delayed(&tick), &mut container);
            }
            capability.downgrade(&frontier.max(start));
            if frontier > subscriber.until.get() {
                capabilities.clear();
            }
        }
    });
    stream
}

/// The rows of this worker's shards as of `tick`, each shard's in the order that they were written.
fn snapshot(worker: &WorkerContext, collection: &Collection, tick: Timestamp) -> Result<Vec<Chunk>> {
    // The shards may have gone on to later ticks, and so have more columns than there were.
    let column_count =
        worker.ticks.first_from(tick).and_then(|tick| Some(tick.catalog.by_id(collection.id)?.columns.len()));
    let columns: Option<Vec<_>> = column_count.map(|count| (0..count).collect());
    let mut chunks = Vec::new();
    for number in worker.placement.own_shards(collection) {
        let Some(shard) = worker.engine.tables.shard(collection.id, number) else { continue };
        for slice in shard.read().scan(tick)? {
            let origins = Origins::of_snapshot(number, tick, &slice.ids());
            chunks.push(Chunk::new(number, ChangeBatch::new(slice.read(columns.as_deref())?, origins)));
        }
    }
    Ok(chunks)
}
