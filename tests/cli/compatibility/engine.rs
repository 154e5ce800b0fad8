//! The views and graphs of the engine's test under faults go on from their stored state, and a file sink from its staged rows.
//!
//! The answer is that of a new server which is given all the writes. `tests/fixtures/sql/engine` has them.

use std::fs;
use std::ops::Range;

use super::{copy_data_folder, restore_backup};
use crate::checkpoints::file_sizes;
use crate::engine::{await_jobs, result_queries, sorted_rows, with_variables};
use crate::program::{Client, TestEnv, eventually};

const FIXTURE: &str = "format-2-engine";
const ROUND: &str = include_str!("../../fixtures/sql/engine/round.sql");
const ROUNDS: i64 = 10;
const ITEMS_PER_ROUND: i64 = 10;

fn site() -> TestEnv {
    with_variables(TestEnv::new()).set("TICKLANE_SHARDS", "2").set("TICKLANE_SINK_FOLDER", ".")
}

fn run_rounds(client: &Client, rounds: Range<i64>) {
    for round in rounds {
        client.sql(&ROUND.replace("ROUND", &round.to_string())).ok();
    }
    await_jobs(client, ROUNDS * ITEMS_PER_ROUND);
}

/// Drops the file sink, and returns the lines of its files.
fn archived(site: &TestEnv, client: &Client) -> Vec<String> {
    client.sql("DROP SINK archive; FLUSH").ok();
    let files = file_sizes(&site.path("archive")).into_keys().filter(|path| path.ends_with(".jsonl"));
    files.flat_map(|path| fs::read_to_string(path).unwrap().lines().map(str::to_owned).collect::<Vec<_>>()).collect()
}

#[test]
fn a_data_folder_and_a_backup_go_on_as_a_new_server_does() {
    let (of_folder, of_backup, of_new) = (site(), site(), site());
    copy_data_folder(&of_folder, FIXTURE);
    restore_backup(&of_backup, FIXTURE);
    let definitions = fs::read_to_string(of_folder.path("definitions.sql")).unwrap();
    let new = of_new.start(&["--workers", "1"]);
    new.sql(&definitions).ok();
    eventually("the new version", || new.rows("SHOW CREATE VIEW by_item").concat().contains("most").then_some(()));
    run_rounds(&new, 0..ROUNDS);
    let lines = archived(&of_new, &new);
    assert_eq!(lines.len() as i64, ROUNDS);

    for (site, workers, stored_rounds) in [(of_folder, "3", 6), (of_backup, "1", 4)] {
        let server = site.start(&["--data", "data", "--workers", workers]);
        run_rounds(&server, stored_rounds..ROUNDS);
        for mut query in result_queries(&definitions) {
            // These keys live for an hour, so the count of one that comes again depends on the fixture's age.
            if query.ends_with("plain_visits") || query.ends_with("listed_visits") {
                query += " WHERE visitor <> 'regular'";
            }
            let expected = sorted_rows(&new, &query);
            assert!(!expected.is_empty(), "no rows for {query}");
            assert_eq!(sorted_rows(&server, &query), expected, "{query}");
        }
        assert_eq!(archived(&site, &server), lines);
    }
}
