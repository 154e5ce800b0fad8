//! Builds timely dataflows: the two that always run, and one for each graph.
//!
//! ```text
//! log -> dd -> insert -> tables -+-> graph -> its views and streams -> further graphs
//!         +------------> streams-+     +----> faults -> insert -> dead_letters
//! ```
//!
//! The dataflows of [SQL views](super::views) read and are read as those of graphs are.

use std::collections::BTreeMap;
use std::rc::Rc;

use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, DEAD_LETTERS, Kind};
use ticklane_core::placement::Site;
use ticklane_core::schema::find_column;
use ticklane_storage::table::Feed;
use timely::dataflow::Scope;
use timely::dataflow::operators::Concatenate;

use super::bus::{Import, import, publish};
use super::dd::{Dd, TO_STREAMS, TO_TABLES};
use super::insert::Insert;
use super::instances::Instances;
use super::stage::{Intake, Spec, stage};
use super::steps::{self, Way};
use super::worker::Local;
use super::{Logic, Wire};
use crate::graph::{Edge, GraphPlan, Op, Route, Stage};

/// One dataflow under construction.
pub(super) struct Builder<'a, 's> {
    local: &'a Rc<Local>,
    scope: Scope<'s, u64>,
    /// Failures that become dead letters, and those that are only counted.
    faults: [Vec<Wire<'s>>; 2],
    /// Whether the failures of the next stages are only counted.
    counts_only: bool,
    stages: usize,
}

impl<'a, 's> Builder<'a, 's> {
    pub fn new(local: &'a Rc<Local>, scope: Scope<'s, u64>, counts_only: bool) -> Self {
        Self { local, scope, faults: Default::default(), counts_only, stages: 0 }
    }

    pub fn add(
        &mut self,
        name: &str,
        intake: Intake,
        logic: Box<dyn Logic>,
        inputs: Vec<Wire<'s>>,
        outputs: usize,
    ) -> Vec<Wire<'s>> {
        self.stages += 1;
        let (wires, faults) =
            stage(self.local, Spec { name: name.to_owned(), number: self.stages, intake, outputs, logic }, inputs);
        self.faults[usize::from(self.counts_only)].push(faults);
        wires
    }

    pub fn pipe(&mut self, name: &str, intake: Intake, logic: Box<dyn Logic>, input: Wire<'s>) -> Wire<'s> {
        self.add(name, intake, logic, vec![input], 1).remove(0)
    }

    pub fn insert(&self) -> Insert {
        Insert {
            store: self.local.shared.store.clone(),
            compiler: self.local.shared.compiler.clone(),
            keeps_letters: false,
        }
    }

    /// Ends `input` in a collection that this dataflow alone writes.
    pub fn write(&mut self, name: &str, collection: &Collection, input: Wire<'s>) {
        let (site, shards) = (self.local.site, usize::from(collection.shards));
        let way = if collection.key.is_empty() { Way::Sharded } else { Way::ByKey(collection.key.clone()) };
        let route = steps::route(way, shards, collection.schema().clone(), collection.id);
        let changes = if collection.kind == Kind::Stream {
            self.pipe(name, Intake::Eager, route, input)
        } else {
            let (routed, owner) = (self.pipe(name, Intake::Prelude, route, input), site.shard_owner(collection));
            let insert = Insert { keeps_letters: collection.name == DEAD_LETTERS, ..self.insert() };
            self.pipe(
                name,
                Intake::Complete(owner),
                Instances::boxed(insert, owner.instances_of(site.worker, shards), true),
                routed,
            )
        };
        publish(self.local, Some(Feed::of(collection)), changes);
    }

    fn finish(self) {
        for (feed, wires) in
            [Some(Feed::Faults), None].into_iter().zip(self.faults).filter(|(_, wires)| !wires.is_empty())
        {
            publish(self.local, feed, self.scope.concatenate(wires));
        }
    }
}

/// The dataflow from the log to the tables and streams of clients, however many there are.
pub(super) fn write_path(local: &Rc<Local>, scope: Scope<'_, u64>) {
    let mut builder = Builder::new(local, scope, false);
    let site = local.site;
    let channels = || site.owner().instances_of(site.worker, site.channels.into());
    let parts = import(local, scope, Import::Whole(Feed::Log), None);
    let dd = Instances::boxed(Dd { store: local.shared.store.clone(), channels: site.channels }, channels(), false);
    let outputs = builder.add("dd", Intake::Eager, dd, vec![parts], 2);
    let insert = Instances::boxed(builder.insert(), channels(), false);
    publish(local, Some(Feed::Tables), builder.pipe("insert", Intake::Eager, insert, outputs[TO_TABLES].clone()));
    publish(local, Some(Feed::Streams), outputs[TO_STREAMS].clone());
    builder.finish();
}

/// The dataflow from every stage's failures to `dead_letters`.
pub(super) fn dead_letters(local: &Rc<Local>, scope: Scope<'_, u64>, catalog: &Catalog) -> Result<()> {
    let mut builder = Builder::new(local, scope, true);
    builder.write(DEAD_LETTERS, catalog.get(DEAD_LETTERS)?, import(local, scope, Import::Whole(Feed::Faults), None));
    builder.finish();
    Ok(())
}

/// An edge of a graph, and how its rows are spread.
#[derive(Clone)]
struct Spread<'s> {
    wire: Wire<'s>,
    instances: usize,
}

/// The dataflow of a collection whose graph this program lacks, so that whoever reads it is not held up.
pub(super) fn abandoned(local: &Rc<Local>, scope: Scope<'_, u64>, collection: &Collection) {
    publish(local, Some(Feed::of(collection)), import(local, scope, Import::Nothing, None));
}

pub(super) fn graph(local: &Rc<Local>, scope: Scope<'_, u64>, graph: &GraphPlan) -> Result<()> {
    let mut builder = Builder::new(local, scope, false);
    let mut edges = BTreeMap::new();
    let mut stages: Vec<_> = graph.stages.iter().enumerate().collect();
    stages.sort_by_key(|(_, stage)| stage.depth);
    for (number, stage) in stages {
        let inputs: Vec<Spread<'_>> = stage.inputs.iter().map(|edge| Spread::clone(&edges[edge])).collect();
        builder.counts_only = stage.after_dead_letters;
        let name = format!("{}.{}", graph.record.name, stage.name);
        let outputs = builder.graph_stage(&name, stage, inputs, &graph.record.name).map_err(|error| error.at(&name))?;
        edges.extend(outputs.into_iter().enumerate().map(|(output, spread)| (Edge { stage: number, output }, spread)));
    }
    builder.finish();
    Ok(())
}

impl<'s> Builder<'_, 's> {
    fn graph_stage(
        &mut self,
        name: &str,
        stage: &Stage,
        inputs: Vec<Spread<'s>>,
        graph: &str,
    ) -> Result<Vec<Spread<'s>>> {
        let site = Site { depth: stage.depth, ..self.local.site };
        let (catalog, restored) = (&self.local.shared.installed, self.local.shared.start.0);
        let mut instances = inputs.first().map_or(1, |first| first.instances);
        let mut inputs: Vec<_> = inputs.into_iter().map(|input| input.wire).collect();
        let wires = match &stage.op {
            Op::Read { collection, row } => {
                let since = catalog.graphs().get(graph).and_then(|record| record.inputs.get(collection).copied());
                let (from, collection) = (since.unwrap_or_default(), catalog.get(collection)?.clone());
                instances = collection.shards.into();
                let what = Import::Collection { collection: collection.clone(), from, fill: from > restored };
                let rows = import(self.local, self.scope, what, None);
                let Ok(fields) = row.columns() else { return Ok(vec![Spread { wire: rows, instances }]) };
                let numbers =
                    fields.iter().map(|field| find_column(&collection.columns, &field.name)).collect::<Result<_>>()?;
                self.add(
                    name,
                    Intake::Eager,
                    steps::narrow(collection, fields.to_vec(), numbers, row.is_change),
                    vec![rows],
                    1,
                )
            }
            Op::Step(make) => self.add(name, Intake::Eager, make(&site), inputs, 1),
            Op::Merge => self.add(name, Intake::Eager, steps::merge(), inputs, 1),
            Op::Keyed(make) => {
                instances = site.key_groups;
                let mut logic = make(&site);
                logic.follow(self.local.shared.plan.clocks(graph, stage, catalog));
                self.add(name, Intake::Complete(site.owner()), logic, inputs, 1)
            }
            Op::Node { make, parallelism, routes, outputs, .. } => {
                instances = parallelism.unwrap_or(instances);
                let mut routed = Vec::new();
                for (input, (route, row)) in inputs.into_iter().zip(routes) {
                    let way = match route {
                        Route::Sharded => Way::Sharded,
                        Route::Broadcast => Way::Broadcast,
                        Route::ByKey(names) => Way::ByKey(
                            names.iter().map(|name| find_column(row.columns()?, name)).collect::<Result<_>>()?,
                        ),
                    };
                    routed.push(self.pipe(
                        name,
                        Intake::Prelude,
                        steps::route(way, instances, row.schema()?, CollectionId::default()),
                        input,
                    ));
                }
                self.add(name, Intake::Complete(site.owner()), make(&site, outputs, instances), routed, outputs.len())
            }
            Op::Write { .. } => {
                self.write(name, catalog.get(&stage.name)?, inputs.remove(0));
                Vec::new()
            }
            Op::Sink { outlet, make } => {
                let rows = self.pipe(name, Intake::Prelude, steps::copy_to(vec![0]), inputs.remove(0));
                self.add(
                    name,
                    Intake::Complete(site.owner()),
                    make(outlet.name.clone(), self.local.shared.host.clone()),
                    vec![rows],
                    0,
                )
            }
        };
        Ok(wires.into_iter().map(|wire| Spread { wire, instances }).collect())
    }
}
