//! Runs a [`KeyedNode`]: the keys of this worker's groups, their timers, and the order of calls.

mod events;
mod saving;

use std::collections::BTreeSet;
use std::hint::black_box;
use std::sync::Arc;

use hashbrown::HashTable;
use ticklane_core::batch::origin::{Origin, Origins, own_row};
use ticklane_core::batch::row::to_json;
use ticklane_core::catalog::CollectionId;
use ticklane_core::key::range_of;
use ticklane_core::message::pack;
use ticklane_core::placement::Site;
use ticklane_core::{Error, Result, Timestamp, bail};
use ticklane_storage::state::{Delta, Record};

use self::events::EventTimers;
use self::saving::Unsaved;
use super::parcel::{Chunk, Rows};
use super::{Faults, Logic, MakeLogic, Moment, Outputs, guard};
use crate::node::{Context, Effects, KeyedNode, State, TimerName, heap_bytes};

/// How many keys are looked up ahead of their rows, once there are too many for the processor's nearer caches.
const AHEAD_ROWS: usize = 32;
const CACHED_KEYS_MAX: usize = 2048;

pub(crate) fn keyed_node<N: KeyedNode>(node: N) -> MakeLogic {
    let node = Arc::new(node);
    Box::new(move |site| {
        Box::new(Keyed {
            node: node.clone(),
            site: *site,
            table: HashTable::new(),
            slots: Vec::new(),
            free: Vec::new(),
            alarms: BTreeSet::new(),
            events: EventTimers::default(),
            unsaved: Unsaved::default(),
            heap_bytes: 0,
            scratch: Vec::new(),
        })
    })
}

struct Slot<N: KeyedNode> {
    key: N::Key,
    hash: u64,
    state: N::State,
    timers: Vec<(TimerName, Timestamp)>,
    expires: Timestamp,
    /// Its entry in `alarms`: no later than its first timer or its expiry, but perhaps earlier.
    alarm: Timestamp,
    calls: u32,
    /// Roughly what it has on the heap, as of when it was last measured.
    heap_bytes: u32,
    /// Whether a checkpoint has it.
    is_saved: bool,
}

impl<N: KeyedNode> Slot<N> {
    /// Measures it anew, and corrects `total`.
    fn measure(&mut self, total: &mut usize, scratch: &mut Vec<u8>) {
        let timers = self.timers.capacity() * size_of::<(TimerName, Timestamp)>();
        let bytes = timers + heap_bytes(&self.key, scratch) + self.state.estimate_bytes(scratch);
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        *total = *total + bytes as usize - std::mem::replace(&mut self.heap_bytes, bytes) as usize;
    }

    fn due(&self) -> Timestamp {
        self.timers.iter().map(|timer| timer.1).fold(self.expires, Timestamp::min)
    }

    fn encoded_key(&self) -> Result<Vec<u8>> {
        let mut encoded = Vec::new();
        pack(&self.key, &mut encoded).map(|()| encoded)
    }
}

struct Keyed<N: KeyedNode> {
    node: Arc<N>,
    site: Site,
    /// Numbers of slots, by the hash of their key.
    table: HashTable<u32>,
    slots: Vec<Option<Slot<N>>>,
    free: Vec<u32>,
    /// A timer that is put off, as most are at every row, moves here only when it first comes due.
    alarms: BTreeSet<(Timestamp, u32)>,
    events: EventTimers,
    unsaved: Unsaved,
    heap_bytes: usize,
    scratch: Vec<u8>,
}

/// What a call into the node is for.
#[derive(Clone, Copy)]
struct Call<'a> {
    /// The key's slot.
    number: u32,
    origin: Origin<'a>,
    timer: Option<&'a str>,
    event_time: Option<i64>,
}

/// One tick's output so far.
struct Emitted<T> {
    origins: Origins,
    effects: Effects<T>,
}

impl<N: KeyedNode> Keyed<N> {
    #[inline]
    fn slot_of(&mut self, hash: u64, key: N::Key) -> u32 {
        let slots = &mut self.slots;
        if let Some(&number) =
            self.table.find(hash, |&number| slots[number as usize].as_ref().is_some_and(|slot| slot.key == key))
        {
            return number;
        }
        let number = self.free.pop().unwrap_or_else(|| {
            slots.push(None);
            slots.len() as u32 - 1
        });
        let never = Timestamp::MAX;
        slots[number as usize] = Some(Slot {
            key,
            hash,
            state: N::State::default(),
            timers: Vec::new(),
            expires: never,
            alarm: never,
            calls: 0,
            heap_bytes: 0,
            is_saved: false,
        });
        self.table.insert_unique(hash, number, |&number| slots[number as usize].as_ref().map_or(0, |slot| slot.hash));
        number
    }

    /// Draws the slots of the next keys into the cache. In such short loops their misses overlap.
    fn look_ahead(&self, keys: &[(u64, N::Key)]) {
        let mut numbers = [None; AHEAD_ROWS];
        numbers
            .iter_mut()
            .zip(keys)
            .for_each(|(number, (hash, _))| *number = self.table.find(*hash, |_| true).copied());
        let slots =
            numbers.map(|number| self.slots[number? as usize].as_ref().filter(|slot| black_box(slot.calls) > 0));
        slots.iter().zip(keys).for_each(|(slot, (_, key))| _ = black_box(slot.is_some_and(|slot| slot.key == *key)));
    }

    fn forget(&mut self, number: u32) {
        let Some(slot) = self.slots[number as usize].take() else { return };
        self.alarms.remove(&(slot.alarm, number));
        if let Ok(entry) = self.table.find_entry(slot.hash, |&other| other == number) {
            entry.remove();
        }
        self.events.take(number);
        self.free.push(number);
        self.heap_bytes -= slot.heap_bytes as usize;
        if slot.is_saved {
            // It has been encoded before, so this does not fail.
            self.unsaved.forgotten.extend(slot.encoded_key());
        }
    }

    #[inline]
    fn schedule(&mut self, number: u32) {
        let Some(slot) = &mut self.slots[number as usize] else { return };
        let due = slot.due();
        if due < slot.alarm {
            self.alarms.remove(&(std::mem::replace(&mut slot.alarm, due), number));
            self.alarms.insert((due, number));
        }
    }

    /// Makes one call into the node, and carries out its effects if it succeeds.
    #[inline]
    fn call(
        &mut self,
        Call { number, origin, timer, event_time }: Call<'_>,
        emitted: &mut Emitted<N::Out>,
        call: impl FnOnce(&N, &mut N::State, &mut Context<'_, N>) -> crate::node::Result<()>,
    ) -> Result<(), Error> {
        let Some(slot) = &mut self.slots[number as usize] else { return Ok(()) };
        let Emitted { origins, effects } = emitted;
        let start = effects.rows.len();
        let result = guard(|| {
            let (time, watermark) = (origin.time(), self.events.watermark);
            call(
                &self.node,
                &mut slot.state,
                &mut Context { key: &slot.key, time, timer, event_time, watermark, effects },
            )?;
            if self.events.streams.is_empty() && !effects.event_timers.is_empty() {
                return Err(
                    "a timer in event time needs a stream upstream that was created WITH (event_time = …)".into()
                );
            }
            Ok(())
        });
        if result.is_err() {
            effects.rows.truncate(start);
            effects.timers.clear();
            effects.event_timers.clear();
            effects.forget = false;
        }
        let group = range_of(slot.hash, self.site.key_groups) as u32;
        (0..(effects.rows.len() - start) as u32).for_each(|output| origins.push(group, origin, &[output]));
        for (name, time) in effects.timers.drain(..) {
            slot.timers.retain(|timer| timer.0 != name);
            slot.timers.extend(time.map(|time| (name, time)));
        }
        effects.event_timers.drain(..).for_each(|(name, time)| self.events.set(number, name, time));
        self.unsaved.touch(number);
        // Measuring costs as much as saving, so between checkpoints it grows ever rarer.
        slot.calls = slot.calls.wrapping_add(1);
        if slot.calls.is_power_of_two() {
            slot.measure(&mut self.heap_bytes, &mut self.scratch);
        }
        if std::mem::take(&mut effects.forget) {
            self.forget(number)
        } else {
            self.schedule(number)
        }
        result
    }

    fn call_timer(&mut self, call: Call<'_>, emitted: &mut Emitted<N::Out>, faults: &mut Faults) {
        if let Err(error) = self.call(call, emitted, N::on_timer) {
            let key = self.slots[call.number as usize].as_ref().and_then(|slot| serde_json::to_value(&slot.key).ok());
            faults.add(call.origin, &error, serde_json::json!({ "key": key, "timer": call.timer }).to_string());
        }
    }

    /// Fires the timers before `limit`: by time, then key group, encoded key and name.
    fn fire_before(&mut self, limit: Timestamp, emitted: &mut Emitted<N::Out>, faults: &mut Faults) -> Result<()> {
        while let Some(time) = self.alarms.first().map(|alarm| alarm.0).filter(|&time| time < limit) {
            let mut due = Vec::new();
            for (_, number) in self.alarms.extract_if(..=(time, u32::MAX), |_| true).collect::<Vec<_>>() {
                let Some(slot) = &mut self.slots[number as usize] else { continue };
                slot.alarm = Timestamp::MAX;
                if slot.due() == time {
                    due.push((range_of(slot.hash, self.site.key_groups) as u32, slot.encoded_key()?, number));
                } else {
                    self.schedule(number);
                }
            }
            due.sort_unstable();
            for keys in due.chunk_by(|a, b| a.0 == b.0) {
                let mut sequence = 0..;
                for &(group, _, number) in keys {
                    while let Some(name) = self.take_timer(number, time) {
                        let path = [own_row(self.site.depth), group, sequence.next().unwrap_or_default()];
                        let origins = Origins::new(group, time, [path].into_iter());
                        let call = Call { number, origin: origins.get(0), timer: Some(&name), event_time: None };
                        self.call_timer(call, emitted, faults);
                    }
                    match &self.slots[number as usize] {
                        Some(slot) if slot.expires <= time => self.forget(number),
                        _ => self.schedule(number),
                    }
                }
            }
        }
        Ok(())
    }

    fn take_timer(&mut self, number: u32, time: Timestamp) -> Option<TimerName> {
        let timers = &mut self.slots[number as usize].as_mut()?.timers;
        let first = (0..timers.len()).filter(|&at| timers[at].1 == time).min_by_key(|&at| &timers[at].0)?;
        Some(timers.swap_remove(first).0)
    }
}

impl<N: KeyedNode> Logic for Keyed<N> {
    fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
        let (mut origins, mut runs) = (Vec::new(), Vec::new());
        for chunk in inputs.into_iter().flatten() {
            let Rows::Values { origins: of_chunk, rows, keys: Some(keys) } = chunk.rows else {
                bail!(Internal, "rows came without keys")
            };
            origins.push(of_chunk);
            runs.push((keys.into_vec::<(u64, N::Key)>()?.into_iter(), rows.into_vec::<N::In>()?.into_iter()));
        }
        self.events.enter(moment, |watermark| watermark.before);
        let timer_path = if self.events.streams.is_empty() { 3 } else { events::PATH };
        let path = origins.iter().map(Origins::path_len).fold(timer_path, usize::max) + 1;
        let rows = origins.iter().map(Origins::len).sum();
        let effects =
            Effects { rows: Vec::with_capacity(rows), timers: Vec::new(), event_timers: Vec::new(), forget: false };
        let mut emitted = Emitted { origins: Origins::with_capacity(path, rows), effects };

        let (time_to_live, mut now) = (self.node.time_to_live(), Timestamp::MIN);
        for (run, place) in Origins::merge(&Vec::from_iter(&origins)) {
            let (keys, rows) = &mut runs[run];
            if place % AHEAD_ROWS == 0 && self.table.len() > CACHED_KEYS_MAX {
                self.look_ahead(keys.as_slice());
            }
            let Some(((hash, key), row)) = keys.next().zip(rows.next()) else {
                bail!(Internal, "a chunk has fewer rows than origins")
            };
            let origin = origins[run].get(place);
            if origin.time() > now {
                now = origin.time();
                self.fire_before(now, &mut emitted, &mut out.faults)?;
            }
            let number = self.slot_of(hash, key);
            if let (Some(time_to_live), Some(slot)) = (time_to_live, &mut self.slots[number as usize]) {
                slot.expires = now + time_to_live;
            }
            // The node gets a copy, so that a dead letter can still show the row.
            if let Err(error) =
                self.call(Call { number, origin, timer: None, event_time: None }, &mut emitted, |node, state, cx| {
                    node.on_row(state, row.clone(), cx)
                })
            {
                out.faults.add(origin, &error, to_json(&row));
            }
        }
        self.fire_before(moment.time.step(1), &mut emitted, &mut out.faults)?;
        self.fire_events(moment, &mut emitted, &mut out.faults)?;
        if !emitted.effects.rows.is_empty() {
            out.edges[0].push(Chunk { to: 0, rows: Rows::values(emitted.origins, emitted.effects.rows) });
        }
        Ok(())
    }

    fn alarm(&self) -> Option<Timestamp> {
        self.alarms.first().map(|alarm| alarm.0).into_iter().chain(self.events.alarm()).min()
    }

    fn follow(&mut self, streams: Vec<CollectionId>) {
        self.events.streams = streams;
    }

    fn keeps_state(&self) -> bool {
        true
    }

    fn open(&mut self, saved: Vec<Record>) -> Result<()> {
        saved.iter().try_for_each(|record| self.restore(record))
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.save_changes(delta)
    }

    fn state_bytes(&self) -> usize {
        // Free slots are used again before the list grows, so they count as room.
        let slots = (self.slots.len() - self.free.len()) * size_of::<Option<Slot<N>>>();
        slots
            + self.heap_bytes
            + self.events.size_in_bytes()
            + self.table.allocation_size()
            + self.alarms.len() * 2 * size_of::<(Timestamp, u32)>()
    }
}
