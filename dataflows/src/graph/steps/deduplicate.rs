//! De-duplication: of the rows with one key, only the first in some span of time passes.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::Row;
use ticklane_core::event_time::as_micros;

use crate::graph::builder::Flow;
use crate::graph::keyed_flow::KeyedFlow;
use crate::node::{Context, KeyedNode, Result};

impl<'g, K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static, T: Row> KeyedFlow<'g, K, T> {
    /// Passes a key's first row, and drops those that follow it `within` this time.
    ///
    /// That is event time after [`in_event_time_order`](Self::in_event_time_order), and otherwise the time of writing.
    pub fn deduplicate(self, name: &str, within: Duration) -> Flow<'g, T> {
        self.node(name, Deduplicate { within, types: PhantomData })
    }
}

struct Deduplicate<K, T> {
    within: Duration,
    types: PhantomData<fn(K, T)>,
}

impl<K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static, T: Row> KeyedNode for Deduplicate<K, T> {
    type Key = K;
    type In = T;
    type Out = T;
    /// Once a row has passed, the last event time at which another is a duplicate.
    type State = Option<i64>;

    fn on_row(&self, last_duplicate: &mut Option<i64>, row: T, cx: &mut Context<'_, Self>) -> Result<()> {
        // After a reset of the watermark, a row can be earlier than the one that has passed.
        let span = |last: i64| match last {
            i64::MAX => i64::MIN..=last,
            _ => last.saturating_sub(as_micros(self.within))..=last,
        };
        if last_duplicate.is_some_and(|last| cx.event_time().is_none_or(|time| span(last).contains(&time))) {
            cx.counter("duplicates").add(1);
            return Ok(());
        }
        let last = cx.event_time().map(|time| time.saturating_add(as_micros(self.within)));
        match last {
            // A row of a timer's own time may still come after it.
            Some(last) => cx.set_event_timer(last.saturating_add(1)),
            None => cx.set_timer(cx.time() + self.within),
        }
        *last_duplicate = last.or(Some(i64::MAX));
        cx.emit(row);
        Ok(())
    }

    fn on_timer(&self, _: &mut Option<i64>, cx: &mut Context<'_, Self>) -> Result<()> {
        cx.forget_key();
        Ok(())
    }
}
