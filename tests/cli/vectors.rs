//! Vector search against plain sorting, the life of indexes, flushes, and tables that change shape.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, thread};

use crate::checkpoints::file_sizes;
use crate::program::{Client, TestEnv, eventually};
use crate::state::metric;

/// Whole numbers, so that L2 and the inner product have exact answers.
type Vector = [i64; 6];
const FACTORS: Vector = [7919, 3571, 6007, 1231, 4447, 9001];
const METRICS: [&str; 3] = ["L2", "IP", "COSINE"];

fn vector(seed: i64) -> Vector {
    FACTORS.map(|factor| (seed * seed * factor + seed * 31) % 1_000_003 % 201 - 100)
}

/// A smaller value is nearer, for every metric.
fn distance(metric: &str, a: &Vector, b: &Vector) -> f64 {
    let dot = |a: &Vector, b: &Vector| a.iter().zip(b).map(|(a, b)| a * b).sum::<i64>() as f64;
    match metric {
        "L2" => dot(a, a) + dot(b, b) - 2.0 * dot(a, b),
        "IP" => -dot(a, b),
        _ => -dot(a, b) / (dot(a, a) * dot(b, b)).sqrt(),
    }
}

fn order_by(metric: &str, query: &Vector) -> String {
    match metric {
        "L2" => format!("l2_distance(v, {query:?})"),
        "IP" => format!("inner_product(v, {query:?}) DESC"),
        _ => format!("cosine_distance('{query:?}', v)"),
    }
}

/// The table `points`, and what it should hold.
pub struct Points(BTreeMap<i64, Vector>);

impl Points {
    pub fn create(client: &Client) -> Self {
        client.sql("CREATE TABLE points (id BIGINT PRIMARY KEY, v VECTOR(6)) WITH (shards = 2)").ok();
        Self(BTreeMap::new())
    }

    pub fn put(&mut self, client: &Client, ids: Range<i64>, salt: i64) {
        let numbers = FACTORS.map(|factor| format!("(s * s * {factor} + s * 31) % 1000003 % 201 - 100")).join(", ");
        let seeds = format!("SELECT value, value + {salt} AS s FROM range({}, {})", ids.start, ids.end);
        client.sql(&format!("INSERT INTO points SELECT value, [{numbers}] FROM ({seeds})")).ok();
        self.0.extend(ids.map(|id| (id, vector(id + salt))));
    }

    pub fn delete(&mut self, client: &Client, divisor: i64, remainder: i64) {
        client.sql(&format!("DELETE FROM points WHERE id % {divisor} = {remainder}")).ok();
        self.0.retain(|id, _| id % divisor != remainder);
    }

    /// The ids that are multiples of `divisor`, nearest first.
    fn sorted(&self, metric: &str, query: &Vector, divisor: i64) -> Vec<i64> {
        let kept = self.0.iter().filter(|(id, _)| *id % divisor == 0);
        let mut all: Vec<_> = kept.map(|(&id, vector)| (distance(metric, query, vector), id)).collect();
        all.sort_by(|a, b| a.partial_cmp(b).unwrap());
        all.into_iter().map(|(_, id)| id).collect()
    }

    /// How many of the 10 nearest rows to each of 10 queries are found. All that are found must be as in the model.
    pub fn recall_percent(&self, client: &Client, metric: &str, divisor: i64) -> usize {
        // Each query is a vector that some row once had, so a stale index would offer that row first.
        let queries = (1..=10).map(|seed| vector(seed * 7));
        let statement = |query| {
            format!("SELECT id, v FROM points WHERE id % {divisor} = 0 ORDER BY {} LIMIT 10;", order_by(metric, &query))
        };
        let script: String = queries.clone().map(statement).collect();
        let rows = client.run(&["sql", &script, "--format", "json"]).ok().json();
        assert_eq!(rows.len(), 100);
        let found = queries.zip(rows.chunks(10)).map(|(query, rows)| {
            let ids: BTreeSet<_> = rows
                .iter()
                .map(|row| {
                    let id = row["id"].as_i64().unwrap();
                    let vector = row["v"].as_array().unwrap();
                    let vector: Vec<_> = vector.iter().map(|number| number.as_f64().unwrap() as i64).collect();
                    assert_eq!(
                        self.0.get(&id).filter(|_| id % divisor == 0).map(|it| &it[..]),
                        Some(&vector[..]),
                        "{id}"
                    );
                    id
                })
                .collect();
            assert_eq!(ids.len(), 10, "a row was found twice");
            self.sorted(metric, &query, divisor)[..10].iter().filter(|id| ids.contains(id)).count()
        });
        found.sum()
    }

    /// Waits until all rows are flushed and all large segments have their index, and returns the number of those.
    pub fn await_index(&self, client: &Client) -> usize {
        eventually("the index", || {
            let segments = segments(client, "points");
            let is_done = segments.iter().all(|segment| segment["pending"].is_null());
            let indexed = segments.iter().filter(|segment| segment["indexed"] == "v").count();
            (is_done && flushed_rows(&segments) == self.0.len()).then_some(indexed)
        })
    }
}

pub fn segments(client: &Client, table: &str) -> Vec<serde_json::Value> {
    client.run(&["sql", &format!("SHOW SEGMENTS FROM {table}"), "--format", "json"]).ok().json()
}

pub fn flushed_rows(segments: &[serde_json::Value]) -> usize {
    segments.iter().map(|segment| segment["rows"].as_u64().unwrap() as usize).sum()
}

/// Only `FLUSH` or a clean stop takes a checkpoint.
fn env_without_checkpoints() -> TestEnv {
    TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "1h")
}

#[test]
fn without_an_index_a_search_equals_a_sort() {
    let env = env_without_checkpoints();
    let server = env.start(&["--workers", "2"]);
    let mut points = Points::create(&server);
    points.put(&server, 1..1500, 0);
    points.put(&server, 1..300, 5000);
    points.delete(&server, 3, 1);
    let query = vector(7);
    let ids = |query: &str| server.rows(query).iter().map(|id| id.parse::<i64>().unwrap()).collect::<Vec<_>>();
    for metric in METRICS {
        assert_eq!([1, 7].map(|divisor| points.recall_percent(&server, metric, divisor)), [100, 100], "{metric}");
        let page = format!("SELECT id FROM points p ORDER BY {} LIMIT 5 OFFSET 20", order_by(metric, &query));
        assert_eq!(ids(&page), points.sorted(metric, &query, 1)[20..25], "{metric}");
    }
    let order = order_by("L2", &query);
    let sorted = points.sorted("L2", &query, 1);
    assert_eq!(ids(&format!("SELECT id FROM (SELECT id, {order} AS d FROM points) s ORDER BY d LIMIT 3")), sorted[..3]);
    assert_eq!(ids(&format!("SELECT id FROM points ORDER BY {order} DESC LIMIT 1")), sorted[sorted.len() - 1..]);
    let [a, b, c] = [sorted[40], sorted[50], sorted[60]];
    assert_eq!(ids(&format!("SELECT id FROM points WHERE id IN ({c}, {a}, {b}) ORDER BY {order} LIMIT 2")), [a, b]);

    // Ties and NULLs are ordered as in any sort, and so as in a view.
    server
        .sql("CREATE TABLE few (id BIGINT PRIMARY KEY, v VECTOR(2)); INSERT INTO few VALUES (0, NULL), (99, [3, 4])")
        .ok();
    server.sql("INSERT INTO few SELECT value, [0, 1] FROM range(1, 41)").ok();
    let tied = "SELECT id FROM few ORDER BY l2_distance(v, [0, 0]), id DESC LIMIT 2";
    server.sql(&format!("CREATE MATERIALIZED VIEW tied AS {tied}")).ok();
    assert_eq!([ids(tied), ids("SELECT id FROM tied ORDER BY id DESC")], [[40, 39]; 2]);
    assert_eq!(ids("SELECT id FROM few ORDER BY l2_distance(v, [0, 0]) LIMIT 50")[40..], [99, 0]);
    assert_eq!(ids("SELECT id FROM few ORDER BY inner_product(v, [1, 1]) DESC LIMIT 2"), [0, 99]);
    let measures =
        "l2_distance(v, [0, 0]), inner_product(v, v), cosine_distance(v, [-6, -8]), l2_distance([0, 0], [0, 2])";
    assert_eq!(server.rows(&format!("SELECT {measures} FROM few WHERE id = 99")), ["5.0,25.0,2.0,2.0"]);
    server.sql("SELECT id FROM few ORDER BY l2_distance(v, [1, 2, 3]) LIMIT 1").fails_with("a VECTOR(2) can only be");
    server.sql("SELECT l2_distance(v, 1) FROM few").fails_with("takes two vectors");
}

#[test]
fn indexes_follow_flushes_merges_deletes_and_restarts() {
    let env = env_without_checkpoints();
    let stored = || {
        let names = file_sizes(&env.path("ticklane-data/store")).into_keys();
        names.filter(|name| name.ends_with(".usearch")).collect::<BTreeSet<_>>()
    };
    let mut server = env.start(&["--workers", "2"]);
    let mut points = Points::create(&server);
    points.put(&server, 1..9000, 0);
    assert!(segments(&server, "points").is_empty());
    server.sql("FLUSH points; CREATE INDEX ON points USING FLAT (v)").ok();
    assert_eq!((points.await_index(&server), stored().len()), (0, 0));

    // An index this poor misses rows, which shows that it is used, and that it is used again after a restart.
    server.sql("DROP INDEX v ON points; CREATE INDEX ON points (v) WITH (m = 2, ef_construction = 2)").ok();
    assert_eq!(points.await_index(&server), 2);
    let found = points.recall_percent(&server, "L2", 1);
    let before = stored();
    assert!(found < 100 && before.len() == 2, "{found} were found with {before:?}");
    assert_eq!(points.recall_percent(&server, "IP", 1), 100, "another metric is scanned");
    assert_eq!(points.recall_percent(&server, "L2", 50), 100, "a selective filter is scanned");
    drop(server);
    server = env.start(&["--workers", "3"]);
    assert_eq!(points.recall_percent(&server, "L2", 1), found);
    server.sql("FLUSH").ok();
    assert_eq!(stored(), before, "it was built again");

    for metric in METRICS {
        server.sql(&format!("DROP INDEX v ON points; CREATE INDEX ON points (v) WITH (metric = '{metric}')")).ok();
        assert_eq!(points.await_index(&server), 2);
        assert!(points.recall_percent(&server, metric, 1) >= 95, "{metric}");
    }
    let check = |points: &Points, client: &Client, when: &str| {
        let found = [1, 2].map(|divisor| points.recall_percent(client, "COSINE", divisor));
        assert!(found.iter().all(|&found| found >= 95), "{found:?} {when}");
    };
    points.put(&server, 1..40, 20_000);
    points.delete(&server, 9, 0);
    check(&points, &server, "with rows that the index still has");

    let first = segments(&server, "points")[0]["id"].clone();
    for round in 2..6 {
        points.put(&server, round * 4500..(round + 1) * 4500, 0);
        server.sql("FLUSH").ok();
    }
    assert!(segments(&server, "points").iter().all(|segment| segment["id"] != first), "nothing has merged");
    check(&points, &server, "just after a merge");
    points.delete(&server, 2, 1);
    server.sql("FLUSH").ok();
    let indexed = points.await_index(&server);
    check(&points, &server, "with half the rows deleted");
    server.sql("FLUSH; INSERT INTO points SELECT * FROM points WHERE id = 2; FLUSH").ok();
    eventually("old indexes to go", || (stored().len() == indexed).then_some(()));

    server.process.terminate();
    let damaged = stored().pop_first().unwrap();
    fs::write(&damaged, "no index").unwrap();
    server = env.start(&["--workers", "1"]);
    check(&points, &server, "with a damaged index");
    eventually("another in its place", || Some(stored()).filter(|now| now.len() > indexed));
    server.sql("DROP INDEX v ON points; FLUSH; DELETE FROM points WHERE id = 2; FLUSH").ok();
    eventually("its files to go", || stored().is_empty().then_some(()));
}

#[test]
fn vectors_that_do_not_fit_in_memory_are_searched_with_and_without_their_indexes() {
    // The cache holds one of the indexes at a time, and none of the rows.
    let env = env_without_checkpoints().set("TICKLANE_CACHE_BYTES_MAX", "256KiB");
    let mut server = env.start(&["--workers", "2"]);
    let mut points = Points::create(&server);
    points.put(&server, 1..6000, 0);
    points.put(&server, 6000..12_000, 0);
    let cold_rows = |server: &Client| metric(server, "collection_cold_rows{collection=\"points\"");
    eventually("cold rows", || (cold_rows(&server) > 5000.0).then_some(()));
    assert_eq!([1, 3].map(|divisor| points.recall_percent(&server, "L2", divisor)), [100, 100]);

    // An index this poor misses rows, which shows that it is used.
    server.sql("FLUSH; CREATE INDEX ON points (v) WITH (m = 2, ef_construction = 2)").ok();
    assert!(points.await_index(&server) >= 2);
    assert!(points.recall_percent(&server, "L2", 1) < 100);
    assert!(metric(&server, "collection_memory_bytes{collection=\"points\"") < 512.0 * 1024.0);

    drop(server);
    let env = env.set("TICKLANE_CACHE_BYTES_MAX", "64MiB");
    server = env.start(&["--workers", "3"]);
    server.sql("DROP INDEX v ON points; CREATE INDEX ON points (v)").ok();
    points.await_index(&server);
    points.put(&server, 1..40, 20_000);
    points.delete(&server, 9, 0);
    let found = [1, 2].map(|divisor| points.recall_percent(&server, "L2", divisor));
    assert!(found.iter().all(|&found| found >= 95) && cold_rows(&server) > 4000.0, "{found:?}");
}

/// Has each client write a table of its own and flush, while another makes collections.
pub fn assert_flushes_hold_what_was_acknowledged(clients: &[Client], prefix: &str) {
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..200).take_while(|_| !is_done.load(Relaxed)) {
                clients[0].sql(&format!("CREATE TABLE {prefix}_other_{number} (id BIGINT)")).ok();
            }
        });
        let writers = clients.iter().enumerate().map(|(number, client)| {
            scope.spawn(move || {
                let table = format!("{prefix}_{number}");
                client.sql(&format!("CREATE TABLE {table} (id BIGINT)")).ok();
                for round in 1..=5 {
                    client.sql(&format!("INSERT INTO {table} SELECT * FROM range(20); FLUSH {table}")).ok();
                    assert_eq!(flushed_rows(&segments(client, &table)), 20 * round);
                }
            })
        });
        let writers: Vec<_> = writers.collect();
        let outcomes: Vec<_> = writers.into_iter().map(|writer| writer.join()).collect();
        is_done.store(true, Relaxed);
        for outcome in outcomes {
            outcome.unwrap();
        }
    });
}

fn a_flush_holds_every_write_acknowledged_before_it(env: TestEnv) {
    let env = env.set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    let server = env.start(&[]);
    assert_flushes_hold_what_was_acknowledged(&vec![server.client.clone(); 3], "t");
}

crate::on_both_logs!(a_flush_holds_every_write_acknowledged_before_it);

#[test]
fn columns_are_added_and_partitions_dropped_under_views_graphs_and_checkpoints() {
    let env = env_without_checkpoints().with_example("ledger");
    let mut server = env.start(&["--workers", "2"]);
    let script = "
        INSERT INTO ledger SELECT 1, value, 'old' FROM range(100);
        CREATE MATERIALIZED VIEW whole AS SELECT * FROM ledger;
        FLUSH;
        INSERT INTO ledger SELECT 2, value, 'unflushed' FROM range(10);
        ALTER TABLE ledger ADD COLUMN price BIGINT NOT NULL DEFAULT 7;
        ALTER TABLE ledger ADD COLUMN v VECTOR(2);
        CREATE MATERIALIZED VIEW total AS SELECT sum(price) AS price FROM ledger;
        UPDATE ledger SET price = 8, v = [row, 0] WHERE row < 5;
        ALTER TABLE ledger ADD PARTITION kept;
        ALTER TABLE ledger ADD PARTITION doomed;
        INSERT INTO ledger (write, row, price) PARTITION (kept) SELECT 3, value, 1000 FROM range(3);
        INSERT INTO ledger (write, row, v) PARTITION (doomed) SELECT 4, value, [3, 0] FROM range(20);
        ALTER TABLE ledger DROP PARTITION doomed;
        ALTER TABLE ledger ADD PARTITION doomed";
    server.sql(script).ok();
    // Checked live, after a replay over files that lack the new columns, and from old and new files together.
    for workers in ["3", "1", "2"] {
        let answers = [
            ("SELECT count(*), sum(price), count(v), count(DISTINCT _partition) FROM ledger", "113,3780,10,2"),
            ("SELECT * FROM ledger WHERE write = 1 AND row = 50", "1,50,old,7,,_default"),
            ("SELECT * FROM whole WHERE write = 3 AND row = 0", "3,0,"),
            ("SELECT count(*), max(price) FROM whole, total", "113,3780"),
            ("SELECT write, row FROM ledger ORDER BY l2_distance(v, [3, 0]), write DESC LIMIT 1", "2,3"),
            // The node has seen each row of the partition come and go.
            ("SELECT count(*) FILTER (WHERE write = 4), count(*) FILTER (WHERE write = 1) FROM counts", "40,110"),
        ];
        for (query, expected) in answers {
            assert_eq!(server.rows(query), [expected], "{query}, before a start with {workers}");
        }
        if workers == "1" {
            server.sql("FLUSH").ok();
        }
        drop(server);
        server = env.start(&["--workers", workers]);
    }
}
