//! Clusters with more workers than channels, channels that grow, and reads that go to no more workers than they need.

use std::thread;

use ticklane_connectors::log::Log;
use ticklane_core::message::Channel;

use super::processes::{Cluster, Member, block_on};
use super::services::Services;
use crate::program::eventually;
use crate::state::metric;

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn sixteen_workers_each_hold_a_sixteenth_of_a_table_and_a_view() {
    let mut cluster = Cluster::new(Services::shared());
    // With no cache all rows are cold, and the metrics count them.
    cluster.set("TICKLANE_WORKERS", "1").set("TICKLANE_CACHE_BYTES_MAX", "0").set("TICKLANE_SESSION_TTL", "30s");
    cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "1h").set("TICKLANE_SHARDS", "16");
    let [coordinator, ..] = cluster.start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    let script = "CREATE TABLE t (id BIGINT PRIMARY KEY, k BIGINT NOT NULL);
        CREATE MATERIALIZED VIEW v AS SELECT k, count(*) AS n FROM t GROUP BY k;
        INSERT INTO t SELECT value, value / 2 FROM range(16000); FLUSH";
    client.sql(script).ok();

    // They join in one step. A generation for each would keep a small machine busy for minutes.
    cluster.remove(coordinator).terminate();
    for _ in 0..15 {
        cluster.add("worker");
    }
    cluster.start(["coordinator"]);
    let changes =
        "INSERT INTO t SELECT value, value / 2 FROM range(8000, 32000); UPDATE t SET k = -1 - k WHERE id < 100";
    client.sql(changes).ok();
    let totals = "SELECT count(*), sum(id) FROM t UNION ALL SELECT count(*), sum(k * n) FROM v ORDER BY 1";
    assert_eq!(client.rows(totals), ["16000,255979000", "32000,511984000"]);
    for (collection, rows) in [("t", 32_000.0), ("v", 16_000.0)] {
        let name = format!("collection_cold_rows{{collection=\"{collection}\"");
        let shares = eventually("all rows to be cold", || {
            let shares: Vec<_> = cluster.with_role("worker").map(|worker| metric(&worker.client, &name)).collect();
            (shares.iter().sum::<f64>() == rows).then_some(shares)
        });
        assert!(shares.iter().all(|share| (0.85..1.15).contains(&(share * 16.0 / rows))), "{collection}: {shares:?}");
    }
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn channels_grow_while_a_proxy_still_has_the_old_number() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_WORKERS", "1").set("TICKLANE_CHANNELS", "1").set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    let [_, old, ..] = cluster.start(["coordinator", "proxy", "worker", "worker"]);
    let script = "CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT); INSERT INTO t SELECT value, 1 FROM range(100);
        CREATE MATERIALIZED VIEW v AS SELECT sum(n) AS n FROM t";
    cluster.client().sql(script).ok();
    let [new] = cluster.set("TICKLANE_CHANNELS", "5").start(["proxy"]);

    // The two do not commute, and reach each shard through different workers.
    thread::scope(|scope| {
        for (proxy, change) in [(old, "n + 1"), (new, "n * 3 % 1000003")] {
            let client = cluster.member(proxy).client.clone();
            scope.spawn(move || client.sql(&format!("UPDATE t SET n = {change};").repeat(60)).ok());
        }
    });
    let check = "SELECT count(DISTINCT n), count(*), sum(n) - (SELECT n FROM v), min(n) FROM t";
    let before = cluster.client().rows(check);
    assert!(before[0].starts_with("1,100,0,"), "{before:?}");
    let log = cluster.log();
    let is_used = |channel| block_on(log.end(Channel::Data(channel))).unwrap() > 0;
    assert!((1..5).filter(|&channel| is_used(channel)).count() >= 3);

    cluster.set("TICKLANE_CHANNELS", "2").replace_workers(3);
    assert_eq!(cluster.client().rows(check), before);
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_read_by_key_needs_only_the_owner_of_the_key() {
    let mut cluster = Cluster::new(Services::shared());
    // A tick would wait for every worker.
    cluster
        .set("TICKLANE_TICK_IDLE", "1h")
        .set("TICKLANE_CHECKPOINT_INTERVAL", "1h")
        .set("TICKLANE_SESSION_TTL", "60s");
    let [.., frozen] = cluster.start(["coordinator", "proxy", "worker", "worker"]);
    let client = cluster.client();
    let script = "CREATE TABLE t (id BIGINT PRIMARY KEY); INSERT INTO t SELECT value FROM range(12); SELECT * FROM t";
    client.sql(script).ok();

    cluster.member(frozen).process.signal("STOP");
    thread::scope(|scope| {
        let client = &client;
        let read = |id| scope.spawn(move || client.rows(&format!("SELECT id FROM t WHERE id = {id}")));
        let reads: Vec<_> = (0..12).map(read).collect();
        eventually("a read from the other worker", || reads.iter().any(|read| read.is_finished()).then_some(()));
        assert!(!reads.iter().all(|read| read.is_finished()));
        cluster.member(frozen).process.signal("CONT");
        for (id, read) in reads.into_iter().enumerate() {
            assert_eq!(read.join().unwrap(), [id.to_string()]);
        }
    });
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_sink_s_rows_go_only_to_the_process_of_their_lane() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.start(["coordinator", "proxy", "worker", "worker", "worker"]);
    let topic = format!("{}-out", cluster.kafka().prefix);
    let script = format!(
        "CREATE STREAM s (k BIGINT NOT NULL);
         CREATE SINK out AS SELECT k FROM s WITH (connector = 'kafka', topic = '{topic}', key = 'k', partitions = 6, lanes = 3);
         FLUSH; INSERT INTO s SELECT value FROM range(3000); FLUSH"
    );
    cluster.client().sql(&script).ok();
    let received = |worker: &Member| metric(&worker.client, "node_rows_in_total{node=\"view out\"");
    let shares: Vec<_> = cluster.with_role("worker").map(received).collect();
    assert!(shares.iter().sum::<f64>() == 3000.0 && shares.iter().all(|&share| share > 800.0), "{shares:?}");
    let written = |line: &serde_json::Value| line["detail"].as_str()?.split_once(" records")?.0.parse::<u64>().ok();
    assert_eq!(cluster.client().status_of("out").iter().filter_map(written).sum::<u64>(), 3000);
}
