//! Compares views that use time with queries over tables that hold every row of the streams.

use std::time::Duration;

use fastrand::Rng;

use super::rig::Rig;
use super::{SeedReporter, seeds};

const LATENESS: i64 = 4;

/// The sessions of `x`, found the slow way.
const SESSIONS: &str = "SELECT k, min(t) AS window_start, max(t) + INTERVAL '3 seconds' AS window_end,
        count(*), count(DISTINCT v), max(v), sum(v), median(v)
    FROM (SELECT *, sum(is_first) OVER (PARTITION BY k ORDER BY t) AS number
          FROM (SELECT *, CASE WHEN t - INTERVAL '3 seconds' <= lag(t) OVER (PARTITION BY k ORDER BY t)
                               THEN 0 ELSE 1 END AS is_first FROM $x))
    GROUP BY k, number";

/// A view's query; the query to compare it with, if that is another; and which of its rows have closed, given the
/// watermark `$X` of the stream `$x`, and the lower one `$BOTH` of the two streams.
const CASES: &[(&str, Option<&str>, &str)] = &[
    (
        "SELECT k, window_start, count(*), min(v), avg(v) FROM tumble($x, t, '5 seconds') GROUP BY k, window_start",
        None,
        "window_start + INTERVAL '5 seconds' <= $X",
    ),
    (
        "SELECT window_end, count(DISTINCT v) FROM hop($x, t, INTERVAL '2 seconds', INTERVAL '5' SECOND) GROUP BY 1",
        None,
        "window_end <= $X",
    ),
    (
        "SELECT k, window_start, window_end, count(*), count(DISTINCT v), max(v), sum(v), median(v)
         FROM session($x, t, '3 seconds') GROUP BY window_end, k, window_start",
        Some(SESSIONS),
        "window_end < $X",
    ),
    (
        "SELECT window_end, k, n FROM (SELECT window_end, k, count(*) n FROM hop($x, t, '2 s', '6 s') GROUP BY 1, 2)
         QUALIFY rank() OVER (PARTITION BY window_end ORDER BY n DESC) <= 1",
        None,
        "window_end <= $X",
    ),
    (
        "WITH c AS (SELECT window_end, k, count(*) n FROM tumble($x, t, '4 seconds') GROUP BY 1, 2)
         SELECT c.* FROM c JOIN (SELECT window_end, max(n) most FROM c GROUP BY 1) m
         ON c.window_end = m.window_end AND n >= most",
        None,
        "window_end <= $X",
    ),
    (
        "SELECT x.k, x.t, y.v FROM $x x JOIN $y y ON x.k = y.k AND y.t BETWEEN x.t - INTERVAL '2 s' AND x.t + INTERVAL '1 s'",
        None,
        "true",
    ),
    (
        "SELECT x.k, x.t, y.t AS met FROM $x x LEFT JOIN $y y
         ON x.k = y.k AND y.t >= x.t AND y.t <= x.t + INTERVAL '2 seconds'",
        None,
        "met IS NOT NULL OR t + INTERVAL '2 seconds' < $BOTH",
    ),
    (
        "SELECT k, v, t FROM $x x WHERE NOT EXISTS
         (SELECT 1 FROM $y y WHERE y.k = x.k AND y.t BETWEEN x.t AND x.t + INTERVAL '1 second')",
        None,
        "t + INTERVAL '1 second' < $BOTH",
    ),
    (
        "SELECT window_end, sum(v) FROM tumble(both, t, '3 seconds') GROUP BY 1",
        Some("SELECT window_end, sum(v) FROM tumble(all_both, t, '3 seconds') GROUP BY 1"),
        "window_end <= $BOTH",
    ),
    (
        "SELECT date_trunc('second', t) AS second, count(*) FROM $x GROUP BY 1",
        None,
        "second + INTERVAL '1 second' <= $X",
    ),
    (
        "SELECT window_end, t, sum(v) OVER w, lag(v) OVER w, rank() OVER w FROM tumble($x, t, '5 seconds')
         WINDOW w AS (PARTITION BY window_end, k ORDER BY t)",
        None,
        "window_end <= $X",
    ),
    (
        "SELECT k, t, sum(v) OVER w, min(v) OVER w, lag(v, 2) OVER w, dense_rank() OVER w, first_value(v) OVER w FROM $x
         WINDOW w AS (ORDER BY t)",
        None,
        "t < $X",
    ),
    (
        "SELECT x.k, x.t, y.v FROM $x x ASOF JOIN $y y MATCH_CONDITION (x.t >= y.t)",
        None,
        "t < $BOTH",
    ),
    ("SELECT DISTINCT date_bin(INTERVAL '3 seconds', t) AS bin, k FROM $x", None, "true"),
];

fn timestamp(second: i64) -> String {
    format!(
        "TIMESTAMP '2024-06-01 {:02}:{:02}:{:02}'",
        1 + second.div_euclid(3600),
        second.rem_euclid(3600) / 60,
        second.rem_euclid(60)
    )
}

fn create_streams(rig: &mut Rig) {
    for name in ["x", "y"] {
        rig.run(&format!(
            "CREATE STREAM {name} (k INT, v BIGINT, t TIMESTAMP) WITH (event_time = 't', lateness = '{LATENESS} seconds');
             CREATE TABLE all_{name} (k INT, v BIGINT, t TIMESTAMP)"
        ));
    }
    rig.run(
        "CREATE MATERIALIZED VIEW both AS SELECT * FROM x UNION ALL SELECT * FROM y;
         CREATE MATERIALIZED VIEW all_both AS SELECT * FROM all_x UNION ALL SELECT * FROM all_y",
    );
}

fn run_seed(seed: u64) {
    let _reporter = SeedReporter(seed);
    let random = &mut Rng::with_seed(seed);
    let mut rig = Rig::seeded(seed, random.usize(1..=3));
    create_streams(&mut rig);
    for (number, (query, ..)) in CASES.iter().enumerate() {
        let query = query.replace("$x", "x").replace("$y", "y");
        rig.run(&format!("CREATE MATERIALIZED VIEW live{number} AS {query}"));
        rig.run(&format!("CREATE MATERIALIZED VIEW closed{number} WITH (emit = 'on_close') AS {query}"));
    }
    let mut highest = [-1000; 2];
    let mut late = 0;
    for step in 0..=14 {
        for (side, name) in ["x", "y"].into_iter().enumerate() {
            let watermark = highest[side] - LATENESS;
            let count = if step == 14 { 1 } else { random.usize(..5) };
            for _ in 0..count {
                let second = if step == 14 { 1000 } else { 2 * step + random.i64(-7..3) };
                let row =
                    format!("({}, {}, {})", ["1", "2", "NULL"][random.usize(..3)], random.u8(..4), timestamp(second));
                rig.run(&format!("INSERT INTO {name} VALUES {row}"));
                if second < watermark {
                    late += 1;
                } else {
                    rig.run(&format!("INSERT INTO all_{name} VALUES {row}"));
                    highest[side] = highest[side].max(second);
                }
            }
        }
        rig.tick();
        rig.inject_faults(random);
        for (number, (query, other, closed)) in CASES.iter().enumerate() {
            let query = other.unwrap_or(query).replace("$x", "all_x").replace("$y", "all_y");
            let closed = closed.replace("$X", &timestamp(highest[0] - LATENESS));
            let closed = closed.replace("$BOTH", &timestamp(highest[0].min(highest[1]) - LATENESS));
            let answer = rig.run(&format!("SELECT *, {closed} FROM ({query})"));
            let mut answer: Vec<_> = answer.iter().filter_map(|row| row.rsplit_once('|')).collect();
            answer.sort_unstable();
            assert_eq!(
                rig.rows(&format!("live{number}")),
                answer.iter().map(|row| row.0).collect::<Vec<_>>(),
                "{query}"
            );
            let closed = answer.iter().filter(|row| row.1 == "true").map(|row| row.0);
            assert_eq!(rig.rows(&format!("closed{number}")), closed.collect::<Vec<_>>(), "{query}");
        }
        assert_eq!(rig.rows("dead_letters").len(), late);
    }
    // All that is left has to do with the last two rows: at most a few entries for each view.
    rig.checkpoint();
    assert!((1..=8 * CASES.len()).contains(&rig.saved_entries()), "{} entries are left", rig.saved_entries());
}

#[test]
fn windows_and_interval_joins_equal_their_queries_and_close_on_the_watermark() {
    for seed in seeds(1) {
        run_seed(seed);
    }
}

#[test]
fn state_stays_flat_as_time_passes() {
    let mut rig = Rig::new(2);
    create_streams(&mut rig);
    rig.run("DROP MATERIALIZED VIEW both, all_both");
    for (number, (query, ..)) in CASES.iter().enumerate().filter(|(_, case)| !case.0.contains("both")) {
        let query = query.replace("$x", "x").replace("$y", "y");
        let limits = rig.run(&format!("EXPLAIN CREATE MATERIALIZED VIEW v WITH (retention = '9 seconds') AS {query}"));
        assert!(limits.iter().all(|line| !line.contains("without bound")), "{limits:#?}");
        rig.run(&format!("CREATE MATERIALIZED VIEW v{number} WITH (retention = '9 seconds') AS {query}"));
    }
    let mut sizes = Vec::new();
    // The pattern repeats every minute, and so must what is kept.
    for second in 0..180 {
        let row = format!("({}, {}, {})", second % 5, second % 3, timestamp(second));
        rig.run(&format!("INSERT INTO x VALUES {row}; INSERT INTO y VALUES {row}"));
        rig.tick();
        if second % 60 == 59 {
            rig.checkpoint();
            sizes.push((rig.saved_entries(), rig.rows("v0").len(), rig.rows("v5").len()));
        }
    }
    assert!(sizes[0].0 > 0 && sizes[0].1 > 0 && sizes.iter().all(|size| *size == sizes[0]), "{sizes:?}");
}

#[test]
fn a_row_far_ahead_is_a_dead_letter_and_moves_nothing() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE STREAM s (t TIMESTAMPTZ) WITH (event_time = t, ahead = '1 minute');
         CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM s;
         INSERT INTO s VALUES (now() + INTERVAL '61 seconds'), (now())",
    );
    assert_eq!(rig.rows("v"), ["1"]);
    rig.run("INSERT INTO s VALUES (now()), (now() - INTERVAL '1 second')");
    assert_eq!(rig.rows("v"), ["2"]);
    assert_eq!(
        rig.sorted("SELECT reason FROM dead_letters"),
        [
            "stream s: the row is late: the watermark was at 2025-01-01T00:00:00Z (option lateness)",
            "stream s: the row's time is over 1 minute ahead of the clock (option ahead)"
        ]
    );
}

#[test]
fn filters_on_now_equal_their_queries_as_the_clock_moves() {
    for seed in seeds(1) {
        let _reporter = SeedReporter(seed);
        let random = &mut Rng::with_seed(seed);
        let mut rig = Rig::new(2);
        rig.run("CREATE TABLE t (id INT PRIMARY KEY, t TIMESTAMPTZ, plain TIMESTAMP)");
        let queries = [
            "SELECT * FROM t WHERE t > now() - INTERVAL '3 seconds'",
            "SELECT count(*) FROM t WHERE now() <= plain + INTERVAL '2 seconds' AND id > 1",
            "SELECT id FROM t WHERE t BETWEEN now() - INTERVAL '2 seconds' AND current_timestamp",
            "SELECT x.id FROM t x JOIN t y ON x.id = y.id + 1 AND greatest(x.t, y.t) < now() + INTERVAL '1 second'",
        ];
        for (number, query) in queries.iter().enumerate() {
            rig.run(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}"));
        }
        for _ in 0..25 {
            for _ in 0..random.usize(..3) {
                let time = format!("now() + INTERVAL '{} seconds'", random.i8(-4..4));
                let time = if random.u8(..8) == 0 { "NULL" } else { &time };
                rig.run(&format!("INSERT INTO t VALUES ({}, {time}, {time})", random.u8(..8)));
            }
            rig.inject_faults(random);
            rig.now = rig.now + Duration::from_secs(random.u64(..3));
            for (number, query) in queries.iter().enumerate() {
                assert_eq!(rig.rows(&format!("v{number}")), rig.sorted(query), "{query}");
            }
        }
    }
}

#[test]
fn a_lookup_join_sees_the_table_as_of_each_row_s_tick_and_keeps_no_stream() {
    let mut rig = Rig::new(3);
    rig.run(
        "CREATE TABLE rates (code TEXT PRIMARY KEY, rate INT); CREATE STREAM orders (id INT, code TEXT);
         INSERT INTO rates VALUES ('a', 1), ('zero', 0);
         CREATE MATERIALIZED VIEW priced AS SELECT id, rate FROM orders JOIN lookup(rates) USING (code);
         CREATE MATERIALIZED VIEW every AS
             SELECT id, rate FROM orders o LEFT JOIN lookup(rates) r ON o.code = r.code AND rate < id;
         INSERT INTO orders VALUES (1, 'a'), (2, 'b'), (3, NULL)",
    );
    rig.checkpoint();
    let entries = rig.saved_entries();
    assert_eq!(entries, 4, "each view has the two rates, and nothing else");
    rig.crash(2);
    rig.run("INSERT INTO rates VALUES ('a', 2), ('b', 3); INSERT INTO orders VALUES (4, 'a'), (5, 'b')");
    rig.tick();
    rig.run("DELETE FROM rates WHERE code = 'a'; INSERT INTO orders VALUES (6, 'a')");
    assert_eq!(rig.rows("priced"), ["1|1", "4|2", "5|3"]);
    assert_eq!(rig.rows("every"), ["1|NULL", "2|NULL", "3|NULL", "4|2", "5|3", "6|NULL"]);
    rig.checkpoint();
    assert_eq!(rig.saved_entries(), entries);
}
