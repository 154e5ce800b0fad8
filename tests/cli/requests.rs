//! Requests that are within every limit, and once took all memory. Together they now stay within one bound.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::containment::assert_others_are_served;
use crate::program::{Client, Server, TestEnv, eventually};

/// Requests get 640 MiB here. The rest is the program, the worker and what the allocator keeps.
const RESIDENT_MIB_MAX: usize = 1500;
const OVER_THE_BOUND: &str = "request.bytes_max";
const HUGE_VALUE: &str = "would make a value of over 64 MiB";
/// It gives 57 MB of CSV. Commas are the quickest to render in a debug build.
const LARGE_ANSWER: &str = "SELECT repeat(',', 9997) AS s FROM range(5700)";

/// Requests wait their turn, which takes long on a busy machine.
fn patient_env() -> TestEnv {
    TestEnv::new().capped().set("TICKLANE_READ_TIMEOUT", "10m").set("TICKLANE_WRITE_TIMEOUT", "10m")
}

/// Runs `count` requests at once, and uses another table for as long as they take.
fn while_others_are_served(server: &Server, count: usize, request: impl Fn(&Client) + Sync) {
    std::thread::scope(|scope| {
        let client = &server.client;
        let requests: Vec<_> = (0..count).map(|_| scope.spawn(|| request(client))).collect();
        while !requests.iter().all(|request| request.is_finished()) {
            assert_others_are_served(server);
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
    });
    assert_stayed_in_bounds(server);
}

fn assert_stayed_in_bounds(server: &Server) {
    assert_others_are_served(server);
    let peak = server.process.peak_resident_mib();
    assert!(peak <= RESIDENT_MIB_MAX, "the server took {peak} MiB");
}

/// `WITH` clauses of which each is `step` over the one before, which it calls `previous`.
pub fn with_chain(first: &str, step: &str, length: usize) -> String {
    let clause = |number: usize| format!(", c{number} AS ({})", step.replace("previous", &format!("c{}", number - 1)));
    format!("WITH c0 AS ({first}){} SELECT * FROM c{length}", (1..=length).map(clause).collect::<String>())
}

/// `call` with itself in place of each `@`, and `innermost` at the bottom.
pub fn nested(call: &str, innermost: &str, depth: usize) -> String {
    (0..depth).fold(innermost.to_owned(), |inner, _| call.replace('@', &inner))
}

const TOTALS: &str = "
    CREATE STREAM events (id BIGINT, n INT, s TEXT);
    CREATE MATERIALIZED VIEW totals AS SELECT count(*) AS events, sum(n) AS n, sum(octet_length(s)) AS bytes FROM events";

#[test]
fn an_insert_takes_30_mb_of_values() {
    let env = patient_env();
    let server = env.start(&[]);
    server.sql(TOTALS).ok();
    let rows: Vec<_> = (0..1_000_000).map(|id| format!("({id}, {}, 'name {:08}')", id % 10, id * 7)).collect();
    let insert = format!("INSERT INTO events VALUES {}", rows.join(", "));
    assert!(insert.len() > 29_000_000);
    while_others_are_served(&server, 1, |client| _ = client.sql(&insert).ok());
    assert_eq!(server.rows("SELECT * FROM totals"), ["1000000,4500000,13000000"]);
}

#[test]
fn a_long_list_of_values_means_what_a_short_one_does() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id BIGSERIAL PRIMARY KEY, n INT DEFAULT 7, s TEXT)").ok();
    let insert = |last: &str| format!("INSERT INTO t VALUES\n{}{last}", "(DEFAULT, 1, 'a;''b'),\n".repeat(5000));
    server.sql(&insert("(DEFAULT, 'x', '')")).fails_with(r#"row 5001: column n: "x" is not a valid INT"#);
    server.sql(&insert("(DEFAULT, 1)")).fails_with("row 5001: ");
    server.sql(&insert("(DEFAULT, 1 1)")).fails_with("Line: 5002, Column: 13");
    server.sql(&insert("(DEFAULT, 1, '') ON CONFLICT DO NOTHING")).fails_with("a conflict clause");
    server.sql(&insert("(DEFAULT, DEFAULT, upper('c'))")).ok();
    assert_eq!(server.rows("SELECT count(DISTINCT id), sum(n), min(s), max(s) FROM t"), ["5001,5007,C,a;'b"]);

    let rows: Vec<_> = (0..3000).map(|n| format!("({n}, 'last')")).collect();
    let query = format!("INSERT INTO t (n, s) VALUES {} ORDER BY 1 DESC, 2 LIMIT 2", rows.join(", "));
    assert_eq!(server.rows(&format!("{query}; SELECT n FROM t WHERE s = 'last' ORDER BY n")), ["2998", "2999"]);
}

#[test]
fn forty_large_answers_are_sent_at_once() {
    let env = patient_env();
    let server = env.start(&[]);
    while_others_are_served(&server, 40, |client| {
        let (status, answer) = client.post("/sql?format=csv", LARGE_ANSWER).unwrap();
        assert_eq!((status, answer.len()), (200, 57_000_002), "{answer:.300}");
    });
}

#[test]
fn twenty_large_inserts_from_queries_commit() {
    let env = patient_env();
    let server = env.start(&[]);
    server.sql(TOTALS).ok();
    let insert = "INSERT INTO events SELECT value, 1, repeat('x', 100000) FROM range(2000)";
    while_others_are_served(&server, 20, |client| _ = client.sql(insert).ok());
    assert_eq!(server.rows("SELECT * FROM totals"), ["40000,40000,4000000000"]);
}

#[test]
fn a_long_chain_of_with_clauses_runs_and_a_huge_plan_is_refused() {
    let env = patient_env();
    let server = env.start(&[]);
    let first = "SELECT value AS a FROM range(1)";
    let chain = |step: &str, length| with_chain(first, step, length);
    let counting = "SELECT a + 1 AS a FROM previous";
    while_others_are_served(&server, 1, |client| assert_eq!(client.rows(&chain(counting, 2000)), ["2000"]));
    server.sql(&chain("SELECT max(a) AS a FROM previous", 501)).fails_with("nested too deeply");
    server
        .sql(&chain(&format!("SELECT {} AS a FROM previous", nested("abs(@)", "a", 20)), 200))
        .fails_with("2048 steps");
    server.sql(&chain("SELECT a % 2 + a % 3 AS a FROM previous", 1001)).fails_with("over 1000 operators");
    server.sql(&chain(counting, 3000)).fails_with("nested too deeply");
    server.sql(&chain("SELECT a FROM previous UNION ALL SELECT a FROM previous", 100)).fails_with(OVER_THE_BOUND);
    server.sql(&(chain("SELECT a + a AS a FROM previous", 40) + " WHERE a > 0")).fails_with("nested too deeply");
    let doubling = nested("coalesce(@, a)", "a", 30);
    server.sql(&format!("SELECT {doubling} FROM ({first})")).fails_with("nested too deeply");
    server.sql(&format!("SELECT 1 IN ({}1)", "1,".repeat(3_000_000))).fails_with(OVER_THE_BOUND);
    assert_stayed_in_bounds(&server);
}

#[test]
fn a_huge_value_fails_its_query_or_its_row_whatever_function_makes_it() {
    let env = patient_env();
    let server = env.start(&[]);
    server.sql("SELECT cardinality(range(1000000000))").fails_with(HUGE_VALUE);
    let rows = "INSERT INTO t VALUES (1, 'x', 0), (2, repeat('x', 100000), 0)";
    server.sql(&format!("CREATE TABLE t (id INT PRIMARY KEY, s TEXT, n BIGINT); {rows}")).ok();
    let large = "repeat(s, 400)";
    for (value, short_length) in [
        ("replace(s, 'x', s)".to_owned(), 1),
        ("regexp_replace(s, '.', s, 'g')".to_owned(), 1),
        (format!("regexp_replace(s, '(.*)', '{}')", r"\1".repeat(1000)), 1000),
        ("array_to_string(range(length(s) + 1), s)".to_owned(), 3),
        (format!("concat({large}, {large})"), 800),
        (format!("concat_ws({large}, 'a', 'b', 'c')"), 803),
        (format!("{large} || {large}"), 800),
        (format!("[{large}, {large}][1]"), 400),
        (format!("([{large}] || [{large}])[1]"), 400),
        ("array_replace_all(array_repeat('a', length(s)), 'a', s)[1]".to_owned(), 1),
        (nested("encode(CAST(@ AS BYTEA), 'hex')", large, 2), 1600),
    ] {
        let length = format!("octet_length({value})");
        server.sql(&format!("SELECT {length} FROM t")).fails_with(HUGE_VALUE);
        let view = format!("CREATE MATERIALIZED VIEW v AS SELECT id, {length} AS n FROM t; SELECT * FROM v");
        assert_eq!(server.rows(&format!("{view}; DROP MATERIALIZED VIEW v")), [format!("1,{short_length}")], "{value}");
        let update = server.sql(&format!("UPDATE t SET n = {length}")).ok();
        assert!(update.stderr.contains("updated 1 row; 1 row failed"), "{value}: {update:?}");
    }
    let many = format!("UPDATE t SET n = length(concat({}))", [large; 100].join(", "));
    assert!(server.sql(&many).ok().stderr.contains("updated 1 row; 1 row failed"));
    server.sql("SELECT array_repeat('', 50000000) IS NULL").fails_with(HUGE_VALUE);
    // Only matches count.
    let rare = "SELECT length(replace(s, 'y', s)), length(regexp_replace(s, '^x', s, 'g')) FROM t WHERE id = 2";
    assert_eq!(server.rows(rare), ["100000,199999"]);
    server.sql(&with_chain("SELECT 'x' AS s", "SELECT s || s AS s FROM previous", 40)).fails_with(HUGE_VALUE);
    assert_stayed_in_bounds(&server);
}

#[test]
fn bounded_functions_and_counted_operators_change_no_answer() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id INT PRIMARY KEY, s TEXT); INSERT INTO t VALUES (1, 'a'), (2, NULL), (3, 'b')").ok();
    let rollup =
        "SELECT s || 'x', id + id, count(*) FROM t WHERE id = 1 GROUP BY ROLLUP (s || 'x', id + id) ORDER BY 1, 2";
    assert_eq!(server.rows(rollup), ["ax,2,1", "ax,,1", ",,1"]);
    let windows = "SELECT first_value(s) OVER w, max(s || id) OVER w FROM t WINDOW w AS (ORDER BY id) ORDER BY id";
    assert_eq!(server.rows(windows), ["a,a1", "a,a1", "a,b3"]);
    let recursive = "
        WITH RECURSIVE r AS (SELECT id, s FROM t WHERE id = 1 UNION ALL SELECT t.id, r.s || t.id FROM r JOIN t ON t.id = r.id + 1)
        SELECT s FROM r ORDER BY id";
    assert_eq!(server.rows(recursive), ["a", "a2", "a23"]);
    let view = server.sql("EXPLAIN CREATE MATERIALIZED VIEW v AS SELECT id FROM t WHERE s || 'x' = 'ax'").ok();
    assert!(view.stdout.contains("t.s || 'x'"), "{view:?}");
}

#[test]
fn wide_rows_pass_through_a_query_in_small_batches() {
    let env = patient_env();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (s TEXT); INSERT INTO t VALUES (repeat('x', 250000))").ok();
    for rows in [
        "SELECT repeat('x', 250000 + value % 1) AS s FROM range(8000)",
        "SELECT CASE WHEN value >= 0 THEN repeat('x', 250000) END AS s FROM range(8000)",
        "SELECT s FROM t JOIN range(8000) ON value < octet_length(s)",
    ] {
        assert_eq!(server.rows(&format!("SELECT sum(octet_length(s)) FROM ({rows})")), ["2000000000"], "{rows}");
    }
    assert_stayed_in_bounds(&server);
}

#[test]
fn what_cannot_be_made_in_small_batches_is_refused() {
    let env = patient_env().set("TICKLANE_REQUEST_BYTES_MAX", "200MiB");
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id BIGINT, e VECTOR(4096), s TEXT)").ok();
    let columns: Vec<_> = (0..100).map(|number| format!("repeat('x', 60000000 + {number})")).collect();
    for statement in [
        "SELECT length(string_agg(repeat('x', 1000), ',')) FROM range(10000000)",
        "SELECT string_agg(repeat('x', 100), ',') OVER (ORDER BY value) FROM range(100000)",
        "SELECT array_agg(value) OVER () FROM range(100000)",
        "SELECT first_value(repeat('x', CASE WHEN value = 0 THEN 100000 END)) OVER () FROM range(100000)",
        "SELECT max(n) FROM (SELECT count(*) OVER () + value AS n FROM range(10000000000))",
        "SELECT repeat('x', 1000000 + value), unnest(range(2000)) FROM range(1)",
        "INSERT INTO t (id) SELECT value FROM range(1000000)",
        &format!("SELECT {}", columns.join(", ")),
        &format!("INSERT INTO t (s) VALUES ({})", columns.join("), (")),
    ] {
        server.sql(statement).fails_with(OVER_THE_BOUND);
    }
    assert_stayed_in_bounds(&server);
}

#[test]
fn answers_that_nobody_reads_hold_up_no_small_request_and_are_given_up() {
    let env = TestEnv::new().capped().set("TICKLANE_REQUEST_BYTES_MAX", "64MiB").set("TICKLANE_READ_TIMEOUT", "1s");
    let env = env.set("TICKLANE_QUERY_TIMEOUT", "30s");
    let server = env.start(&[]);
    let mut stalled = TcpStream::connect(&server.client.0).unwrap();
    write!(stalled, "POST /sql?format=csv HTTP/1.0\r\ncontent-length: {}\r\n\r\n{LARGE_ANSWER}", LARGE_ANSWER.len())
        .unwrap();
    stalled.read_exact(&mut [0]).unwrap();

    let (status, error) = server.post("/sql?format=csv", LARGE_ANSWER).unwrap();
    assert!(status == 429 && error.contains(OVER_THE_BOUND), "{status} {error:.300}");
    assert_others_are_served(&server);
    eventually("the memory", || (server.post("/sql?format=csv", LARGE_ANSWER).unwrap().0 == 200).then_some(()));
}

#[test]
fn a_grpc_message_counts_before_it_is_parsed() {
    let env = TestEnv::new().set("TICKLANE_REQUEST_BYTES_MAX", "16MiB");
    let server = env.start(&[]);
    let script = |bytes| format!("SELECT 1 -- {}", "x".repeat(bytes));
    server.sql(&script(10 << 20)).fails_with(OVER_THE_BOUND);
    assert_eq!(server.rows(&script(2 << 20)), ["1"]);
}
