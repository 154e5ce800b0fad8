//! Every kind of node state and timer goes on from what is stored.
//!
//! The graph is `tests/ledger/every_state.rs`, and `tests/fixtures/sql/nodes` has its old input.

use std::fs;

use super::{copy_data_folder, restore_backup, sorted_rows};
use crate::program::{Client, Server, TestEnv, eventually};

const FIXTURE: &str = "format-1-nodes";
const LOGGED: &str = include_str!("../../fixtures/sql/nodes/2-logged.sql");
/// The rows of `fired` that come from timers in tick time, and in event time.
const TICK_TIMERS: &str = "(SELECT key, timer, commands FROM fired WHERE minute IS NULL)";
const EVENT_TIMERS: &str = "(SELECT * FROM fired WHERE minute IS NOT NULL)";

fn site() -> TestEnv {
    TestEnv::new().with_example("ledger").set("LEDGER", "every-state").set("TICKLANE_SHARDS", "2")
}

fn start(site: &TestEnv, workers: &str) -> Server {
    site.start(&["--data", "data", "--workers", workers])
}

/// Sends one command to the node `Timers`, with an event time given as `HH:MM`.
fn command(client: &Client, key: &str, action: &str, delay: u32, time: &str) {
    client.sql(&format!("INSERT INTO commands VALUES ('{key}', '{action}', '', {delay}, '2026-01-31 {time}:00')")).ok();
}

fn advance_watermark(client: &Client, time: &str) {
    command(client, "watermark", "pass", 0, time);
}

fn add_items(client: &Client) {
    client
        .sql("INSERT INTO items VALUES ('ada', 'jam', 1), ('bo', 'tea', 0), ('cy', 'tea', 1), ('dee', 'rye', 2)")
        .ok();
    assert_eq!(sorted_rows(client, "totals"), ["ada,5,5", "bo,4,5", "cy,3,2", "dee,2,3"]);
    assert_eq!(sorted_rows(client, "doubled"), ["30"]);
    let contents = ["ada,jam=1 rye=1 tea=1", "bo,jam=1 rye=1", "cy,tea=1", "dee,rye=2 tea=1"];
    assert_eq!(sorted_rows(client, "contents"), contents);
    assert_eq!(sorted_rows(client, "bills"), ["ada,15", "bo,18", "cy,6", "dee,16"]);
    assert_eq!(client.rows("SELECT sum(rows) FROM shard_counts"), ["14"]);
}

/// Waits until this many timers in tick time have fired.
fn await_tick_timers(client: &Client, count: usize) -> Vec<String> {
    eventually("timers to fire", || Some(sorted_rows(client, TICK_TIMERS)).filter(|fired| fired.len() >= count))
}

fn fire_tick_timers(client: &Client) {
    let fired = ["expiring,before expiry,2", "logged,,1", "ticks,,4", "ticks,last,4"];
    assert_eq!(await_tick_timers(client, 4), fired);

    // The key that has outlived its time to live and the forgotten one count from 1 again. The failed one does not.
    for key in ["expiring", "forgotten", "failed"] {
        command(client, key, "set timer", 0, "10:20");
    }
    let newly_fired = ["expiring,,1", fired[0], "failed,,2", "forgotten,,1"];
    assert_eq!(await_tick_timers(client, 7), [&newly_fired[..], &fired[1..]].concat());
    assert_eq!(client.rows("SELECT reason FROM dead_letters"), ["no action is named fail"]);
}

/// Gives the source these lines, and checks that the sink ends up with each of them once.
fn copy_lines(site: &TestEnv, lines: &[&str]) {
    fs::write(site.path("input.new"), lines.join("\n")).unwrap();
    fs::rename(site.path("input.new"), site.path("input.txt")).unwrap();
    let output = eventually("the sink to write the last line", || {
        fs::read_to_string(site.path("output.txt")).ok().filter(|text| text.contains(lines[lines.len() - 1]))
    });
    let written: Vec<_> = output.lines().map(|line| line.split_once(' ').unwrap().1).collect();
    assert_eq!(written, lines);
}

fn go_on(site: &TestEnv, server: Server) {
    add_items(&server);
    fire_tick_timers(&server);
    copy_lines(site, &["one", "two", "three", "four"]);
    assert_eq!(sorted_rows(&server, EVENT_TIMERS), ["early,,2,605"]);
    advance_watermark(&server, "11:30");
    assert_eq!(sorted_rows(&server, EVENT_TIMERS), ["early,,2,605", "kept,,4,660", "kept,moved,4,675"]);

    // The new checkpoint has layers of this version on top of the stored ones.
    server.sql("FLUSH").ok();
    drop(server);
    let server = start(site, "4");
    copy_lines(site, &["one", "two", "three", "four", "five"]);
    advance_watermark(&server, "12:30");
    let fired = ["early,,2,605", "kept,,4,660", "kept,moved,4,675", "kept,named,4,730"];
    assert_eq!(sorted_rows(&server, EVENT_TIMERS), fired);
    assert_eq!(sorted_rows(&server, TICK_TIMERS).len(), 7);
}

fn go_on_from_data_folder(fixture: &str, workers: &str) {
    let site = site();
    copy_data_folder(&site, fixture);
    go_on(&site, start(&site, workers));
}

#[test]
fn a_data_folder_goes_on() {
    go_on_from_data_folder(FIXTURE, "2");
}

#[test]
fn a_data_folder_goes_on_with_more_workers() {
    go_on_from_data_folder(FIXTURE, "3");
}

#[test]
fn a_data_folder_of_format_2_goes_on() {
    go_on_from_data_folder("format-2-nodes", "3");
}

#[test]
fn a_backup_goes_on() {
    let site = site();
    restore_backup(&site, FIXTURE);
    let server = start(&site, "1");
    server.sql(LOGGED).ok();
    go_on(&site, server);
}

#[test]
fn a_pending_event_timer_survives_restarts_and_fires_once() {
    let site = site();
    let server = start(&site, "2");
    command(&server, "a", "set event timer", 60, "10:00");
    server.sql("FLUSH").ok();
    drop(server);

    // A kill, and then a clean stop with another number of workers.
    let server = start(&site, "2");
    advance_watermark(&server, "10:59");
    drop(server);
    let server = start(&site, "3");
    assert_eq!(sorted_rows(&server, "fired"), [""; 0]);
    server.process.terminate();

    let server = start(&site, "1");
    advance_watermark(&server, "11:00");
    assert_eq!(sorted_rows(&server, "fired"), ["a,,1,660"]);

    // The checkpoint still has the timer, and the log has the tick that fired it.
    drop(server);
    let server = start(&site, "2");
    advance_watermark(&server, "12:00");
    assert_eq!(sorted_rows(&server, "fired"), ["a,,1,660"]);
}
