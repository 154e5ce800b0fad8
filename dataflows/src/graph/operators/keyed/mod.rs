//! Runs a [`KeyedNode`] on the keys of one worker, in an order that does not depend on the number of workers.
//!
//! A tick's rows are handled in origin order. `timers` fires the timers between and after them, `checkpoint` saves
//! and loads the keys, and `fetch` loads those of many rows together.

mod checkpoint;
mod fetch;
mod key_state;
mod timers;

use std::sync::Arc;

use async_trait::async_trait;
use ticklane_core::batch::row::to_json;
use ticklane_core::batch::{Origin, Origins};
use ticklane_core::catalog::CollectionId;
use ticklane_core::event_time::Watermark;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::state::{EntryReader, KeyHash, KeyedState, OperatorState, SaveStep, Slot};

use self::fetch::FetchedRows;
use self::key_state::KeyState;
use crate::node::{self, Context, Effects, KeyedNode, State};
use crate::operator::{Inputs, Operator, OperatorContext, Rows, TickContext};
use crate::panics::guard;

const NO_EVENT_TIME: &str = "a timer in event time needs a stream upstream that was created WITH (event_time = …)";

/// How many rows are handled between two looks at the size of the state.
const ROWS_PER_SIZE_CHECK: usize = 1024;

type Keys<N> = KeyedState<<N as KeyedNode>::Key, KeyState<<N as KeyedNode>::State>>;

pub struct KeyedOperator<N: KeyedNode> {
    node: Arc<N>,
    depth: u32,
    key_groups: usize,
    /// A key's deadline in a timer queue is never later than its first timer or its expiry, but may be earlier. So a
    /// timer that is put off, as most are at every row, touches the queue only when its old deadline comes.
    keys: Keys<N>,
    /// The streams upstream that have an event time. Their lowest watermark is the node's.
    event_time_streams: Vec<CollectionId>,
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
    origins: Origins,
    effects: Effects<T>,
}

impl<N: KeyedNode> KeyedOperator<N> {
    pub fn new(node: Arc<N>, depth: u32, key_groups: usize, event_time_streams: Vec<CollectionId>) -> Self {
        Self {
            node,
            depth,
            key_groups,
            keys: KeyedState::default(),
            event_time_streams,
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

    fn clear_key(&mut self, slot: Slot) {
        self.heap_bytes -= self.keys.remove(slot).heap_bytes as usize;
    }

    /// Makes one call into the node, and carries out its effects if it succeeds.
    #[inline]
    fn call(
        &mut self,
        Trigger { slot, origin, timer, event_time }: Trigger<'_>,
        Output { origins, effects }: &mut Output<N::Out>,
        method: impl FnOnce(&N, &mut N::State, &mut Context<'_, N>) -> node::Result<()>,
    ) -> Result<()> {
        let group = self.keys.hash(slot).key_group(self.key_groups);
        let (key, value) = self.keys.get_mut(slot);
        let first_row = effects.rows.len();
        let result = guard(|| {
            let mut cx = Context { key, time: origin.time(), timer, event_time, watermark: self.watermark, effects };
            method(&self.node, &mut value.state, &mut cx)?;
            if self.event_time_streams.is_empty() && !effects.event_timers.is_empty() {
                return Err(NO_EVENT_TIME.into());
            }
            Ok(())
        });
        if result.is_err() {
            effects.discard_from(first_row);
        }
        for output in 0..(effects.rows.len() - first_row) as u32 {
            origins.push_output(group.index() as u32, origin, output);
        }
        if std::mem::take(&mut effects.forget) {
            effects.tick_timers.clear();
            effects.event_timers.clear();
            self.clear_key(slot);
            return result;
        }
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
}

#[async_trait(?Send)]
impl<N: KeyedNode> Operator for KeyedOperator<N> {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut origins = Vec::new();
        let mut chunks = Vec::new();
        for rows in inputs.rows() {
            let Rows::Values { origins: chunk_origins, rows, keys: Some(keys) } = rows else {
                bail!(Internal, "a keyed node was given rows without keys")
            };
            origins.push(chunk_origins);
            chunks.push((keys.into_vec::<(u64, N::Key)>()?.into_iter(), rows.into_vec::<N::In>()?.into_iter()));
        }
        let has_event_time = !self.event_time_streams.is_empty();
        let timer_path_len = if has_event_time { Origins::EVENT_TIMER_PATH_LEN } else { Origins::TICK_TIMER_PATH_LEN };
        let path_len = origins.iter().map(Origins::path_len).fold(timer_path_len, usize::max) + 1;
        let row_count = origins.iter().map(Origins::len).sum();
        let mut output =
            Output { origins: Origins::with_capacity(path_len, row_count), effects: Effects::with_capacity(row_count) };

        self.set_watermark(cx.tick, |watermark| watermark.before);
        let time_to_live = self.node.time_to_live();
        let mut now = Timestamp::MIN;
        let order = Origins::merge(&origins.iter().collect::<Vec<_>>());
        for (position, &(chunk, index)) in order.iter().enumerate() {
            if index % ROWS_PER_SIZE_CHECK == 0 {
                self.evict_if_too_large()?;
            }
            if self.keys.has_cold_keys() && self.fetched.is_empty() {
                let key_of = |&(chunk, index): &(usize, usize)| {
                    let unread = chunks[chunk].0.as_slice();
                    unread.get(unread.len().checked_sub(origins[chunk].len() - index)?)
                };
                self.fetch_batch(order[position..].iter().map_while(key_of))?;
            }
            let (keys, rows) = &mut chunks[chunk];
            if index % Keys::<N>::PREFETCH_KEYS == 0 {
                self.keys.prefetch(keys.as_slice(), |value| value.calls);
            }
            let (Some((hash, key)), Some(row)) = (keys.next(), rows.next()) else {
                bail!(Internal, "a chunk has fewer rows than origins")
            };
            let origin = origins[chunk].get(index);
            if origin.time() > now {
                now = origin.time();
                self.fire_tick_timers(now, &mut output, &mut cx.errors)?;
            }
            let slot = self.find_or_insert(KeyHash::new(hash), key)?;
            if let Some(time_to_live) = time_to_live {
                self.set_expiry(slot, now + time_to_live);
            }
            let trigger = Trigger { slot, origin, timer: None, event_time: None };
            // The node gets a copy, so that a dead letter can still show the row.
            if let Err(error) = self.call(trigger, &mut output, |node, state, cx| node.on_row(state, row.clone(), cx)) {
                cx.errors.add(origin, &error, to_json(&row));
            }
        }
        self.fire_tick_timers(cx.tick.time.step(1), &mut output, &mut cx.errors)?;
        self.set_watermark(cx.tick, |watermark| watermark.after);
        self.fire_event_timers(cx.tick.time, &mut output, &mut cx.errors)?;
        self.entry_reader.as_ref().map_or(Ok(()), EntryReader::check)?;
        cx.emit(Rows::values(output.origins, output.effects.rows));
        Ok(())
    }

    fn next_wakeup(&self) -> Option<Timestamp> {
        // Any tick may move the watermark, so while a timer in event time is pending the node runs in each.
        self.keys.event_timers.earliest().map_or_else(|| self.keys.tick_timers.earliest(), |_| Some(Timestamp::MIN))
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        self.restore_keys(state)
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.save_keys(step)
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, _: Timestamp) -> Result<()> {
        self.evict_keys()
    }

    fn size_in_bytes(&self) -> usize {
        self.keys.size_in_bytes() + self.heap_bytes
    }
}
