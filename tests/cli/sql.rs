//! SQL through `ticklane sql`.

use serde_json::json;

use crate::program::TestEnv;

#[test]
fn the_last_write_to_a_key_wins_and_survives_a_restart() {
    let env = TestEnv::new();
    let server = env.start(&["--workers", "3"]);
    let script = "CREATE TABLE t (key BIGINT PRIMARY KEY, v TEXT NOT NULL DEFAULT 'none', n INT);
        INSERT INTO t VALUES (1, 'a', 1), (2, 'b', 2), (1, 'c', 3), (3, 'd', NULL);
        INSERT INTO t (key) VALUES (4);
        UPDATE t SET n = n * 10, v = upper(v) WHERE n >= 2;
        DELETE FROM t WHERE key IN (3, 9);
        INSERT INTO t SELECT key + 10, v, n FROM t WHERE key < 3";
    let notices = server.sql(script).ok().stderr;
    assert_eq!(
        notices,
        "created table t\ninserted 4 rows\ninserted 1 row\nupdated 2 rows\ndeleted 1 row\ninserted 2 rows\n"
    );
    let expected = ["1,C,30", "2,B,20", "4,none,", "11,C,30", "12,B,20"];
    assert_eq!(server.rows("SELECT * FROM t ORDER BY key"), expected);
    assert_eq!(server.rows("SELECT v FROM t WHERE key = 2"), ["B"]);
    assert_eq!(server.rows("SELECT count(*), sum(b.n) FROM t a JOIN t b ON b.key = a.key + 10"), ["2,50"]);

    drop(server);
    let server = env.start(&["--workers", "1"]);
    assert_eq!(server.rows("SELECT * FROM t ORDER BY key"), expected);
    assert_eq!(
        server.rows("DROP TABLE t; DROP TABLE IF EXISTS t; CREATE TABLE t (x INT); SELECT count(*) FROM t"),
        ["0"]
    );
}

#[test]
fn every_type_comes_back_as_it_went_in_and_through_csv() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let columns = "id INT PRIMARY KEY, b BOOLEAN, t TINYINT, u BIGINT UNSIGNED, f REAL, d DOUBLE, m DECIMAL(30, 2), s TEXT,
        y BYTEA, day DATE, at TIMESTAMP, z TIMESTAMPTZ, j JSON, v VECTOR(2), a INT[], r STRUCT<x INT, y TEXT>, p MAP(TEXT, INT)";
    let row = r#"1, true, -128, 18446744073709551615, 0.5, 1e300, 1234567890123456789012345.67, 'é,"', X'00ff', '2024-02-29',
        '2024-02-29 23:59:59.000001', '2024-01-01T01:00:00+01:00', '{"k": [1]}', [0.25, -1], [1, NULL], {x: 1, y: 'z'}, MAP {'k': 2}"#;
    server
        .sql(&format!("CREATE TABLE t ({columns}); INSERT INTO t VALUES ({row}); INSERT INTO t (id, s) VALUES (2, '')"))
        .ok();

    // So the rows also pass through Parquet.
    server.process.terminate();
    let server = env.start(&[]);
    let output = server.run(&["sql", "SELECT * FROM t ORDER BY id", "--format", "json"]).ok();
    assert!(output.stdout.contains(r#""m":1234567890123456789012345.67,"s""#), "{}", output.stdout);
    let rows = output.json();
    let expected = json!({
        "id": 1, "b": true, "t": -128, "u": u64::MAX, "f": 0.5, "d": 1e300, "m": rows[0]["m"], "s": "é,\"", "y": "00ff",
        "day": "2024-02-29", "at": "2024-02-29T23:59:59.000001", "z": "2024-01-01T00:00:00Z", "j": {"k": [1]},
        "v": [0.25, -1.0], "a": [1, null], "r": {"x": 1, "y": "z"}, "p": {"k": 2},
    });
    assert_eq!(rows[0], expected);
    assert_eq!(rows[1].as_object().unwrap().values().filter(|value| value.is_null()).count(), 15);

    let file = env.write_file("t.csv", server.sql("SELECT * FROM t").ok().stdout);
    let shown = server.run(&["sql", "SHOW CREATE TABLE t", "--format", "json"]).json();
    server.sql(&shown[0]["statement"].as_str().unwrap().replacen(" t ", " copy ", 1)).ok();
    server.run(&["load", "copy", &file]).ok();
    assert_eq!(server.run(&["sql", "SELECT * FROM copy ORDER BY id", "--format", "json"]).stdout, output.stdout);
}

#[test]
fn bad_statements_name_their_cause_and_change_nothing() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id INT PRIMARY KEY, n INT NOT NULL, v VECTOR(2)); CREATE STREAM s (x INT); INSERT INTO t VALUES (1, 1, NULL)").ok();
    let long_sum = format!("SELECT 1{}", " + 1".repeat(200_000));
    let cases = [
        ("INSERT INTO t VALUES (2, 2, NULL), (3, 'x', NULL)", "row 2: column n: \"x\" is not a valid INT"),
        ("INSERT INTO t VALUES (2, 3000000000, NULL)", "is not a valid INT"),
        ("INSERT INTO t VALUES (NULL, 1, NULL)", "column id is NOT NULL"),
        ("INSERT INTO t (id) VALUES (2)", "column n is missing"),
        ("INSERT INTO t (id, m) VALUES (2, 2)", "there is no column m"),
        ("INSERT INTO t VALUES (2, 2, [1, 2, 3])", "2 finite numbers"),
        ("INSERT INTO t VALUES (2, 2, NULL); SELEC 1", "syntax error"),
        ("INSERT INTO dead_letters VALUES (now(), '', '', '1')", "written by Ticklane"),
        ("UPDATE t SET id = 2", "part of the key"),
        ("UPDATE t SET n = random()", "random() is not allowed"),
        ("DELETE FROM t WHERE id IN (SELECT 1)", "subquery"),
        ("CREATE TABLE t (x INT)", "already exists"),
        ("CREATE TABLE u (x INT, x INT)", "named twice"),
        ("CREATE TABLE u (x DOUBLE PRIMARY KEY)", "cannot be a key"),
        ("CREATE TABLE u (x INT) WITH (shard = 2)", "the option shard = 2 is not known; a table has shards"),
        ("DROP STREAM t", "is a table"),
        ("SELECT * FROM s", "keeps no rows"),
        ("SELECT 1;\nSELECT * FROM nowhere", "statement 2 (line 2): nowhere does not exist"),
        ("SELECT * FROM '/etc/passwd'", "does not exist"),
        ("COPY t TO 'x.csv'", "not supported"),
        ("SELECT 9223372036854775807 + id FROM t", "verflow"),
        (&long_sum, "nested too deeply"),
    ];
    for (script, cause) in cases {
        server.sql(script).fails_with(cause);
    }
    assert_eq!(server.rows("SELECT * FROM t"), ["1,1,"]);
    assert_eq!(server.rows("SHOW TABLES"), ["dead_letters,table,1,ticklane", "t,table,4,clients"]);
    assert_eq!(server.rows("DESCRIBE t")[1], "n,INT,false,false,");
}

#[test]
fn a_row_on_which_an_update_fails_stays_and_becomes_a_dead_letter() {
    let env = TestEnv::new();
    let server = env.start(&["--workers", "2"]);
    server.sql("CREATE TABLE t (id BIGSERIAL PRIMARY KEY, n BIGINT); INSERT INTO t (n) VALUES (5), (0), (2)").ok();
    assert!(server.sql("UPDATE t SET n = 10 / n").ok().stderr.starts_with("updated 2 rows; 1 row failed"));
    assert_eq!(server.rows("SELECT n FROM t ORDER BY id"), ["2", "0", "5"]);
    let letters = server.run(&["--format", "json", "sql", "SELECT * FROM dead_letters"]).json();
    assert_eq!((letters.len(), &letters[0]["input"]["n"]), (1, &json!(0)));
}

fn a_new_table_is_readable_straight_after_a_restart(env: TestEnv) {
    env.start(&[]).sql("CREATE TABLE t (id INT PRIMARY KEY)").ok();
    assert_eq!(env.start(&[]).rows("SELECT count(*) FROM t"), ["0"]);
}

fn large_writes_are_split_and_an_oversized_row_is_rejected(env: TestEnv) {
    // The log is made with a limit of 256 KiB. On Kafka the topics keep it, whatever the setting says later.
    let mut env = env.set("TICKLANE_LOG_MESSAGE_BYTES_MAX", "256KiB");
    env.start(&[]).sql("CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT) WITH (shards = 1)").ok();
    if env.kafka.is_some() {
        env.variables.pop();
    }
    let server = env.start(&[]);
    server.sql("INSERT INTO t SELECT value, repeat('x', 30) FROM generate_series(1, 110000)").ok();
    let keys = (1..=100_000).map(|id| id.to_string()).collect::<Vec<_>>().join(",");
    assert_eq!(server.sql(&format!("DELETE FROM t WHERE id IN ({keys})")).ok().stderr, "deleted 100000 rows\n");
    server.sql("INSERT INTO t VALUES (1, 'x'), (2, repeat('x', 300000))").fails_with("row 2: it takes");
    assert_eq!(server.rows("INSERT INTO t VALUES (7, ''); SELECT count(*), min(id) FROM t"), ["10001,7"]);
}

crate::on_both_logs!(
    a_new_table_is_readable_straight_after_a_restart,
    large_writes_are_split_and_an_oversized_row_is_rejected,
);
