//! A graph with every kind of node state and timer, a source, a sink, and a view that calls a Rust function.
//!
//! The fixtures of kind `nodes` hold its state, so its shape, its names and its stored types must not change.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane::{
    Batch, Change, Context, Fetch, Graph, KeyedNode, Node, Result, Route, Sink, Source, StateMap, Step, Timestamp,
};

const MINUTE_US: i64 = 60_000_000;
/// The time to live of the key `expiring`.
const TIME_TO_LIVE: Duration = Duration::from_secs(35);

#[derive(Clone, Serialize, Deserialize)]
struct Item {
    basket: String,
    item: String,
    units: i64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Total {
    basket: String,
    rows: u64,
    units: i64,
}

/// Plain state: a struct for each key.
struct Totals;

impl KeyedNode for Totals {
    type Key = String;
    type In = Item;
    type Out = Total;
    type State = Total;

    fn on_row(&self, total: &mut Total, item: Item, cx: &mut Context<Self>) -> Result<()> {
        total.basket = item.basket;
        total.rows += 1;
        total.units += item.units;
        cx.emit(total.clone());
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Listing {
    basket: String,
    items: String,
}

/// A `StateMap` under a compound key. Zero units remove an item, and an item with no name forgets the basket.
struct Contents;

impl KeyedNode for Contents {
    /// The basket's name and the length of that name.
    type Key = (String, usize);
    type In = Item;
    type Out = Listing;
    type State = StateMap<String, i64>;
    const STATE_VERSION: u32 = 3;

    fn on_row(&self, units: &mut Self::State, item: Item, cx: &mut Context<Self>) -> Result<()> {
        if item.item.is_empty() {
            cx.forget_key();
        } else if item.units == 0 {
            units.remove(&item.item);
        } else {
            *units.get_or_default(item.item) += item.units;
        }
        let items: Vec<_> = units.iter().map(|(item, units)| format!("{item}={units}")).collect();
        cx.emit(Listing { basket: item.basket, items: items.join(" ") });
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Price {
    item: String,
    cents: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Bill {
    basket: String,
    cents: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct BillingState {
    prices: BTreeMap<String, i64>,
    bills: BTreeMap<String, i64>,
}

/// A batch node: every instance keeps all prices, which are broadcast, and the bills of its own baskets.
struct Billing;

impl Node for Billing {
    type State = BillingState;

    fn operate(&self, state: &mut BillingState, step: &mut Step<'_>) -> Result<()> {
        for batch in step.input(0) {
            for change in batch.to_rows::<Change<Price>>()? {
                match change {
                    Change::Add(price) => state.prices.insert(price.item, price.cents),
                    Change::Remove(price) => state.prices.remove(&price.item),
                };
            }
        }
        let mut bills = Vec::new();
        for batch in step.input(1) {
            for item in batch.to_rows::<Item>()? {
                let cents = state.bills.entry(item.basket.clone()).or_default();
                *cents += item.units * state.prices.get(&item.item).unwrap_or(&0);
                bills.push(Bill { basket: item.basket, cents: *cents });
            }
        }
        step.emit(0, Batch::from_rows(&bills)?);
        Ok(())
    }

    fn parallelism(&self) -> Option<usize> {
        Some(3)
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct ShardCount {
    shard: u64,
    rows: u64,
}

/// A batch node with an instance for each shard of its input.
struct CountRows;

impl Node for CountRows {
    type State = u64;

    fn operate(&self, rows: &mut u64, step: &mut Step<'_>) -> Result<()> {
        for batch in step.input(0) {
            *rows += batch.len() as u64;
        }
        step.emit(0, Batch::from_rows(&[ShardCount { shard: step.instance() as u64, rows: *rows }])?);
        Ok(())
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Command {
    key: String,
    action: String,
    /// The timer's name. The empty name is that of the key's plain timer.
    timer: String,
    /// In seconds of tick time, or in minutes of event time.
    delay: i64,
    /// The event time, in Unix microseconds.
    sent: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Fired {
    key: String,
    timer: String,
    /// How many commands the key has had.
    commands: u64,
    /// For a timer in event time, the minute of the day that it was set for.
    minute: Option<i64>,
}

/// Sets and cancels timers as its rows command, and emits a row for each timer that fires.
struct Timers {
    time_to_live: Option<Duration>,
}

impl KeyedNode for Timers {
    type Key = String;
    type In = Command;
    type Out = Fired;
    type State = u64;

    fn on_row(&self, commands: &mut u64, command: Command, cx: &mut Context<Self>) -> Result<()> {
        let Command { action, timer, delay, sent, .. } = command;
        *commands += 1;
        match action.as_str() {
            "set timer" => cx.set_named_timer(timer, cx.time() + Duration::from_secs(delay.try_into()?)),
            "set event timer" => cx.set_named_event_timer(timer, sent + delay * MINUTE_US),
            "cancel timer" => cx.cancel_named_timer(timer),
            "cancel event timer" => cx.cancel_named_event_timer(timer),
            "forget key" => cx.forget_key(),
            "pass" => {}
            _ => return Err(format!("no action is named {action}").into()),
        }
        Ok(())
    }

    fn on_timer(&self, commands: &mut u64, cx: &mut Context<Self>) -> Result<()> {
        cx.emit(Fired {
            key: cx.key().clone(),
            timer: cx.timer_name().unwrap_or_default().to_owned(),
            commands: *commands,
            minute: cx.event_time().map(|time| time / MINUTE_US % (24 * 60)),
        });
        Ok(())
    }

    fn time_to_live(&self) -> Option<Duration> {
        self.time_to_live
    }
}

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    text: String,
}

/// The text of a file in the working folder. A missing file is empty.
fn read_text(path: &str) -> Result<String> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
        text => Ok(text?),
    }
}

/// Reads `input.txt`. Its position is the number of lines that it has read.
struct InputFile;

impl Source for InputFile {
    type Out = Line;

    fn read(&mut self, position: u64) -> Result<Fetch<Line>> {
        let text = read_text("input.txt")?;
        let rows: Vec<_> = text.lines().skip(position as usize).map(|text| Line { text: text.to_owned() }).collect();
        if rows.is_empty() {
            return Ok(Fetch::Wait(Duration::from_millis(100)));
        }
        Ok(Fetch::Rows { next: position + rows.len() as u64, rows })
    }
}

/// Appends a line `TICK TEXT` to `output.txt` for each row.
struct OutputFile;

impl Sink for OutputFile {
    type In = Line;

    fn open(&mut self) -> Result<Option<Timestamp>> {
        match read_text("output.txt")?.lines().last().and_then(|line| line.split_once(' ')) {
            Some((tick, _)) => Ok(Some(tick.parse::<u64>()?.into())),
            None => Ok(None),
        }
    }

    fn write(&mut self, tick: Timestamp, rows: &[Line]) -> Result<()> {
        let lines: String = rows.iter().map(|line| format!("{} {}\n", u64::from(tick), line.text)).collect();
        Ok(OpenOptions::new().create(true).append(true).open("output.txt")?.write_all(lines.as_bytes())?)
    }
}

pub fn twice(number: i64) -> i64 {
    2 * number
}

pub fn graph() -> Graph {
    let graph = Graph::new("every_state");
    graph.sql(
        "CREATE TABLE prices (item TEXT PRIMARY KEY, cents BIGINT NOT NULL);
         CREATE STREAM commands (key TEXT, action TEXT, timer TEXT, delay BIGINT, sent TIMESTAMP)
           WITH (event_time = 'sent');
         CREATE MATERIALIZED VIEW doubled AS SELECT sum(twice(units)) AS units FROM totals",
    );

    let items = graph.read::<Item>("items");
    items.key_by(|item| item.basket.clone()).node("total", Totals).upsert_to("totals", ["basket"]);
    let contents = items.key_by(|item| (item.basket.clone(), item.basket.len())).node("list", Contents);
    contents.upsert_to("contents", ["basket"]);

    let prices = graph.read::<Change<Price>>("prices");
    let billing = graph.node("bill", Billing).input(prices, Route::Broadcast).input(items, Route::by_key(["basket"]));
    billing.output::<Bill>().upsert_to("bills", ["basket"]);
    let counts = graph.node("count", CountRows).input(items, Route::Sharded).output::<ShardCount>();
    counts.upsert_to("shard_counts", ["shard"]);

    let commands = graph.read::<Command>("commands");
    let timers = |name, time_to_live: Option<Duration>| {
        let own = commands.filter(move |command| (command.key == "expiring") == time_to_live.is_some());
        own.key_by(|command| command.key.clone()).node(name, Timers { time_to_live })
    };
    timers("timers", None).merge(timers("expiring_timers", Some(TIME_TO_LIVE))).append_to("fired");

    graph.source("lines", InputFile).sink("output", OutputFile);
    graph
}
