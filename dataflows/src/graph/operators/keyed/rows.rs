//! Handles one tick's input to a keyed node: the rows of all inputs, the changes of broadcasts and the answers, in origin order.

use std::vec::IntoIter;

use ticklane_core::batch::row::to_json;
use ticklane_core::batch::{Origin, Origins};
use ticklane_core::event_time::late_row_error;
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_storage::state::{KeyHash, Slot};

use super::inputs::{AnswerInput, InputRows, KeyedPlan, NodeInput};
use super::key_state::WaitingRow;
use super::{KeyedOperator, Keys, Output, Trigger};
use crate::graph::service::Answer;
use crate::node::{CallId, Effects, KeyedNode};
use crate::operator::{Inputs, OperatorContext, RowErrors, Rows, encoded_row_as_json};

/// How many rows are handled between two looks at the size of the state.
const ROWS_PER_SIZE_CHECK: usize = 1024;

/// What is left of one chunk.
struct InputChunk<'a, N: KeyedNode> {
    /// Each row's hash and key, if the rows have keys.
    keys: IntoIter<(u64, N::Key)>,
    rows: ChunkRows<'a, N>,
}

enum ChunkRows<'a, N: KeyedNode> {
    /// Rows of the first input that need not wait. They take the shortest way.
    First(IntoIter<N::In>),
    Keyed {
        input: usize,
        rows: Box<dyn InputRows<N> + 'a>,
    },
    /// The number of a broadcast, and of a chunk that it has.
    Broadcast {
        table: usize,
        chunk: usize,
    },
    Answers(&'a AnswerInput<N>, IntoIter<Answer>),
}

impl<N: KeyedNode> KeyedOperator<N> {
    /// Also fires the timers in tick time that lie between the rows.
    pub(super) fn handle_rows(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<Output<N::Out>> {
        let plan = self.plan.clone();
        let (origins, mut chunks) = self.open_chunks(&plan, inputs)?;
        let mut output = self.empty_output(cx.tick.time, &origins);
        let errors = &mut cx.errors;
        let time_to_live = plan.node.time_to_live();
        let mut now = Timestamp::MIN;
        let order = Origins::merge(&origins.iter().collect::<Vec<_>>());
        for (position, &(chunk, index)) in order.iter().enumerate() {
            if index % ROWS_PER_SIZE_CHECK == 0 {
                self.evict_if_too_large()?;
            }
            if self.keys.has_cold_keys() && self.fetched.is_empty() {
                let key_of = |&(chunk, index): &(usize, usize)| {
                    let unread = chunks[chunk].keys.as_slice();
                    unread.get(unread.len().checked_sub(origins[chunk].len() - index)?)
                };
                self.fetch_batch(order[position..].iter().map_while(key_of))?;
            }
            let InputChunk { keys, rows } = &mut chunks[chunk];
            if index % Keys::<N>::PREFETCH_KEYS == 0 {
                self.keys.prefetch(keys.as_slice(), |value| value.calls);
            }
            let origin = origins[chunk].get(index);
            if origin.time() > now {
                now = origin.time();
                self.fire_tick_timers(now, &mut output, errors)?;
            }
            match (rows, keys.next()) {
                (ChunkRows::First(rows), Some((hash, key))) => {
                    let Some(row) = rows.next() else { bail!(Internal, "a chunk has fewer rows than keys") };
                    let slot = self.find_or_insert(KeyHash::new(hash), key)?;
                    if let Some(time_to_live) = time_to_live {
                        self.set_expiry(slot, now + time_to_live);
                    }
                    let trigger = Trigger { slot, origin, timer: None, event_time: None };
                    // The node gets a copy, so that a dead letter can still show the row.
                    let called = self.call(trigger, &mut output, |node, state, cx| node.on_row(state, row.clone(), cx));
                    if let Err(error) = called {
                        errors.add(origin, &error, to_json(&row));
                    }
                }
                (ChunkRows::Keyed { input, rows }, Some(key)) => {
                    if let Err(error) = self.handle_row((*input, rows.as_ref(), index), key, origin, &mut output)? {
                        errors.add(origin, &error, rows.to_json(index));
                    }
                }
                (ChunkRows::Broadcast { table, chunk }, _) => self.broadcasts[*table].apply_next(*chunk),
                (ChunkRows::Answers(input, answers), _) => {
                    answers
                        .next()
                        .map_or(Ok(()), |answer| self.handle_answer(input, answer, origin, &mut output, errors))?;
                }
                (_, None) => bail!(Internal, "a keyed node was given a row without a key"),
            }
        }
        Ok(output)
    }

    fn open_chunks<'a>(
        &mut self,
        plan: &'a KeyedPlan<N>,
        inputs: Inputs,
    ) -> Result<(Vec<Origins>, Vec<InputChunk<'a, N>>)> {
        let (mut all_origins, mut chunks) = (Vec::new(), Vec::new());
        let mut table = 0;
        for (input, (kind, arrived)) in plan.inputs.iter().zip(inputs.0).enumerate() {
            for chunk in arrived {
                let Rows::Values { origins, rows, keys } = chunk.rows else {
                    bail!(Internal, "a keyed node was given columns")
                };
                // One row can come by several inputs.
                all_origins.push(if plan.inputs.len() > 1 { origins.with_edge(input as u32) } else { origins });
                let rows = match kind {
                    NodeInput::Rows(first) if input == 0 && !first.is_ordered() => {
                        ChunkRows::First(rows.into_vec()?.into_iter())
                    }
                    NodeInput::Rows(keyed) => ChunkRows::Keyed { input, rows: keyed.open(rows)? },
                    NodeInput::Broadcast { .. } => {
                        ChunkRows::Broadcast { table, chunk: self.broadcasts[table].add_chunk(rows)? }
                    }
                    NodeInput::Answers(answers) => ChunkRows::Answers(answers, rows.into_vec()?.into_iter()),
                };
                let keys = keys.map_or(Ok(Vec::new()), |keys| keys.into_vec())?.into_iter();
                chunks.push(InputChunk { keys, rows });
            }
            table += usize::from(matches!(kind, NodeInput::Broadcast { .. }));
        }
        Ok((all_origins, chunks))
    }

    fn empty_output(&self, tick: Timestamp, inputs: &[Origins]) -> Output<N::Out> {
        let has_event_time = !self.event_time_streams.is_empty();
        let timer_path_len = if has_event_time { Origins::EVENT_TIMER_PATH_LEN } else { Origins::TICK_TIMER_PATH_LEN };
        let path_len = inputs.iter().map(Origins::path_len).fold(timer_path_len, usize::max) + 1;
        let row_count = inputs.iter().map(Origins::len).sum();
        let side_outputs = self.side_outputs.iter().map(|output| output.start_tick(path_len)).collect();
        Output {
            tick,
            origins: Origins::with_capacity(path_len, row_count),
            effects: Effects::new(row_count, side_outputs),
        }
    }

    /// Calls the node with a row, has the row wait, or sets it aside as late. The inner error is the row's own.
    fn handle_row(
        &mut self,
        (input, rows, row): (usize, &dyn InputRows<N>, usize),
        (hash, key): (u64, N::Key),
        origin: Origin<'_>,
        output: &mut Output<N::Out>,
    ) -> Result<Result<()>> {
        let hash = KeyHash::new(hash);
        let waiting = rows.event_time(row).and_then(|time| time.map(|time| Ok((time, rows.encode(row)?))).transpose());
        match waiting {
            Ok(None) => {
                let trigger = Trigger { slot: self.find_or_insert(hash, key)?, origin, timer: None, event_time: None };
                self.renew_expiry(trigger);
                Ok(self.call(trigger, output, |node, state, cx| rows.call(node, state, row, cx)))
            }
            Ok(Some((time, encoded))) if time >= self.watermark => {
                let slot = self.find_or_insert(hash, key)?;
                self.add_waiting_row(slot, time, input, encoded);
                Ok(Ok(()))
            }
            late_or_failed => {
                self.fetched.take_one();
                let effects = &mut output.effects;
                if late_or_failed.is_err() || !rows.emit_late(row, effects) {
                    return Ok(late_or_failed.and(Err(late_row_error(self.watermark))));
                }
                effects.has_more = false;
                let group = hash.key_group(self.key_groups).index() as u32;
                effects.side_outputs.iter_mut().for_each(|side_output| side_output.keep_new(group, origin));
                Ok(effects.error.take().map_or(Ok(()), Err))
            }
        }
    }

    fn renew_expiry(&mut self, trigger: Trigger<'_>) {
        if let Some(time_to_live) = self.plan.node.time_to_live() {
            self.set_expiry(trigger.slot, trigger.origin.time() + time_to_live);
        }
    }

    fn add_waiting_row(&mut self, slot: Slot, time: i64, input: usize, row: Vec<u8>) {
        let (_, value) = self.keys.get_mut(slot);
        let bytes = value.in_event_time.get_or_insert_default().rows.push(time, input, row);
        value.set_heap_bytes(value.heap_bytes as usize + bytes, &mut self.heap_bytes);
        self.schedule_event_timers(slot);
        self.keys.mark_dirty(slot);
    }

    /// Calls the node with a row that has waited until now.
    pub(super) fn call_on_waiting_row(
        &mut self,
        trigger: Trigger<'_>,
        waiting: &WaitingRow,
        output: &mut Output<N::Out>,
        errors: &mut RowErrors,
    ) {
        let (_, value) = self.keys.get_mut(trigger.slot);
        value.set_heap_bytes((value.heap_bytes as usize).saturating_sub(waiting.size_in_bytes()), &mut self.heap_bytes);
        self.renew_expiry(trigger);
        let plan = self.plan.clone();
        let called = self.call(trigger, output, |node, state, cx| match plan.inputs.get(waiting.input) {
            Some(NodeInput::Rows(input)) => input.call_encoded(node, state, &waiting.row, cx),
            _ => Err("the row has waited for an input that the node no longer has".into()),
        });
        if let Err(error) = called {
            errors.add(trigger.origin, &error, encoded_row_as_json(&waiting.row));
        }
    }

    fn handle_answer(
        &mut self,
        input: &AnswerInput<N>,
        Answer { id, response, error }: Answer,
        origin: Origin<'_>,
        output: &mut Output<N::Out>,
        errors: &mut RowErrors,
    ) -> Result<()> {
        let Some(call) = CallId::parse(&id).and_then(|id| self.calls.end(input.service, id)) else { return Ok(()) };
        let given_up = || err!(Unavailable, "service {}: {}", input.service, error.as_deref().unwrap_or("given up"));
        let called = match self.decode_key(&call.key) {
            Some(key) => {
                let slot = self.find_or_insert(KeyHash::of(&call.key), key)?;
                let trigger = Trigger { slot, origin, timer: None, event_time: None };
                self.renew_expiry(trigger);
                let response = response.ok_or_else(given_up);
                self.call(trigger, output, |node, state, cx| (input.handler)(node, state, &call.request, response, cx))
            }
            None => Err(err!(Invalid, "the call was made by a key of another type")),
        };
        if let Err(error) = called {
            errors.add(origin, &error, encoded_row_as_json(&call.request));
        }
        Ok(())
    }
}
