//! Windows in event time, with a user's aggregate. Rows come in order, so sessions never have to be merged.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ticklane_core::batch::Row;
use ticklane_core::err;
use ticklane_core::event_time::as_micros;

use crate::graph::builder::Flow;
use crate::graph::keyed_flow::KeyedFlow;
use crate::node::{Context, KeyedNode, Result};

/// The most windows that one row may be in.
const OVERLAP_MAX: i64 = 10_000;

/// How event time is cut into windows. Each includes its start, but not its end.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    /// The size, or a session's gap, in microseconds.
    size: i64,
    /// `None` for sessions.
    slide: Option<i64>,
}

impl Window {
    /// Windows of one size, one after the other, counted from the Unix epoch.
    pub fn tumbling(size: Duration) -> Self {
        Self::hopping(size, size)
    }

    /// Windows of one size, of which one starts at each multiple of `slide`.
    pub fn hopping(size: Duration, slide: Duration) -> Self {
        Self { size: as_micros(size), slide: Some(as_micros(slide)) }
    }

    /// A window that ends once its key has had no row for `gap`.
    pub fn session(gap: Duration) -> Self {
        Self { size: as_micros(gap), slide: None }
    }

    fn is_valid(self) -> bool {
        self.size > 0 && self.slide.is_none_or(|slide| slide > 0 && self.size / slide <= OVERLAP_MAX)
    }
}

/// The aggregate of one key's rows in one window.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Windowed<K, A> {
    /// The key.
    pub key: K,
    /// The window's start.
    pub start: DateTime<Utc>,
    /// The window's end.
    pub end: DateTime<Utc>,
    /// The aggregate.
    pub value: A,
}

impl<'g, K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static, T: Row> KeyedFlow<'g, K, T> {
    /// Aggregates each key's rows by window, and emits a window once the watermark has reached its end.
    ///
    /// It follows [`in_event_time_order`](Self::in_event_time_order), and `add` gets the rows in that order. It works
    /// on a copy of the aggregate, so keep that small.
    pub fn window<A>(
        self,
        name: &str,
        window: Window,
        add: impl Fn(&mut A, &T) + Send + Sync + 'static,
    ) -> Flow<'g, Windowed<K, A>>
    where
        A: Default + Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        self.reject_unordered("window");
        if !window.is_valid() {
            let rule = "its size, slide or gap must be above zero, and its size at most";
            self.flow.graph.reject(err!(Invalid, "window {name}: {rule} {OVERLAP_MAX} slides"));
        }
        self.node(name, WindowNode { window, add: Box::new(add), key: PhantomData })
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct OpenWindow<A> {
    start: i64,
    end: i64,
    value: A,
}

type Add<A, T> = dyn Fn(&mut A, &T) + Send + Sync;

struct WindowNode<K, T, A> {
    window: Window,
    add: Box<Add<A, T>>,
    key: PhantomData<fn(K)>,
}

impl<K, T: Row, A> WindowNode<K, T, A>
where
    K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    A: Default + Clone + Serialize + DeserializeOwned + Send + 'static,
{
    fn await_oldest(open: &VecDeque<OpenWindow<A>>, cx: &mut Context<'_, Self>) {
        match open.front() {
            Some(oldest) => cx.set_event_timer(oldest.end),
            None => cx.forget_key(),
        }
    }

    /// Opens the windows of a row at `time` that are not open, or extends its session.
    fn open(&self, open: &mut VecDeque<OpenWindow<A>>, time: i64) {
        let new = |start: i64| OpenWindow { start, end: start.saturating_add(self.window.size), value: A::default() };
        match (self.window.slide, open.back_mut()) {
            (None, Some(session)) => session.end = session.end.max(time.saturating_add(self.window.size)),
            (None, None) => open.push_back(new(time)),
            (Some(slide), newest) => {
                let after = time.saturating_sub(self.window.size).max(newest.map_or(i64::MIN, |it| it.start));
                open.extend((after.div_euclid(slide) + 1..=time.div_euclid(slide)).map(|number| new(number * slide)));
            }
        }
    }
}

impl<K, T: Row, A> KeyedNode for WindowNode<K, T, A>
where
    K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    A: Default + Clone + Serialize + DeserializeOwned + Send + 'static,
{
    type Key = K;
    type In = T;
    type Out = Windowed<K, A>;
    type State = VecDeque<OpenWindow<A>>;

    fn on_row(&self, open: &mut Self::State, row: T, cx: &mut Context<'_, Self>) -> Result<()> {
        let time = cx.event_time().ok_or("the row has no event time")?;
        // The timer of a window that ends just now comes after this row. Such a window keeps out of its way.
        let ended = open.iter().take_while(|window| window.end <= time).count();
        // Only after a reset of the watermark are there windows that start later.
        let begun = ended + open.range(ended..).take_while(|window| window.start <= time).count();
        let mut current = open.range(ended..begun).cloned().collect();
        self.open(&mut current, time);
        // The state changes only once `add` has taken the row for all windows, as it may panic.
        current.iter_mut().for_each(|window| (self.add)(&mut window.value, &row));
        current.extend(open.drain(begun..));
        open.truncate(ended);
        open.append(&mut current);
        Self::await_oldest(open, cx);
        Ok(())
    }

    fn on_timer(&self, open: &mut Self::State, cx: &mut Context<'_, Self>) -> Result<()> {
        let now = cx.event_time().ok_or("the timer has no event time")?;
        let wall = |micros| DateTime::from_timestamp_micros(micros).unwrap_or(DateTime::<Utc>::MAX_UTC);
        let ended = open.iter().take_while(|window| window.end <= now).count();
        for OpenWindow { start, end, value } in open.drain(..ended) {
            cx.emit(Windowed { key: cx.key().clone(), start: wall(start), end: wall(end), value });
        }
        Self::await_oldest(open, cx);
        Ok(())
    }
}
