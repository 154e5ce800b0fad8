//! Joins the dataflows of one worker, so that one can start later and read another's output.
//!
//! A dataflow ends by publishing to a changefeed, and starts by importing from one. An import holds its capability at the
//! changefeed's frontier, so completeness carries across as if along an edge.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use ticklane_core::Timestamp;
use ticklane_core::catalog::{BackfillTarget, Collection, CollectionId, CollectionKind};
use ticklane_storage::table::Changefeed;
use timely::dataflow::Scope;
use timely::dataflow::channels::pact::Pipeline;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;

use super::changefeed::{CLOSED, Publisher, Subscriber};
use super::containment::ViewControl;
use super::context::{EngineContext, WorkerContext};
use super::exchange::{EdgeContainer, EdgeStream};
use super::snapshot::SnapshotReader;
use super::stage::WAIT_TIME;
use super::threads::or_abort;
use crate::operator::Rows;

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
    let readable = changefeed.filter(|&changefeed| !matches!(changefeed, Changefeed::RowErrors | Changefeed::LateRows));
    let mut builder = OperatorBuilder::new("publish".to_owned(), stream.scope());
    let mut input = builder.new_input(stream, Pipeline);
    let worker = worker.clone();
    let carries_streams = matches!(changefeed, Some(Changefeed::Streams | Changefeed::LateRows));
    builder.build(move |_| {
        move |frontiers| {
            let EngineContext { tables, host, .. } = &*worker.engine;
            input.for_each(|capability, container| {
                let Some(&tick) = capability.least() else { return };
                for chunk in &container.chunks {
                    if readable.is_some()
                        && let Rows::Columns(batch) = &chunk.rows
                    {
                        tables.publish(tick.into(), batch);
                    }
                }
                let context = carries_streams.then(|| worker.ticks.get(tick)).flatten();
                publisher.send(tick, std::mem::take(container), context.as_ref().map(|it| &*it.catalog));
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
    /// The rows that a stream has rejected as late, from the tick `from` on.
    LateRows { stream: CollectionId, from: Timestamp },
}

/// Starts a dataflow from a changefeed. If it is the dataflow of a `view`, it ends when the view is dropped.
pub(super) fn import<'s>(
    worker: &Rc<WorkerContext>,
    scope: Scope<'s, u64>,
    what: Import,
    reader: Option<BackfillTarget>,
    view: Option<Rc<ViewControl>>,
) -> EdgeStream<'s> {
    let mut start = 0;
    let mut snapshot_of = None;
    let (changefeed, collection) = match what {
        Import::Whole(changefeed) => (changefeed, None),
        // `dead_letters` is no stream, so no rows match.
        Import::TimeOnly => (Changefeed::Streams, Some(CollectionId::DEAD_LETTERS)),
        Import::LateRows { stream, from } => {
            start = from.into();
            (Changefeed::LateRows, Some(stream))
        }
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
        reader,
        gets_ddl: view.is_none(),
        from: if snapshot_of.is_some() { start + 1 } else { start },
        until: Cell::new(u64::MAX),
        inbox: RefCell::default(),
        activator: scope.activator_for(builder.operator_info().address),
    });
    match &view {
        Some(view) => view.progress.add_import(subscriber.clone()),
        None => worker.add_import(subscriber.clone()),
    }

    let worker = worker.clone();
    let mut snapshot = None;
    builder.build(move |mut capabilities| {
        move |_| {
            let Some(capability) = capabilities.first_mut() else { return };
            let mut output = output.activate();
            let frontier = subscriber.changefeed.frontier();
            if frontier > start
                && let Some(collection) = snapshot_of.take()
            {
                snapshot = Some(or_abort(SnapshotReader::new(&worker, &collection, start.into())));
            }
            // The later ticks wait in the inbox meanwhile.
            if let Some(reader) = &mut snapshot {
                match view.as_deref() {
                    // It keeps its capability, as the stages of a failed view do.
                    Some(view) if view.failed_at() <= start => return subscriber.inbox.borrow_mut().clear(),
                    Some(view) if view.has_backpressure(0, start) || view.has_backlog_after(0, start) => {
                        return subscriber.activator.activate_after(WAIT_TIME);
                    }
                    _ => {}
                }
                let (chunks, is_last) = or_abort(reader.read());
                output.give(&capability.delayed(&start), &mut EdgeContainer::new(chunks, is_last));
                if !is_last {
                    return subscriber.activator.activate();
                }
                snapshot = None;
            }
            for (tick, mut container) in subscriber.inbox.borrow_mut().drain(..) {
                output.give(&capability.delayed(&tick), &mut container);
            }
            // A stage with a wakeup runs when its frontier moves, so no frontier may pass a tick that has not been fed.
            capability.downgrade(&frontier.max(start.min(worker.unfed())));
            if frontier > subscriber.until.get() {
                capabilities.clear();
            }
        }
    });
    stream
}
