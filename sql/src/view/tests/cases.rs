//! What the random tests cannot check: exact values, dead letters, order, rejected queries, and leaked state.

use std::time::Duration;

use ticklane_dataflows::function::SqlFunction;

use super::rig::{Rig, Running, texts};
use crate::Sql;

#[test]
fn a_dead_letter_lasts_as_long_as_its_row() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (id INT PRIMARY KEY, g INT, n BIGINT);
         CREATE MATERIALIZED VIEW ratios AS SELECT id, 10 / n AS ratio, n + 1 AS next FROM t;
         CREATE MATERIALIZED VIEW sums AS SELECT g, sum(n) FROM t GROUP BY g;
         INSERT INTO t VALUES (1, 1, 0), (2, 1, 5), (3, 2, 9223372036854775807), (4, 2, 1)",
    );
    assert_eq!(rig.rows("ratios"), ["2|2|6", "4|10|2"]);
    assert_eq!(rig.rows("sums"), ["1|5"]);
    assert_eq!(rig.dead_letters("ratios").len(), 2);
    assert_eq!(rig.dead_letters("sums"), [r#"a sum overflows BIGINT; cast its values to DECIMAL(38, 0)|{"g":2}"#]);
    assert!(rig.try_run("SELECT sum(n) FROM t").unwrap_err().to_string().contains("a sum overflows BIGINT"));

    rig.checkpoint();
    rig.crash(3);
    rig.run("DELETE FROM t WHERE id = 3");
    assert_eq!(rig.rows("sums"), ["1|5", "2|1"]);
    assert_eq!(rig.run("SELECT node, input FROM dead_letters"), [r#"view ratios|{"id":1,"n":0}"#]);
    rig.run("DROP MATERIALIZED VIEW ratios");
    assert_eq!(rig.rows("dead_letters"), [""; 0]);
}

#[test]
fn a_dead_letter_has_the_key_that_its_view_does_not_use() {
    let mut rig = Rig::new(2);
    rig.run("CREATE TABLE t (a INT, n BIGINT, unused TEXT, b TEXT, PRIMARY KEY (a, b))");
    rig.run("INSERT INTO t VALUES (1, 0, '', 'x'), (2, 0, '', 'x'), (3, 5, '', 'y')");
    let cases = [
        ("SELECT 10 / n FROM t", "2"),
        ("SELECT n FROM t WHERE 10 / n > 1", "5"),
        ("SELECT sum(10 / n) FROM t WHERE n < 9", "2"),
        ("SELECT a, count(*) FROM t WHERE 10 / n > 1 GROUP BY a", "3|1"),
        ("SELECT 10 / n, 20 / n FROM (SELECT n * n AS n FROM t) WHERE n < 99", "0|0"),
        ("SELECT l.n, r.n AS m FROM t l JOIN t r ON 25 / l.n = r.n", "5|5"),
    ];
    for (query, row) in cases {
        rig.run(&format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {query}"));
        assert_eq!(rig.rows("v"), [row], "{query}");
        let keys = "SELECT input ->> 'a', input ->> 'b', input ->> 'unused' FROM dead_letters ORDER BY 1";
        assert_eq!(rig.run(keys), ["1|x|NULL", "2|x|NULL"], "{query}");
        rig.run("UPDATE t SET n = 5 WHERE a = 1");
        assert_eq!(rig.run(keys), ["2|x|NULL"], "{query}");
        rig.run("UPDATE t SET n = 0 WHERE a = 1; DROP MATERIALIZED VIEW v");
    }
}

#[test]
fn sums_are_exact() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (id INT PRIMARY KEY, f DOUBLE, d DECIMAL(38, 1));
         CREATE MATERIALIZED VIEW v AS SELECT sum(f), var_pop(f), sum(d), avg(d) FROM t",
    );
    assert_eq!(rig.rows("v"), ["NULL|NULL|NULL|NULL"]);
    rig.run("INSERT INTO t VALUES (1, 1e300, 7), (2, 1, 0.1), (3, 'NaN', 7), (4, 4, 0.4)");
    assert_eq!(rig.rows("v"), ["NaN|NaN|14.5|3.62500"]);
    rig.run("DELETE FROM t WHERE d = 7");
    assert_eq!(rig.rows("v"), ["5.0|2.25|0.5|0.25000"]);
    let frames = "SELECT sum(f) OVER (ORDER BY n ROWS 1 PRECEDING) FROM (VALUES (1, 1e300), (2, 1), (3, 2)) v (n, f)";
    assert_eq!(rig.run(frames), ["1e300", "1e300", "3.0"]);
}

#[test]
fn json_nested_values_and_users_functions_can_be_used() {
    let half = |number: i64| if number % 2 == 0 { Ok(number / 2) } else { Err("it is odd") };
    let or = |text: Option<String>, other: String| text.unwrap_or(other);
    let mut rig = Rig::with(Sql::new(&[half.into_function("half"), or.into_function("or_else")]), 3);
    rig.run(
        r#"CREATE TABLE t (id INT PRIMARY KEY, j JSON, p STRUCT<x INT, tags TEXT[]>, v VECTOR(2));
           CREATE MATERIALIZED VIEW parts AS
               SELECT j->'a'->>1 AS second, j->'a' AS a, or_else(j->>'b', '-'), half(id) FROM t WHERE j->>'c' = 'y';
           CREATE MATERIALIZED VIEW tags AS SELECT tag, count(*) FROM (SELECT unnest(p.tags) tag FROM t) GROUP BY tag;
           CREATE MATERIALIZED VIEW kinds AS SELECT DISTINCT p, v FROM t;
           CREATE MATERIALIZED VIEW fields (x, tags) AS SELECT unnest(p) FROM t WHERE id = 2;
           INSERT INTO t VALUES (2, '{"a": [1, "t\"wo"], "c": "y"}', {x: 1, tags: ['a', 'b']}, [1, 2]),
               (3, '{"c": "y"}', {x: 1, tags: ['a', 'b']}, [1, 2]), (4, '[]', NULL, NULL)"#,
    );
    assert_eq!(rig.rows("parts"), [r#"t"wo|[1, "t\"wo"]|-|1"#]);
    assert!(rig.dead_letters("parts")[0].starts_with("half(): it is odd|"));
    assert_eq!(rig.rows("tags"), ["a|2", "b|2"]);
    assert_eq!(rig.rows("kinds"), ["NULL|NULL", "{x: 1, tags: [a, b]}|[1.0, 2.0]"]);
    assert_eq!(rig.rows("fields"), ["1|[a, b]"]);
    assert_eq!(rig.run("DESCRIBE parts")[1], "a|JSON|true|false|NULL");
    assert!(crate::check_functions(&[half.into_function("abs")]).is_err());
}

/// The changes to a view in the ticks of `script`, in the order that a node would get them.
fn changes(workers: usize, view: &str, script: &[&str]) -> Vec<String> {
    let mut rig = Rig::new(workers);
    rig.run(&format!("CREATE STREAM s (k TEXT, n INT); CREATE MATERIALIZED VIEW v AS {view}"));
    let subscription = rig.running.store.subscribe(rig.catalog.get("v").unwrap().id, usize::MAX);
    for statement in script {
        rig.run(statement);
        rig.wait_until_idle();
    }
    let mut changes = Vec::new();
    for batch in subscription.take(rig.now).unwrap().into_iter().flat_map(|(_, batches)| batches) {
        for (row, text) in texts(&batch.to_arrow()).into_iter().enumerate() {
            changes.push(format!("{:+} {text}", batch.diff(row)));
        }
    }
    changes
}

#[test]
fn changes_come_in_one_order_with_retractions_first() {
    let script = [
        "INSERT INTO s VALUES ('c', 3), ('a', 1), ('b', 0), ('a', 2)",
        "INSERT INTO s VALUES ('a', 9), ('c', 1), ('b', 5)",
    ];
    let grouped = changes(1, "SELECT k, max(n) FROM s GROUP BY k", &script);
    let signs: String = grouped.iter().map(|change| &change[..1]).collect();
    assert_eq!(signs, "+++--++", "a result that stays as it was is no change: {grouped:?}");
    for workers in 1..=3 {
        assert_eq!(changes(workers, "SELECT k, max(n) FROM s GROUP BY k", &script), grouped);
        assert_eq!(changes(workers, "SELECT n * 2 FROM s WHERE n > 0", &script[..1]), ["+1 6", "+1 2", "+1 4"]);
    }
}

#[test]
fn large_groups_survive_many_checkpoints() {
    let mut rig = Rig::new(2);
    rig.run("CREATE TABLE t (id BIGINT PRIMARY KEY, g BIGINT NOT NULL, n BIGINT)");
    let queries = [
        "SELECT g, min(n), max(n), count(DISTINCT n) FROM t GROUP BY g",
        "SELECT * FROM t ORDER BY n DESC LIMIT 40",
        "SELECT x.g, count(*), sum(y.n) FROM t x JOIN t y ON x.n = y.id GROUP BY x.g",
    ];
    for (number, query) in queries.iter().enumerate() {
        rig.run(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}"));
    }
    rig.run("INSERT INTO t SELECT value, value % 2, value * 7 % 9001 FROM generate_series(1, 20000)");
    for round in 0..8 {
        rig.checkpoint();
        if round % 2 == 1 {
            rig.crash(1 + round % 3);
        }
        rig.run(&format!(
            "DELETE FROM t WHERE n > {} OR n < {round}; UPDATE t SET n = n + 1 WHERE id % {} = 0",
            8990 - round * 9,
            [500, 1, 50][round % 3]
        ));
        for (number, query) in queries.iter().enumerate() {
            assert_eq!(rig.rows(&format!("v{number}")), rig.sorted(query), "{query}");
        }
    }
    assert_eq!(rig.catalog.get("v0").unwrap().key, [0]);
    assert_eq!(rig.run("SELECT g FROM v0 WHERE g = 1"), ["1"]);

    assert!(rig.running.engine.state_usage().bytes > 1 << 20);
    rig.run("DELETE FROM t");
    rig.checkpoint();
    assert_eq!((rig.saved_entries(), rig.running.engine.state_usage().bytes), (0, 0));
}

/// The keys repeat in some ticks and not in others, so workers send both totals and rows.
#[test]
fn totals_that_workers_add_up_equal_the_query() {
    let mut rig = Rig::new(2);
    let columns = "id BIGINT, g TEXT, n BIGINT, f DOUBLE, d DECIMAL(20, 2)";
    rig.run(&format!("CREATE TABLE t ({columns}, PRIMARY KEY (id)); CREATE STREAM s ({columns})"));
    rig.run(&format!("CREATE TABLE mirror ({columns})"));
    let queries = [
        "SELECT g, count(*), count(n), sum(n), avg(f), var_samp(f), sum(d) FROM t GROUP BY g",
        "SELECT count(*), sum(f) FROM t",
        "SELECT DISTINCT g FROM t",
        "SELECT g, min(n), max(g), sum(f) FROM s GROUP BY g",
    ];
    for (number, query) in queries.iter().enumerate() {
        rig.run(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}"));
    }
    let random = &mut fastrand::Rng::with_seed(1);
    for groups in [3, 20, 1_000_000, 7, 3, 50] {
        let rows = format!(
            "SELECT value, nullif(concat(value % {groups}), '1'), nullif(value % 11, 3) - {groups}, sqrt(value), value / 7
             FROM range(3000)"
        );
        rig.run(&format!("INSERT INTO s {rows}; INSERT INTO mirror {rows}; INSERT INTO t {rows}"));
        rig.run("DELETE FROM t WHERE g = '2'");
        for (number, query) in queries.iter().enumerate() {
            assert_eq!(rig.rows(&format!("v{number}")), rig.sorted(&query.replace("FROM s", "FROM mirror")), "{query}");
        }
        rig.checkpoint();
        if groups > 10 {
            rig.crash(random.usize(2..=3));
        }
    }
}

#[test]
fn an_update_stops_at_its_logged_limit_at_the_same_row_in_a_replay() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT) WITH (shards = 1);
         CREATE MATERIALIZED VIEW lengths AS SELECT length(s) AS bytes, count(*), max(id) FROM t GROUP BY 1",
    );
    for first in (0..100).step_by(20) {
        rig.run(&format!("INSERT INTO t SELECT value, 'a' FROM range({first}, {first} + 20)"));
    }
    rig.checkpoint();
    // 30 values of 96 bytes fit, each with its offset.
    rig.value_bytes_max = Some(3050);
    rig.run("UPDATE t SET s = repeat(s, 96) WHERE id % 2 = 0");
    for workers in [1, 3] {
        assert_eq!(rig.rows("lengths"), ["1|70|99", "96|30|58"]);
        let failed = "SELECT count(*), min(input) FROM dead_letters WHERE reason LIKE '%update.bytes_max%'";
        assert_eq!(rig.run(failed), [r#"20|{"id":60,"s":"a"}"#]);
        rig.crash(workers);
    }
}

#[test]
fn a_tick_runs_only_the_views_that_it_can_change() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE other (id INT PRIMARY KEY);
         CREATE STREAM s (at TIMESTAMP) WITH (event_time = 'at');
         CREATE MATERIALIZED VIEW minutes WITH (emit = 'on_close') AS
             SELECT window_start, count(*) AS n FROM tumble(s, at, '1 minute') GROUP BY window_start;
         CREATE MATERIALIZED VIEW total AS SELECT sum(n) AS n FROM minutes;
         CREATE MATERIALIZED VIEW mixed AS SELECT id, n FROM other, total;
         INSERT INTO s VALUES ('2024-01-01 00:00:10'), ('2024-01-01 00:00:20')",
    );
    let calls = |rig: &mut Rig| {
        rig.checkpoint();
        let nodes = rig.running.engine.node_metrics();
        ["view minutes", "view total"].map(|name| nodes.iter().find(|node| node.name == name).unwrap().calls)
    };
    for (round, workers) in [(1, 3), (2, 1)] {
        let calls_before = calls(&mut rig);
        rig.run("INSERT INTO other VALUES (7); CREATE OR REPLACE MATERIALIZED VIEW ids AS SELECT id FROM other");
        rig.run("DROP MATERIALIZED VIEW ids");
        assert_eq!(calls(&mut rig), calls_before);
        assert_eq!(rig.running.store.complete_up_to(rig.catalog.get("total").unwrap()), rig.now);

        rig.crash(workers);
        rig.run(&format!("INSERT INTO s VALUES ('2024-01-01 00:0{round}:30')"));
        assert_eq!(rig.rows("mixed"), [format!("7|{}", round + 1)]);
    }
}

#[test]
fn creating_and_dropping_a_view_leaves_nothing_behind() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (k INT, n INT, t TIMESTAMPTZ);
         INSERT INTO t SELECT value % 5, value % 7, now() FROM generate_series(1, 50)",
    );
    let footprint = |rig: &mut Rig| {
        // Old versions are swept as time passes, and each worker measures its state after a tick.
        for _ in 0..3 {
            rig.now = rig.now + Duration::from_secs(1);
            rig.checkpoint();
        }
        let Running { engine, store, .. } = &rig.running;
        let nodes: Vec<_> = engine.node_metrics().into_iter().map(|node| node.name).collect();
        let shards: Vec<_> = store.usage().into_keys().filter(|id| id.0 > 0).collect();
        (nodes, engine.state_usage().bytes, shards, rig.saved_entries(), rig.rows("dead_letters"))
    };
    let before = footprint(&mut rig);
    for round in 0..200 {
        rig.run(
            "CREATE MATERIALIZED VIEW v AS SELECT x.k, max(1 / y.n) FROM t x JOIN t y USING (k)
             WHERE x.t > now() - INTERVAL '1 hour' AND x.n = 1 GROUP BY x.k;
             CREATE MATERIALIZED VIEW w AS SELECT count(*) FROM v",
        );
        if round % 50 == 0 {
            rig.checkpoint();
            assert!(rig.rows("w") == ["5"] && !rig.dead_letters("v").is_empty() && rig.saved_entries() > 0);
        }
        rig.run("DROP MATERIALIZED VIEW v CASCADE");
    }
    assert_eq!(footprint(&mut rig), before);
}

#[test]
fn views_change_their_columns_and_are_dropped_only_when_nothing_reads_them() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (n INT); INSERT INTO t VALUES (1), (2);
         CREATE MATERIALIZED VIEW v AS SELECT max(n) FROM t;
         CREATE OR REPLACE MATERIALIZED VIEW v (least) WITH (shards = 2) AS SELECT min(n) FROM t;
         CREATE MATERIALIZED VIEW w AS SELECT * FROM v",
    );
    assert_eq!(rig.rows("w"), ["1"]);
    let statement = rig.run("SHOW CREATE MATERIALIZED VIEW v").remove(0);
    assert_eq!(statement, "CREATE MATERIALIZED VIEW v (least) WITH (shards = 2) AS SELECT min(n) FROM t");
    rig.run(&statement.replace("CREATE", "CREATE OR REPLACE"));
    for (statement, expected) in [
        ("DROP TABLE t", "table t cannot be dropped while view v reads it; add CASCADE"),
        ("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT 1", "view v cannot be replaced while view w reads it"),
        ("CREATE OR REPLACE MATERIALIZED VIEW w AS SELECT * FROM w", "by a view that reads it"),
        ("CREATE OR REPLACE MATERIALIZED VIEW t AS SELECT 1", "is no materialized view"),
        ("INSERT INTO v VALUES (1)", "view v follows its query"),
        ("DROP TABLE w", "w is a view, not a table"),
    ] {
        let error = rig.try_run(statement).unwrap_err().to_string();
        assert!(error.contains(expected), "{statement}: {error}");
    }
    assert_eq!(rig.run("DROP TABLE t CASCADE; SHOW VIEWS"), [""; 0]);
}

#[test]
fn unsupported_queries_are_rejected_by_name() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (k INT, n INT, at TIMESTAMP, list INT[]);
         CREATE STREAM s (k INT, at TIMESTAMP) WITH (event_time = 'at')",
    );
    for (rest, expected) in [
        ("AS SELECT approx_percentile_cont_with_weight(k, n, 0.5) FROM t", "cannot keep the aggregate approx_"),
        ("AS SELECT extract(epoch FROM avg(at - at)) FROM t", "cannot keep avg of INTERVAL"),
        ("AS SELECT first_value(n) FROM t", "needs an order"),
        ("AS SELECT percentile_cont(n, 1.5) FROM t", "from 0 to 1"),
        ("AS SELECT * FROM t LIMIT 3", "need an ORDER BY"),
        ("AS SELECT random() FROM t", "random() is not allowed"),
        ("AS SELECT * FROM t WHERE at > current_date", "current_date() is not allowed"),
        ("AS SELECT now() FROM t", "now() only in WHERE"),
        ("AS SELECT * FROM t WHERE at > now() OR k = 1", "now() plus or minus a fixed interval"),
        ("AS SELECT * FROM generate_series(1, 9000000)", "gives up to 8,388,608 rows"),
        ("AS SELECT at - at AS zero FROM t", "cannot be stored"),
        ("AS SELECT count(*) FROM dead_letters", "cannot read dead_letters"),
        ("AS SELECT * FROM lookup(t)", "right side of an inner or left join"),
        ("AS SELECT x.k FROM t x JOIN lookup(t) y USING (k)", "never retracted"),
        ("AS SELECT * FROM session(s, at, '1 second')", "must first go into GROUP BY"),
        ("AS SELECT window_end FROM session(t, at, '1 second') GROUP BY 1", "need the event time of a stream"),
        ("AS SELECT * FROM tumble(s, at, '1 month')", "not a fixed length of time"),
        ("AS SELECT * FROM hop(s, at, '1 second')", "hop(collection, time_column, slide, size)"),
        ("WITH (emit = 'on_close') AS SELECT k, count(*) FROM s GROUP BY k", "can always change"),
        ("WITH (retention = '1 day') AS SELECT * FROM t", "says when a row has closed"),
        ("(a, b) AS SELECT k FROM t", "2 columns are named"),
    ] {
        let error = rig.try_run(&format!("CREATE MATERIALIZED VIEW v {rest}")).expect_err(rest).to_string();
        assert!(error.contains(expected), "{rest}: {error}");
    }
}

#[test]
fn explain_says_what_is_kept_and_what_is_shared() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE STREAM s (k INT NOT NULL); CREATE TABLE t (k INT PRIMARY KEY);
         CREATE MATERIALIZED VIEW v AS SELECT s.k, count(*) AS n FROM s JOIN t USING (k) GROUP BY s.k",
    );
    assert_eq!(
        rig.run("EXPLAIN v"),
        [
            "View v|its rows|grows without bound",
            "  Aggregate count(1) by s.k|a row for each group|grows without bound",
            "    Join on s.k = t.k|NULL|NULL",
            "      Arrange by k|all rows|grows without bound",
            "        Read stream s|NULL|NULL",
            "      Arrange by k|all rows|follows the size of its tables",
            "        Read table t|NULL|NULL",
        ]
    );
    let lines = rig.run("EXPLAIN CREATE MATERIALIZED VIEW w AS SELECT x.k FROM t x JOIN t y USING (k)");
    assert_eq!(lines.iter().filter(|line| line.contains("Arrange")).count(), 1, "{lines:#?}");
}
