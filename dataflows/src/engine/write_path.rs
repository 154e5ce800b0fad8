//! The two dataflows that always run: from the log to tables and streams, and from failures to `dead_letters`.

use std::rc::Rc;

use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, DEAD_LETTERS};
use ticklane_storage::table::Changefeed;
use timely::dataflow::Scope;

use super::builder::DataflowBuilder;
use super::changefeed_operators::Import;
use super::context::WorkerContext;
use super::ddl::{DdlOperator, TO_LATE_ROWS, TO_STREAMS, TO_TABLES};
use super::stage::{InputMode, StageSpec};

/// Builds the dataflow from the log to the tables and streams of clients, however many there are.
///
/// The rows of streams go on from the process that has read their channel. Those of tables go to the owners of their shards,
/// which in a lone process have been fed them already.
pub(super) fn build_writes(worker: &Rc<WorkerContext>, scope: Scope<'_, u64>) {
    let mut builder = DataflowBuilder::new(worker, scope, true);
    let parts = builder.import(Import::Whole(Changefeed::Log));
    let ddl = Box::new(DdlOperator::new(worker.placement, worker.engine.write_counts.clone()));
    let outputs = builder.add(StageSpec::new("dd", InputMode::Pipelined, ddl).with_outputs(3), vec![parts]);
    let insert = Box::new(builder.insert_operator());
    let mode = if worker.placement.layout.processes == 1 { InputMode::Pipelined } else { builder.whole_tick() };
    let changes = builder.pipe("insert", mode, insert, outputs[TO_TABLES].clone());
    builder.publish(Some(Changefeed::Tables), changes);
    builder.publish(Some(Changefeed::Streams), outputs[TO_STREAMS].clone());
    builder.publish(Some(Changefeed::LateRows), outputs[TO_LATE_ROWS].clone());
    builder.finish();
}

/// Builds the dataflow from every stage's failures to `dead_letters`.
pub(super) fn build_dead_letters(worker: &Rc<WorkerContext>, scope: Scope<'_, u64>, catalog: &Catalog) -> Result<()> {
    let mut builder = DataflowBuilder::new(worker, scope, false);
    let failures = builder.import(Import::Whole(Changefeed::RowErrors));
    builder.write(DEAD_LETTERS, catalog.get(DEAD_LETTERS)?, failures);
    builder.finish();
    Ok(())
}
