//! Databases, aliases, partitions, added columns, and the catalog's history, through `ticklane sql`.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::program::{Client, TestEnv};

/// The first column of a statement's rows.
fn names(client: &Client, statement: &str) -> Vec<String> {
    client.rows(statement).iter().map(|row| row.split(',').next().unwrap().to_owned()).collect()
}

#[test]
fn names_resolve_through_databases_and_aliases_across_restarts() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE shop.t (n INT)").fails_with("database shop does not exist");
    let script =
        "CREATE DATABASE shop; CREATE TABLE t (n INT); CREATE TABLE shop.t (n INT); CREATE TABLE shop.u (n INT);
        CREATE ALIAS shop.live FOR shop.t;
        INSERT INTO default.t VALUES (1); INSERT INTO shop.live VALUES (2); INSERT INTO shop.u VALUES (3);
        CREATE MATERIALIZED VIEW both_of AS SELECT n FROM t UNION ALL SELECT n FROM shop.live;
        UPDATE shop.t SET n = t.n * 10; ALTER ALIAS shop.live FOR shop.u";
    server.sql(script).ok();
    for (statement, cause) in [
        ("DROP DATABASE shop", "still has table shop.t"),
        ("DROP DATABASE default", "cannot be dropped"),
        ("DROP TABLE shop.live", "is an alias of table shop.u"),
        ("CREATE TABLE shop.live (n INT)", "is an alias of table shop.u"),
        ("CREATE ALIAS shop.t FOR shop.u", "table shop.t already exists"),
        ("CREATE ALIAS shop.live FOR shop.t", "ALTER ALIAS moves it"),
        ("CREATE ALIAS away FOR shop.t", "in the database of its collection"),
        ("ALTER ALIAS nobody FOR t", "alias nobody does not exist"),
    ] {
        server.sql(statement).fails_with(cause);
    }

    let check = |server: &Client| {
        assert_eq!(names(server, "SHOW DATABASES"), ["default", "shop"]);
        assert_eq!(names(server, "SHOW TABLES FROM shop"), ["shop.t", "shop.u"]);
        assert_eq!(server.rows("SHOW ALIASES"), ["shop.live,shop.u"]);
        assert_eq!(server.rows("SELECT live.n FROM shop.live"), ["3"]);
        assert_eq!(server.rows("SELECT n FROM both_of ORDER BY n"), ["1", "20"], "a view stays with its collection");
    };
    check(&server);
    // First from the log, and then from the checkpoint of a clean stop.
    drop(server);
    let server = env.start(&[]);
    check(&server);
    server.process.terminate();
    let server = env.start(&[]);
    check(&server);

    server.sql("DROP TABLE shop.t, shop.u CASCADE; DROP DATABASE shop; DROP DATABASE IF EXISTS shop").ok();
    assert_eq!((names(&server, "SHOW DATABASES"), server.rows("SHOW ALIASES")), (vec!["default".to_owned()], vec![]));
}

#[test]
fn the_catalog_can_be_read_as_of_any_timestamp() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let steps = [
        "CREATE DATABASE d; CREATE TABLE d.t (a INT)",
        "ALTER TABLE d.t ADD b INT; ALTER TABLE d.t ADD PARTITION p; CREATE ALIAS d.a FOR d.t",
        "DROP TABLE d.t; DROP DATABASE d",
    ];
    let [first, second, third] = steps.map(|step| names(&server, &format!("{step}; ALLOCATE 1 TIMESTAMPS")).remove(0));
    drop(server);

    let server = env.start(&[]);
    let as_of = |what: &str, time: &str| names(&server, &format!("{what} AS OF {time}"));
    assert_eq!(as_of("SHOW DATABASES", "'2001-01-01 00:00:00'"), ["default"]);
    assert_eq!(as_of("SHOW DATABASES", &first), ["d", "default"]);
    assert_eq!(as_of("DESCRIBE d.t", &first), ["a"]);
    assert_eq!(as_of("DESCRIBE d.a", &second), ["a", "b", "_partition"]);
    assert_eq!(as_of("SHOW PARTITIONS FROM d.t", &first), ["_default"]);
    assert_eq!(as_of("SHOW PARTITIONS FROM d.t", &second), ["_default", "p"]);
    assert_eq!(as_of("SHOW TABLES", &second), ["d.t", "dead_letters"]);
    assert_eq!(as_of("SHOW TABLES", &third), ["dead_letters"]);
    assert_eq!(as_of("SHOW TABLES", "'2200-01-01 00:00:00'"), ["dead_letters"]);
    assert!(as_of("SHOW ALIASES", &third).is_empty());

    for kind in ["IDS", "TIMESTAMPS"] {
        let ends = [0, 1].map(|_| server.rows(&format!("ALLOCATE 1000 {kind}")).remove(0)).join(",");
        let ends: Vec<_> = ends.split(',').map(|end| end.parse::<u64>().unwrap()).collect();
        assert!(ends[1] - ends[0] == 999 && ends[1] < ends[2], "{ends:?}");
    }
}

#[test]
fn a_key_is_in_one_partition_and_is_dropped_with_it() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    let script = "CREATE TABLE t (k INT PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'before');
        CREATE MATERIALIZED VIEW n AS SELECT count(*) FROM t;
        ALTER TABLE t ADD PARTITION north; ALTER TABLE t ADD PARTITION south;
        INSERT INTO t VALUES (2, 'after'); INSERT INTO t PARTITION (north) VALUES (3, 'n'), (4, 'n');
        INSERT INTO t (k, _partition) VALUES (4, 'south')";
    server.sql(script).ok();
    let all = "SELECT * FROM t ORDER BY k";
    assert_eq!(server.rows(all), ["1,before,_default", "2,after,_default", "3,n,north", "4,,south"]);
    server.sql("INSERT INTO t VALUES (5, '', 'south'), (6, '', 'west')").fails_with("has no partition west");
    server.sql("UPDATE t SET _partition = 'west'").fails_with("another partition");
    server.sql("ALTER TABLE t DROP PARTITION _default").fails_with("cannot be dropped");
    server.sql("ALTER TABLE n ADD PARTITION p").fails_with("follows its query");

    server.sql("ALTER TABLE t DROP PARTITION north; ALTER TABLE t ADD PARTITION north").ok();
    drop(server);
    let server = env.start(&["--workers", "3"]);
    assert_eq!(names(&server, all), ["1", "2", "4"]);
    assert_eq!(server.rows("SELECT * FROM n"), ["3"]);
    assert_eq!(names(&server, "SHOW PARTITIONS FROM t"), ["_default", "north", "south"]);
}

#[test]
fn writes_continue_while_columns_are_added_and_partitions_dropped() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (k INT PRIMARY KEY); ALTER TABLE t ADD PARTITION p").ok();
    let client = &server.client;
    let is_done = &AtomicBool::new(false);
    let written: usize = thread::scope(|scope| {
        let writers = [0, 1].map(|writer| {
            scope.spawn(move || {
                let mut rows = 0;
                for round in (0..500).take_while(|&round| round == 0 || !is_done.load(Relaxed)) {
                    let key = |step| (round * 20 + step) * 2 + writer;
                    let inserts: String =
                        (0..20).map(|step| format!("INSERT INTO t (k) VALUES ({});", key(step))).collect();
                    client.sql(&inserts).ok();
                    // This fails while the partition is dropped.
                    client.sql(&format!("INSERT INTO t (k) PARTITION (p) VALUES (-1 - {})", key(0)));
                    rows += 20;
                }
                rows
            })
        });
        let step = |n| {
            format!(
                "ALTER TABLE t ADD c{n} INT DEFAULT {n}; ALTER TABLE t DROP PARTITION p; ALTER TABLE t ADD PARTITION p;"
            )
        };
        let altered = client.sql(&((0..10).map(step).collect::<String>() + "ALTER TABLE t DROP PARTITION p"));
        is_done.store(true, Relaxed);
        altered.ok();
        writers.map(|writer| writer.join().unwrap()).iter().sum()
    });
    let totals = server.rows("SELECT count(*), sum(c1), sum(c9), min(k) FROM t");
    assert_eq!(totals, [format!("{written},{written},{},0", written * 9)]);
}

#[test]
fn a_script_that_alters_what_it_creates_can_be_repeated() {
    let env = TestEnv::new();
    let script = "CREATE DATABASE d; CREATE TABLE d.t (id BIGSERIAL PRIMARY KEY, v VECTOR(2)); INSERT INTO d.t VALUES ([1, 2]);
        CREATE MATERIALIZED VIEW d.copy AS SELECT * FROM d.t; CREATE ALIAS d.a FOR d.t; CREATE INDEX ON d.t (v) WITH (m = 8);
        ALTER TABLE d.t ADD PARTITION p; ALTER TABLE d.t ADD COLUMN note TEXT NOT NULL DEFAULT 'none'";
    let script = env.write_file("script.sql", script);
    drop(env.start(&[&script]));
    let server = env.start(&[&script]);
    assert_eq!(server.rows("SELECT note FROM d.a"), ["none"]);
    assert_eq!(names(&server, "DESCRIBE d.copy"), ["id", "v"]);
    for (statement, cause) in [
        ("ALTER TABLE d.t ADD n INT NOT NULL", "need a default"),
        ("ALTER TABLE d.t ADD note TEXT", "already has a column note"),
        ("ALTER TABLE d.t ADD k INT PRIMARY KEY", "a key cannot be added"),
        ("ALTER TABLE d.copy ADD n INT", "only what clients write"),
        ("ALTER TABLE d.t DROP COLUMN note", "takes ADD COLUMN"),
        ("CREATE INDEX other ON d.t (v)", "already has index v"),
        ("CREATE INDEX ON d.t (note)", "only a vector"),
        ("CREATE INDEX ON d.copy (v) WITH (m = 1)", "M must be from 2"),
        ("CREATE INDEX ON d.copy USING btree (v)", "no index of type BTREE"),
        ("DROP INDEX other ON d.t", "has no index other"),
    ] {
        server.sql(statement).fails_with(cause);
    }
}
