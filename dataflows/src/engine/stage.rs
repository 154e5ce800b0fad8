//! The one timely operator that runs every node: it turns frontiers into calls, one for each tick.
//!
//! It holds capabilities only while it has input or a timer, so ticks pass an idle stage for free.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Instant;

use parking_lot::Mutex;
use ticklane_core::catalog::{CollectionId, DEAD_LETTERS};
use ticklane_core::placement::Owner;
use ticklane_core::{Result, Timestamp, err};
use ticklane_storage::state::{Delta, Record};
use timely::dataflow::channels::pact::{DistributorPact, ParallelizationContract, Pipeline};
use timely::dataflow::operators::Capability;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::operate::FrontierInterest;
use xxhash_rust::xxh3::xxh3_64;

use super::parcel::{Chunk, Courier, Parcel};
use super::worker::Local;
use super::{Faults, Moment, Stateful, Wire, or_abort};

/// What a stage does with each tick, on one worker. An error from it stops the engine.
pub(crate) trait Logic {
    fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()>;

    /// The time at which it wants to run even without input.
    fn alarm(&self) -> Option<Timestamp> {
        None
    }

    /// Whether it has state for checkpoints. If not, the calls below are never made.
    fn keeps_state(&self) -> bool {
        false
    }

    /// What its state is filed under, if not the stage's name.
    fn state_name(&self) -> Option<&str> {
        None
    }

    /// Learns the streams upstream that have an event time, before it is opened.
    fn follow(&mut self, _streams: Vec<CollectionId>) {}

    /// Takes on this worker's saved state.
    fn open(&mut self, _saved: Vec<Record>) -> Result<()> {
        Ok(())
    }

    /// As [`Stateful::save`].
    fn save(&mut self, _delta: &mut Delta) -> Result<()> {
        Ok(())
    }

    /// As [`Stateful::size_in_bytes`].
    fn state_bytes(&self) -> usize {
        0
    }
}

impl Stateful for Box<dyn Logic> {
    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.as_mut().save(delta)
    }

    fn size_in_bytes(&self) -> usize {
        self.state_bytes()
    }
}

/// What one call of a stage produces.
pub(crate) struct Outputs {
    pub edges: Vec<Vec<Chunk>>,
    pub faults: Faults,
}

/// What one node has done on all workers.
#[derive(Default)]
pub(super) struct Counters {
    pub calls: AtomicU64,
    pub rows_in: AtomicU64,
    pub rows_out: AtomicU64,
    pub failures: AtomicU64,
    pub state_bytes: AtomicUsize,
    /// The calls under way, by worker.
    pub busy_since: Mutex<BTreeMap<usize, Instant>>,
}

/// How input reaches a stage.
#[derive(Clone, Copy)]
pub(super) enum Intake {
    /// From its own worker, and handled as it arrives. Ticks come in order only from a lone eager stage.
    Eager,
    /// The same, for a step on the way to the node of the same name: its rows are not counted twice.
    Prelude,
    /// From all workers, and handled once the tick is complete.
    Complete(Owner),
}

pub(super) struct Spec {
    pub name: String,
    /// Unique among the stages of this name, and the same on every run.
    pub number: usize,
    pub intake: Intake,
    pub outputs: usize,
    pub logic: Box<dyn Logic>,
}

/// Adds a stage to the dataflow, and gives its outputs and then its failures.
pub(super) fn stage<'s>(local: &Rc<Local>, spec: Spec, inputs: Vec<Wire<'s>>) -> (Vec<Wire<'s>>, Wire<'s>) {
    let worker = local.site.worker;
    match spec.intake {
        Intake::Eager | Intake::Prelude => build(local, spec, inputs, || Pipeline),
        Intake::Complete(owner) => build(local, spec, inputs, || DistributorPact(move |_| Courier { worker, owner })),
    }
}

struct Held {
    capabilities: Vec<Capability<u64>>,
    inputs: Vec<Vec<Chunk>>,
}

fn build<'s, P>(local: &Rc<Local>, spec: Spec, inputs: Vec<Wire<'s>>, pact: impl Fn() -> P) -> (Vec<Wire<'s>>, Wire<'s>)
where
    P: ParallelizationContract<u64, Parcel>,
{
    let Spec { name, number, intake, outputs, logic } = spec;
    let waits = matches!(intake, Intake::Complete(_));
    let mut builder = OperatorBuilder::new(name.clone(), inputs[0].scope());
    let mut inputs: Vec<_> = inputs.into_iter().map(|input| builder.new_input(input, pact())).collect();
    for input in 0..inputs.len() {
        builder.set_notify_for(input, if waits { FrontierInterest::IfCapability } else { FrontierInterest::Never });
    }
    let (mut handles, wires): (Vec<_>, Vec<_>) = (0..outputs).map(|_| builder.new_output::<Parcel>()).unzip();
    let (fault_handle, faults) = builder.new_output::<Parcel>();
    handles.push(fault_handle);

    let logic = Rc::new(RefCell::new(logic));
    if logic.borrow().keeps_state() {
        let state_name = logic.borrow().state_name().unwrap_or(&name).to_owned();
        or_abort(
            logic.borrow_mut().open(local.restored(&state_name)).map_err(|error| error.at(format_args!("node {name}"))),
        );
        local.register(&state_name, logic.clone(), local.counters(&name));
    }
    let runner = Runner {
        edge: xxh3_64(format!("{name}#{number}").as_bytes()) as u32,
        counters: local.counters(&name),
        counts_rows: !matches!(intake, Intake::Prelude),
        worker: local.site.worker,
        name,
        outputs,
    };

    let local = local.clone();
    builder.build(move |initial| {
        // A capability at or before the restored tick would keep the engine from ever reaching that tick.
        let earliest = local.shared.start.0.step(1);
        let hold_for_alarm = move |logic: &dyn Logic, capabilities: &[Capability<u64>]| match logic.alarm() {
            Some(alarm) => {
                capabilities.iter().map(|capability| capability.delayed(&alarm.max(earliest).into())).collect()
            }
            None => Vec::new(),
        };
        let mut for_alarm = hold_for_alarm(logic.borrow().as_ref(), &initial);
        let mut pending = BTreeMap::<u64, Held>::new();
        move |frontiers| {
            let no_input = vec![Vec::new(); inputs.len()];
            for (number, input) in inputs.iter_mut().enumerate() {
                input.for_each(|capability, parcel| {
                    let Some(&tick) = capability.least() else { return };
                    let capabilities = || (0..=outputs).filter_map(|output| capability.retain_least(output)).collect();
                    let held = pending
                        .entry(tick)
                        .or_insert_with(|| Held { capabilities: capabilities(), inputs: no_input.clone() });
                    held.inputs[number].append(&mut parcel.chunks);
                });
            }

            let mut logic = logic.borrow_mut();
            loop {
                let alarm = logic.alarm().and_then(|alarm| local.moment_from(alarm)).map(|moment| moment.time.into());
                let Some(tick) = pending.keys().next().copied().into_iter().chain(alarm).min() else { break };
                if waits && frontiers.iter().any(|frontier| frontier.less_equal(&tick)) {
                    break;
                }
                let moment = or_abort(
                    local.moment_from(tick.into()).ok_or_else(|| err!(Internal, "rows came for an unknown tick")),
                );
                let held = pending.remove(&tick).unwrap_or_else(|| Held {
                    capabilities: for_alarm.iter().map(|capability| capability.delayed(&tick)).collect(),
                    inputs: no_input.clone(),
                });
                let edges = or_abort(runner.run(logic.as_mut(), &moment, held.inputs));
                for (output, chunks) in edges.into_iter().enumerate() {
                    let mut parcel = Parcel::new(chunks, output < outputs && !moment.edits.is_empty());
                    handles[output].activate().give(&held.capabilities[output], &mut parcel);
                }
                for_alarm = hold_for_alarm(logic.as_ref(), &held.capabilities);
            }
        }
    });
    (wires, faults)
}

struct Runner {
    name: String,
    edge: u32,
    worker: usize,
    outputs: usize,
    counts_rows: bool,
    counters: Arc<Counters>,
}

impl Runner {
    /// Runs one tick, and gives the chunks of each output and then the dead letters.
    fn run(&self, logic: &mut dyn Logic, moment: &Moment, inputs: Vec<Vec<Chunk>>) -> Result<Vec<Vec<Chunk>>> {
        let rows = |edges: &[Vec<Chunk>]| edges.iter().flatten().map(|chunk| chunk.rows.len() as u64).sum();
        let rows_in = rows(&inputs);
        let mut out = Outputs { edges: vec![Vec::new(); self.outputs], faults: Faults::default() };
        self.counters.busy_since.lock().insert(self.worker, Instant::now());
        logic
            .operate(moment, inputs, &mut out)
            .map_err(|error| error.at(format_args!("node {} at tick {}", self.name, moment.time)))?;
        self.counters.busy_since.lock().remove(&self.worker);

        let Outputs { mut edges, faults } = out;
        if self.counts_rows {
            self.counters.calls.fetch_add(1, Relaxed);
            self.counters.rows_in.fetch_add(rows_in, Relaxed);
            self.counters.rows_out.fetch_add(rows(&edges), Relaxed);
        }
        if faults.len() > 0 {
            self.counters.failures.fetch_add(faults.len() as u64, Relaxed);
            let letters = faults.into_batch(&self.name, self.edge, moment.catalog.get(DEAD_LETTERS)?.schema())?;
            edges.push(vec![Chunk::batch(0, letters)]);
        }
        Ok(edges)
    }
}
