//! `ticklane load` and `sql --output`. File formats and dialects are tested in the connectors crate.

use crate::program::{Output, Process, Server, TestEnv, eventually};

#[test]
fn a_file_makes_its_table_and_is_loaded_once() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let csv = "id,name,seen,score\n1,\"a,b\",2024-01-02,1.5\n2,\"\",NA,2\n3,,2024-01-03,NA\n";
    let file = env.write_file("people.csv", csv);
    assert!(server.run(&["load", "People", &file, "--null", "NA"]).ok().stderr.contains("loaded 3 rows"));
    assert_eq!(
        server.rows("SELECT * FROM people ORDER BY id"),
        ["1,\"a,b\",2024-01-02,1.5", "2,\"\",,2.0", "3,,2024-01-03,"]
    );

    let piped = Output::of(&mut server.command(&["load", "people", "-", "--null", "NA"]), csv.as_bytes());
    assert!(piped.ok().stderr.contains("already loaded"));
    server.run(&["load", "people", &file, "--null", "NA", "--again"]).ok();
    assert_eq!(server.rows("SELECT count(*) FROM people"), ["6"]);
    server.run(&["load", "people", &file, "--key", "id"]).fails_with("--key cannot change");
}

#[test]
fn a_bad_file_names_its_line_and_changes_nothing() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id INT PRIMARY KEY, s TEXT)").ok();
    // The bad row comes after more good rows than one write takes.
    let good: String = (0..40_000).map(|id| format!("{id},x\n")).collect();
    let huge = format!("1,{}\n", "x".repeat(1_100_000));
    let cases = [
        ("t", "x,y\n", "line 40002: column id: \"x\" is not a valid INT"),
        ("t", "1,2,3\n", "line 40002 has 3 fields"),
        ("t", ",y\n", "line 40002: column id is NOT NULL"),
        ("new", ",y\n", "line 40002: column id is NOT NULL"),
        ("new", &huge, "line 40002: it takes"),
        ("new", "1,\"y\n", "line 40002: a quote"),
    ];
    for (table, last, cause) in cases {
        server
            .run(&["load", table, &env.write_file("bad.csv", format!("id,s\n{good}{last}")), "--key", "id"])
            .fails_with(cause);
    }
    server.run(&["load", "t", &env.write_file("bad.csv", "id,other\n1,2\n")]).fails_with("there is no column other");
    server.run(&["load", "t", &env.write_file("bad.csv", "s\nx\n")]).fails_with("column id is missing");
    server.run(&["load", "t", "missing.csv"]).fails_with("cannot read missing.csv");
    assert_eq!(server.rows("SELECT count(*) FROM t"), ["0"]);
    assert_eq!(server.rows("SHOW TABLES").len(), 2);
}

#[test]
fn a_load_reports_what_it_detected_and_fails_on_what_is_ambiguous() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let file =
        env.write_file("export.txt", b"Umsatz\r\n ID ;Name;Preis;Tag\r\n1;Zo\xeb;1,5;03/04/2026\r\n;;;\r\n2;NA;NA;NA");
    server.run(&["load", "t", &file]).fails_with("export.txt: column tag: \"03/04/2026\" on line 3");
    assert_eq!(server.rows("SHOW TABLES").len(), 1);
    let stderr = server.run(&["load", "t", &file, "--date-order", "dmy", "--key", "ID"]).ok().stderr;
    let facts = [
        "CSV with semicolons, windows-1252, header on line 2",
        "decimal commas: preis",
        "dates with the day first: tag",
        "(id BIGINT NOT NULL, name TEXT, preis DOUBLE, tag DATE)",
    ];
    assert!(facts.iter().all(|fact| stderr.contains(fact)), "{stderr}");
    assert_eq!(server.rows("SELECT ID, name, Preis, TAG FROM t ORDER BY id"), ["1,Zoë,1.5,2026-04-03", "2,NA,,"]);

    server.run(&["load", "codes", &file, "--text", "tag,preis"]).ok();
    assert_eq!(server.rows("SELECT preis, tag FROM codes WHERE id = 1"), ["\"1,5\",03/04/2026"]);
}

#[test]
fn a_key_that_json_leaves_out_takes_its_default() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id BIGSERIAL PRIMARY KEY, k INT, \"Size\" INT DEFAULT 7)").ok();
    let lines = b"{\"k\":1,\"size\":1}\n{\"k\":2}\n{\"k\":3,\"size\":null}";
    Output::of(&mut server.command(&["load", "t", "-"]), lines).ok();
    assert_eq!(server.rows("SELECT k, \"Size\" FROM t ORDER BY k"), ["1,1", "2,7", "3,"]);
}

#[test]
fn a_glob_is_checked_whole_and_each_file_is_loaded_once() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let glob = env.path("day-*").to_str().unwrap().to_owned();
    let total = || server.rows("SELECT count(*), sum(n) FROM t");
    server.run(&["load", "t", &glob]).fails_with("no file matches");
    env.write_file("day-1", "n\n1\n");
    env.write_file("day-2", "n\n1\n");
    env.write_file("day-3", "{\"N\":");
    server.run(&["load", "t", &glob]).fails_with("day-3: line 1");
    assert_eq!(server.rows("SHOW TABLES").len(), 1);

    env.write_file("day-3", "{\"N\":0.5}");
    server.run(&["load", "t", &glob]).ok();
    assert_eq!(total(), ["3,2.5"]);
    env.write_file("day-4", "n\n10\n");
    env.write_file("day-5", "n\nx\n");
    server.run(&["load", "t", &glob]).fails_with("day-5: line 2");
    env.write_file("day-5", "n\n");
    assert!(server.run(&["load", "t", &glob]).ok().stderr.contains("loaded 1 row "));
    assert!(!server.run(&["load", "t", &glob]).ok().stderr.contains("\nloaded"));
    assert_eq!(total(), ["4,12.5"]);
    server.run(&["load", "t", &glob, "--again"]).ok();
    assert_eq!(total(), ["8,25.0"]);
}

const ROWS: u64 = 200_000;

/// Kills a load of `file`, and then the server, while some of its rows are in `table` and some are not.
fn interrupt_load(env: &TestEnv, mut server: Server, table: &str, file: &str, columns: &str) -> (Server, u64) {
    let loaded = |server: &Server| server.rows(&format!("SELECT count(*) FROM {table}"))[0].parse().unwrap();
    // The load may finish before the signal reaches it. It is then tried again.
    eventually("a load that is cut off", || {
        server.sql(&format!("DROP TABLE IF EXISTS {table}; CREATE TABLE {table} ({columns})")).ok();
        server.sql(&format!("INSERT INTO {table} (n) VALUES (0)")).ok();
        let tail = Process::spawn(server.command(&["tail", table, "--format", "json"]));
        tail.line();
        server.sql(&format!("DELETE FROM {table}")).ok();
        tail.line();
        let load = Process::spawn(server.command(&["load", table, file]));
        tail.line();
        load.signal("STOP");
        server.process.signal("KILL");
        server.process.await_success();
        drop((load, tail));
        server = env.start(&[]);
        Some(loaded(&server)).filter(|&rows| rows < ROWS)
    });
    let rows = loaded(&server);
    (server, rows)
}

#[test]
fn an_interrupted_load_resumes_with_no_row_twice() {
    let env = TestEnv::new();
    let mut server = env.start(&[]);
    let csv: String = (1..=ROWS).map(|n| format!("\n{n},\"a\nb\"")).collect();
    let json: String = (1..=ROWS).map(|n| format!("{{\"n\":{n},\"s\":\"a\\nb\"}}\n")).collect();
    let parquet = env.write_file("3", "");
    let query = format!("SELECT value AS n, 'a' || chr(10) || 'b' AS s FROM generate_series(1, {ROWS})");
    server.run(&["sql", &query, "--output", &parquet, "--format", "parquet"]).ok();
    for file in [env.write_file("1", format!("n,s{csv}")), env.write_file("2", json), parquet] {
        let done;
        (server, done) = interrupt_load(&env, server, "t", &file, "n BIGINT, s TEXT");
        let stderr = server.run(&["load", "t", &file]).ok().stderr;
        assert!(stderr.contains(&format!("resuming after {done} rows")), "{stderr}");
        let found = server.rows("SELECT count(*), count(DISTINCT n), max(n) FROM t WHERE length(s) = 3");
        assert_eq!(found, [format!("{ROWS},{ROWS},{ROWS}")]);
    }
}

#[test]
fn a_file_that_was_replaced_is_never_resumed() {
    let env = TestEnv::new();
    let numbers = |sign: &str| (1..=ROWS).fold("n\n".to_owned(), |text, n| text + sign + &n.to_string() + "\n");
    let file = env.write_file("numbers.csv", numbers(""));
    let (server, done) = interrupt_load(&env, env.start(&[]), "t", &file, "n BIGINT");
    env.write_file("numbers.csv", numbers("-"));
    server.run(&["load", "t", &file]).fails_with("has changed since a load of it was cut off");
    assert_eq!(server.rows("SELECT count(*) FROM t"), [done.to_string()]);
    server.run(&["load", "t", &file, "--again"]).ok();
    assert_eq!(server.rows("SELECT count(*), count(DISTINCT n) FROM t WHERE n < 0"), [format!("{ROWS},{ROWS}")]);
    // That load was finished, so the next contents are just another file.
    server.run(&["load", "t", &env.write_file("numbers.csv", "n\n0\n")]).ok();
}

#[test]
fn an_output_loads_back_as_the_same_rows() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let columns = "(id INT, s TEXT, m DECIMAL(30, 3), at TIMESTAMPTZ, y BYTEA, j JSON, v VECTOR(2), r STRUCT<x INT>)";
    let values = r#"(1, ' a;"b', 1.234, '2026-01-02 03:04:05.000006', X'00ff', '"x"', [1, 2], {x: 1}),
        (2, '', NULL, NULL, NULL, NULL, NULL, NULL), (3, 'NA', -123456789012345678901234.5, NULL, X'', '{"k":[1]}', NULL, NULL)"#;
    server.sql(&format!("CREATE TABLE t {columns}; INSERT INTO t VALUES {values}")).ok();
    for name in ["out.csv", "out.jsonl", "OUT.PARQUET"] {
        let file = env.write_file(name, "old");
        let written = server.run(&["sql", "SELECT * FROM t", "--output", &file]).ok();
        assert!(written.stdout.is_empty() && written.stderr.contains("wrote 3 rows"), "{written:?}");
        server.sql(&format!("DROP TABLE IF EXISTS copy; CREATE TABLE copy {columns}")).ok();
        server.run(&["load", "copy", &file]).ok();
        assert_eq!(server.rows("SELECT * FROM copy ORDER BY id"), server.rows("SELECT * FROM t ORDER BY id"), "{name}");
    }
}

#[test]
fn an_output_that_fails_leaves_the_old_file() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    std::fs::create_dir(env.path("out")).unwrap();
    let file = env.write_file("out/rows.csv", "old");
    let late = "SELECT 1 / (50000 - value) FROM generate_series(1, 50000)";
    let cases = [
        (late, file.as_str(), "zero"),
        ("CREATE TABLE t (n INT); SELECT 1; SELECT 2", &file, "the script has 2"),
        ("CREATE TABLE t (n INT); SELECT 1", &file.replace("out/", "nowhere/"), "cannot write"),
        ("SELECT 1", &file.replace(".csv", ".xlsx"), "--format csv, json or parquet"),
    ];
    for (script, file, cause) in cases {
        server.run(&["sql", script, "--output", file]).fails_with(cause);
    }
    let long = "SELECT * FROM generate_series(1, 20000000)";
    let mut export = Process::spawn(server.command(&["sql", long, "--output", &file]));
    let sizes = || env.path("out").read_dir().unwrap().map(|entry| entry.unwrap().metadata().unwrap().len());
    eventually("the first rows", || sizes().find(|&size| size > 100));
    export.signal("TERM");
    assert!(!export.await_success());
    server.run(&["sql", "SELECT 1", "--format", "parquet"]).fails_with("--output");
    assert_eq!(std::fs::read_to_string(&file).unwrap(), "old");
    assert_eq!((env.path("out").read_dir().unwrap().count(), server.rows("SHOW TABLES").len()), (1, 1));
}

#[test]
fn formulas_can_be_kept_as_text() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let file = env.write_file("out.csv", "");
    let query = r#"SELECT '=1+1' AS "@a", ' -x' AS b, 'x;=1' AS c, -1 AS d"#;
    server.run(&["sql", query, "--output", &file, "--escape-formulas"]).ok();
    let escaped = "\"'@a\",b,c,d\n\"'=1+1\",\"' -x\",\"x;=1\",-1\n";
    assert_eq!(std::fs::read_to_string(&file).unwrap(), escaped);
    assert_eq!(server.run(&["sql", query, "--format", "csv", "--escape-formulas"]).stdout, escaped);
    assert_eq!(server.rows(query), ["=1+1, -x,x;=1,-1"]);
}
