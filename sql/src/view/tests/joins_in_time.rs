//! As-of joins, joins that seek, windows in tick time, and `approx_distinct`.

use std::time::Duration;

use super::answers::{check, check_errors};
use super::rig::Rig;

#[test]
fn an_as_of_join_takes_the_nearest_row_and_the_greatest_of_ties() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE l (id INT, k TEXT, t INT); CREATE TABLE r (k TEXT, t BIGINT, v INT);
         INSERT INTO l VALUES (1, 'a', 0), (2, 'a', 10), (3, 'a', 15), (4, 'a', 30), (5, 'a', NULL), (6, NULL, 10), (7, 'b', 10);
         INSERT INTO r VALUES ('a', 10, 1), ('a', 10, 2), ('a', 20, 3), ('a', NULL, 4), (NULL, 5, 5)",
    );
    for (operator, expected) in
        [(">=", "NULL 2 2 3"), (">", "NULL NULL 2 3"), ("<=", "2 2 3 NULL"), ("<", "2 3 3 NULL")]
    {
        let rows: Vec<_> = expected.split(' ').chain(["NULL"; 3]).zip(1..).map(|(v, id)| format!("{id}|{v}")).collect();
        let query = format!("SELECT id, v FROM l ASOF JOIN r MATCH_CONDITION (l.t {operator} r.t) ON l.k = r.k");
        check(&mut rig, &[(&query, &rows.iter().map(String::as_str).collect::<Vec<_>>())]);
    }
}

#[test]
fn zeros_of_both_signs_are_one_time_in_an_as_of_join() {
    let mut rig = Rig::new(1);
    rig.run("CREATE TABLE z (id INT, x DOUBLE); INSERT INTO z VALUES (1, 0.0), (2, -0.0)");
    for operator in [">=", "<="] {
        let query = format!("SELECT l.id, r.id AS r FROM z l ASOF JOIN z r MATCH_CONDITION (l.x {operator} r.x)");
        check(&mut rig, &[(&query, &["1|2", "2|2"])]);
    }
}

#[test]
fn a_join_as_of_an_event_time_waits_for_the_watermark_and_keeps_one_version() {
    let mut rig = Rig::new(2);
    let join = "rates FOR SYSTEM_TIME AS OF o.placed AS r ON o.code = r.code";
    rig.run(&format!(
        "CREATE STREAM rates (code TEXT, rate INT, since TIMESTAMP) WITH (event_time = 'since', lateness = '10 seconds');
         CREATE STREAM orders (id INT, code TEXT, placed TIMESTAMP) WITH (event_time = 'placed');
         CREATE TABLE names (code TEXT PRIMARY KEY, name TEXT); INSERT INTO names VALUES ('a', 'first');
         CREATE MATERIALIZED VIEW closed WITH (emit = 'on_close') AS SELECT id, rate FROM orders o JOIN {join} WHERE id = 1 OR id > 1;
         CREATE MATERIALIZED VIEW live AS SELECT id, rate FROM orders o LEFT JOIN {join};
         CREATE MATERIALIZED VIEW named AS SELECT id, name FROM orders JOIN names FOR SYSTEM_TIME AS OF PROCTIME() USING (code);
         INSERT INTO rates VALUES ('a', 1, to_timestamp(1)), ('a', 3, to_timestamp(12));
         INSERT INTO orders VALUES (1, 'a', to_timestamp(9)), (2, 'b', to_timestamp(9)), (3, 'a', to_timestamp(20))"
    ));
    assert_eq!(rig.rows("live"), ["1|1", "2|NULL", "3|3"]);
    assert_eq!(rig.rows("closed"), [""; 0]);
    rig.checkpoint();
    rig.crash(3);
    rig.run("INSERT INTO rates VALUES ('a', 2, to_timestamp(5)), ('a', 4, to_timestamp(40)); UPDATE names SET name = 'second' WHERE true");
    assert_eq!(rig.rows("live"), ["1|2", "2|NULL", "3|3"]);
    assert_eq!(rig.rows("closed"), ["1|2"]);
    assert_eq!(rig.rows("named"), ["1|first", "3|first"]);

    rig.run(
        "INSERT INTO orders VALUES (4, 'a', to_timestamp(99)); INSERT INTO rates VALUES ('b', 9, to_timestamp(99))",
    );
    assert_eq!(rig.rows("closed"), ["1|2", "3|3"]);
    rig.run("DROP MATERIALIZED VIEW live, named");
    rig.checkpoint();
    assert_eq!(rig.saved_entries(), 3, "the last order, and the last rate of each code");
    let of_table =
        "CREATE MATERIALIZED VIEW v AS SELECT 1 FROM orders JOIN names FOR SYSTEM_TIME AS OF placed USING (code)";
    check_errors(&mut rig, &[(of_table, "a stream with an event time takes a column")]);
}

#[test]
fn a_join_looks_only_at_the_rows_within_its_inequalities() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE l (n INT, t TIMESTAMP, s TEXT); CREATE TABLE r (n BIGINT, t TIMESTAMP, s TEXT);
         INSERT INTO l SELECT value, to_timestamp(value), CAST(100 + value AS TEXT) FROM range(50);
         INSERT INTO r SELECT * FROM l",
    );
    // The last condition fails on every pair that is further apart than the others allow.
    for (condition, count) in [
        ("l.n BETWEEN r.n - 1 AND r.n + 1", "148"),
        ("l.t BETWEEN r.t - INTERVAL '1 second' AND r.t", "99"),
        ("l.s <= r.s AND r.s <= l.s", "50"),
    ] {
        rig.run(&format!(
            "CREATE OR REPLACE MATERIALIZED VIEW v AS
             SELECT count(*) FROM l JOIN r ON 1 / (1 - least(abs(l.n - r.n) / 2, 1)) = 1 AND {condition}"
        ));
        for evicts in [true, false] {
            rig.checkpoint();
            rig.evicts = evicts;
            rig.crash(3);
            rig.run("DELETE FROM r WHERE n < 20");
            rig.tick();
            rig.run("INSERT INTO r SELECT * FROM l WHERE n < 20");
            assert_eq!((rig.rows("v"), rig.dead_letters("v")), (vec![count.to_owned()], Vec::new()), "{condition}");
        }
    }
}

#[test]
fn a_window_in_tick_time_closes_with_no_further_row() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE STREAM s (k INT); CREATE TABLE t (k INT);
         CREATE MATERIALIZED VIEW tumbling WITH (emit = 'on_close') AS
         SELECT k, second(window_start), count(*) FROM tumble(s, now(), INTERVAL '10 seconds') WHERE k > 0 GROUP BY k, window_start;
         CREATE MATERIALIZED VIEW sessions WITH (emit = 'on_close') AS
         SELECT count(*) FROM session(s, PROCTIME(), INTERVAL '7 seconds') GROUP BY window_start, window_end",
    );
    for (closed, sessions) in [(0, 0), (0, 0), (1, 0)] {
        rig.run("INSERT INTO s VALUES (1), (0)");
        assert_eq!((rig.rows("tumbling").len(), rig.rows("sessions").len()), (closed, sessions));
        rig.crash(3);
        rig.checkpoint();
        rig.now = rig.now + Duration::from_secs(6);
    }
    rig.now = rig.now + Duration::from_secs(6);
    assert_eq!(
        (rig.rows("tumbling"), rig.rows("sessions")),
        (vec!["1|0|2".to_owned(), "1|10|1".to_owned()], vec!["6".to_owned()])
    );
    rig.checkpoint();
    assert_eq!(rig.saved_entries(), 0);
    let of_table = "CREATE MATERIALIZED VIEW v AS SELECT * FROM tumble(t, now(), INTERVAL '1 second')";
    check_errors(&mut rig, &[(of_table, "never retracted")]);
}

#[test]
fn approx_distinct_follows_deletes_and_equals_its_query() {
    let mut rig = Rig::new(2);
    let query = "SELECT approx_distinct(s) FROM t";
    rig.run(&format!(
        "CREATE TABLE t (n BIGINT, s TEXT, f DOUBLE); CREATE MATERIALIZED VIEW v AS {query};
         INSERT INTO t SELECT value, CAST(value / 2 AS TEXT), NULL FROM range(60000)"
    ));
    assert_eq!(rig.rows("v"), rig.run(query));
    assert!((29_000..31_000).contains(&rig.run("SELECT \"approx_distinct(t.s)\" FROM v")[0].parse::<u32>().unwrap()));
    rig.run("DELETE FROM t WHERE n >= 6; INSERT INTO t VALUES (6, NULL, 0.0), (7, NULL, -0.0)");
    assert_eq!(rig.rows("v"), ["3"]);
    check(
        &mut rig,
        &[
            ("SELECT approx_distinct(f) AS a, approx_distinct(n) FILTER (WHERE n > 5) AS b FROM t", &["1|2"]),
            ("SELECT approx_distinct(s) OVER (ORDER BY n) AS a FROM t", &["1", "1", "2", "2", "3", "3", "3", "3"]),
        ],
    );
}
