//! The inputs and outputs of keyed nodes, and their calls.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::Catalog;
use ticklane_core::{Error, Timestamp};
use ticklane_dataflows::graph::{Graph, Plan, UpgradeLeave};
use ticklane_dataflows::harness::{Harness, Outcome};
use ticklane_dataflows::node::{Broadcast, Context, KeyedNode, OnAnswer, OnInput, Result, Service, SideOutput};

const SECOND: Duration = Duration::from_secs(1);
const RATES: Broadcast<String, Entry> = Broadcast::new("rates", |rate| rate.key.clone());
const UNRATED: SideOutput<Entry> = SideOutput::new("unrated");
const LIMITS: Service<i64, i64> = Service::new("limits");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Entry {
    key: String,
    n: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Reset {
    key: String,
}

fn entry(key: &str, n: i64) -> Entry {
    Entry { key: key.into(), n }
}

fn rows(outcome: &Outcome, output: &str) -> Vec<Entry> {
    outcome.rows(output).unwrap()
}

/// Adds up each key's entries at its rate. One of 0 fails after it has used all outputs.
struct Rated;

impl KeyedNode for Rated {
    type Key = String;
    type In = Entry;
    type Out = Entry;
    type State = i64;

    fn on_row(&self, sum: &mut i64, row: Entry, cx: &mut Context<Self>) -> Result<()> {
        match cx.broadcast(RATES)?.get(&row.key) {
            Some(rate) => *sum += row.n * rate.n,
            None => cx.emit_to(UNRATED, row.clone()),
        }
        cx.emit(entry(&row.key, *sum));
        if row.n == 0 { Err("zero".into()) } else { Ok(()) }
    }
}

impl OnInput<Reset> for Rated {
    fn on_input(&self, sum: &mut i64, _: Reset, _: &mut Context<Self>) -> Result<()> {
        *sum = 0;
        Ok(())
    }
}

fn rated(has_seed: bool) -> Graph {
    let graph = Graph::new("test");
    let resets = graph.read::<Reset>("resets").key_by(|reset| reset.key.clone());
    let mut inputs = graph.read::<Entry>("entries").key_by(|row| row.key.clone()).connect(resets).with_broadcast(RATES);
    if has_seed {
        inputs = inputs.seed_from("rates", |rate: &Entry| rate.key.clone(), |rate| 1000 * rate.n);
    }
    let sums = inputs.node("rated", Rated);
    sums.append_to("sums");
    sums.side_output(UNRATED).append_to("unrated");
    graph
}

#[test]
fn all_inputs_take_effect_in_the_order_of_their_writes() {
    let outcome = Harness::new(rated(false))
        .table::<Entry>("rates", ["key"])
        .write("entries", [entry("a", 1), entry("a", 0)])
        .write("rates", [entry("a", 10), entry("b", 2)])
        .write("entries", [entry("a", 2)])
        .advance(SECOND)
        .write("entries", [entry("a", 1)])
        .write("resets", [Reset { key: "a".into() }])
        .write("rates", [entry("a", 7)])
        .write("entries", [entry("a", 1)])
        .delete("rates", [entry("a", 0)])
        .advance(SECOND)
        .write("entries", [entry("a", 5)])
        // The graph has long read the table, and the seed still starts with all its rows.
        .upgrade([rated(true)])
        .write("entries", [entry("b", 1)])
        .run()
        .unwrap();
    let sums = [entry("a", 0), entry("a", 20), entry("a", 30), entry("a", 7), entry("a", 7), entry("b", 2002)];
    assert_eq!(rows(&outcome, "sums"), sums);
    assert_eq!(rows(&outcome, "unrated"), [entry("a", 1), entry("a", 5)]);
    assert_eq!(outcome.dead_letters().unwrap().len(), 1);
}

#[test]
fn late_rows_can_be_had_as_a_flow() {
    const LATE: SideOutput<Entry> = SideOutput::new("late");
    let graph = Graph::new("test");
    graph.late_rows::<Entry>("entries").append_to("late_for_stream");
    let earlier = graph.read::<Entry>("entries").map(|row| entry(&row.key, row.n - 5)).key_by(|row| row.key.clone());
    let firsts = earlier.in_event_time_order(|row| row.n).late_rows_to(LATE).deduplicate("firsts", SECOND);
    firsts.append_to("firsts");
    firsts.side_output(LATE).append_to("late_for_node");
    let outcome = Harness::new(graph)
        .stream::<Entry>("entries", "n", Duration::ZERO)
        .write("entries", [entry("a", 100)])
        .advance(SECOND)
        .write("entries", [entry("b", 99), entry("c", 102), entry("d", 200)])
        .run()
        .unwrap();
    assert_eq!(rows(&outcome, "late_for_stream"), [entry("b", 99)]);
    assert_eq!(rows(&outcome, "late_for_node"), [entry("c", 97)]);
    assert_eq!(rows(&outcome, "firsts"), [entry("a", 95), entry("d", 195)]);
}

/// Asks again until an answer is below 10, and emits how often it has asked.
struct Asker;

impl KeyedNode for Asker {
    type Key = String;
    type In = Entry;
    type Out = Entry;
    type State = i64;

    fn on_row(&self, _: &mut i64, row: Entry, cx: &mut Context<Self>) -> Result<()> {
        cx.call(LIMITS, &row.n);
        Ok(())
    }
}

impl OnAnswer<i64, i64> for Asker {
    fn on_answer(&self, asked: &mut i64, _: i64, answer: Result<i64, Error>, cx: &mut Context<Self>) -> Result<()> {
        *asked += 1;
        match answer? {
            ..10 => cx.emit(entry(cx.key(), *asked)),
            again => cx.call(LIMITS, &again),
        }
        Ok(())
    }
}

#[test]
fn an_answer_reaches_the_key_that_asked() {
    let harness = || {
        let graph = Graph::new("test");
        let keyed = graph.read::<Entry>("entries").key_by(|row| row.key.clone());
        keyed.with_service(LIMITS, async |_, _| panic!("a test calls nobody")).node("asker", Asker).append_to("asked");
        Harness::new(graph).write("entries", [entry("a", 5000), entry("b", 5), entry("c", -1)])
    };
    let outcome = harness().answer(LIMITS, |n| if n < 0 { Err("negative".into()) } else { Ok(n / 10) }).run().unwrap();
    assert_eq!(rows(&outcome, "asked"), [entry("b", 1), entry("a", 3)]);
    let letter = outcome.dead_letters().unwrap().remove(0);
    assert_eq!((letter.reason.as_str(), letter.input.as_str()), ("service limits: negative", "-1"));
    assert!(harness().run().unwrap_err().to_string().contains("Harness::answer"));
}

#[test]
fn no_two_steps_share_a_name() {
    let graph = Graph::new("test");
    let entries = graph.read::<Entry>("entries");
    let divided = || entries.map(|row| entry(&row.key, 1 / row.n));
    divided().merge(divided()).merge(divided().named("third")).append_to("out");
    let letters = Harness::new(graph).write("entries", [entry("a", 0)]).run().unwrap().dead_letters().unwrap();
    let mut nodes: Vec<_> = letters.into_iter().map(|letter| letter.node).collect();
    nodes.sort();
    assert_eq!(nodes, ["test.entries.map", "test.entries.map_2", "test.third"]);
}

#[test]
fn sql_is_an_error_that_says_where_to_go_unless_the_test_has_declared_it() {
    let harness = |sql: &str| {
        let graph = rated(false);
        graph.sql(sql);
        Harness::new(graph).table::<Entry>("rates", ["key"])
    };
    let declared = "-- Rates; by key.\nCREATE TABLE IF NOT EXISTS rates (key TEXT DEFAULT ';x', n BIGINT);";
    harness(declared).run().unwrap();
    for sql in ["THIS IS NOT SQL", &format!("{declared} CREATE TABLE other (n INT)")] {
        assert!(harness(sql).run().unwrap_err().to_string().contains("ticklane::Harness"));
        harness(sql).without_sql().run().unwrap();
    }
}

#[test]
fn a_broadcast_of_a_table_that_does_not_exist_is_an_error() {
    let error = Harness::new(rated(false)).run().unwrap_err().to_string();
    assert!(error.contains("reads rates") && error.contains("does not exist"), "{error}");
}

#[test]
fn after_a_crash_an_output_gains_no_column_without_leave() {
    let plan = |is_wider: bool| {
        let graph = Graph::new("test");
        let resets = graph.read::<Reset>("resets");
        if is_wider {
            resets.map(|it| entry(&it.key, 0)).append_to("out")
        } else {
            resets.map(|it| it).append_to("out")
        }
        Plan::new(vec![graph]).unwrap()
    };
    let mut catalog = Catalog::default();
    let install = plan(false).install(&catalog, 1).unwrap().unwrap();
    for edit in catalog.plan(&install, 1, Timestamp::from_millis(1)).unwrap() {
        catalog.apply(&edit);
    }
    let check = |is_wider, replay| {
        plan(is_wider).check_upgrade(&catalog, [], true, &UpgradeLeave { replay, ..UpgradeLeave::default() })
    };
    assert!(check(false, false).is_ok() && check(true, true).is_ok());
    assert!(check(true, false).unwrap_err().to_string().contains("graph.allow_replay"));
}
