//! `ticklane load`.

use crate::program::{Output, Process, Site, eventually};

#[test]
fn a_file_makes_its_table_and_is_loaded_once() {
    let site = Site::new();
    let server = site.start(&[]);
    let csv = "id,name,seen,score\n1,\"a,b\",2024-01-02,1.5\n2,\"\",NA,2\n3,,2024-01-03,NA\n";
    let file = site.file("people.csv", csv);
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
    let site = Site::new();
    let server = site.start(&[]);
    server.sql("CREATE TABLE t (id INT PRIMARY KEY, s TEXT)").ok();
    // The fault comes after more good rows than one write takes.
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
            .run(&["load", table, &site.file("bad.csv", format!("id,s\n{good}{last}")), "--key", "id"])
            .fails_with(cause);
    }
    server.run(&["load", "t", &site.file("bad.csv", "id,other\n1,2\n")]).fails_with("there is no column other");
    server.run(&["load", "t", &site.file("bad.csv", "s\nx\n")]).fails_with("column id is missing");
    server.run(&["load", "t", "missing.csv"]).fails_with("cannot read missing.csv");
    assert_eq!(server.rows("SELECT count(*) FROM t"), ["0"]);
    assert_eq!(server.rows("SHOW TABLES").len(), 2);
}

#[test]
fn a_load_that_was_cut_off_resumes_with_no_row_twice() {
    let site = Site::new();
    let server = site.start(&[]);
    let file = site.file("numbers.csv", (1..=1_000_000).fold("n\n".to_owned(), |text, n| text + &n.to_string() + "\n"));
    server.sql("CREATE TABLE t (n BIGINT)").ok();
    let load = Process::spawn(server.command(&["load", "t", &file]));
    eventually("the first rows", || (server.rows("SELECT count(*) FROM t") != ["0"]).then_some(()));
    drop((load, server));

    let server = site.start(&[]);
    server.run(&["load", "t", &file]).ok();
    assert_eq!(server.rows("SELECT count(*), sum(n) FROM t"), ["1000000,500000500000"]);
}
