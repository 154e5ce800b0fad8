//! Rows and state that do not fit in the cache: they give the same answers, and faults of their files give no wrong one.

use std::fs;

use crate::checkpoints::file_sizes;
use crate::program::{Client, Server, TestEnv, eventually};

const ROWS: u64 = 60_000;

/// Each view's query gives one row that sums up all of its rows.
const VIEWS: [(&str, &str, &str); 5] = [
    ("grouped", "SELECT k, count(*) AS n, max(text) AS text FROM t GROUP BY k", "sum(k * n), sum(length(text))"),
    ("joined", "SELECT l.id, r.k FROM t l JOIN t r ON l.k = r.id", "sum(id), sum(k)"),
    ("keyless", "SELECT k % 5000 AS k FROM t", "sum(k)"),
    (
        "ranked",
        "SELECT id FROM (SELECT id, row_number() OVER (PARTITION BY k ORDER BY id) AS r FROM t) WHERE r = 1",
        "sum(id)",
    ),
    ("nested", "SELECT n, count(*) AS groups FROM grouped GROUP BY n", "sum(n * groups)"),
];

fn small_cache() -> TestEnv {
    TestEnv::new().set("TICKLANE_CACHE_BYTES_MAX", "1MiB").set("TICKLANE_MEMORY_BUDGET", "256MiB")
}

fn fill(client: &Client, rows: u64) {
    let insert = |first| {
        let values = "value, value * 7919 % 40000, repeat(CAST(value * 104729 AS TEXT), 8)";
        format!("INSERT INTO t SELECT {values} FROM range({first}, {});", first + 10_000)
    };
    client.sql(&(0..rows).step_by(10_000).map(insert).collect::<String>()).ok();
}

const CREATE: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, k BIGINT, text TEXT) WITH (shards = 2)";

/// The sum of the samples whose lines start with this.
pub fn metric(client: &Client, start: &str) -> f64 {
    let (_, text) = client.get("/metrics").unwrap();
    let samples = text.lines().filter(|line| line.starts_with(&format!("ticklane_{start}")));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

fn answers(client: &Client) -> Vec<Vec<String>> {
    let of_views = VIEWS.map(|(name, _, sums)| format!("SELECT count(*), {sums} FROM {name}"));
    let of_table = [
        "SELECT count(*), sum(id), sum(k), sum(length(text)) FROM t",
        "SELECT * FROM t WHERE id IN (0, 7, 1234, 30003, 59999, 70000) ORDER BY id",
        "SELECT count(*), sum(k) FROM t WHERE id >= 25000 AND id < 25500",
        "SELECT * FROM grouped WHERE k IN (1, 2, 39999) ORDER BY k",
    ];
    of_views.iter().map(String::as_str).chain(of_table).map(|query| client.rows(query)).collect()
}

#[test]
fn a_small_cache_gives_the_answers_of_a_large_one_through_kills_and_rescaling() {
    let (env, large_env) = (small_cache().set("TICKLANE_CHECKPOINT_INTERVAL", "300ms"), TestEnv::new());
    let (mut server, large) = (env.start(&["--workers", "2"]), large_env.start(&[]));
    let create = |(name, query, _): &(&str, &str, &str)| format!("CREATE MATERIALIZED VIEW {name} AS {query};");
    // Some views are filled from cold rows.
    for client in [&server.client, &large.client] {
        client.sql(&format!("{CREATE}; {}", VIEWS[..2].iter().map(create).collect::<String>())).ok();
        fill(client, ROWS);
        client.sql(&VIEWS[2..].iter().map(create).collect::<String>()).ok();
    }
    let changes = [
        "INSERT INTO t SELECT value * 37 % 70000, value, 'new' FROM range(3000); FLUSH",
        "DELETE FROM t WHERE id % 3 = 1; UPDATE t SET k = k + 1 WHERE id IN (0, 30003)",
        "ALTER TABLE t ADD COLUMN added INT DEFAULT 5; UPDATE t SET added = 6, k = k / 2 WHERE id % 10 = 0; FLUSH",
        "DELETE FROM t WHERE id > 5000 AND id % 7 > 0; FLUSH",
    ];
    for (change, workers) in changes.iter().zip(["3", "1", "4", "2"]) {
        assert!(metric(&server, "collection_cold_rows{collection=\"t\"}") > 10_000.0);
        for client in [&server.client, &large.client] {
            client.sql(change).ok();
        }
        assert_eq!(answers(&server), answers(&large), "{change}");
        assert!(metric(&server, "node_cache_misses") > 0.0);
        drop(server);
        server = env.start(&["--workers", workers]);
        assert_eq!(answers(&server), answers(&large), "after a kill and {change}");
    }
    assert_eq!(metric(&large, "collection_cold_rows") + metric(&large, "node_cache_misses"), 0.0);

    server.sql("DROP TABLE t CASCADE").ok();
    eventually("the files to go", || {
        server.sql("FLUSH").ok();
        let files = file_sizes(&env.path("ticklane-data/store"));
        (!files.keys().any(|path| path.contains("/tables/") || path.contains("/state/"))).then_some(())
    });
}

/// A server that has just started on a table and a view that are cold.
fn restarted_with_cold_rows() -> (TestEnv, Server) {
    let env = TestEnv::new().set("TICKLANE_CACHE_BYTES_MAX", "0").set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    let server = env.start(&[]);
    server.sql(&format!("{CREATE}; CREATE MATERIALIZED VIEW v AS {}", VIEWS[0].1)).ok();
    fill(&server, 20_000);
    server.sql("FLUSH").ok();
    server.process.terminate();
    let server = env.start(&[]);
    (env, server)
}

fn flip_a_bit_in_each_block(env: &TestEnv, folder: &str) {
    for path in file_sizes(&env.path("ticklane-data/store")).keys().filter(|path| path.contains(folder)) {
        let mut bytes = fs::read(path).unwrap();
        bytes.iter_mut().step_by(500).for_each(|byte| *byte ^= 1);
        fs::write(path, bytes).unwrap();
    }
}

#[test]
fn a_start_fetches_nothing_and_a_read_only_the_files_that_it_needs() {
    let (_env, server) = restarted_with_cold_rows();
    assert_eq!(metric(&server, "cache_fetches"), 0.0);
    assert_eq!(server.rows("SELECT count(*) FROM t WHERE id > 1000000"), ["0"]);
    assert_eq!(metric(&server, "cache_fetches"), 0.0);
    assert_eq!(server.rows("SELECT k FROM t WHERE id = 1"), ["7919"]);
    let for_one_key = metric(&server, "cache_fetches");
    assert_eq!(server.rows("SELECT count(*) FROM t"), ["20000"]);
    assert!(for_one_key > 0.0 && for_one_key < metric(&server, "cache_fetches"));
}

#[test]
fn a_damaged_file_of_cold_rows_fails_only_the_reads_that_need_it() {
    for folder in ["/rows/", "/keys/"] {
        let (env, server) = restarted_with_cold_rows();
        flip_a_bit_in_each_block(&env, folder);
        server.sql("SELECT * FROM t WHERE id = 1").fails_with("is damaged; restore it from a backup");
        assert_eq!(server.rows("CREATE TABLE other (n INT); INSERT INTO other VALUES (1); SELECT * FROM other"), ["1"]);
        server.sql("FLUSH").ok();
        assert!(server.status_of("worker")[0]["detail"].to_string().contains("is missing or damaged"));
    }
}

#[test]
fn damaged_cold_state_stops_the_worker_and_loses_nothing() {
    let (env, server) = restarted_with_cold_rows();
    flip_a_bit_in_each_block(&env, "/state/");
    server.sql("INSERT INTO t VALUES (-1, 7919, 'z'); SELECT n FROM v WHERE k = 7919").fails_with("is damaged");
    drop(server);
    flip_a_bit_in_each_block(&env, "/state/");
    assert_eq!(env.start(&[]).rows("SELECT n, text FROM v WHERE k = 7919"), ["2,z"]);
}

#[test]
fn with_its_cache_folder_gone_a_worker_goes_on_from_the_store() {
    let env = small_cache().set("TICKLANE_CACHE_FOLDER", "cache").set("TICKLANE_CHECKPOINT_INTERVAL", "200ms");
    let server = env.start(&[]);
    fs::remove_dir(env.path("cache")).unwrap();
    server.sql(&format!("{CREATE}; CREATE MATERIALIZED VIEW v AS {}", VIEWS[0].1)).ok();
    fill(&server, ROWS);
    server.sql("FLUSH; DELETE FROM t WHERE id < 100").ok();
    assert_eq!(server.rows("SELECT count(*), sum(n) FROM v"), [format!("40000,{}", ROWS - 100)]);
    assert!(server.status_of("worker")[0]["detail"].to_string().contains("cannot write to the cache folder"));
}

#[test]
fn a_backup_of_cold_rows_and_state_restores() {
    let (env, server) = restarted_with_cold_rows();
    server.run(&["backup", env.path("backup").to_str().unwrap()]).ok();
    env.run(&["restore", "backup", "--data", "restored"]).ok();
    let restored = env.start(&["--data", "restored"]);
    let script = "INSERT INTO t VALUES (0, 7919, 'z'); SELECT count(*), sum(n), max(n) FROM v";
    assert_eq!(restored.rows(script), ["19999,20000,2"]);
}

#[test]
fn cold_rows_that_are_older_than_a_vector_column_are_searched_too() {
    let (_env, server) = restarted_with_cold_rows();
    server.sql("ALTER TABLE t ADD COLUMN e VECTOR(2) DEFAULT [0, 0]; UPDATE t SET e = [5, 5] WHERE id = 9").ok();
    assert_eq!(server.rows("SELECT id FROM t ORDER BY l2_distance(e, [4, 4]) LIMIT 1"), ["9"]);
    assert_eq!(server.rows("SELECT id FROM t WHERE k = 7919 ORDER BY l2_distance(e, [4, 4]) LIMIT 3"), ["1"]);
}

#[test]
fn sorts_groups_and_joins_that_do_not_fit_in_memory_spill() {
    let env = TestEnv::new().set("TICKLANE_QUERY_BYTES_MAX", "64MiB").set("TICKLANE_CACHE_FOLDER", "cache");
    let server = env.start(&[]);
    // They take over 120 MB.
    let rows = "(SELECT value AS id, lpad(CAST(value * 7919 % 300000 AS TEXT), 400, '0') AS s FROM range(300000))";
    let sorted =
        format!("SELECT sum(r * CAST(s AS BIGINT)) FROM (SELECT s, row_number() OVER (ORDER BY s) AS r FROM {rows})");
    let grouped = format!("SELECT count(*), sum(n) FROM (SELECT s, count(*) AS n FROM {rows} GROUP BY s)");
    let joined = format!("SELECT count(*), sum(l.id + r.id) FROM {rows} l JOIN {rows} r ON l.s = r.s");
    assert_eq!(server.rows(&sorted), [(0..300_000_i64).map(|rank| rank * (rank + 1)).sum::<i64>().to_string()]);
    // Which batches spill depends on timing.
    for _ in 0..3 {
        assert_eq!(server.rows(&grouped), ["300000,300000"]);
    }
    assert_eq!(server.rows(&joined), ["300000,89999700000"]);

    fs::remove_dir(env.path("cache")).unwrap();
    server.sql(&sorted).fails_with("does not fit in memory, and cannot spill to cache");
}

#[test]
fn waiting_rows_a_broadcast_and_a_node_s_state_can_each_be_far_larger_than_the_cache() {
    let env = small_cache().with_example("ledger").set("LEDGER", "large").capped();
    let mut server = env.start(&["--workers", "2"]);
    let text = "repeat(CAST(1000 + value % 9000 AS TEXT), 250)";
    server.sql(&format!("INSERT INTO labels SELECT value, {text} FROM range(5000)")).ok();
    for (second, workers) in [(1, "3"), (2, "1")] {
        let letters = format!("INSERT INTO letters SELECT value, {text}, to_timestamp({second}) FROM range(10000)");
        server.sql(&format!("{letters}; {}", if second == 1 { "FLUSH" } else { "SELECT 1" })).ok();
        assert_eq!(server.rows("SELECT count(*) FROM lengths"), ["0"]);
        drop(server);
        server = env.start(&["--workers", workers]);
    }
    server.sql("INSERT INTO letters VALUES (-1, '', to_timestamp(9000))").ok();
    assert_eq!(server.rows("SELECT bytes, count(*) FROM lengths GROUP BY 1 ORDER BY 1"), ["2000,5000", "3000,5000"]);
    assert!(metric(&server, "node_cache_misses") > 0.0);
    let kept = "SELECT count(*) FROM node_state('large.keep') WHERE length(CAST(state AS TEXT)) = 2002";
    assert_eq!(server.rows(kept), ["10000"]);
}

#[test]
fn recursions_and_joins_in_order_with_a_small_cache_equal_their_queries() {
    let env = small_cache().capped();
    let mut server = env.start(&["--workers", "2"]);
    let views = [
        "WITH RECURSIVE r (id) AS (SELECT id FROM t WHERE id < 5 UNION SELECT t.id FROM r JOIN t ON t.k = r.id) SELECT id FROM r",
        "SELECT r.id FROM t l ASOF JOIN t r MATCH_CONDITION (l.id > r.id) ON l.k % 999 = r.k % 999",
        "SELECT r.id FROM t l JOIN t r ON l.k % 999 = r.k % 999 AND r.id BETWEEN l.id - 900 AND l.id + 900",
    ];
    server.sql(&format!("{CREATE}; INSERT INTO t SELECT value, value / 2, '' FROM range(40000)")).ok();
    for (number, query) in views.iter().enumerate() {
        server.sql(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}")).ok();
    }
    for (change, workers) in
        [("DELETE FROM t WHERE id % 50 = 9; FLUSH", "3"), ("UPDATE t SET k = 4 WHERE id % 5000 = 18", "1")]
    {
        server.sql(change).ok();
        drop(server);
        server = env.start(&["--workers", workers]);
        server.sql("DELETE FROM t WHERE id = 77").ok();
        for (number, query) in views.iter().enumerate() {
            let sums = |rows: &str| server.rows(&format!("SELECT count(*), sum(id) FROM {rows}"));
            assert_eq!(sums(&format!("v{number}")), sums(&format!("({query})")), "{query}");
        }
    }
    assert!(metric(&server, "node_cache_misses_total{node=\"view v0\"") > 0.0);
}

/// A worker may own 65,536 instances of a batch node.
#[test]
fn a_manifest_lists_only_the_instances_that_a_batch_node_uses() {
    let env = TestEnv::new().with_example("ledger").set("LEDGER", "every-state");
    env.start(&["--workers", "2"]).sql("INSERT INTO items VALUES ('ada', 'jam', 1), ('bo', 'tea', 2); FLUSH").ok();
    let (manifest, _) = file_sizes(&env.path("ticklane-data/store/manifests")).pop_last().unwrap();
    let manifest: serde_json::Value = serde_json::from_slice(&fs::read(manifest).unwrap()).unwrap();
    let runs = manifest["files"]["runs"]["every_state.bill"]["instances"].as_array().unwrap();
    let listed: usize = runs.iter().map(|run| run["groups"].as_array().unwrap().len()).sum();
    assert!((1..100).contains(&listed), "{listed} instances");
}
