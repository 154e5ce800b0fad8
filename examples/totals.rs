//! Keeps each customer's running total in the topic `totals`, from the purchases in the topic `purchases`.
//!
//! ```sh
//! TICKLANE_CONNECTIONS_SHOP_BROKERS=localhost:9092 cargo run --example totals -- run
//! ```
//!
//! With `TOTALS_REPLAY=topic`, the purchases are read in place, and not copied to Ticklane's log.
//! With `TOTALS_BACKFILL=earliest`, a new graph starts with the topic's history.

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use ticklane::{App, Context, Graph, KeyedNode, Result};

#[derive(Clone, Serialize, Deserialize)]
struct Purchase {
    customer: String,
    cents: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Total {
    customer: String,
    purchases: i64,
    cents: i64,
}

struct Totals;

impl KeyedNode for Totals {
    type Key = String;
    type In = Purchase;
    type Out = Total;
    type State = (i64, i64);

    fn on_row(&self, (purchases, cents): &mut (i64, i64), purchase: Purchase, cx: &mut Context<Self>) -> Result<()> {
        *cents = cents.checked_add(purchase.cents).ok_or("the total is too large")?;
        *purchases += 1;
        cx.emit(Total { customer: purchase.customer, purchases: *purchases, cents: *cents });
        Ok(())
    }
}

fn main() -> ExitCode {
    let is_in_place = std::env::var("TOTALS_REPLAY").is_ok_and(|replay| replay == "topic");
    let replay = if is_in_place { ", replay = 'topic'" } else { "" };
    let mut graph = Graph::new("shop");
    if let Ok(from) = std::env::var("TOTALS_BACKFILL") {
        graph = graph.backfill(from);
    }
    graph.sql(format!(
        "CREATE STREAM purchases (customer TEXT NOT NULL, cents BIGINT NOT NULL)
           WITH (connector = 'kafka', connection = 'shop', topic = 'purchases', format = 'json'{replay});
         CREATE SINK totals FROM running_totals
           WITH (connector = 'kafka', connection = 'shop', topic = 'totals', format = 'json', key = 'customer')"
    ));
    graph
        .read::<Purchase>("purchases")
        .key_by(|purchase| purchase.customer.clone())
        .node("totals", Totals)
        .stream_to("running_totals");
    App::new().graph(graph).main()
}
