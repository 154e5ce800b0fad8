//! De-duplication: of the rows with one key, only the first in some span of time passes.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::Row;
use ticklane_core::event_time::as_micros;

use crate::graph::{Flow, KeyedFlow};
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
    type State = bool;

    fn on_row(&self, was_seen: &mut bool, row: T, cx: &mut Context<'_, Self>) -> Result<()> {
        if std::mem::replace(was_seen, true) {
            cx.counter("duplicates").add(1);
            return Ok(());
        }
        match cx.event_time() {
            Some(time) => cx.set_event_timer(time.saturating_add(as_micros(self.within))),
            None => cx.set_timer(cx.time() + self.within),
        }
        cx.emit(row);
        Ok(())
    }

    fn on_timer(&self, _: &mut bool, cx: &mut Context<'_, Self>) -> Result<()> {
        cx.forget_key();
        Ok(())
    }
}
