//! Views through the real binary: beside writers, between nodes, and through crashes.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::program::{Client, Process, TestEnv};

crate::on_both_logs!(a_query_never_sees_views_and_their_table_disagree, windows_close_once_through_a_crash);

/// Creates two views while two clients write, and reads them and their table at once until those are done.
pub fn views_agree_beside_writers(client: &Client) {
    client.sql("CREATE TABLE accounts (id BIGINT PRIMARY KEY, cents BIGINT)").ok();
    let reader_is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for writer in 0..2 {
            let reader_is_done = &reader_is_done;
            scope.spawn(move || {
                for round in (0..10_000).take_while(|_| !reader_is_done.load(Relaxed)) {
                    let insert =
                        format!("INSERT INTO accounts SELECT value * 7 % 500, value + {round} FROM range(200)");
                    client.sql(&format!("{insert}; DELETE FROM accounts WHERE id % 5 = {}", (round + writer) % 5)).ok();
                }
            });
        }
        let read = scope.spawn(|| {
            client
                .sql(
                    "CREATE MATERIALIZED VIEW by_digit AS SELECT id % 10, sum(cents) AS cents FROM accounts GROUP BY 1;
                     CREATE MATERIALIZED VIEW paired AS SELECT y.cents FROM accounts x JOIN accounts y USING (id)",
                )
                .ok();
            let query =
                "SELECT (SELECT sum(cents) FROM accounts), (SELECT sum(cents) FROM by_digit), sum(cents) FROM paired";
            let mut totals = std::collections::BTreeSet::new();
            crate::program::eventually("ten different totals", || {
                let row = client.rows(query).remove(0);
                let [table, one, other] = row.split(',').collect::<Vec<_>>()[..] else { panic!("{row}") };
                assert!(table == one && one == other, "{row}");
                totals.insert(table.to_owned());
                (totals.len() == 10).then_some(())
            });
        });
        let read = read.join();
        reader_is_done.store(true, Relaxed);
        read.unwrap();
    });
}

fn a_query_never_sees_views_and_their_table_disagree(env: TestEnv) {
    views_agree_beside_writers(&env.start(&["--workers", "3"]));
}

fn windows_close_once_through_a_crash(env: TestEnv) {
    let server = env.start(&["--workers", "2"]);
    server
        .sql(
            "CREATE STREAM s (n INT, t TIMESTAMP) WITH (event_time = 't', lateness = '1 second');
             CREATE MATERIALIZED VIEW v WITH (emit = 'on_close') AS
                 SELECT window_end, sum(n) FROM tumble(s, t, INTERVAL '1 minute') GROUP BY window_end;
             INSERT INTO s VALUES (1, '2025-01-01 00:00:10'), (2, '2025-01-01 00:01:01')",
        )
        .ok();
    // The watermark and the open window are then in a checkpoint, and the next row only in the log.
    server.process.terminate();
    let server = env.start(&["--workers", "3"]);
    assert!(server.checkpoint().is_some(), "the stop took no checkpoint");
    server.sql("INSERT INTO s VALUES (4, '2025-01-01 00:01:30'), (8, '2025-01-01 00:00:59')").ok();
    drop(server);

    let server = env.start(&["--workers", "1"]);
    assert_eq!(server.rows("SELECT * FROM v"), ["2025-01-01T00:01:00,1"]);
    server.sql("INSERT INTO s VALUES (16, '2025-01-01 00:05:00')").ok();
    assert_eq!(server.rows("SELECT * FROM v ORDER BY 1"), ["2025-01-01T00:01:00,1", "2025-01-01T00:02:00,6"]);
    assert_eq!(server.rows("SELECT input->>'n' FROM dead_letters WHERE reason LIKE '%is late%'"), ["8"]);
}

#[test]
fn a_read_sees_a_write_through_table_view_node_and_view() {
    let env = TestEnv::new().with_example("meters");
    let mut server = env.start(&["--workers", "2"]);
    for watts in 101..121 {
        if watts == 110 {
            drop(server);
            server = env.start(&["--workers", "3"]);
        }
        let script = format!(
            "INSERT INTO meters VALUES ('north-{}', {}); SELECT * FROM alerts",
            watts,
            if watts == 101 { 101 } else { 1 }
        );
        assert_eq!(server.rows(&script), [format!("north,{watts}")]);
    }
    server.sql("DROP MATERIALIZED VIEW loads").fails_with("while graph peaks reads it");

    let dead_letters = "SELECT node, reason FROM dead_letters";
    let failed = server.rows(&format!("INSERT INTO meters VALUES ('odd', 1); {dead_letters}"));
    assert_eq!(failed, ["view loads,site_of(): a meter is named SITE-NUMBER"]);
    assert_eq!(server.rows(&format!("DELETE FROM meters WHERE meter = 'odd'; {dead_letters}")), [""; 0]);

    let pings = "INSERT INTO pings VALUES ('north-1', '2025-01-01 12:00:00'), ('north-2', '2025-01-01 12:05:00')";
    assert_eq!(server.rows(&format!("{pings}; SELECT meter FROM silences")), ["north-1"]);
}

#[test]
fn tail_follows_a_view_until_it_is_dropped() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (n INT); CREATE MATERIALIZED VIEW v AS SELECT count(*) AS n FROM t").ok();
    let tail = Process::spawn(server.command(&["tail", "v", "--format", "csv"]));
    tail.await_text("_diff,n");
    assert!(tail.line().ends_with(",1,0"));
    server.sql("INSERT INTO t VALUES (5), (6)").ok();
    assert!(tail.line().ends_with(",-1,0") && tail.line().ends_with(",1,2"));
    server.sql("DROP MATERIALIZED VIEW v").ok();
    tail.await_text("view v has been dropped");
}

#[test]
fn the_statements_in_the_manual_run_as_a_startup_script() {
    let blocks = include_str!("../../docs/views.md").split("```sql\n").skip(1);
    let script: String = blocks.filter_map(|block| block.split("```").next()).collect();
    let env = TestEnv::new();
    let path = env.write_file("views.sql", &script);
    for _ in 0..2 {
        let server = env.start(&[&path]);
        assert_eq!(server.rows("SHOW VIEWS").len(), script.matches("CREATE MATERIALIZED VIEW").count());
        server.process.terminate();
    }
    let changed = env.write_file("views.sql", script.replace("'7 days'", "'1 day'"));
    env.run(&["run", &changed]).fails_with("- retention = '7 days'\n  + retention = '1 day'");
}
