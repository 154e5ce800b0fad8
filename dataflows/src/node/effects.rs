//! [`Effects`]: what one call of a keyed node has asked for. It is carried out only if the call succeeds.

use std::borrow::Cow;

use ticklane_core::batch::Row;
use ticklane_core::{Error, Timestamp, err};

use super::side_output::{SideOutput, SideRows};
use crate::operator::UserMetrics;

pub(crate) type TimerName = Cow<'static, str>;

pub(crate) struct Effects<T> {
    /// The rows of this call, after those of the tick's earlier calls.
    pub rows: Vec<T>,
    /// Timers in tick time to set or, with no time, to cancel, in order.
    pub tick_timers: Vec<(TimerName, Option<Timestamp>)>,
    /// The same for timers in event time.
    pub event_timers: Vec<(TimerName, Option<i64>)>,
    pub forget: bool,
    /// Whether the call has changed any of the next three fields. Most calls do not.
    pub has_more: bool,
    pub side_outputs: Vec<SideRows>,
    /// The name of each call's service, and its encoded request.
    pub calls: Vec<(&'static str, Vec<u8>)>,
    /// What fails the call, although it may return no error itself.
    pub error: Option<Error>,
    pub metrics: UserMetrics,
}

impl<T> Effects<T> {
    pub fn new(capacity: usize, side_outputs: Vec<SideRows>) -> Self {
        let (tick_timers, event_timers, forget, has_more, calls, error, metrics) = Default::default();
        let rows = Vec::with_capacity(capacity);
        Self { rows, tick_timers, event_timers, forget, has_more, side_outputs, calls, error, metrics }
    }

    pub fn emit_to<U: Row>(&mut self, output: SideOutput<U>, row: U) {
        self.has_more = true;
        match self.side_outputs.iter_mut().find_map(|side| side.rows_of(output)) {
            Some(rows) => rows.push(row),
            None => {
                let error = || err!(Invalid, "side output {} goes nowhere; take it with side_output", output.name);
                self.error.get_or_insert_with(error);
            }
        }
    }

    /// Discards the effects of a failed call, whose rows start at `first_row`.
    #[cold]
    pub fn discard_from(&mut self, first_row: usize) {
        self.rows.truncate(first_row);
        self.tick_timers.clear();
        self.event_timers.clear();
        self.side_outputs.iter_mut().for_each(SideRows::discard_new);
        self.calls.clear();
        (self.forget, self.has_more, self.error) = (false, false, None);
    }
}
