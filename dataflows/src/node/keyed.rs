//! [`KeyedNode`]: rows in, rows out, with state and timers for each key.

use std::borrow::Cow;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::Timestamp;
use ticklane_core::batch::Row;

use super::{NO_MIGRATION, OldState, Result, State};

pub(crate) type TimerName = Cow<'static, str>;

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

/// What one call has asked for. It is carried out only if the call succeeds.
pub(crate) struct Effects<T> {
    /// The rows of this call, after those of the tick's earlier calls.
    pub rows: Vec<T>,
    /// Timers in tick time to set or, with no time, to cancel, in order.
    pub tick_timers: Vec<(TimerName, Option<Timestamp>)>,
    /// The same for timers in event time.
    pub event_timers: Vec<(TimerName, Option<i64>)>,
    pub forget: bool,
}

impl<T> Effects<T> {
    pub fn with_capacity(rows: usize) -> Self {
        Self { rows: Vec::with_capacity(rows), tick_timers: Vec::new(), event_timers: Vec::new(), forget: false }
    }

    /// Discards the effects of a failed call, whose rows start at `first_row`.
    #[cold]
    pub fn discard_from(&mut self, first_row: usize) {
        self.rows.truncate(first_row);
        self.tick_timers.clear();
        self.event_timers.clear();
        self.forget = false;
    }
}

/// The key and time of a call, and its way to emit rows and set timers.
pub struct Context<'a, N: KeyedNode> {
    pub(crate) key: &'a N::Key,
    pub(crate) time: Timestamp,
    pub(crate) timer: Option<&'a str>,
    pub(crate) event_time: Option<i64>,
    pub(crate) watermark: i64,
    pub(crate) effects: &'a mut Effects<N::Out>,
}

impl<'a, N: KeyedNode> Context<'a, N> {
    /// The key of this row or timer.
    pub fn key(&self) -> &'a N::Key {
        self.key
    }

    /// The timestamp of the row's write, or the time for which the timer was set.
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
        let time = match self.timer {
            _ if time > self.time => time,
            Some(_) => self.time + Duration::from_millis(1),
            None => self.time,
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

    /// In `on_timer`, the event time for which the timer was set, if it is a timer in event time.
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
            Some(firing) if time_us <= firing => firing.saturating_add(1000),
            _ => time_us,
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

    /// Frees this key's state and all its timers when the call returns.
    pub fn forget_key(&mut self) {
        self.effects.forget = true;
    }
}
