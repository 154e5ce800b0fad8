//! Every view operator goes on from its stored state. `tests/fixtures/sql/views` has the views and their old input.

use super::{copy_data_folder, restore_backup, sorted_rows};
use crate::program::{Client, Server, TestEnv, eventually};

const FIXTURE: &str = "format-1-views";
const TABLE_VIEWS: &str = include_str!("../../fixtures/sql/views/2-table-views.sql");
const LOGGED: &str = include_str!("../../fixtures/sql/views/5-logged.sql");

/// Checks each view over tables against its query, which DataFusion runs on the tables with none of the view's state.
#[track_caller]
fn assert_views_equal_their_queries(client: &Client) {
    let mut of_views = String::new();
    let mut of_queries = String::new();
    for statement in TABLE_VIEWS.split(';').chain(LOGGED.split(';')) {
        let Some((_, definition)) = statement.split_once("CREATE MATERIALIZED VIEW ") else { continue };
        let (name, query) = definition.split_once(" AS").unwrap();
        of_views += &format!("SELECT '{name}' AS view, * FROM {name};");
        of_queries += &format!("SELECT '{name}' AS view, * FROM ({query});");
    }
    let [actual, expected] = [of_views, of_queries].map(|script| {
        let mut lines = client.rows(&script);
        lines.sort();
        lines
    });
    for (actual, expected) in actual.iter().zip(&expected) {
        assert_eq!(actual, expected);
    }
    assert_eq!(actual.len(), expected.len());
}

#[track_caller]
fn assert_rows(client: &Client, view: &str, expected: &[&str]) {
    assert_eq!(sorted_rows(client, view), expected, "{view}");
}

/// Retracts old rows, among them extremes, top rows and the only matches of others, and adds rows that join old ones.
fn change_tables(client: &Client) {
    assert_rows(client, "overall", &["47,1,138,45"]);
    assert_views_equal_their_queries(client);
    let script = "
        DELETE FROM orders WHERE id IN (2, 3, 6, 7, 10, 138) OR units > 44;
        INSERT INTO orders VALUES (12, 4, 2, 3, 1.25, 2.50, true, ['tea']), (13, 1, 2, 4, 8.0, 2.50, false, NULL);
        INSERT INTO customers VALUES (9, 'ida', 'east'), (5, 'eve', 'west');
        UPDATE customers SET region = 'north' WHERE id = 3;
        DELETE FROM samples WHERE id IN (1, 3)";
    client.sql(script).ok();
    assert_views_equal_their_queries(client);
}

/// Retracts every old row, so that any stored entry that was lost or misread leaves a wrong row in some view.
fn empty_tables(client: &Client) {
    client.sql("DELETE FROM orders WHERE id % 2 = 0; DELETE FROM samples WHERE id = 4").ok();
    assert_views_equal_their_queries(client);
    client.sql("DELETE FROM orders; DELETE FROM customers; DELETE FROM samples").ok();
    assert_views_equal_their_queries(client);
    assert_rows(client, "overall", &["0,,,0"]);
}

/// Adds to open windows, merges two stored sessions, and joins with stored rows on both sides.
fn add_to_open_windows(client: &Client) {
    let script = "
        INSERT INTO clicks VALUES ('late', 9, 1, '2026-01-31 10:44:00');
        INSERT INTO clicks VALUES ('c', 2, 70, '2026-01-31 10:47:00'), ('a', 1, 7, '2026-01-31 10:48:00');
        INSERT INTO buys VALUES (1, '2026-01-31 10:47:00');
        INSERT INTO pages VALUES ('a', 'Start'), ('c', 'Cart')";
    client.sql(script).ok();

    assert_rows(client, "slow_clicks", &["b,50", "c,70"]);
    assert_rows(client, "by_url", &["a,6,3,5,30", "b,3,2,20,50", "c,1,1,70,70"]);
    assert_rows(client, "slowest", &["a,30", "b,50", "c,70"]);
    assert_rows(client, "by_title", &["Cart,1", "Start,6", "Store,3"]);
    assert_rows(client, "inner_lookup", &["Home,6", "Shop,1", "Store,2"]);
    assert_rows(client, "left_lookup", &[",1", "Home,6", "Shop,1", "Store,2"]);
    let sales = ["09:05,09:20", "10:18,10:47", "10:20,10:49", "10:46,10:47", "10:47,10:49", "10:50,10:56"];
    assert_rows(client, "sales", &sales);
    assert_rows(client, "clicks_before", &["09:20,1", "10:47,4", "10:49,3", "10:56,1"]);
    let visits = ["1,09:05,09:35,1", "1,10:05,11:18,4", "2,09:10,09:40,1", "2,10:20,11:25,3", "3,10:50,11:20,1"];
    assert_rows(client, "visits", &visits);
    assert_rows(client, "closed_hours", &["09:00,a,2"]);
    assert_rows(client, "recent_hours", &["09:00,2", "10:00,8"]);
    assert_rows(client, "recent_hops", &["09:00,2", "09:30,3"]);
}

/// Moves the watermarks to 12:20, which closes every stored window and ends the retention of most.
fn close_windows(client: &Client) {
    let script = "
        INSERT INTO clicks VALUES ('d', 4, 1, '2026-01-31 12:30:00');
        INSERT INTO buys VALUES (9, '2026-01-31 12:30:00')";
    client.sql(script).ok();

    assert_rows(client, "hours", &["09:00,2,40", "10:00,8,212", "12:00,1,1"]);
    assert_rows(client, "closed_hours", &["09:00,a,2", "10:00,a,4", "10:00,b,3", "10:00,c,1"]);
    assert_rows(client, "recent_hours", &["12:00,1"]);
    assert_rows(client, "recent_hops", &["10:30,5"]);
    assert_rows(client, "slowest_per_hour", &["09:00,a,10", "09:00,a,30", "10:00,b,50", "10:00,c,70"]);
    assert_rows(client, "fastest_per_hour", &["09:00,10", "10:00,5", "12:00,1"]);
    assert_rows(client, "no_sales", &["09:10", "10:05", "10:48", "10:55", "12:30"]);
    let visits = [
        "1,09:05,09:35,1,10,10",
        "1,10:05,11:18,2,20,57",
        "2,09:10,09:40,1,30,30",
        "2,10:20,11:25,3,70,150",
        "3,10:50,11:20,1,5,5",
    ];
    assert_rows(client, "closed_visits", &visits);
}

/// Offer 2 had 30 seconds left when the fixture was made, so only the stored state of the filters can move it.
fn end_offers(client: &Client) {
    eventually("offer 2 to end", || (sorted_rows(client, "open_offers") == ["3", "4"]).then_some(()));
    assert_rows(client, "ended_offers", &["1", "2"]);
    client.sql("UPDATE offers SET ends = '2001-01-01 00:00:00Z' WHERE id = 4").ok();
    assert_rows(client, "open_offers", &["3"]);
    assert_rows(client, "ended_offers", &["1", "2", "4"]);
}

fn mend_failed_rows(client: &Client) {
    let failed_views = "(SELECT node FROM dead_letters WHERE node LIKE 'view %')";
    assert_rows(client, failed_views, &["view all_parts", "view ratios"]);
    client.sql("UPDATE shares SET parts = 5 WHERE id = 1; DELETE FROM shares WHERE id = 3").ok();
    assert_rows(client, failed_views, &[]);
    assert_rows(client, "ratios", &["1,20", "2,25"]);
    assert_rows(client, "all_parts", &["9"]);
}

fn go_on(site: &TestEnv, server: Server) {
    server.sql("SELECT * FROM dropped").fails_with("dropped");
    change_tables(&server);
    add_to_open_windows(&server);
    end_offers(&server);
    mend_failed_rows(&server);

    // The new checkpoint has layers of this version on top of the stored ones.
    server.sql("FLUSH").ok();
    drop(server);
    let server = site.start(&["--data", "data", "--workers", "4"]);
    empty_tables(&server);
    close_windows(&server);
}

fn site() -> TestEnv {
    TestEnv::new().set("TICKLANE_SHARDS", "1")
}

fn go_on_from_data_folder(fixture: &str, workers: &str) {
    let site = site();
    copy_data_folder(&site, fixture);
    go_on(&site, site.start(&["--data", "data", "--workers", workers]));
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
    go_on_from_data_folder("format-2-views", "3");
}

#[test]
fn a_backup_goes_on() {
    let site = site();
    restore_backup(&site, FIXTURE);
    let server = site.start(&["--data", "data", "--workers", "1"]);
    server.sql(LOGGED).ok();
    go_on(&site, server);
}
