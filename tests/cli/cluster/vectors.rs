//! Search, flushes and indexes across processes, and with one killed in the middle.

use std::thread;

use super::fault_proxy::Link;
use super::faults::await_hold;
use super::processes::Cluster;
use super::services::Services;
use crate::program::eventually;
use crate::vectors::{Points, assert_flushes_hold_what_was_acknowledged, flushed_rows, segments};

fn cluster_without_checkpoints() -> Cluster {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "1h").set("TICKLANE_WORKERS", "1").set("TICKLANE_SESSION_TTL", "3s");
    cluster
}

#[test]
#[ignore = "needs Kafka, etcd and S3: see tests/services"]
fn flushes_and_indexes_resume_when_a_worker_or_the_coordinator_is_killed() {
    let mut cluster = cluster_without_checkpoints();
    let [mut coordinator, _, mut worker, _] = cluster.use_s3().start(["coordinator", "proxy", "worker", "worker"]);
    let client = cluster.client();
    let mut points = Points::create(&client);

    // While the victim cannot reach the store, the work is sure to be unfinished.
    for (round, (role, victim)) in (0..).zip([("worker", &mut worker), ("coordinator", &mut coordinator)]) {
        let before = segments(&client, "points");
        points.put(&client, round * 6000 + 1..(round + 1) * 6000, 0);
        cluster.faults.hold(*victim, Link::S3);
        thread::scope(|scope| {
            let flush = scope.spawn(|| client.sql("FLUSH"));
            eventually("an upload", || cluster.faults.is_holding(*victim).then_some(()));
            assert_eq!(segments(&client, "points"), before, "a part of the flush shows");
            cluster.remove(*victim);
            [*victim] = cluster.start([role]);
            flush.join().unwrap().ok();
        });
        assert_eq!(flushed_rows(&segments(&client, "points")), (round as usize + 1) * 5999);
    }
    assert_eq!(points.recall_percent(&client, "L2", 1), 100);

    for (metric, role, victim) in [("IP", "worker", worker), ("L2", "coordinator", coordinator)] {
        cluster.faults.hold(victim, Link::S3);
        client
            .sql(&format!("DROP INDEX IF EXISTS v ON points; CREATE INDEX ON points (v) WITH (metric = '{metric}')"))
            .ok();
        // The worker dies about when it starts to build, and the coordinator when it is to record what was built.
        eventually("an upload", || (role == "worker" || cluster.faults.is_holding(victim)).then_some(()));
        assert!(segments(&client, "points").iter().any(|segment| segment["pending"] == "v"));
        cluster.remove(victim);
        cluster.start([role]);
        assert_eq!(points.await_index(&client), 4);
        assert!(points.recall_percent(&client, metric, 1) >= 95);
    }

    points.delete(&client, 7, 0);
    let found = points.recall_percent(&client, "L2", 1);
    cluster.replace_workers(1);
    assert!(found >= 95 && points.recall_percent(&client, "L2", 1) == found, "{found} were found on two workers");
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_flush_holds_the_writes_of_a_slow_proxy_and_of_a_new_one() {
    let mut cluster = cluster_without_checkpoints();
    let [_, slow, _] = cluster.start(["coordinator", "proxy", "worker"]);
    let first = cluster.member(slow).client.clone();
    first.sql("CREATE TABLE slow (id BIGINT); INSERT INTO slow VALUES (1)").ok();
    cluster.faults.hold(slow, Link::Kafka);
    thread::scope(|scope| {
        let write = scope.spawn(|| first.sql("INSERT INTO slow SELECT * FROM range(20); FLUSH"));
        await_hold(&cluster, slow);
        let new = cluster.add("proxy");
        let second = cluster.member(new).client.clone();
        second.sql("INSERT INTO slow VALUES (2); FLUSH").ok();
        assert_eq!(flushed_rows(&segments(&second, "slow")), 2);
        cluster.faults.release(slow, Link::Kafka);
        write.join().unwrap().ok();
        assert_eq!(flushed_rows(&segments(&second, "slow")), 22);
        assert_flushes_hold_what_was_acknowledged(&[first.clone(), second], "t");
    });
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn five_hundred_partitions_of_two_hundred_columns_are_flushed_restored_and_dropped() {
    let mut cluster = cluster_without_checkpoints();
    let [coordinator, ..] = cluster.start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    let columns = (1..200).map(|number| format!("column_{number} BIGINT")).collect::<Vec<_>>().join(", ");
    let partitions: String = (0..500).map(|number| format!("ALTER TABLE wide ADD PARTITION p{number};")).collect();
    client.sql(&format!("CREATE TABLE wide (id BIGINT PRIMARY KEY, {columns}); {partitions}")).ok();
    client.sql("INSERT INTO wide (id, column_199, _partition) SELECT value, 1, 'p' || (value % 500) FROM range(1000); FLUSH").ok();
    assert_eq!(flushed_rows(&segments(&client, "wide")), 1000);

    cluster.remove(coordinator);
    cluster.add("coordinator");
    cluster.replace_workers(2);
    client.sql("ALTER TABLE wide DROP PARTITION p7").ok();
    assert_eq!(client.rows("SELECT sum(column_199), count(DISTINCT _partition) FROM wide"), ["998,499"]);
    assert_eq!(client.rows("SHOW PARTITIONS FROM wide").len(), 500);
    client.sql("DROP TABLE wide; FLUSH; DELETE FROM ledger; FLUSH").ok();
    let stored = || crate::checkpoints::file_sizes(&cluster.env.path("store/tables"));
    eventually("its files to go", || stored().is_empty().then_some(()));
}
