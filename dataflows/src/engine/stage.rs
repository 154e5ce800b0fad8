//! [`Stage`]: one operator on one worker. It turns input, frontiers and wakeups into calls, tick by tick.
//!
//! A stage holds capabilities only while it has input or a wakeup, so ticks pass an idle stage for free. The stage of a
//! view runs for one time slice at a time, and waits while later stages have not consumed what it has emitted.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ticklane_core::catalog::{BackfillTarget, DEAD_LETTERS};
use ticklane_core::placement::{KeyGroup, Partitioner};
use ticklane_core::{Error, Result, Timestamp, err};
use timely::dataflow::operators::Capability;
use xxhash_rust::xxh3::xxh3_64;

use super::call::Call;
use super::containment::{BACKLOG_BYTES, Reservation, SORT_BYTES_PER_ROW, ViewControl};
use super::context::WorkerContext;
use super::exchange::{EdgeContainer, chunk_bytes};
use super::metrics::{Busy, Counters};
use super::stateful::{SharedOperator, StatefulOperator};
use super::tick_queue::TickQueue;
use super::transit::TransitBytes;
use crate::operator::{Chunk, Inputs, Operator, RowErrors, TickContext};
use crate::panics::catch_panic;

/// How long the stage of a view runs before the other stages of its thread get their turn.
const TIME_SLICE: Duration = Duration::from_millis(5);
/// How soon a stage that waits for others looks again.
pub(super) const WAIT_TIME: Duration = Duration::from_millis(1);
/// An operator that folds its input is called before the end of a tick once this much has arrived.
const FOLD_BYTES_MIN: usize = BACKLOG_BYTES / 2;

/// How input reaches a stage.
#[derive(Clone, Copy)]
pub(super) enum InputMode {
    /// From its own worker, and handled as it arrives. Ticks come in order only from a lone pipelined stage.
    Pipelined,
    /// The same, for a step that serves another stage of the same name, and so does not count its rows again.
    PipelinedUncounted,
    /// From its own worker, and handled as it arrives once all earlier ticks are complete. Its rows are not counted.
    InOrder,
    /// From all workers, and handled once the tick is complete.
    WholeTick(Partitioner),
}

/// A stage that is yet to be added to a dataflow.
pub(super) struct StageSpec {
    /// The node that it counts as in metrics and dead letters.
    pub name: String,
    pub mode: InputMode,
    pub operator: Box<dyn Operator>,
    pub outputs: usize,
    /// The name that its state is saved under, and the key groups of it that this worker has.
    pub state: Option<(String, Vec<KeyGroup>)>,
    /// Whether its output can be of any size, whatever its input. It must then take ticks in order.
    pub multiplies_rows: bool,
    /// The view or graph that it belongs to, if any.
    pub reader: Option<BackfillTarget>,
}

impl StageSpec {
    /// A stage with one output, and no state to save.
    pub fn new(name: &str, mode: InputMode, operator: Box<dyn Operator>) -> Self {
        Self { name: name.to_owned(), mode, operator, outputs: 1, state: None, multiplies_rows: false, reader: None }
    }

    pub fn with_outputs(self, outputs: usize) -> Self {
        Self { outputs, ..self }
    }

    /// Has the operator's state restored from, and saved under, this name.
    pub fn with_state(self, state_name: String, groups: impl Iterator<Item = KeyGroup>) -> Self {
        Self { state: Some((state_name, groups.collect())), ..self }
    }
}

/// The right to send at one time, on each output.
type Capabilities = Vec<Capability<u64>>;
/// Sends a container to the output with this number.
type SendFn<'a> = dyn FnMut(usize, &Capability<u64>, EdgeContainer) + 'a;

/// The input of a tick that the operator has not been given yet.
struct PendingTick {
    capabilities: Capabilities,
    inputs: Vec<Vec<Chunk>>,
    /// The memory of that input, if it counts against the limit of a view.
    buffered: Option<Reservation>,
    /// By how much the earlier parts of the tick have grown the operator's state.
    state_growth: Option<Reservation>,
}

/// A call that has not ended.
struct ActiveCall {
    call: Call,
    tick: Rc<TickContext>,
    capabilities: Capabilities,
    /// The size of the operator's state before the call, if the call does not end its tick.
    state_bytes_before_fold: Option<usize>,
    _memory: [Option<Reservation>; 2],
    _busy: Busy,
}

pub(super) struct Stage {
    pub name: String,
    pub mode: InputMode,
    pub output_count: usize,
    worker: Rc<WorkerContext>,
    /// The view that it belongs to, if any.
    view: Option<Rc<ViewControl>>,
    reader: Option<BackfillTarget>,
    number: usize,
    operator: SharedOperator,
    folds_input: bool,
    multiplies_rows: bool,
    input_count: usize,
    /// Sets its dead letters apart from those of other stages.
    dead_letter_edge: u32,
    counters: Arc<Counters>,
    /// `None` if the operator has no state to save.
    stateful: Option<Rc<StatefulOperator>>,
    pending: BTreeMap<u64, PendingTick>,
    active: Option<ActiveCall>,
    /// No wakeup is earlier than this: the time after the tick that ran last, or after the restored tick. A capability
    /// before it would keep a tick that is already over from ever finishing.
    earliest_wakeup: Timestamp,
    /// The capabilities that keep the frontier from passing the next wakeup.
    wakeup_capabilities: Capabilities,
}

impl Stage {
    /// Restores the operator's state, if it has any.
    pub fn new(
        worker: &Rc<WorkerContext>,
        view: Option<Rc<ViewControl>>,
        spec: StageSpec,
        number: usize,
        input_count: usize,
    ) -> Result<Self> {
        let StageSpec { name, mode, operator, outputs, state, multiplies_rows, reader } = spec;
        let folds_input = operator.folds_input();
        let operator = Rc::new(RefCell::new(operator));
        let counters = worker.engine.metrics.counters(&name);
        let restore = |(state_name, groups)| worker.restore(&name, state_name, groups, &operator, view.clone());
        let stateful = state.map(restore).transpose()?;
        Ok(Self {
            dead_letter_edge: xxh3_64(format!("{name}#{number}").as_bytes()) as u32,
            name,
            mode,
            output_count: outputs,
            worker: worker.clone(),
            view,
            reader,
            number,
            operator,
            folds_input,
            multiplies_rows,
            input_count,
            counters,
            stateful,
            pending: BTreeMap::new(),
            active: None,
            earliest_wakeup: worker.engine.first_tick(),
            wakeup_capabilities: Vec::new(),
        })
    }

    /// What counts the rows on their way to it, if it is an aggregate of a view.
    pub fn transit_bytes(&self) -> Option<TransitBytes> {
        self.view.as_ref().filter(|_| self.folds_input).map(|view| view.transit_bytes())
    }

    /// The ticks that it may be called in.
    fn ticks(&self) -> &TickQueue {
        self.view.as_ref().map_or(&self.worker.ticks, |view| &view.progress.ticks)
    }

    /// Derives the capabilities for the next wakeup from earlier ones.
    pub fn hold_for_wakeup(&mut self, earlier: &[Capability<u64>]) {
        self.wakeup_capabilities = match self.operator.borrow().next_wakeup() {
            Some(wakeup) => delayed(earlier, wakeup.max(self.earliest_wakeup).into()),
            None => Vec::new(),
        };
    }

    /// Takes chunks that have arrived on an input.
    pub fn receive(&mut self, time: u64, input: usize, chunks: &mut Vec<Chunk>, retain: impl FnOnce() -> Capabilities) {
        let pending = self.pending.entry(time).or_insert_with(|| PendingTick::new(retain(), self.input_count));
        let bytes_per_row = match self.mode {
            InputMode::Pipelined | InputMode::PipelinedUncounted => None,
            InputMode::WholeTick(_) if !self.folds_input => Some(SORT_BYTES_PER_ROW),
            InputMode::WholeTick(_) | InputMode::InOrder => Some(0),
        };
        if let (Some(view), Some(bytes_per_row)) = (&self.view, bytes_per_row) {
            let bytes = chunks.iter().map(|chunk| chunk_bytes(chunk, bytes_per_row)).sum();
            pending.buffered.get_or_insert_with(|| view.reserve(time)).grow(bytes);
        }
        pending.inputs[input].append(chunks);
    }

    /// Calls the operator for as long as it can and may. No input before `frontier` is still to come.
    ///
    /// Returns the time after which it is to run again, even if nothing arrives.
    pub fn run(&mut self, frontier: u64, send: &mut SendFn<'_>) -> Result<Option<Duration>> {
        let Some(view) = self.view.clone() else {
            while let Some(time) = self.next_call(frontier) {
                let tick = self.start_call(time, frontier)?;
                self.resume_call(Instant::now(), send).map_err(|error| self.locate(error, &tick))?;
                self.worker.evict_if_needed()?;
            }
            return Ok(None);
        };
        view.set_yielded(self.number, None);
        let yield_at = Instant::now() + TIME_SLICE;
        loop {
            self.check_memory(&view)?;
            self.discard_from(view.failed_at());
            if self.folds_input {
                view.set_backlog((self.worker.placement.worker, self.number), self.tick_with_backlog());
            }
            let Some(time) = self.next_call(frontier).filter(|&time| time < view.failed_at()) else { return Ok(None) };
            if self.must_wait(&view, time) {
                // The stages before it must wait too, or their output would pile up here.
                view.set_yielded(self.number, Some(time));
                return Ok(Some(WAIT_TIME));
            }
            let started = Instant::now();
            if started >= yield_at {
                view.set_yielded(self.number, Some(time));
                return Ok(Some(Duration::ZERO));
            }
            let tick = self.start_call(time, frontier)?;
            let outcome = view.check_time(&tick).and_then(|()| catch_panic(|| self.resume_call(yield_at, send))?);
            view.add_time(time, started.elapsed());
            if let Err(error) = outcome {
                view.fail(&tick, error).map_err(|error| self.locate(error, &tick))?;
            }
        }
    }

    fn locate(&self, error: Error, tick: &TickContext) -> Error {
        error.at(format_args!("node {} at tick {}", self.name, tick.time))
    }

    /// Fails the view if a tick that this stage buffers holds too much memory.
    fn check_memory(&self, view: &ViewControl) -> Result<()> {
        for (time, bytes) in view.oversized_ticks() {
            if self.pending.contains_key(&time)
                && let Some(tick) = self.ticks().get(time)
                && let Err(error) = view.check_bytes(&tick, bytes)
            {
                return view.fail(&tick, error);
            }
        }
        Ok(())
    }

    /// Discards all work from the tick of a failure on, and keeps just the earliest of its capabilities.
    fn discard_from(&mut self, failed_at: u64) {
        if let Some(cancelled) = self.active.take_if(|active| u64::from(active.tick.time) >= failed_at) {
            self.pending.insert(cancelled.tick.time.into(), PendingTick::new(cancelled.capabilities, self.input_count));
        }
        if let Some((time, first)) = self.pending.split_off(&failed_at).pop_first() {
            self.pending.insert(time, PendingTick::new(first.capabilities, self.input_count));
        }
    }

    /// Whether work at this tick has to wait until the view has passed on, or finished, some of what it holds.
    fn must_wait(&self, view: &ViewControl, time: u64) -> bool {
        let oldest = || self.ticks().first_from(view.progress.frontier().into());
        let is_oldest = || oldest().is_none_or(|tick| tick.time >= time.into());
        let makes_too_much = || view.has_backlog_after(self.number, time) || (view.is_nearly_full() && !is_oldest());
        view.has_backpressure(self.number, time) || (self.multiplies_rows && makes_too_much())
    }

    fn tick_with_backlog(&self) -> Option<u64> {
        self.pending.iter().find(|(_, pending)| pending.buffered_bytes() >= BACKLOG_BYTES).map(|(&time, _)| time)
    }

    /// The tick of the call that is under way, or else of the next one, if that can start.
    fn next_call(&self, frontier: u64) -> Option<u64> {
        if let Some(active) = &self.active {
            return Some(active.tick.time.into());
        }
        let with_input = self.pending.keys().next().copied();
        let wakeup = self.wakeup_capabilities.first().map(|capability| Timestamp::from(*capability.time()));
        let with_wakeup = wakeup.and_then(|wakeup| self.ticks().first_from(wakeup));
        let time = with_input.into_iter().chain(with_wakeup.map(|tick| tick.time.into())).min()?;
        let can_start = match self.mode {
            InputMode::Pipelined | InputMode::PipelinedUncounted => true,
            InputMode::InOrder => frontier >= time,
            InputMode::WholeTick(_) => frontier > time || (frontier == time && self.has_enough_to_fold(time)),
        };
        can_start.then_some(time)
    }

    fn has_enough_to_fold(&self, time: u64) -> bool {
        let buffered = || self.pending.get(&time).map_or(0, PendingTick::buffered_bytes);
        // Another worker's rows can arrive before this one has been fed their tick.
        self.folds_input && buffered() >= FOLD_BYTES_MIN && self.ticks().get(time).is_some()
    }

    /// Starts the [next call](Self::next_call), unless one is under way. Returns its tick.
    fn start_call(&mut self, time: u64, frontier: u64) -> Result<Rc<TickContext>> {
        if let Some(active) = &self.active {
            return Ok(active.tick.clone());
        }
        let tick =
            self.ticks().first_from(time.into()).ok_or_else(|| err!(Internal, "rows came for an unknown tick"))?;
        let tick = self.with_own_watermarks(tick);
        let no_input = || PendingTick::new(delayed(&self.wakeup_capabilities, time), self.input_count);
        let PendingTick { capabilities, inputs, buffered, mut state_growth } =
            self.pending.remove(&time).unwrap_or_else(no_input);
        let ends_tick = !self.folds_input || frontier > time;
        if ends_tick {
            self.earliest_wakeup = tick.time.step(1);
        } else {
            let rest = PendingTick {
                state_growth: state_growth.take(),
                ..PendingTick::new(capabilities.clone(), self.input_count)
            };
            self.pending.insert(time, rest);
        }
        if self.counts_rows() {
            self.counters.rows_in.fetch_add(ordered_rows(&inputs), Relaxed);
        }
        let state_bytes_before_fold = (!ends_tick).then(|| self.operator.borrow().size_in_bytes());
        let operator = self.operator.clone();
        self.active = Some(ActiveCall {
            call: Call::new(
                &self.worker,
                self.view.clone(),
                operator,
                tick.clone(),
                ends_tick,
                Inputs(inputs),
                (self.output_count, self.counters.clone()),
            ),
            tick: tick.clone(),
            capabilities,
            state_bytes_before_fold,
            _memory: [buffered, state_growth],
            _busy: Busy::new(self.counters.clone(), (self.worker.placement.worker, self.number)),
        });
        Ok(tick)
    }

    /// A tick as this stage sees it. While it is backfilled, the watermarks of its streams are those of their histories.
    fn with_own_watermarks(&self, tick: Rc<TickContext>) -> Rc<TickContext> {
        match self.reader.as_ref().and_then(|reader| tick.catalog.watermarks_for(reader, &tick.watermarks)) {
            Some(watermarks) => Rc::new(TickContext {
                time: tick.time,
                edits: tick.edits.clone(),
                catalog: tick.catalog.clone(),
                watermarks,
            }),
            None => tick,
        }
    }

    fn counts_rows(&self) -> bool {
        matches!(self.mode, InputMode::Pipelined | InputMode::WholeTick(_))
    }

    /// Runs the active call for one time slice, and sends what it has emitted. A call that fails stays active.
    fn resume_call(&mut self, yield_at: Instant, send: &mut SendFn<'_>) -> Result<()> {
        let counts_rows = self.counts_rows();
        let Some(active) = &mut self.active else { return Ok(()) };
        let errors = active.call.resume(yield_at)?;
        let outputs = active.call.take_output();
        if counts_rows {
            self.counters.rows_out.fetch_add(ordered_rows(&outputs), Relaxed);
        }
        let has_ddl = errors.is_some() && !active.tick.edits.is_empty();
        for (output, chunks) in outputs.into_iter().enumerate() {
            send(output, &active.capabilities[output], EdgeContainer::new(chunks, has_ddl));
        }
        let Some(errors) = errors else { return Ok(()) };
        self.send_dead_letters(errors, send)?;
        self.end_call()
    }

    fn send_dead_letters(&self, errors: RowErrors, send: &mut SendFn<'_>) -> Result<()> {
        let Some(active) = self.active.as_ref().filter(|_| !errors.is_empty()) else { return Ok(()) };
        self.counters.failures.fetch_add(errors.len() as u64, Relaxed);
        let schema = active.tick.catalog.get(DEAD_LETTERS)?.schema();
        let dead_letters = Chunk::new(0, errors.into_dead_letters(&self.name, self.dead_letter_edge, schema)?);
        send(self.output_count, &active.capabilities[self.output_count], EdgeContainer::new(vec![dead_letters], false));
        Ok(())
    }

    fn end_call(&mut self) -> Result<()> {
        let Some(ActiveCall { call, tick, capabilities, state_bytes_before_fold, .. }) = self.active.take() else {
            return Ok(());
        };
        drop(call);
        if let Some(stateful) = &self.stateful {
            stateful.end_call()?;
        }
        let Some(bytes_before) = state_bytes_before_fold else {
            self.counters.calls.fetch_add(self.counts_rows().into(), Relaxed);
            self.hold_for_wakeup(&capabilities);
            return Ok(());
        };
        let time = tick.time.into();
        if let (Some(view), Some(rest)) = (&self.view, self.pending.get_mut(&time)) {
            let growth = self.operator.borrow().size_in_bytes().saturating_sub(bytes_before);
            rest.state_growth.get_or_insert_with(|| view.reserve(time)).grow(growth);
        }
        Ok(())
    }
}

impl PendingTick {
    fn new(capabilities: Capabilities, input_count: usize) -> Self {
        Self { capabilities, inputs: vec![Vec::new(); input_count], buffered: None, state_growth: None }
    }

    fn buffered_bytes(&self) -> usize {
        self.buffered.as_ref().map_or(0, Reservation::bytes)
    }
}

fn delayed(capabilities: &[Capability<u64>], time: u64) -> Capabilities {
    capabilities.iter().map(|capability| capability.delayed(&time)).collect()
}

/// Unordered rows pass only within a view. They are left out, so that a view counts what it reads and what it writes.
fn ordered_rows(edges: &[Vec<Chunk>]) -> u64 {
    edges.iter().flatten().map(|chunk| chunk.rows.origins().len() as u64).sum()
}
