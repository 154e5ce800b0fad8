//! The interval join: pairs of rows with one key whose event times are close. A row is kept only while it can match.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ticklane_core::batch::Row;
use ticklane_core::event_time::as_micros;

use crate::graph::builder::Flow;
use crate::graph::keyed_flow::KeyedFlow;
use crate::node::{Context, KeyedNode, OnInput, Result};

impl<'g, K, L> KeyedFlow<'g, K, L>
where
    K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    L: Clone + Serialize + DeserializeOwned + Send + 'static,
{
    /// Pairs each row with the rows of `right` that have its key, from `before` its time to `after` it, both included.
    ///
    /// Both flows follow [`in_event_time_order`](Self::in_event_time_order).
    pub fn interval_join<R: Clone + Serialize + DeserializeOwned + Send + 'static>(
        self,
        name: &str,
        right: KeyedFlow<'g, K, R>,
        before: Duration,
        after: Duration,
    ) -> Flow<'g, (L, R)> {
        self.join(name, right, [before, after], |left, right| Some((left, right?)))
    }

    /// An [`interval_join`](Self::interval_join) that also gives each row which has found no partner, once none can come.
    pub fn left_interval_join<R: Clone + Serialize + DeserializeOwned + Send + 'static>(
        self,
        name: &str,
        right: KeyedFlow<'g, K, R>,
        before: Duration,
        after: Duration,
    ) -> Flow<'g, (L, Option<R>)> {
        self.join(name, right, [before, after], |left, right| Some((left, right)))
    }

    fn join<R: Clone + Serialize + DeserializeOwned + Send + 'static, Out: Row>(
        self,
        name: &str,
        right: KeyedFlow<'g, K, R>,
        bounds: [Duration; 2],
        output: fn(L, Option<R>) -> Option<Out>,
    ) -> Flow<'g, Out> {
        self.reject_unordered("an interval join");
        right.reject_unordered("an interval join");
        let [before, after] = bounds.map(as_micros);
        self.connect(right).node(name, IntervalJoin { before, after, output, key: PhantomData })
    }
}

struct IntervalJoin<K, L, R, Out> {
    before: i64,
    after: i64,
    output: fn(L, Option<R>) -> Option<Out>,
    key: PhantomData<fn(K)>,
}

#[derive(Serialize, Deserialize)]
struct Kept<T> {
    /// The first time at which a row of the other side no longer matches it.
    expires: i64,
    has_matched: bool,
    row: T,
}

/// The kept rows of the left and of the right, oldest first.
type Sides<L, R> = (VecDeque<Kept<L>>, VecDeque<Kept<R>>);

/// Pairs a row at `time` with the other side's, and keeps it for `span`. The other side keeps its rows for `other_span`.
fn match_and_keep<T, Other>(
    (own, others): (&mut VecDeque<Kept<T>>, &mut VecDeque<Kept<Other>>),
    (row, time): (T, i64),
    (span, other_span): (i64, i64),
    mut on_match: impl FnMut(&T, &Other),
) {
    let expires = time.saturating_add(span).saturating_add(1);
    // After a reset of the watermark, rows that are kept can be later than this one.
    let matching = time.saturating_add(1)..=expires.saturating_add(other_span);
    let mut has_matched = false;
    for other in others.iter_mut().filter(|other| other.expires == i64::MAX || matching.contains(&other.expires)) {
        on_match(&row, &other.row);
        other.has_matched = true;
        has_matched = true;
    }
    own.insert(own.partition_point(|kept| kept.expires <= expires), Kept { expires, has_matched, row });
}

impl<K, L, R, Out: Row> IntervalJoin<K, L, R, Out>
where
    K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    L: Clone + Serialize + DeserializeOwned + Send + 'static,
    R: Clone + Serialize + DeserializeOwned + Send + 'static,
{
    fn emit(&self, left: &L, right: Option<&R>, cx: &mut Context<'_, Self>) {
        if let Some(row) = (self.output)(left.clone(), right.cloned()) {
            cx.emit(row);
        }
    }

    fn await_next_expiry((left, right): &Sides<L, R>, cx: &mut Context<'_, Self>) {
        let expiries = left.front().map(|kept| kept.expires).into_iter().chain(right.front().map(|kept| kept.expires));
        match expiries.min() {
            Some(next) => cx.set_event_timer(next),
            None => cx.forget_key(),
        }
    }
}

impl<K, L, R, Out: Row> KeyedNode for IntervalJoin<K, L, R, Out>
where
    K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    L: Clone + Serialize + DeserializeOwned + Send + 'static,
    R: Clone + Serialize + DeserializeOwned + Send + 'static,
{
    type Key = K;
    type In = L;
    type Out = Out;
    type State = Sides<L, R>;

    fn on_row(&self, sides: &mut Self::State, row: L, cx: &mut Context<'_, Self>) -> Result<()> {
        let time = cx.event_time().ok_or("the row has no event time")?;
        match_and_keep((&mut sides.0, &mut sides.1), (row, time), (self.after, self.before), |left, right| {
            self.emit(left, Some(right), cx)
        });
        Self::await_next_expiry(sides, cx);
        Ok(())
    }

    fn on_timer(&self, sides: &mut Self::State, cx: &mut Context<'_, Self>) -> Result<()> {
        let now = cx.event_time().ok_or("the timer has no event time")?;
        let expired = sides.0.partition_point(|kept| kept.expires <= now);
        for kept in sides.0.drain(..expired).filter(|kept| !kept.has_matched) {
            self.emit(&kept.row, None, cx);
        }
        sides.1.drain(..sides.1.partition_point(|kept| kept.expires <= now));
        Self::await_next_expiry(sides, cx);
        Ok(())
    }
}

impl<K, L, R, Out: Row> OnInput<R> for IntervalJoin<K, L, R, Out>
where
    K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    L: Clone + Serialize + DeserializeOwned + Send + 'static,
    R: Clone + Serialize + DeserializeOwned + Send + 'static,
{
    fn on_input(&self, sides: &mut Self::State, row: R, cx: &mut Context<'_, Self>) -> Result<()> {
        let time = cx.event_time().ok_or("the row has no event time")?;
        match_and_keep((&mut sides.1, &mut sides.0), (row, time), (self.before, self.after), |right, left| {
            self.emit(left, Some(right), cx)
        });
        Self::await_next_expiry(sides, cx);
        Ok(())
    }
}
