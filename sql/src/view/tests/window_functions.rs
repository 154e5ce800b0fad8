//! Window functions: exact answers, random frames against DataFusion's own operator, and the cost of a change.

use fastrand::Rng;

use super::answers::{check, check_errors};
use super::random::choose;
use super::rig::Rig;
use super::{SeedReporter, seeds};

#[test]
fn each_function_gives_its_known_values() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (id INT PRIMARY KEY, o INT, n BIGINT, d DATE);
         INSERT INTO t VALUES (1, 1, 10, '2024-01-01'), (2, 2, 20, '2024-01-02'), (3, 2, NULL, '2024-01-05'), (4, 5, 40, NULL)",
    );
    for (call, expected) in [
        ("row_number() OVER (ORDER BY o DESC)", "4 2 3 1"),
        ("rank() OVER (ORDER BY o)", "1 2 2 4"),
        ("dense_rank() OVER (ORDER BY o)", "1 2 2 3"),
        ("cume_dist() OVER (ORDER BY o)", "0.25 0.75 0.75 1.0"),
        ("percent_rank() OVER (PARTITION BY o > 1 ORDER BY o)", "0.0 0.0 0.0 1.0"),
        ("ntile(3) OVER (ORDER BY o)", "1 1 2 3"),
        ("lag(n) OVER (ORDER BY o)", "NULL 10 20 NULL"),
        ("lead(n, 2, -1) OVER (ORDER BY o)", "NULL 40 -1 -1"),
        ("first_value(n) OVER (ORDER BY o DESC)", "40 40 40 40"),
        ("last_value(id) OVER (ORDER BY o)", "1 3 3 4"),
        ("nth_value(n, 2) OVER (ORDER BY o)", "NULL 20 20 20"),
        ("sum(n) OVER (ORDER BY o)", "10 30 30 70"),
        ("sum(n) OVER (PARTITION BY o)", "10 20 20 40"),
        ("count(*) OVER (ORDER BY o ROWS BETWEEN 1 FOLLOWING AND 2 FOLLOWING)", "2 2 1 0"),
        ("min(id) OVER (ORDER BY o GROUPS 1 PRECEDING)", "1 1 1 2"),
        ("count(n) OVER (ORDER BY o DESC RANGE BETWEEN 3 PRECEDING AND 1 PRECEDING)", "1 1 1 0"),
        ("sum(id) OVER (ORDER BY d RANGE INTERVAL '3 days' PRECEDING)", "1 3 5 4"),
        ("count(DISTINCT o) OVER (ORDER BY id)", "1 2 2 3"),
        ("sum(n) FILTER (WHERE o = 2) OVER (ORDER BY id)", "NULL 20 20 20"),
    ] {
        let rows: Vec<_> = expected.split(' ').zip(1..).map(|(value, id)| format!("{id}|{value}")).collect();
        let rows: Vec<_> = rows.iter().map(String::as_str).collect();
        check(&mut rig, &[(&format!("SELECT id, {call} AS result FROM t"), &rows)]);
    }
    rig.run("CREATE MATERIALIZED VIEW defaults AS SELECT lead(n, 1, id) OVER (ORDER BY id) FROM t");
    assert_eq!(rig.rows("defaults"), ["20", "4", "40", "NULL"]);
    rig.run("CREATE STREAM clicks (user_id BIGINT, seen TIMESTAMP) WITH (event_time = 'seen')");
    let pauses = "EXPLAIN CREATE MATERIALIZED VIEW pauses AS SELECT user_id, lag(seen) OVER w AS previous, count(*) OVER w AS so_far
                  FROM clicks WINDOW w AS (PARTITION BY user_id ORDER BY seen)";
    assert!(rig.run(pauses)[1].contains("|the latest rows of each group|"));
    let two = "SELECT rank() OVER (PARTITION BY o ORDER BY id) AS a, rank() OVER (ORDER BY o, id) AS b FROM t";
    check(&mut rig, &[(two, &["1|1", "1|2", "1|4", "2|3"])]);
    let view = |call: &str| format!("CREATE MATERIALIZED VIEW v AS SELECT {call} FROM t");
    check_errors(
        &mut rig,
        &[
            (&view("nth_value(n, 0) OVER (ORDER BY o)"), "cannot be zero"),
            (&view("lag(n, id) OVER (ORDER BY o)"), "must be a constant"),
            (&view("ntile(0) OVER (ORDER BY o)"), "above zero"),
            (&view("sum(n) OVER (ORDER BY d RANGE INTERVAL '1 month -1 day' PRECEDING)"), "can be negative"),
            (&view("sum(n) OVER (ORDER BY d RANGE 1 PRECEDING)"), "needs a unit"),
            ("SELECT sum(n) OVER (ORDER BY d RANGE 1 PRECEDING) FROM t", "needs a unit"),
        ],
    );
}

/// DuckDB has other frames at the end of a month, and no streams.
#[test]
fn computed_frames_and_skipped_nulls_equal_their_query_on_a_stream_that_drops_rows() {
    let calls = [
        "sum(n) OVER (ORDER BY at RANGE INTERVAL '1 month' PRECEDING)",
        "count(*) OVER (ORDER BY at RANGE BETWEEN UNBOUNDED PRECEDING AND INTERVAL '1 month' PRECEDING)",
        "min(n) OVER (ORDER BY at RANGE BETWEEN INTERVAL '1 month' FOLLOWING AND INTERVAL '2 months' FOLLOWING)",
        "first_value(n) IGNORE NULLS OVER (ORDER BY at)",
        "last_value(n) IGNORE NULLS OVER (ORDER BY at)",
        "lag(n, 2) IGNORE NULLS OVER (ORDER BY at)",
        "median(n) OVER (ORDER BY at)",
        "array_agg(n) OVER (ORDER BY at ROWS 2 PRECEDING)",
        "corr(n, n * n) OVER (ORDER BY at)",
    ];
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE STREAM s (at TIMESTAMP, n BIGINT) WITH (event_time = 'at', lateness = '10 days');
         CREATE TABLE t (at TIMESTAMP, n BIGINT)",
    );
    for (number, call) in calls.iter().enumerate() {
        rig.run(&format!("CREATE MATERIALIZED VIEW v{number} AS SELECT at, n, {call} AS result FROM s"));
    }
    let mut random = fastrand::Rng::with_seed(1);
    for month in 1..=7 {
        let mut days = [0, 1, 27, 28, 29, 30].map(|day| day * 24 + random.u32(..24));
        random.shuffle(&mut days[2..]);
        for hours in days {
            let n = if random.bool() { random.u8(..).to_string() } else { "NULL".to_owned() };
            let row = format!("(TIMESTAMP '1969-{month:02}-01' + INTERVAL '{hours} hours', {n})");
            rig.run(&format!("INSERT INTO s VALUES {row}; INSERT INTO t VALUES {row}"));
        }
        if month == 4 {
            rig.checkpoint();
            rig.crash(2);
        }
    }
    for (number, call) in calls.iter().enumerate() {
        let expected = rig.sorted(&format!("SELECT at, n, {call} AS result FROM t"));
        assert_eq!(rig.rows(&format!("v{number}")), expected, "{call}");
    }
}

#[test]
fn a_row_whose_sum_overflows_is_a_dead_letter_for_as_long() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (id INT PRIMARY KEY, n BIGINT);
         CREATE MATERIALIZED VIEW v AS SELECT id, sum(n) OVER (ORDER BY id) FROM t;
         INSERT INTO t VALUES (1, 9223372036854775807), (2, 1), (3, -2)",
    );
    assert_eq!(rig.rows("v"), ["1|9223372036854775807", "3|9223372036854775806"]);
    assert_eq!(rig.dead_letters("v"), [r#"a sum overflows BIGINT; cast its values to DECIMAL(38, 0)|{"id":2,"n":1}"#]);
    rig.checkpoint();
    rig.crash(2);
    rig.run("DELETE FROM t WHERE id = 1");
    assert_eq!((rig.rows("v"), rig.dead_letters("v").len()), (vec!["2|1".to_owned(), "3|-1".to_owned()], 0));
    rig.run("DELETE FROM t");
    rig.checkpoint();
    assert_eq!(rig.saved_entries(), 0);
}

const CALL: &str = "‹‹row_number¦rank¦dense_rank¦percent_rank¦cume_dist›() OVER (w)¦ntile(3) OVER (w)\
    ¦‹lag¦lead›(‹n¦s¦n, 3¦n, -1, 7¦s, 0›) OVER (w)¦‹lag¦lead›(n, 2) OVER (w)\
    ¦‹first_value(n)¦last_value(s)¦nth_value(n, 3)› OVER (w $FRAME)¦‹first_value(s)¦last_value(n)› OVER (w $FRAME)\
    ¦‹sum(n)¦count(*)¦count(s)¦min(s)¦max(n)¦avg(n)› OVER (w $FRAME)¦sum(n) OVER (w $FRAME)›";
const FRAME: &str = "‹ROWS¦RANGE¦GROUPS› BETWEEN ‹‹UNBOUNDED¦1¦3› PRECEDING AND ‹1 PRECEDING¦CURRENT ROW¦CURRENT ROW¦2 FOLLOWING›\
    ¦‹2 PRECEDING¦CURRENT ROW¦1 FOLLOWING› AND ‹1¦4¦4¦UNBOUNDED› FOLLOWING›";

/// Partitions are far longer than frames, so that most spans have edges.
fn run_seed(seed: u64) {
    let _reporter = SeedReporter(seed);
    let random = &mut Rng::with_seed(seed);
    let mut rig = Rig::seeded(seed, random.usize(1..=3));
    rig.run("CREATE TABLE t (id INT PRIMARY KEY, g INT, o INT, n BIGINT, s TEXT)");
    let mut queries = Vec::new();
    for number in 0..12 {
        let calls: Vec<_> =
            (0..=number % 3).map(|index| format!("{} AS c{index}", CALL.replace("$FRAME", FRAME))).collect();
        let window = choose(random, "‹¦PARTITION BY g› ORDER BY o ‹¦DESC› ‹¦NULLS FIRST¦NULLS LAST›");
        let query = choose(random, &format!("SELECT ‹¦id, ›g, o, {} FROM t", calls.join(", ")))
            .replace("(w", &format!("({window}"));
        rig.run(&format!("CREATE MATERIALIZED VIEW v{number} AS {query}"));
        queries.push(query);
    }
    for step in 0..10 {
        let count = if step == 0 { 90 } else { 1 << random.usize(..4) };
        let row = |random: &mut Rng| {
            let order = if random.u8(..15) == 0 { "NULL".to_owned() } else { random.i32(-15..25).to_string() };
            let id = random.u8(..120);
            choose(random, &format!("({id}, ‹1¦1¦1¦NULL›, {order}, ‹1¦1¦2¦50¦NULL›, ‹'a'¦'a'¦''¦NULL›)"))
        };
        let rows: Vec<_> = (0..count).map(|_| row(random)).collect();
        rig.run(&format!("INSERT INTO t VALUES {}", rows.join(", ")));
        rig.run(&format!("DELETE FROM t WHERE {} = {}", choose(random, "‹id¦o + 15›"), random.u8(..40)));
        rig.inject_faults(random);
        for (number, query) in queries.iter().enumerate() {
            assert_eq!(rig.rows(&format!("v{number}")), rig.sorted(query), "{query}");
        }
    }
}

#[test]
fn random_frames_equal_their_queries() {
    seeds(4).for_each(run_seed);
}

#[test]
fn a_change_to_a_long_partition_costs_only_its_span() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT);
         CREATE MATERIALIZED VIEW near AS
             SELECT id, lag(n) OVER (ORDER BY id), max(n) OVER (ORDER BY id ROWS 2 PRECEDING) FROM t;
         CREATE MATERIALIZED VIEW running AS
             SELECT id, sum(n) OVER (ORDER BY id), rank() OVER (ORDER BY id), first_value(n) OVER (ORDER BY id) FROM t",
    );
    let timed = |rig: &mut Rig, script: &str| {
        let started = std::time::Instant::now();
        rig.run(script);
        rig.wait_until_idle();
        started.elapsed()
    };
    let whole = timed(&mut rig, "INSERT INTO t SELECT value, 1 FROM range(30000)");
    let appends = (30_000..30_005).map(|id| timed(&mut rig, &format!("INSERT INTO t VALUES ({id}, 2)")));
    let quickest = appends.min().unwrap();
    assert!(quickest < whole / 20, "one row took {quickest:?}, and all rows {whole:?}");
    assert_eq!(rig.run("SELECT * FROM running WHERE id = 30004"), ["30004|30010|30005|1"]);
    assert_eq!(rig.run("SELECT * FROM near WHERE id = 30000"), ["30000|1|2"]);
}

/// Rows arrive out of order for far longer than any frame, so that most are dropped before the end.
fn run_stream_seed(seed: u64) {
    let _reporter = SeedReporter(seed);
    let random = &mut Rng::with_seed(seed);
    let mut rig = Rig::seeded(seed, random.usize(1..=3));
    let columns = "(g INT, t TIMESTAMP, n BIGINT, s TEXT)";
    rig.run(&format!(
        "CREATE STREAM s {columns} WITH (event_time = 't', lateness = '4 seconds'); CREATE TABLE mirror {columns}"
    ));
    let frames = "‹ROWS¦GROUPS› BETWEEN ‹UNBOUNDED¦UNBOUNDED¦3› PRECEDING AND ‹2 PRECEDING¦CURRENT ROW¦1 FOLLOWING›\
        ¦RANGE BETWEEN ‹UNBOUNDED¦INTERVAL '3 seconds'› PRECEDING AND INTERVAL '2 seconds' ‹PRECEDING¦FOLLOWING›";
    let call = CALL
        .replace("¦percent_rank¦cume_dist", "")
        .replace("¦ntile(3) OVER (w)", "")
        .replace("$FRAME", &format!("‹{frames}›"));
    let mut queries = Vec::new();
    for number in 0..12 {
        let calls: Vec<_> = (0..=number % 3).map(|index| format!("{call} AS c{index}")).collect();
        let window = choose(random, "(‹¦PARTITION BY g› ORDER BY t");
        let query = choose(random, &format!("SELECT g, t, {} FROM", calls.join(", "))).replace("(w", &window);
        rig.run(&format!("CREATE MATERIALIZED VIEW v{number} AS {query} s"));
        queries.push(query + " mirror");
    }
    let mut row_count = 0;
    for step in 0..40 {
        for _ in 0..random.usize(..8) {
            let time = format!("TIMESTAMP '2024-01-01' + INTERVAL '{} seconds'", 2 * step + random.i32(0..5));
            let row = choose(random, &format!("(‹1¦1¦NULL›, {time}, ‹1¦{step}¦-{step}¦NULL›, ‹'a'¦'b{step}'¦NULL›)"));
            rig.run(&format!("INSERT INTO s VALUES {row}; INSERT INTO mirror VALUES {row}"));
            row_count += 1;
        }
        rig.tick();
        rig.inject_faults(random);
        for (number, query) in queries.iter().enumerate().filter(|_| step % 13 == 0) {
            assert_eq!(rig.rows(&format!("v{number}")), rig.sorted(query), "{query}");
        }
    }
    rig.checkpoint();
    assert!(rig.saved_entries() < queries.len() * row_count / 3, "{} entries are left", rig.saved_entries());
}

#[test]
fn rows_in_event_time_are_dropped_and_change_no_result() {
    seeds(4).for_each(run_stream_seed);
}

#[test]
fn a_range_that_ends_past_the_largest_integer_has_no_row_with_null() {
    let mut rig = Rig::new(1);
    let query = "SELECT n, count(*) OVER (ORDER BY n RANGE BETWEEN CURRENT ROW AND 5 FOLLOWING) AS c FROM t";
    rig.run("CREATE TABLE t (n BIGINT); INSERT INTO t VALUES (9223372036854775807), (NULL), (1), (6)");
    rig.run(&format!("CREATE MATERIALIZED VIEW v AS {query}"));
    assert_eq!(rig.sorted(query), ["1|2", "6|1", "9223372036854775807|1", "NULL|1"]);
    assert_eq!(rig.rows("v"), rig.sorted(query));
}
