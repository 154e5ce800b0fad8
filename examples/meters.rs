//! SQL and nodes, each reading the other: table -> view -> node -> view, and a node with timers in event time.
//!
//! ```text
//! cargo run --example meters -- run
//! ticklane sql "INSERT INTO meters VALUES ('north-1', 60), ('north-2', 70); SELECT * FROM alerts"
//! ticklane sql "INSERT INTO pings VALUES ('north-1', '2025-01-01 12:00:00'), ('north-2', '2025-01-01 12:05:00')"
//! ticklane sql "SELECT * FROM silences"
//! ```

use std::process::ExitCode;

use serde::{Deserialize, Serialize};
use ticklane::{App, Change, Context, Graph, KeyedNode, Result};

const SILENCE_US: i64 = 60_000_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Load {
    site: String,
    watts: Option<i64>,
}

/// Remembers the highest load that each site has had.
struct Peak;

impl KeyedNode for Peak {
    type Key = String;
    type In = Load;
    type Out = Load;
    type State = Option<i64>;

    fn on_row(&self, peak: &mut Option<i64>, load: Load, cx: &mut Context<Self>) -> Result<()> {
        if load.watts > *peak {
            *peak = load.watts;
            cx.emit(load);
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Ping {
    meter: String,
    /// Unix microseconds.
    sent: i64,
}

/// Emits a meter's last ping once a minute of event time has passed without another.
struct Silence;

impl KeyedNode for Silence {
    type Key = String;
    type In = Ping;
    type Out = Ping;
    type State = i64;

    fn on_row(&self, last: &mut i64, ping: Ping, cx: &mut Context<Self>) -> Result<()> {
        *last = ping.sent.max(*last);
        cx.set_event_timer(*last + SILENCE_US);
        Ok(())
    }

    fn on_timer(&self, last: &mut i64, cx: &mut Context<Self>) -> Result<()> {
        cx.emit(Ping { meter: cx.key().clone(), sent: *last });
        cx.forget_key();
        Ok(())
    }
}

fn peaks() -> Graph {
    let graph = Graph::new("peaks");
    graph.sql(
        "CREATE TABLE meters (meter TEXT PRIMARY KEY, watts BIGINT);
         CREATE MATERIALIZED VIEW loads AS SELECT site_of(meter) AS site, sum(watts) AS watts FROM meters GROUP BY 1;
         CREATE MATERIALIZED VIEW alerts AS SELECT site, watts FROM peaks WHERE watts > 100",
    );
    let loads = graph.read::<Change<Load>>("loads").flat_map(|change| match change {
        Change::Add(load) => Some(load.clone()),
        Change::Remove(_) => None,
    });
    loads.key_by(|load| load.site.clone()).node("peak", Peak).upsert_to("peaks", ["site"]);
    graph
}

fn silences() -> Graph {
    let graph = Graph::new("silences");
    graph.sql("CREATE STREAM pings (meter TEXT, sent TIMESTAMP) WITH (event_time = 'sent', lateness = '5 seconds')");
    graph.read::<Ping>("pings").key_by(|ping| ping.meter.clone()).node("silence", Silence).append_to("silences");
    graph
}

fn site_of(meter: String) -> Result<String, &'static str> {
    meter.split_once('-').map(|(site, _)| site.to_owned()).ok_or("a meter is named SITE-NUMBER")
}

fn main() -> ExitCode {
    App::new().function("site_of", site_of).graph(peaks()).graph(silences()).main()
}

#[test]
fn timers_fire_in_order_once_the_watermark_has_reached_them() -> Result<()> {
    use std::time::Duration;

    let ping = |meter: &str, second: i64| Ping { meter: meter.into(), sent: second * 1_000_000 };
    let outcome = ticklane::Harness::new(silences())
        .stream::<Ping>("pings", "sent", Duration::from_secs(5))
        .write("pings", [ping("a", 3), ping("b", 1), ping("c", 2), ping("d", 4)])
        .advance(Duration::from_secs(3600))
        .write("pings", [ping("c", 64), ping("e", 68)])
        .advance(Duration::ZERO)
        .write("pings", [ping("late", 62)])
        .run()?;
    assert_eq!(outcome.rows::<Ping>("silences")?, [ping("b", 1), ping("a", 3)]);
    assert_eq!(outcome.dead_letters()?.len(), 1);

    let outcome = ticklane::Harness::new(silences()).without_sql().write("pings", [ping("a", 3)]).run()?;
    assert!(outcome.dead_letters()?[0].reason.contains("event_time"));
    Ok(())
}
