//! Statements and records that once stopped a worker or silenced a server. Each may now fail only its own query or view.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;

use crate::program::{Client, Process, Server, TestEnv, eventually};

/// The most memory that a server may map for its data, in KiB. Each of these cases once took more.
const DATA_LIMIT: &str = "-d 3145728";

/// A view that does not finish its first tick within any test.
const SLOW_VIEW: &str = "
    CREATE TABLE many (id BIGINT PRIMARY KEY);
    INSERT INTO many SELECT value FROM range(100000);
    CREATE MATERIALIZED VIEW slow AS SELECT l.id FROM many l JOIN many r ON l.id + r.id = -1";

fn small_env() -> TestEnv {
    TestEnv::new().with_ulimits(&[DATA_LIMIT])
}

/// Writes to a table that no view reads, and reads it back with a query that needs the planner.
pub fn assert_others_are_served(client: &Client) {
    let value = fastrand::u32(..);
    let script = format!(
        "CREATE TABLE IF NOT EXISTS other (id INT PRIMARY KEY, n BIGINT);
         INSERT INTO other VALUES (1, {value}); SELECT sum(n) FROM other"
    );
    assert_eq!(client.rows(&script), [value.to_string()]);
}

/// The name and state of each view.
fn view_states(client: &Client) -> Vec<String> {
    let views = client.run(&["sql", "SHOW VIEWS", "--format", "json"]).ok().json();
    views.iter().map(|view| format!("{} {}", view["name"].as_str().unwrap(), view["state"].as_str().unwrap())).collect()
}

pub fn large_rows_are_unnested_in_small_batches(client: &Client) {
    let script = "
        CREATE TABLE docs (id BIGINT PRIMARY KEY, body TEXT, marks INT[]);
        CREATE MATERIALIZED VIEW words AS
          SELECT id, left(body, 5) AS word, m FROM (SELECT id, body, unnest(marks) AS m FROM docs);
        INSERT INTO docs SELECT 2, repeat('x', 250000), CAST(range(1, 10001) AS INT[]);
        SELECT count(*), sum(m), max(word) FROM words";
    assert_eq!(client.rows(script), ["10000,50005000,xxxxx"]);
}

pub fn a_huge_value_fails_only_its_row(client: &Client) {
    let script = "
        CREATE STREAM orders (quantity BIGINT);
        CREATE MATERIALIZED VIEW items AS SELECT unnest(range(quantity)) AS item FROM orders;
        INSERT INTO orders VALUES (3), (999999999), (2);
        SELECT (SELECT count(*) FROM items), input, reason FROM dead_letters WHERE node = 'view items'";
    let rows = client.rows(script);
    assert!(rows.len() == 1 && rows[0].starts_with("5,") && rows[0].contains("999999999"), "{rows:?}");
    assert!(rows[0].contains("range would make a value of over 64 MiB"), "{rows:?}");

    client
        .sql("CREATE TABLE texts (n BIGINT PRIMARY KEY, s TEXT); INSERT INTO texts VALUES (2, 'a'), (2000000000, 'b')")
        .ok();
    assert!(client.sql("UPDATE texts SET s = repeat(s, n)").ok().stderr.contains("updated 1 row; 1 row failed"));
    assert_eq!(client.rows("SELECT s FROM texts ORDER BY n"), ["aa", "b"]);
    let formatted = "SELECT to_char(to_timestamp(n), repeat('%+', 30000000)) FROM texts";
    client.sql(formatted).fails_with("to_char would make a value of over 64 MiB");
}

/// Leaves the views `pairs` and `pair_count` failed.
pub fn a_view_that_needs_too_much_memory_fails_alone(client: &Client) {
    let script = "
        CREATE TABLE a (id BIGINT PRIMARY KEY);
        CREATE MATERIALIZED VIEW a_count AS SELECT count(*) AS n FROM a;
        CREATE MATERIALIZED VIEW pairs AS SELECT l.id AS l, r.id AS r FROM a l, a r;
        CREATE MATERIALIZED VIEW pair_count AS SELECT count(*) AS n FROM pairs;
        INSERT INTO a VALUES (0), (1);
        SELECT n FROM pair_count";
    assert_eq!(client.rows(script), ["4"]);
    client.sql("INSERT INTO a SELECT value FROM range(10000)").ok();
    assert_pairs_have_failed(client);
}

fn assert_pairs_have_failed(client: &Client) {
    assert_others_are_served(client);
    client.sql("SELECT * FROM pairs").fails_with("view pairs has failed: one tick needs more than 256 MiB");
    client.sql("SELECT * FROM pair_count").fails_with("it depends on view pairs, which has failed");
    assert_eq!(client.rows("SELECT n FROM a_count"), ["10000"]);
}

pub fn failed_pairs_are_resumed(client: &Client) {
    client.sql("DELETE FROM a WHERE id >= 30").ok();
    client.sql("ALTER MATERIALIZED VIEW pair_count RESUME").fails_with("ALTER MATERIALIZED VIEW pairs RESUME");
    client.sql("ALTER MATERIALIZED VIEW pairs RESUME").ok();
    assert_eq!(client.rows("SELECT n FROM pair_count"), ["900"]);
    assert_eq!(client.rows("INSERT INTO a VALUES (30); SELECT n FROM pair_count"), ["961"]);
}

pub fn a_slow_view_holds_up_nothing_else_and_is_dropped(client: &Client) {
    client.sql(SLOW_VIEW).ok();
    // These are more ticks than a worker has in flight while none is stalled.
    client.sql(&"CREATE TABLE IF NOT EXISTS ticks (n INT); INSERT INTO ticks VALUES (1);".repeat(300)).ok();
    assert_eq!(client.rows("SELECT count(*) FROM ticks"), ["300"]);
    assert_others_are_served(client);
    // A flush waits for every dataflow.
    client.sql("DROP MATERIALIZED VIEW slow; FLUSH").ok();
}

/// The new values of the first two statements would take 100 GB and 10 GB.
pub fn an_update_that_would_not_fit_changes_nothing(client: &Client) {
    client.sql("CREATE TABLE notes (id BIGINT PRIMARY KEY, body TEXT)").ok();
    client.sql("INSERT INTO notes SELECT value, 'a' FROM range(100000)").ok();
    let cause = "no row was updated: the new values would take over 256.00 MiB (setting update.bytes_max)";
    client.sql("UPDATE notes SET body = repeat(body, 1000000)").fails_with(cause);
    client.sql(&format!("UPDATE notes SET body = '{}'", "b".repeat(100_000))).fails_with(cause);
    assert_others_are_served(client);
    let smaller = "UPDATE notes SET body = repeat(body, 1000000) WHERE id < 20; SELECT sum(length(body)) FROM notes";
    assert_eq!(client.rows(smaller), ["20099980"]);
}

#[test]
fn a_recursion_that_does_not_end_fails_alone_also_after_a_kill() {
    let env = small_env().set("TICKLANE_VIEW_TICK_BYTES_MAX", "32MiB");
    let mut server = env.start(&["--workers", "2"]);
    server.sql("CREATE TABLE start (n BIGINT); CREATE TABLE steps (step BIGINT); INSERT INTO steps SELECT * FROM range(1000)").ok();
    let cases = [
        ("counting", "SELECT n + 1 FROM r", "has not ended after 100 rounds"),
        ("doubling", "SELECT n FROM r, steps WHERE step < 2", "derives a row over"),
        ("spreading", "SELECT n * 1000 + step FROM r, steps", "one tick needs more than 32 MiB"),
    ];
    for (name, term, _) in cases {
        let query = format!("WITH RECURSIVE r AS (SELECT n FROM start UNION ALL {term}) SELECT n FROM r WHERE n < 0");
        server.sql(&format!("CREATE MATERIALIZED VIEW {name} WITH (rounds_max = 100) AS {query}")).ok();
    }
    server.sql("INSERT INTO start VALUES (1)").ok();
    for workers in ["3", "1"] {
        for (name, _, cause) in cases {
            server.sql(&format!("SELECT * FROM {name}")).fails_with(cause);
        }
        assert_others_are_served(&server);
        drop(server);
        server = env.start(&["--workers", workers]);
    }
    server.sql("DELETE FROM start WHERE true; ALTER MATERIALIZED VIEW counting RESUME; SELECT * FROM counting").ok();
}

#[test]
fn a_mutation_that_is_too_large_or_too_slow_is_never_logged() {
    let env = small_env();
    let server = env.start(&[]);
    an_update_that_would_not_fit_changes_nothing(&server);
    drop(server);
    let env = env.set("TICKLANE_QUERY_TIMEOUT", "2s");
    let server = env.start(&[]);
    for slow in [
        "length(repeat('x', 60000000 + id % 2)) > 0",
        "body ~ '(a{1,100}){1,40}[bc]'",
        "id = 1 AND levenshtein(body, body || 'b') = 1",
    ] {
        let delete = format!("DELETE FROM notes WHERE {slow}");
        server.sql(&delete).fails_with("no row was deleted: the query has run for 2s");
    }
    drop(server);
    let env = env.set("TICKLANE_QUERY_TIMEOUT", "10m");
    let server = env.start(&["--workers", "3"]);
    assert_eq!(server.rows("SELECT count(*), sum(length(body)) FROM notes"), ["100000,20099980"]);
}

#[test]
fn a_row_of_many_large_values_fails_and_a_slow_filter_is_dropped() {
    let env = TestEnv::new().capped();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT); INSERT INTO t VALUES (0, ''), (1, 'x')").ok();
    let columns: Vec<_> = (0..200).map(|n| format!("repeat(s, 60000000 + {n}) AS c{n}")).collect();
    let script = format!(
        "CREATE MATERIALIZED VIEW wide AS SELECT id, {} FROM t; SELECT id, reason FROM wide, dead_letters",
        columns.join(", ")
    );
    assert_eq!(server.rows(&script), ["0,the row's new values would take over 256 MiB"]);

    let script = "
        DROP MATERIALIZED VIEW wide; INSERT INTO t SELECT value, 'x' FROM range(100000);
        CREATE MATERIALIZED VIEW slow AS SELECT id FROM t WHERE length(repeat(s, 10000000)) = 1";
    server.sql(script).ok();
    assert_others_are_served(&server);
    server.sql("DROP MATERIALIZED VIEW slow; FLUSH").ok();
}

#[test]
fn large_values_and_fan_outs_take_bounded_memory() {
    let env = small_env();
    let server = env.start(&[]);
    large_rows_are_unnested_in_small_batches(&server);
    a_huge_value_fails_only_its_row(&server);
    for huge in
        ["range(1000000000)", "array_repeat(1, 1000000000)", "lpad('a', 2000000000)", "array_resize([1], 999999999)"]
    {
        server.sql(&format!("SELECT {huge} IS NULL")).fails_with("would make a value of over 64 MiB");
    }
    let seconds = "generate_series(TIMESTAMP '2000-01-01', TIMESTAMP '2100-01-01', INTERVAL '1 second')";
    server.sql(&format!("SELECT {seconds} IS NULL")).fails_with("would make a value of over 64 MiB");
    drop(server);
    assert_eq!(env.start(&[]).rows("SELECT (SELECT count(*) FROM words) AS words, count(*) FROM items"), ["10000,5"]);
}

#[test]
fn an_aggregate_folds_a_tick_that_could_not_be_buffered() {
    let env = small_env().set("TICKLANE_VIEW_TICK_BYTES_MAX", "48MiB");
    let server = env.start(&[]);
    // Each insert is 3.6M rows of 32 bytes or more on their way to the aggregate.
    let insert = |first: u32| {
        format!(
            "INSERT INTO clicks SELECT to_timestamp(1800000000 + value % 50), value FROM range({first}, {first} + 1000)"
        )
    };
    let view = "
        CREATE STREAM clicks (at TIMESTAMP, n BIGINT) WITH (event_time = 'at', lateness = '1 hour', ahead = '100000 days');
        CREATE MATERIALIZED VIEW sliding AS SELECT window_start, count(*) AS clicks, sum(n) AS total
          FROM hop(clicks, at, INTERVAL '1 second', INTERVAL '1 hour') GROUP BY window_start";
    let totals = "SELECT count(*), sum(clicks), sum(total) FROM sliding";
    assert_eq!(server.rows(&format!("{view}; {}; {totals}", insert(0))), ["3649,3600000,1798200000"]);
    server.process.terminate();
    let server = env.start(&["--workers", "3"]);
    assert_eq!(server.rows(&format!("{}; {totals}", insert(1000))), ["3649,7200000,7196400000"]);
}

#[test]
fn one_insert_into_many_hopping_windows_fits_a_small_limit() {
    let env = small_env().set("TICKLANE_VIEW_TICK_BYTES_MAX", "48MiB").set("TICKLANE_READ_TIMEOUT", "2m");
    let server = env.start(&[]);
    // The lists of their windows alone take 173 MB.
    let script = "
        CREATE STREAM clicks (at TIMESTAMP, n BIGINT) WITH (event_time = 'at', lateness = '1 hour', ahead = '100000 days');
        CREATE MATERIALIZED VIEW sliding AS SELECT window_start, count(*) AS clicks, sum(n) AS total
          FROM hop(clicks, at, INTERVAL '1 second', INTERVAL '1 hour') GROUP BY window_start;
        INSERT INTO clicks SELECT to_timestamp(1800000000 + value % 51), value FROM range(6000)";
    server.sql(script).ok();
    assert_others_are_served(&server);
    let totals = "SELECT count(*), sum(clicks), sum(total) FROM sliding";
    assert_eq!(server.rows(totals), ["3650,21600000,64789200000"]);
}

/// Four workers join, and one of them gets all 8M pairs.
#[test]
fn workers_wait_for_an_aggregate_that_cannot_keep_up_with_them() {
    let env = small_env().set("TICKLANE_VIEW_TICK_BYTES_MAX", "64MiB").set("TICKLANE_READ_TIMEOUT", "5m");
    let script = "
        CREATE TABLE t (id BIGINT PRIMARY KEY, g BIGINT);
        CREATE MATERIALIZED VIEW extremes AS
          SELECT min(l.id + r.id), max(l.id + r.id), count(*) FROM t l JOIN t r USING (g);
        INSERT INTO t SELECT value, value % 32 FROM range(16000);
        SELECT * FROM extremes";
    assert_eq!(env.start(&["--workers", "4"]).rows(script), ["0,31998,8000000"]);
}

/// The new columns would take 7 GB if each row had its own values.
pub fn old_rows_share_their_values_of_wide_added_columns(client: &Client) {
    let script = "
        CREATE TABLE goods (id BIGINT PRIMARY KEY) WITH (shards = 2);
        INSERT INTO goods SELECT value FROM range(1000000); FLUSH;
        DELETE FROM goods WHERE id % 1000 = 1;
        ALTER TABLE goods ADD COLUMN embedding VECTOR(1536);
        ALTER TABLE goods ADD COLUMN stock INT DEFAULT 2";
    client.sql(script).ok();
    let note = "n".repeat(1000);
    client.sql(&format!("ALTER TABLE goods ADD COLUMN note TEXT DEFAULT '{note}'")).ok();
    client.sql("UPDATE goods SET note = 'short' WHERE id = 7").ok();
    assert_others_are_served(client);
    assert_eq!(client.rows("SELECT count(*), sum(stock) FROM goods"), ["999000,1998000"]);
    let some = "SELECT id, embedding IS NULL, length(note) FROM goods WHERE id IN (1, 7, 999999) ORDER BY id";
    assert_eq!(client.rows(some), ["7,true,5", "999999,true,1000"]);
}

const GOODS_TOTALS: &str = "SELECT count(*), count(embedding), sum(stock), sum(length(note)) FROM goods";

#[test]
fn wide_added_columns_stay_shared_through_rewrites_and_restarts() {
    let env = small_env().set("TICKLANE_FLUSH_TIMEOUT", "2m").set("TICKLANE_READ_TIMEOUT", "2m");
    let server = env.start(&[]);
    old_rows_share_their_values_of_wide_added_columns(&server);
    assert_eq!(server.rows(GOODS_TOTALS), ["999000,0,1998000,998999005"]);
    server.sql("FLUSH").ok();
    drop(server);
    let server = env.start(&["--workers", "3"]);
    assert_eq!(server.rows(GOODS_TOTALS), ["999000,0,1998000,998999005"]);
    // Most rows of every segment go, so that it is rewritten in memory, and in the store with its new columns.
    let view = "CREATE MATERIALIZED VIEW stock AS SELECT sum(stock) FROM goods";
    let script = format!("{view}; DELETE FROM goods WHERE id % 10 > 0; UPDATE goods SET stock = 4 - stock; FLUSH");
    assert_eq!(server.rows(&format!("{script}; SELECT * FROM stock")), ["200000"]);
    assert_eq!(server.rows(GOODS_TOTALS), ["100000,0,200000,100000000"]);
    drop(server);
    let server = env.start(&[]);
    assert_eq!(server.rows(GOODS_TOTALS), ["100000,0,200000,100000000"]);
    // A server that is over its budget would refuse this.
    assert_others_are_served(&server);
}

#[test]
fn a_failed_view_stays_failed_through_a_kill_and_a_checkpoint_until_it_is_resumed() {
    let env = small_env();
    let server = env.start(&[]);
    a_view_that_needs_too_much_memory_fails_alone(&server);
    assert_eq!(view_states(&server), ["a_count running", "pair_count failed", "pairs failed"]);
    let status = server.status_of("pairs");
    assert!(status[0]["state"] == "failed" && status[0]["detail"].to_string().contains("view.tick_bytes_max"));
    eventually("the metric", || server.get("/metrics").unwrap().1.find(r#"ticklane_view_failed{view="pairs"} 1"#));

    // A failed view keeps its name and its inputs.
    server.sql("CREATE TABLE pairs (n INT)").fails_with("view pairs already exists");
    server.sql("DROP MATERIALIZED VIEW pairs").fails_with("while view pair_count reads it");
    server.sql("CREATE MATERIALIZED VIEW more AS SELECT * FROM pairs").fails_with("has failed");

    drop(server);
    let server = env.start(&["--workers", "3"]);
    assert_pairs_have_failed(&server);
    server.process.terminate();
    let server = env.start(&["--workers", "1"]);
    assert_pairs_have_failed(&server);
    failed_pairs_are_resumed(&server);

    drop(server);
    let server = env.start(&[]);
    assert_eq!(server.rows("SELECT n FROM pair_count"), ["961"]);
    server.sql("INSERT INTO a SELECT value FROM range(10000)").ok();
    assert_pairs_have_failed(&server);
    server.sql("DROP TABLE a CASCADE; CREATE TABLE pairs (n INT); FLUSH").ok();
    assert!(view_states(&server).is_empty());
}

#[test]
fn a_view_fails_with_more_dependents_than_one_tick_can_list() {
    let env = small_env().set("TICKLANE_LOG_MESSAGE_BYTES_MAX", "200KiB").set("TICKLANE_VIEW_TICK_BYTES_MAX", "1MiB");
    let server = env.start(&[]);
    server.sql("CREATE TABLE a (id BIGINT); CREATE MATERIALIZED VIEW pairs AS SELECT l.id FROM a l, a r").ok();
    for number in 0..6 {
        let padding = "x".repeat(20_000);
        server.sql(&format!("CREATE MATERIALIZED VIEW v{number} AS SELECT id, '{padding}' AS s FROM pairs")).ok();
    }
    server.sql("INSERT INTO a SELECT value FROM range(1000); SELECT * FROM pairs").fails_with("view pairs has failed");
    assert!(view_states(&server).iter().all(|state| state.ends_with("failed")));
    assert_others_are_served(&server);
}

#[test]
fn a_script_starts_without_its_failed_views_and_each_is_resumed_with_its_last_input() {
    let env = small_env();
    let script = "
        CREATE TABLE t (id BIGINT PRIMARY KEY, e VECTOR(1));
        INSERT INTO t VALUES (1, [1]);
        CREATE MATERIALIZED VIEW a AS SELECT * FROM t;
        CREATE MATERIALIZED VIEW b AS SELECT * FROM t;
        CREATE MATERIALIZED VIEW two AS SELECT * FROM a UNION ALL SELECT * FROM b;
        CREATE ALIAS both_views FOR two;
        CREATE INDEX near ON two (e)";
    let script = env.write_file("script.sql", script);
    drop(env.start(&[&script]));
    let server = env.start(&[&script, "--suspend", "a,b"]);
    server.sql("ALTER MATERIALIZED VIEW a RESUME").ok();
    server.sql("SELECT * FROM both_views").fails_with("ALTER MATERIALIZED VIEW b RESUME");
    assert_eq!(server.rows("ALTER MATERIALIZED VIEW b RESUME; SELECT id FROM both_views"), ["1", "1"]);
    assert!(server.rows("SHOW INDEXES FROM two")[0].starts_with("near,"));
}

#[test]
fn a_slow_view_is_dropped_and_no_replay_waits_for_it() {
    let env = small_env().set("TICKLANE_CHECKPOINT_INTERVAL", "200ms");
    let server = env.start(&[]);
    a_slow_view_holds_up_nothing_else_and_is_dropped(&server);
    server.sql(&SLOW_VIEW.replace("many", "more")).ok();
    server.sql("DROP MATERIALIZED VIEW slow").ok();
    drop(server);
    let server = env.start(&[]);
    assert_eq!(server.rows("FLUSH; SELECT count(*) FROM more"), ["100000"]);
}

#[test]
fn a_slow_view_fails_at_its_timeout_or_is_suspended() {
    let env = small_env();
    env.start(&[]).sql(SLOW_VIEW).ok();
    let server = env.start(&[]);
    assert_others_are_served(&server);
    assert_eq!(server.get("/readyz").unwrap().0, 200);
    assert!(server.run(&["status"]).ok().stdout.contains("view slow has not returned"));
    drop(server);
    env.run(&["run", "--suspend", "slwo"]).fails_with("--suspend: slwo does not exist");
    let env = env.set("TICKLANE_VIEW_TICK_TIMEOUT", "500ms");
    let server = env.start(&["--suspend", "slow"]);
    server.sql("SELECT * FROM slow").fails_with("it was suspended at startup");
    server.sql("ALTER MATERIALIZED VIEW slow RESUME").ok();
    server.sql("SELECT * FROM slow").fails_with("one tick needs more than 500ms of work (setting view.tick_timeout)");
    let resumed = "DELETE FROM many WHERE id > 0; INSERT INTO many VALUES (-1); ALTER MATERIALIZED VIEW slow RESUME";
    assert_eq!(server.rows(&format!("{resumed}; SELECT id FROM slow ORDER BY id")), ["-1", "0"]);
}

#[test]
fn a_join_that_never_yields_silences_nothing_and_is_stopped() {
    let env = small_env().set("TICKLANE_QUERY_TIMEOUT", "3s");
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id BIGINT PRIMARY KEY); INSERT INTO t SELECT value FROM range(300000)").ok();
    let query = "SELECT count(*) FROM t a JOIN t b ON a.id BETWEEN b.id + 1000000 AND b.id + 1000010";
    server.sql(query).fails_with("the setting query.timeout");
    server.process.terminate();

    let env = env.set("TICKLANE_QUERY_TIMEOUT", "1h");
    let server = env.start(&[]);
    let client = Process::spawn(server.command(&["sql", query]));
    eventually("the query", || is_busy(&server).then_some(()));
    assert!(server.get("/healthz").unwrap().1.contains("alive"));
    assert_others_are_served(&server);
    drop(client);
    eventually("the end of the query", || (!is_busy(&server)).then_some(()));
}

/// Whether any thread that runs queries is runnable, each time that it is looked at.
fn is_busy(server: &Server) -> bool {
    let has_running_thread = |_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        let threads = std::fs::read_dir(format!("/proc/{}/task", server.process.id())).unwrap();
        let mut stats = threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("stat")).ok());
        stats.any(|stat| stat.contains("(query) R"))
    };
    (0..10).all(has_running_thread)
}

#[test]
fn readers_that_stall_hold_up_no_query() {
    let env = small_env().set("TICKLANE_READ_CONCURRENCY", "1");
    let server = env.start(&[]);
    let mut stalled = server.command(&["sql", "--format", "csv", "SELECT * FROM range(10000000000)"]);
    let mut stalled = stalled.stdout(Stdio::piped()).spawn().unwrap();
    stalled.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert_others_are_served(&server);
    stalled.kill().unwrap();
    stalled.wait().unwrap();
}

#[test]
fn idle_connections_leave_descriptors_for_the_log() {
    let env = TestEnv::new().with_ulimits(&[DATA_LIMIT, "-n 200"]);
    let server = env.start(&[]);
    let mut writer = TcpStream::connect(&server.client.0).unwrap();
    let mut post = |script: &str| {
        let host = &server.client.0;
        write!(writer, "POST /sql HTTP/1.1\r\nhost: {host}\r\ncontent-length: {}\r\n\r\n{script}", script.len())
            .unwrap();
        let mut response = [0; 4096];
        let length = writer.read(&mut response).unwrap();
        let response = String::from_utf8_lossy(&response[..length]).into_owned();
        assert!(response.starts_with("HTTP/1.1 200"), "{response}");
    };
    post("CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT)");
    // The listener's backlog takes those that the server does not accept.
    let idle: Vec<_> = (0..200).map(|_| TcpStream::connect(&server.client.0).unwrap()).collect();
    // Each checkpoint writes files, and has the log start a new one.
    for _ in 0..2 {
        post("INSERT INTO t SELECT value, repeat('x', 1000) FROM range(2000); FLUSH");
    }
    drop(idle);
    assert_others_are_served(&server);
}

/// Each call takes milliseconds, and all of them together far longer than the test.
#[test]
fn a_view_of_many_slow_calls_holds_up_nothing_else() {
    let env = small_env();
    let server = env.start(&[]);
    let script = "CREATE TABLE a (id BIGINT PRIMARY KEY, s TEXT) WITH (shards = 1);
        INSERT INTO a SELECT value, repeat('ab', 400) || value FROM range(20000);
        CREATE MATERIALIZED VIEW mapped AS SELECT levenshtein(s, reverse(s)) AS d FROM a;
        CREATE MATERIALIZED VIEW joined AS
          SELECT x.id FROM a x JOIN a y ON x.id / 100 = y.id / 100 AND levenshtein(x.s, y.s) < 2";
    server.sql(script).ok();
    assert_others_are_served(&server);
    server.sql("DROP MATERIALIZED VIEW mapped; DROP MATERIALIZED VIEW joined; FLUSH").ok();
}

#[test]
fn a_dropped_view_whose_call_does_not_return_is_suspended() {
    let env = small_env().set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    let script = "CREATE TABLE a (s TEXT); CREATE MATERIALIZED VIEW v AS SELECT levenshtein(s, reverse(s)) AS d FROM a;
        INSERT INTO a VALUES (repeat('ab', 400000)); DROP MATERIALIZED VIEW v";
    env.start(&[]).sql(script).ok();
    assert_eq!(env.start(&["--suspend", "v"]).rows("FLUSH; SELECT length(s) FROM a"), ["800000"]);
    assert_others_are_served(&env.start(&[]));
}
