//! Runs a [`KeyedNode`] on the keys of one worker, in an order that does not depend on the number of workers.
//!
//! | module | job |
//! | --- | --- |
//! | `inputs` | the kinds of input that a node can have |
//! | `rows` | handles a tick's rows, of all inputs, in origin order |
//! | `timers` | fires the timers between and after them, and hands on the rows that have waited for the watermark |
//! | `calls` | keeps the pending calls |
//! | `checkpoint`, `fetch`, `describe` | save and load the keys; load those of many rows together; show them as JSON |

mod calls;
mod checkpoint;
mod describe;
mod fetch;
mod inputs;
mod key_state;
mod rows;
mod timers;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use ticklane_core::batch::{Origin, Origins};
use ticklane_core::catalog::CollectionId;
use ticklane_core::event_time::Watermark;
use ticklane_core::message::to_msgpack;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::state::{EntryReader, KeyHash, KeyedState, OperatorState, SaveStep, Slot};

use self::calls::{PendingCall, PendingCalls, ReportCalls};
use self::fetch::FetchedRows;
pub use self::inputs::{AnswerInput, EventOrder, KeyedPlan, NodeInput, RowInput, broadcast_to_workers, route_answers};
use self::key_state::{InEventTime, KeyState};
use crate::node::{self, BroadcastTable, CallId, Context, Effects, KeyedNode, SideOutputSpec, State};
use crate::node_state::StateSnapshot;
use crate::operator::{Chunk, Inputs, Operator, OperatorContext, Rows, TickContext};
use crate::panics::guard;

const NO_EVENT_TIME: &str = "a timer in event time needs a stream upstream that was created WITH (event_time = …)";

type Keys<N> = KeyedState<<N as KeyedNode>::Key, KeyState<<N as KeyedNode>::State>>;

/// What the engine tells a keyed node's operator.
pub struct KeyedSetup<'a> {
    /// The node's name, with its graph's.
    pub name: String,
    pub depth: u32,
    pub key_groups: usize,
    /// The streams upstream that have an event time. Their lowest watermark is the node's.
    pub event_time_streams: Vec<CollectionId>,
    pub side_outputs: Vec<SideOutputSpec>,
    /// See [`GraphRecord::node_inputs`](ticklane_core::catalog::GraphRecord::node_inputs).
    pub node_inputs: &'a BTreeMap<String, BTreeMap<String, Timestamp>>,
    pub report_calls: ReportCalls,
}

pub struct KeyedOperator<N: KeyedNode> {
    plan: Arc<KeyedPlan<N>>,
    name: String,
    depth: u32,
    key_groups: usize,
    /// A key's deadline in a timer queue is never later than its first timer or its expiry, but may be earlier. So a
    /// timer that is put off, as most are at every row, touches the queue only when its old deadline comes.
    keys: Keys<N>,
    event_time_streams: Vec<CollectionId>,
    side_outputs: Vec<SideOutputSpec>,
    broadcasts: Vec<Box<dyn BroadcastTable>>,
    /// The part that each is saved as. It is another whenever the table is read anew.
    broadcast_parts: Vec<String>,
    calls: PendingCalls,
    /// The watermark as calls see it just now.
    watermark: i64,
    /// The sum of the keys' `heap_bytes`.
    heap_bytes: usize,
    /// Past this size it evicts its keys itself, without waiting for the end of the tick.
    bytes_max: usize,
    /// Set if the state reads its entries lazily.
    entry_reader: Option<EntryReader>,
    fetched: FetchedRows,
    scratch: Vec<u8>,
}

/// The row or timer that the node is called for.
#[derive(Clone, Copy)]
struct Trigger<'a> {
    slot: Slot,
    origin: Origin<'a>,
    timer: Option<&'a str>,
    event_time: Option<i64>,
}

/// One tick's output so far.
struct Output<T> {
    tick: Timestamp,
    origins: Origins,
    effects: Effects<T>,
}

impl<N: KeyedNode> KeyedOperator<N> {
    pub fn new(plan: Arc<KeyedPlan<N>>, setup: KeyedSetup<'_>) -> Self {
        let KeyedSetup { name, depth, key_groups, event_time_streams, side_outputs, node_inputs, report_calls } = setup;
        let (mut broadcasts, mut broadcast_parts, mut services) = (Vec::new(), Vec::new(), Vec::new());
        for input in &plan.inputs {
            match input {
                NodeInput::Rows(_) => {}
                NodeInput::Broadcast { owner, empty_table } => {
                    let table = empty_table();
                    let start = node_inputs.get(owner).and_then(|tables| tables.get(table.name())).copied();
                    broadcast_parts.push(format!("{owner} {} {}", table.name(), start.map_or(0, u64::from)));
                    broadcasts.push(table);
                }
                NodeInput::Answers(answers) => services.push(answers.service),
            }
        }
        Self {
            plan,
            name,
            depth,
            key_groups,
            keys: KeyedState::default(),
            event_time_streams,
            side_outputs,
            broadcasts,
            broadcast_parts,
            calls: PendingCalls::new(services.into_iter(), report_calls),
            watermark: i64::MIN,
            heap_bytes: 0,
            bytes_max: usize::MAX,
            entry_reader: None,
            fetched: FetchedRows::default(),
            scratch: Vec::new(),
        }
    }

    /// Takes one of the tick's two watermarks as the node's.
    fn set_watermark(&mut self, tick: &TickContext, which: fn(Watermark) -> i64) {
        let watermarks = self.event_time_streams.iter().map(|&stream| which(tick.watermarks.of(stream)));
        self.watermark = watermarks.min().unwrap_or(i64::MIN);
    }

    /// The slot of the next row's key.
    #[inline]
    fn find_or_insert(&mut self, hash: KeyHash, key: N::Key) -> Result<Slot> {
        let was_fetched = self.fetched.take_one();
        if let Some(slot) = self.keys.find(hash, &key) {
            return self.save_if_frozen(slot).map(|()| slot);
        }
        let fetched = if was_fetched { None } else { self.fetch_key(hash, &key)? };
        Ok(fetched.unwrap_or_else(|| self.keys.insert(hash, key, KeyState::new(N::State::default()))))
    }

    /// Frees a key's state and timers. The key stays if it has rows waiting.
    fn forget_key(&mut self, slot: Slot) {
        let (key, value) = self.keys.get_mut(slot);
        let Some(rows) = value.in_event_time.take().map(|it| it.rows).filter(|rows| rows.len() > 0) else {
            self.heap_bytes -= self.keys.remove(slot).heap_bytes as usize;
            return;
        };
        let in_event_time = Some(Box::new(InEventTime { rows, ..InEventTime::default() }));
        *value = KeyState { in_event_time, heap_bytes: value.heap_bytes, ..KeyState::new(N::State::default()) };
        value.measure(key, &mut self.heap_bytes, &mut self.scratch);
        self.keys.tick_timers.cancel(slot);
        self.keys.mark_dirty(slot);
    }

    /// Makes one call into the node, and carries out its effects if it succeeds.
    #[inline]
    fn call(
        &mut self,
        Trigger { slot, origin, timer, event_time }: Trigger<'_>,
        Output { tick, origins, effects }: &mut Output<N::Out>,
        method: impl FnOnce(&N, &mut N::State, &mut Context<'_, N>) -> node::Result<()>,
    ) -> Result<()> {
        let group = self.keys.hash(slot).key_group(self.key_groups);
        let (key, value) = self.keys.get_mut(slot);
        let first_row = effects.rows.len();
        let mut result = guard(|| {
            let (watermark, broadcasts) = (self.watermark, &self.broadcasts);
            let mut cx = Context { key, time: origin.time(), timer, event_time, watermark, broadcasts, effects };
            method(&self.plan.node, &mut value.state, &mut cx)?;
            if self.event_time_streams.is_empty() && !effects.event_timers.is_empty() {
                return Err(NO_EVENT_TIME.into());
            }
            Ok(())
        });
        if effects.has_more && result.is_ok() {
            result = self.keep_further_effects((slot, group), (*tick, origin), effects);
        }
        if result.is_err() {
            effects.discard_from(first_row);
        }
        for output in 0..(effects.rows.len() - first_row) as u32 {
            origins.push_output(group.index() as u32, origin, output);
        }
        if std::mem::take(&mut effects.forget) {
            effects.tick_timers.clear();
            effects.event_timers.clear();
            self.forget_key(slot);
            return result;
        }
        let (_, value) = self.keys.get_mut(slot);
        // Measuring costs as much as saving, so between checkpoints it is done ever more rarely.
        value.calls = value.calls.wrapping_add(1);
        let is_measured = value.calls.is_power_of_two() || N::State::READS_LAZILY;
        if !effects.tick_timers.is_empty() {
            self.apply_tick_timers(slot, effects);
        }
        if !effects.event_timers.is_empty() {
            self.apply_event_timers(slot, effects);
        }
        if is_measured {
            let (key, value) = self.keys.get_mut(slot);
            value.measure(key, &mut self.heap_bytes, &mut self.scratch);
        }
        self.keys.mark_dirty(slot);
        result
    }

    /// Keeps a call's rows for side outputs, and starts its calls of services.
    fn keep_further_effects(
        &mut self,
        (slot, group): (Slot, KeyGroup),
        (tick, origin): (Timestamp, Origin<'_>),
        effects: &mut Effects<N::Out>,
    ) -> Result<()> {
        effects.has_more = false;
        effects.error.take().map_or(Ok(()), Err)?;
        if let Some((service, _)) = effects.calls.iter().find(|(service, _)| !self.calls.has_service(service)) {
            bail!(Invalid, "the node has no service {service}; add with_service to its graph");
        }
        for (number, (service, request)) in effects.calls.drain(..).enumerate() {
            let mut unique = format!("{} {} {number} ", self.name, u64::from(tick)).into_bytes();
            unique.extend(origin.significant_bytes());
            let key = to_msgpack(self.keys.key(slot))?;
            let request = request.into_boxed_slice().into();
            self.calls.start(CallId::new(group, &unique), PendingCall { service, key, request });
        }
        for side_output in &mut effects.side_outputs {
            side_output.keep_new(group.index() as u32, origin);
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl<N: KeyedNode> Operator for KeyedOperator<N> {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        self.set_watermark(cx.tick, |watermark| watermark.before);
        let mut output = self.handle_rows(inputs, cx)?;
        self.fire_tick_timers(cx.tick.time.step(1), &mut output, &mut cx.errors)?;
        self.set_watermark(cx.tick, |watermark| watermark.after);
        self.fire_event_timers(cx.tick.time, &mut output, &mut cx.errors)?;
        self.entry_reader.as_ref().map_or(Ok(()), EntryReader::check)?;
        self.broadcasts.iter_mut().for_each(|table| table.end_tick());
        self.calls.report();

        let Effects { rows, side_outputs, metrics, .. } = output.effects;
        cx.emit(Rows::values(output.origins, rows));
        for (number, rows) in (1..).zip(side_outputs.into_iter().map(|side_output| side_output.into_rows())) {
            if !rows.is_empty() {
                cx.send(number, Chunk::new(0, rows));
            }
        }
        cx.metrics = metrics;
        Ok(())
    }

    fn next_wakeup(&self) -> Option<Timestamp> {
        // Any tick may move the watermark, so while a timer in event time is pending the node runs in each.
        self.keys.event_timers.earliest().map_or_else(|| self.keys.tick_timers.earliest(), |_| Some(Timestamp::MIN))
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        for (table, part) in self.broadcasts.iter_mut().zip(&self.broadcast_parts) {
            table.restore(state, part).map_err(|error| error.at(format_args!("broadcast {}", table.name())))?;
        }
        self.calls.restore(state)?;
        self.restore_keys(state)
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        if step.starts_save() {
            self.broadcasts.iter_mut().try_for_each(|table| table.save())?;
            self.calls.save()?;
        }
        self.save_keys(step)
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        self.evict_keys()
    }

    fn size_in_bytes(&self) -> usize {
        self.keys.size_in_bytes() + self.heap_bytes + self.pinned_bytes()
    }

    fn pinned_bytes(&self) -> usize {
        self.calls.size_in_bytes() + self.broadcasts.iter().map(|table| table.size_in_bytes()).sum::<usize>()
    }

    fn snapshot_state(&mut self) -> Result<Option<StateSnapshot>> {
        self.save_keys(SaveStep::All)?;
        Ok(self.keys.saved_runs().map(|runs| describe::snapshot::<N>(runs, self.key_groups)))
    }
}
