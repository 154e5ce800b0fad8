//! The one timely operator that runs every [`Operator`]: it turns frontiers and wakeups into calls, tick by tick.
//!
//! A stage holds capabilities only while it has input or a wakeup, so ticks pass an idle stage for free.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ticklane_core::catalog::DEAD_LETTERS;
use ticklane_core::placement::Partitioner;
use ticklane_core::{Result, Timestamp, err};
use timely::dataflow::channels::pact::{DistributorPact, ParallelizationContract, Pipeline};
use timely::dataflow::operators::Capability;
use timely::dataflow::operators::generic::builder_rc::OperatorBuilder;
use timely::progress::operate::FrontierInterest;
use xxhash_rust::xxh3::xxh3_64;

use super::context::{SharedOperator, WorkerContext};
use super::exchange::{ChunkExchange, EdgeContainer, EdgeStream};
use super::metrics::Counters;
use super::threads::or_abort;
use crate::operator::{Chunk, Inputs, Operator, OperatorContext, TickContext};

/// How input reaches a stage.
#[derive(Clone, Copy)]
pub(super) enum InputMode {
    /// From its own worker, and handled as it arrives. Ticks come in order only from a lone pipelined stage.
    Pipelined,
    /// The same, for a step that serves another stage of the same name, and so does not count its rows again.
    PipelinedUncounted,
    /// From all workers, and handled once the tick is complete.
    WholeTick(Partitioner),
}

/// A stage that is yet to be added to a dataflow.
pub(super) struct StageSpec {
    /// The node that it counts as in metrics and dead letters.
    name: String,
    mode: InputMode,
    operator: Box<dyn Operator>,
    outputs: usize,
    state_name: Option<String>,
}

impl StageSpec {
    /// A stage with one output, and no state to save.
    pub fn new(name: &str, mode: InputMode, operator: Box<dyn Operator>) -> Self {
        Self { name: name.to_owned(), mode, operator, outputs: 1, state_name: None }
    }

    pub fn with_outputs(self, outputs: usize) -> Self {
        Self { outputs, ..self }
    }

    /// Has the operator's state restored from, and saved under, this name.
    pub fn with_state(self, state_name: String) -> Self {
        Self { state_name: Some(state_name), ..self }
    }
}

/// The edges that leave a stage.
pub(super) struct StageOutputs<'s> {
    pub outputs: Vec<EdgeStream<'s>>,
    pub dead_letters: EdgeStream<'s>,
}

/// Adds a stage to the dataflow of its inputs. `number` is unique among the stages of its name, and the same on every
/// run, as it orders dead letters.
pub(super) fn add_stage<'s>(
    worker: &Rc<WorkerContext>,
    spec: StageSpec,
    number: usize,
    inputs: Vec<EdgeStream<'s>>,
) -> StageOutputs<'s> {
    let index = worker.placement.worker;
    match spec.mode {
        InputMode::Pipelined | InputMode::PipelinedUncounted => build(worker, spec, number, inputs, || Pipeline),
        InputMode::WholeTick(partitioner) => {
            let pact = || DistributorPact(move |_| ChunkExchange { worker: index, partitioner });
            build(worker, spec, number, inputs, pact)
        }
    }
}

fn build<'s, P: ParallelizationContract<u64, EdgeContainer>>(
    worker: &Rc<WorkerContext>,
    spec: StageSpec,
    number: usize,
    inputs: Vec<EdgeStream<'s>>,
    pact: impl Fn() -> P,
) -> StageOutputs<'s> {
    let takes_whole_ticks = matches!(spec.mode, InputMode::WholeTick(_));
    let output_count = spec.outputs;
    let mut builder = OperatorBuilder::new(spec.name.clone(), inputs[0].scope());
    let mut inputs: Vec<_> = inputs.into_iter().map(|input| builder.new_input(input, pact())).collect();
    for input in 0..inputs.len() {
        let interest = if takes_whole_ticks { FrontierInterest::IfCapability } else { FrontierInterest::Never };
        builder.set_notify_for(input, interest);
    }
    let (mut handles, outputs): (Vec<_>, Vec<_>) =
        (0..output_count).map(|_| builder.new_output::<EdgeContainer>()).unzip();
    let (dead_letter_handle, dead_letters) = builder.new_output::<EdgeContainer>();
    handles.push(dead_letter_handle);

    let mut stage = or_abort(Stage::new(worker, spec, number, inputs.len()));
    builder.build(move |initial| {
        stage.hold_for_wakeup(&initial);
        move |frontiers| {
            for (number, input) in inputs.iter_mut().enumerate() {
                input.for_each(|capability, container| {
                    let Some(&time) = capability.least() else { return };
                    let retain = || (0..=output_count).filter_map(|output| capability.retain_least(output)).collect();
                    stage.pending_at(time, retain).inputs[number].append(&mut container.chunks);
                });
            }
            while let Some(time) = stage.next_tick() {
                if takes_whole_ticks && frontiers.iter().any(|frontier| frontier.less_equal(&time)) {
                    break;
                }
                let PendingTick { capabilities, inputs } = stage.take_pending(time);
                for (output, mut container) in or_abort(stage.run(time.into(), inputs)).into_iter().enumerate() {
                    handles[output].activate().give(&capabilities[output], &mut container);
                }
                stage.hold_for_wakeup(&capabilities);
            }
        }
    });
    StageOutputs { outputs, dead_letters }
}

/// The input of a tick that has not run yet, with the right to send at that tick on each output.
struct PendingTick {
    capabilities: Vec<Capability<u64>>,
    inputs: Vec<Vec<Chunk>>,
}

/// One stage on one worker.
struct Stage {
    worker: Rc<WorkerContext>,
    name: String,
    operator: SharedOperator,
    input_count: usize,
    output_count: usize,
    /// Sets its dead letters apart from those of other stages.
    dead_letter_edge: u32,
    counters: Arc<Counters>,
    counts_rows: bool,
    pending: BTreeMap<u64, PendingTick>,
    /// No wakeup is earlier than this: the time after the tick that ran last, or after the restored tick. A capability
    /// before it would keep a tick that is already over from ever finishing.
    earliest_wakeup: Timestamp,
    /// The capabilities that keep the frontier from passing the next wakeup.
    wakeup_capabilities: Vec<Capability<u64>>,
}

impl Stage {
    /// Restores the operator's state, if it has any.
    fn new(worker: &Rc<WorkerContext>, spec: StageSpec, number: usize, input_count: usize) -> Result<Self> {
        let StageSpec { name, mode, operator, outputs, state_name } = spec;
        let operator = Rc::new(RefCell::new(operator));
        let counters = worker.engine.metrics.counters(&name);
        if let Some(state_name) = state_name {
            let records = worker.engine.saved.take(worker.placement.worker, &state_name);
            operator.borrow_mut().restore(&records).map_err(|error| error.at(format_args!("node {name}")))?;
            worker.register_state(state_name, &operator, counters.clone());
        }
        Ok(Self {
            worker: worker.clone(),
            dead_letter_edge: xxh3_64(format!("{name}#{number}").as_bytes()) as u32,
            name,
            operator,
            input_count,
            output_count: outputs,
            counters,
            counts_rows: !matches!(mode, InputMode::PipelinedUncounted),
            pending: BTreeMap::new(),
            earliest_wakeup: worker.engine.first_tick(),
            wakeup_capabilities: Vec::new(),
        })
    }

    fn next_wakeup(&self) -> Option<Timestamp> {
        Some(self.operator.borrow().next_wakeup()?.max(self.earliest_wakeup))
    }

    /// Derives the capabilities for the next wakeup from earlier ones.
    fn hold_for_wakeup(&mut self, earlier: &[Capability<u64>]) {
        self.wakeup_capabilities = match self.next_wakeup() {
            Some(wakeup) => delayed(earlier, wakeup.into()),
            None => Vec::new(),
        };
    }

    fn pending_at(&mut self, time: u64, capabilities: impl FnOnce() -> Vec<Capability<u64>>) -> &mut PendingTick {
        let no_input = || PendingTick { capabilities: capabilities(), inputs: vec![Vec::new(); self.input_count] };
        self.pending.entry(time).or_insert_with(no_input)
    }

    /// The first tick that has input for the operator, or in which its wakeup is due.
    fn next_tick(&self) -> Option<u64> {
        let with_input = self.pending.keys().next().copied();
        let with_wakeup = self.next_wakeup().and_then(|wakeup| self.worker.tick_from(wakeup));
        with_input.into_iter().chain(with_wakeup.map(|tick| tick.time.into())).min()
    }

    fn take_pending(&mut self, time: u64) -> PendingTick {
        self.pending.remove(&time).unwrap_or_else(|| PendingTick {
            capabilities: delayed(&self.wakeup_capabilities, time),
            inputs: vec![Vec::new(); self.input_count],
        })
    }

    /// Calls the operator. Returns a container for each output, and then one with the dead letters if there are any.
    fn run(&mut self, time: Timestamp, inputs: Vec<Vec<Chunk>>) -> Result<Vec<EdgeContainer>> {
        let tick = self.worker.tick_from(time).ok_or_else(|| err!(Internal, "rows came for an unknown tick"))?;
        self.earliest_wakeup = time.step(1);
        self.call(&tick, inputs).map_err(|error| error.at(format_args!("node {} at tick {time}", self.name)))
    }

    fn call(&self, tick: &TickContext, inputs: Vec<Vec<Chunk>>) -> Result<Vec<EdgeContainer>> {
        let worker = self.worker.placement.worker;
        let rows_in = ordered_rows(&inputs);
        let mut cx = OperatorContext::new(tick, &self.worker.engine.tables, worker, self.output_count);
        self.counters.busy_since.lock().insert(worker, Instant::now());
        self.operator.borrow_mut().process(Inputs(inputs), &mut cx)?;
        self.counters.busy_since.lock().remove(&worker);

        let (outputs, errors) = cx.finish();
        if self.counts_rows {
            self.counters.calls.fetch_add(1, Relaxed);
            self.counters.rows_in.fetch_add(rows_in, Relaxed);
            self.counters.rows_out.fetch_add(ordered_rows(&outputs), Relaxed);
        }
        let has_ddl = !tick.edits.is_empty();
        let mut containers: Vec<_> = outputs.into_iter().map(|chunks| EdgeContainer::new(chunks, has_ddl)).collect();
        if !errors.is_empty() {
            self.counters.failures.fetch_add(errors.len() as u64, Relaxed);
            let schema = tick.catalog.get(DEAD_LETTERS)?.schema();
            let dead_letters = errors.into_dead_letters(&self.name, self.dead_letter_edge, schema)?;
            containers.push(EdgeContainer::new(vec![Chunk::new(0, dead_letters)], false));
        }
        Ok(containers)
    }
}

fn delayed(capabilities: &[Capability<u64>], time: u64) -> Vec<Capability<u64>> {
    capabilities.iter().map(|capability| capability.delayed(&time)).collect()
}

/// Unordered rows pass only within a view. They are left out, so that a view counts what it reads and what it writes.
fn ordered_rows(edges: &[Vec<Chunk>]) -> u64 {
    edges.iter().flatten().map(|chunk| chunk.rows.origins().len() as u64).sum()
}
