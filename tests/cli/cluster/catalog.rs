//! DDL in a cluster: with the coordinator killed in the middle of it, and with a write held up across it.

use std::thread;

use super::fault_proxy::Link;
use super::faults::await_hold;
use super::processes::Cluster;
use super::services::Services;
use crate::program::{Client, eventually};

/// The rows of each statement, or `None` where it fails.
fn catalog_listings(client: &Client, suffix: &str) -> Vec<Option<String>> {
    let shown = ["SHOW DATABASES", "SHOW TABLES", "SHOW ALIASES", "DESCRIBE d.t", "SHOW PARTITIONS FROM d.t"];
    let outputs = shown.map(|statement| client.sql(&format!("{statement} {suffix}")));
    outputs.into_iter().map(|output| output.success.then_some(output.stdout)).collect()
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn ddl_is_done_or_absent_when_the_coordinator_is_killed() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_WORKERS", "1").set("TICKLANE_SESSION_TTL", "3s");
    let [mut coordinator, ..] = cluster.start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    let script = "CREATE DATABASE d; CREATE TABLE d.t (k INT PRIMARY KEY); INSERT INTO d.t VALUES (1), (2);
        CREATE MATERIALIZED VIEW d.n AS SELECT count(*) FROM d.t; CREATE ALIAS d.a FOR d.t";
    client.sql(script).ok();

    // Each is several edits. Without Kafka its tick may or may not land; without etcd the meta table falls behind.
    let rounds = [
        (Link::Kafka, "ALTER TABLE d.t ADD PARTITION IF NOT EXISTS p", "INSERT INTO d.t VALUES (2, 'p')"),
        (Link::Etcd, "ALTER TABLE d.t DROP PARTITION IF EXISTS p", "SELECT 1"),
        (Link::Etcd, "DROP TABLE IF EXISTS d.t CASCADE", "DROP DATABASE d"),
    ];
    for (round, (link, statement, then)) in rounds.into_iter().enumerate() {
        let before = catalog_listings(&client, "");
        cluster.faults.hold(coordinator, link);
        let outcome = thread::scope(|scope| {
            let sent = scope.spawn(|| client.sql(statement));
            // The statement has either returned, or is stuck in the proxy's queue for DDL.
            let is_queued =
                || client.status_of("proxy").iter().any(|line| line["detail"].to_string().contains("DDL: 1 queued"));
            eventually("the request", || (sent.is_finished() || is_queued()).then_some(()));
            cluster.remove(coordinator);
            [coordinator] = cluster.start(["coordinator"]);
            sent.join().unwrap()
        });
        let found = catalog_listings(&client, "");
        assert_eq!(catalog_listings(&client, "AS OF '2200-01-01'"), found, "the meta table and the log differ");
        client.sql(statement).ok();
        let done = catalog_listings(&client, "");
        assert_ne!(before, done);
        assert!(
            found == done || (found == before && !outcome.success),
            "{statement} gave {outcome:?}, and left {found:?}"
        );

        client.sql(then).ok();
        if let Some(count) = ["2", "1"].get(round) {
            assert_eq!(client.rows("SELECT * FROM d.n UNION ALL SELECT count(*) FROM d.a"), [*count; 2]);
        }
    }
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_slow_write_is_checked_again_after_ddl_has_overtaken_it() {
    let mut cluster = Cluster::new(Services::shared());
    let [_, slow, quick, _] = cluster.set("TICKLANE_WORKERS", "1").start(["coordinator", "proxy", "proxy", "worker"]);
    let writer = cluster.member(slow).client.clone();
    let other = cluster.member(quick).client.clone();
    writer.sql("CREATE TABLE t (k INT PRIMARY KEY); ALTER TABLE t ADD PARTITION p; INSERT INTO t VALUES (0)").ok();

    let overtaken = |write: &str, ddl: &str| {
        cluster.faults.hold(slow, Link::Kafka);
        thread::scope(|scope| {
            let written = scope.spawn(|| writer.sql(write));
            await_hold(&cluster, slow);
            other.sql(ddl).ok();
            cluster.faults.release(slow, Link::Kafka);
            written.join().unwrap()
        })
    };
    overtaken("INSERT INTO t VALUES (1, 'p')", "ALTER TABLE t ADD n INT DEFAULT 7").ok();
    assert_eq!(other.rows("SELECT * FROM t ORDER BY k"), ["0,_default,7", "1,p,7"]);
    overtaken("INSERT INTO t VALUES (2, '_default', 0), (3, 'p', 0)", "ALTER TABLE t DROP PARTITION p")
        .fails_with("has no partition p");
    assert_eq!(other.rows("ALTER TABLE t ADD PARTITION p; SELECT k FROM t"), ["0"]);
}
