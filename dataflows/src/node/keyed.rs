//! [`KeyedNode`]: rows in, rows out, with state and timers for each key. Its calls act through a [`Context`].

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::Row;
use ticklane_core::{Error, Timestamp, err};

use super::effects::Effects;
use super::{Broadcast, BroadcastTable, NO_MIGRATION, OldState, Result, Service, SideOutput, State};
use crate::operator::{Counter, Gauge, encode_row};

/// A node that handles one row at a time, with the state of that row's key.
///
/// Rows and timers come in timestamp order, and a timer after any row with the same timestamp. `&self`
/// is configuration; all that changes belongs in `State`.
///
/// If a call fails or panics, what it emitted and did through its [`Context`] is discarded, its row goes
/// to `dead_letters`, and the graph goes on. What it had already done to its state stays.
pub trait KeyedNode: Send + Sync + Sized + 'static {
    /// The key that state is partitioned by. Equal keys must serialize alike.
    type Key: Clone + Eq + Serialize + DeserializeOwned + Send + 'static;
    /// The rows that it takes.
    type In: Row;
    /// The rows that it emits.
    type Out: Row;
    /// What it keeps for each key. A new key starts with the default.
    type State: State;

    /// Increase it when saved state no longer reads as `State`, or means something else, and write `migrate`.
    ///
    /// A new field with `#[serde(default)]` needs neither.
    const STATE_VERSION: u32 = 1;

    /// Handles one row.
    fn on_row(&self, state: &mut Self::State, row: Self::In, cx: &mut Context<'_, Self>) -> Result<()>;

    /// Handles a timer that has come due.
    fn on_timer(&self, state: &mut Self::State, cx: &mut Context<'_, Self>) -> Result<()> {
        let _ = (state, cx);
        Ok(())
    }

    /// Turns a key's state of another `STATE_VERSION` into the current one. Its timers stay. An error fails startup.
    fn migrate(&self, key: &Self::Key, old: OldState<'_>) -> Result<Self::State> {
        let _ = (key, old);
        Err(NO_MIGRATION.into())
    }

    /// How long after its last row a key is forgotten, with its state and timers. By default, never.
    fn time_to_live(&self) -> Option<Duration> {
        None
    }
}

/// A further input of a keyed node, with rows of type `T`. See [`KeyedFlow::connect`](crate::graph::KeyedFlow::connect).
pub trait OnInput<T>: KeyedNode {
    /// Handles one row of that input, as [`KeyedNode::on_row`] does one of the first.
    fn on_input(&self, state: &mut Self::State, row: T, cx: &mut Context<'_, Self>) -> Result<()>;
}

/// A keyed node that [calls](Context::call) a [`Service`](super::Service).
pub trait OnAnswer<Request, Response>: KeyedNode {
    /// Handles the end of a call, with the state of the key that made it. The answer is an error if the call was given up.
    fn on_answer(
        &self,
        state: &mut Self::State,
        request: Request,
        answer: Result<Response, Error>,
        cx: &mut Context<'_, Self>,
    ) -> Result<()>;
}

/// The key and time of a call, and its way to emit rows and set timers.
pub struct Context<'a, N: KeyedNode> {
    pub(crate) key: &'a N::Key,
    pub(crate) time: Timestamp,
    pub(crate) timer: Option<&'a str>,
    pub(crate) event_time: Option<i64>,
    pub(crate) watermark: i64,
    pub(crate) broadcasts: &'a [Box<dyn BroadcastTable>],
    pub(crate) effects: &'a mut Effects<N::Out>,
}

impl<'a, N: KeyedNode> Context<'a, N> {
    /// The key of this row or timer.
    pub fn key(&self) -> &'a N::Key {
        self.key
    }

    /// The timestamp of the row's write, or the time for which the timer was set. In event time, it is the tick's.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// In `on_timer`, the timer's name, which is empty for that of [`set_timer`](Self::set_timer).
    pub fn timer_name(&self) -> Option<&'a str> {
        self.timer
    }

    /// Sends a row downstream.
    #[inline]
    pub fn emit(&mut self, row: N::Out) {
        self.effects.rows.push(row);
    }

    /// Sends a row to a side output. The call fails unless the graph takes that
    /// [from the node](crate::graph::Flow::side_output).
    pub fn emit_to<T: Row>(&mut self, output: SideOutput<T>, row: T) {
        self.effects.emit_to(output, row);
    }

    /// The rows of a table, as they are at this point of the node's input. It fails unless the graph
    /// [gives it to the node](crate::graph::KeyedFlow::with_broadcast).
    pub fn broadcast<K: 'static, V: 'static>(&self, table: Broadcast<K, V>) -> Result<&'a BTreeMap<K, V>, Error> {
        let own = self.broadcasts.iter().filter(|own| own.name() == table.name);
        let rows = own.filter_map(|own| own.rows().downcast_ref()).next();
        rows.ok_or_else(|| err!(Invalid, "the node has no broadcast {}; add with_broadcast to its graph", table.name))
    }

    /// Calls a service, and does not wait: [`OnAnswer::on_answer`] gets the answer in a later tick. It fails unless the
    /// graph [gives the service to the node](crate::graph::KeyedFlow::with_service).
    pub fn call<Request: Row, Response>(&mut self, service: Service<Request, Response>, request: &Request)
    where
        N: OnAnswer<Request, Response>,
    {
        self.effects.has_more = true;
        match encode_row(request) {
            Ok(request) => self.effects.calls.push((service.options.name, request)),
            Err(error) => _ = self.effects.error.get_or_insert(error),
        }
    }

    /// The node's own counter with this name. A call that fails has counted all the same.
    pub fn counter(&mut self, name: &'static str) -> Counter<'_> {
        self.effects.metrics.counter(name)
    }

    /// The node's own gauge with this name.
    pub fn gauge(&mut self, name: &'static str) -> Gauge<'_> {
        self.effects.metrics.gauge(name)
    }

    /// Sets this key's timer, in place of the one that it had.
    ///
    /// It fires in the first tick at or after `time`, also when no rows arrive. A time that has passed
    /// means now, or in `on_timer` a millisecond from now.
    pub fn set_timer(&mut self, time: Timestamp) {
        self.set_named_timer("", time);
    }

    /// Sets one of this key's timers, in place of any with that name.
    pub fn set_named_timer(&mut self, name: impl Into<Cow<'static, str>>, time: Timestamp) {
        // A timer that could set itself for the same time would keep its tick from ever ending.
        let time = if time > self.time {
            time
        } else if self.timer.is_some() || self.event_time.is_some() {
            self.time + Duration::from_millis(1)
        } else {
            self.time
        };
        self.effects.tick_timers.push((name.into(), Some(time)));
    }

    /// Cancels the timer of [`set_timer`](Self::set_timer), if it is set.
    pub fn cancel_timer(&mut self) {
        self.cancel_named_timer("");
    }

    /// Cancels one of this key's timers, if it is set.
    pub fn cancel_named_timer(&mut self, name: impl Into<Cow<'static, str>>) {
        self.effects.tick_timers.push((name.into(), None));
    }

    /// The lowest watermark of the streams upstream, in Unix microseconds, once they all have one.
    ///
    /// It is the watermark from before this tick's rows, which decided whether they were late. In a timer in event
    /// time, it is the watermark after them.
    pub fn watermark(&self) -> Option<i64> {
        Some(self.watermark).filter(|&watermark| watermark > i64::MIN)
    }

    /// The event time of a row that is handled in that order, or of a timer in event time, in Unix microseconds.
    pub fn event_time(&self) -> Option<i64> {
        self.event_time
    }

    /// Sets this key's timer in event time, in place of the one that it had. The time is in Unix microseconds.
    ///
    /// It fires at the end of the first tick whose watermark has reached that time, so that no earlier row can
    /// still come. In such a timer, a time that is no later than its own means a millisecond later. The call fails
    /// if no stream upstream has an event time.
    pub fn set_event_timer(&mut self, time_us: i64) {
        self.set_named_event_timer("", time_us);
    }

    /// Sets one of this key's timers in event time, in place of any with that name.
    pub fn set_named_event_timer(&mut self, name: impl Into<Cow<'static, str>>, time_us: i64) {
        let time_us = match self.event_time {
            Some(firing) if time_us <= firing && self.timer.is_some() => firing.saturating_add(1000),
            Some(now) => time_us.max(now),
            None => time_us,
        };
        self.effects.event_timers.push((name.into(), Some(time_us)));
    }

    /// Cancels the timer of [`set_event_timer`](Self::set_event_timer), if it is set.
    pub fn cancel_event_timer(&mut self) {
        self.cancel_named_event_timer("");
    }

    /// Cancels one of this key's timers in event time, if it is set.
    pub fn cancel_named_event_timer(&mut self, name: impl Into<Cow<'static, str>>) {
        self.effects.event_timers.push((name.into(), None));
    }

    /// Frees this key's state and all its timers when the call returns. Its waiting rows and its answers still come.
    pub fn forget_key(&mut self) {
        self.effects.forget = true;
    }
}
