//! A graph with every kind of input and output of a keyed node, every ready-made step, and calls. It reads the
//! collections of the graph `every_state`, and its output depends on the order of writes, but not on their time.

use std::time::Duration;

use chrono::{DateTime, NaiveDateTime, Utc};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use ticklane::{
    AsyncSource, Broadcast, Context, Error, Fetch, Graph, KeyedNode, OnAnswer, OnInput, Result, Service, SideOutput,
    SqlAggregate, Window,
};

use crate::outside::{Question, write_files};

const MINUTE: Duration = Duration::from_secs(60);
const PRICES: Broadcast<String, Price> = Broadcast::new("prices", |price| price.item.clone());
const UNPRICED: SideOutput<Item> = SideOutput::new("unpriced");
const OVERDUE: SideOutput<Command> = SideOutput::new("overdue");
const SQUARES: Service<Item, Item> = Service::new("squares");
const CHECKS: Service<i64, i64> = Service::new("checks").concurrency(2);

#[derive(Clone, Serialize, Deserialize)]
struct Command {
    key: String,
    delay: i64,
    sent: NaiveDateTime,
}

#[derive(Clone, Serialize, Deserialize)]
struct Item {
    basket: String,
    item: String,
    units: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Price {
    item: String,
    cents: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    key: String,
    amount: Decimal,
}

#[derive(Clone, Serialize, Deserialize)]
struct Closed {
    key: String,
    end: DateTime<Utc>,
    delays: String,
}

/// Keeps a sum for each item. A new price seeds it, an item adds its price, and a command its delay.
struct Till;

impl KeyedNode for Till {
    type Key = String;
    type In = Item;
    type Out = Line;
    type State = i64;

    fn on_row(&self, sum: &mut i64, item: Item, cx: &mut Context<Self>) -> Result<()> {
        cx.call(CHECKS, &item.units);
        cx.counter("items").add(1);
        cx.gauge("units").set(item.units as f64);
        let Some(price) = cx.broadcast(PRICES)?.get(&item.item) else {
            cx.emit_to(UNPRICED, item);
            return Ok(());
        };
        *sum += price.cents * item.units;
        cx.emit(Line { key: item.item, amount: Decimal::new(*sum, 2) });
        Ok(())
    }
}

impl OnInput<Command> for Till {
    fn on_input(&self, sum: &mut i64, command: Command, _: &mut Context<Self>) -> Result<()> {
        *sum += command.delay;
        Ok(())
    }
}

impl OnAnswer<i64, i64> for Till {
    fn on_answer(&self, _: &mut i64, units: i64, answer: Result<i64, Error>, cx: &mut Context<Self>) -> Result<()> {
        cx.emit(Line { key: format!("check of {}", cx.key()), amount: (units + answer?).into() });
        Ok(())
    }
}

/// Gives ten rows, one at a time, each beside one that does not fit its stream.
struct Numbers(u64);

impl AsyncSource for Numbers {
    type Out = Price;

    async fn read(&mut self, position: u64) -> Result<Fetch<Price>> {
        tokio::time::sleep(Duration::from_millis(200)).await;
        let item = format!("partition {}", self.0);
        let rows = [0, 1 << 20].map(|more| Price { item: item.clone(), cents: position as i64 + more }).into();
        Ok(if position < 10 { Fetch::Rows { rows, next: position + 1 } } else { Fetch::End })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct SumOfSquares(i64);

impl SqlAggregate for SumOfSquares {
    type Value = i64;
    type Output = i64;

    fn add(&mut self, value: i64, times: i64) {
        self.0 += value * value * times;
    }

    fn merge(&mut self, other: Self) {
        self.0 += other.0;
    }

    fn result(&self) -> i64 {
        self.0
    }
}

/// Version 2 has a further column in the output `wider`.
pub fn graph(version: u32) -> Graph {
    let graph = Graph::new("jobs").version(version);
    graph.sql(
        "CREATE STREAM numbers (item TEXT, cents SMALLINT);
         CREATE MATERIALIZED VIEW job_periods WITH (emit = 'on_close') AS
           SELECT window_end, count(*) FROM tumble(job_windows, \"end\", INTERVAL '5 minutes') GROUP BY 1;
         CREATE MATERIALIZED VIEW job_squares AS SELECT item, sum_of_squares(cents) FROM prices GROUP BY 1",
    );
    let (commands, items) = (graph.read::<Command>("commands"), graph.read::<Item>("items"));
    let in_order = || commands.key_by(|command| command.key.clone()).in_event_time_order(|command| command.sent);

    in_order()
        .window("windows", Window::hopping(3 * MINUTE, MINUTE), |delays: &mut String, it| {
            *delays += &it.delay.to_string()
        })
        .map(|window| Closed { key: window.key, end: window.end, delays: window.value })
        .event_time("end", Duration::ZERO)
        .append_to("job_windows");
    in_order().deduplicate("firsts", 2 * MINUTE).append_to("job_firsts");
    let pairs = in_order().interval_join("pairs", in_order(), Duration::ZERO, MINUTE);
    pairs.map(|(left, right)| Command { sent: right.sent, ..left }).append_to("job_pairs");
    let list_delays = |delays: &mut String, it: &Command| *delays += &it.delay.to_string();
    let sessions = in_order().window("sessions", Window::session(MINUTE / 2), list_delays);
    sessions.map(|it| Closed { key: it.key, end: it.end, delays: it.value }).named("closed").append_to("job_sessions");
    let strays = commands.filter(|it| it.delay == 2).key_by(|it| it.key.clone()).in_event_time_order(|it| it.sent);
    let alone = in_order().left_interval_join("alone", strays, MINUTE, MINUTE);
    alone.map(|(left, right)| Command { delay: right.map_or(-1, |it| it.delay), ..left }).append_to("job_alone");
    let backdated =
        commands.key_by(|it| it.key.clone()).in_event_time_order(|it| it.sent - MINUTE / 2 * it.delay as u32);
    let timely = backdated.late_rows_to(OVERDUE).deduplicate("timely", MINUTE);
    timely.append_to("job_timely");
    timely.side_output(OVERDUE).append_to("job_overdue");
    graph.late_rows::<Command>("commands").append_to("job_late");

    let lines = items
        .key_by(|item| item.item.clone())
        .connect(commands.key_by(|command| format!("item {}", command.delay)))
        .with_broadcast(PRICES)
        .with_service(CHECKS, async |units, _| Ok(100 * units))
        .seed_from("prices", |price: &Price| price.item.clone(), |price| price.cents)
        .node("till", Till);
    lines.column("amount", "DECIMAL(12, 2)").append_to("job_lines");
    lines.side_output(UNPRICED).append_to("job_unpriced");

    let square = async |item: Item, _| {
        tokio::time::sleep(Duration::from_millis(20)).await;
        Ok(Item { units: item.units * item.units, ..item })
    };
    items.map_async(SQUARES, square).append_to("job_answers");
    write_files(items.map(|item| Question { id: item.units, text: None }));
    graph.partitioned_source("numbers", (0..3).map(Numbers)).append_to("job_numbers");
    if version == 1 {
        items.map(|item| Price { item: item.item, cents: item.units }).append_to("wider");
    } else {
        #[derive(Clone, Serialize, Deserialize)]
        struct Wider {
            basket: String,
            item: String,
            cents: i64,
        }
        items.map(|item| Wider { basket: item.basket, item: item.item, cents: item.units }).append_to("wider");
    }
    graph
}
