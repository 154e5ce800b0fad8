//! Checkpoints commit whole, and garbage collection removes nothing that is needed.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::thread::sleep;

use super::{LEASE, SECOND, throttle, while_repeating};
use crate::checkpoints::file_sizes;
use crate::cluster::fault_proxy::Link;
use crate::cluster::processes::Cluster;
use crate::cluster::services::Services;
use crate::crashes::Traffic;
use crate::program::eventually;

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn a_long_read_keeps_its_rows_while_garbage_collection_removes_their_files() {
    // Several times what the connections between the worker and the reader can hold.
    const ROWS: usize = 2000;
    const ROW_BYTES: usize = 100_000;
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "20ms").set("TICKLANE_READ_WINDOW", "100ms");
    cluster.start(["coordinator", "proxy", "worker", "worker"]);
    let client = cluster.client();
    let store = cluster.env.path("store/tables");
    client.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, filler TEXT)").ok();
    for first in (0..ROWS).step_by(100) {
        let rows = format!("SELECT value, repeat('x', {ROW_BYTES}) FROM range({first}, {first} + 100)");
        client.sql(&format!("INSERT INTO t {rows}")).ok();
    }
    client.await_checkpoint();
    // The rows that are read have then come from the files that are about to go.
    cluster.replace_workers(2);
    let old = file_sizes(&store);
    assert!(!old.is_empty());

    let mut command = client.command(&["sql", "SELECT * FROM t", "--format", "csv"]);
    let mut reader = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(reader.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "id,filler");

    client.sql(&format!("INSERT INTO t SELECT value, 'new' FROM range({ROWS})")).ok();
    eventually("the old files to go", || file_sizes(&store).keys().all(|name| !old.contains_key(name)).then_some(()));
    client.sql("DROP TABLE t").ok();
    eventually("all files to go", || file_sizes(&store).is_empty().then_some(()));
    let queues = client.status_of("proxy")[0]["detail"].to_string();
    assert!(queues.contains(", 1 still answering"), "the read is no longer under way: {queues}");

    let filler = format!(",{}", "x".repeat(ROW_BYTES));
    let id = |line: String| line.strip_suffix(&filler).expect("a row has changed").parse::<usize>().unwrap();
    let mut ids: Vec<_> = lines.map(id).collect();
    ids.sort_unstable();
    assert!(reader.wait().unwrap().success());
    assert_eq!(ids, (0..ROWS).collect::<Vec<_>>());
}

#[test]
#[ignore = "slow, and needs Kafka, etcd and S3: see tests/slow"]
fn a_replaced_worker_commits_nothing_and_garbage_collection_keeps_what_is_needed() {
    let mut cluster = Cluster::new(Services::shared());
    let traffic = Traffic::with_node();
    let [coordinator, _, old] =
        cluster.use_s3().set("TICKLANE_CHECKPOINT_INTERVAL", "20ms").start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    let mut ticks = Vec::new();
    let watch = || {
        ticks.extend(client.checkpoint());
        sleep(SECOND / 4);
    };
    while_repeating(watch, || {
        traffic.during(&cluster.clients.clone(), || {
            // Its upload is on the way when it freezes, and lands when it has long been replaced.
            cluster.faults.hold(old, Link::S3);
            traffic.await_progress();
            cluster.member(old).process.signal("STOP");
            let new = cluster.add("worker");
            cluster.member(new).process.await_text("ready on");
            client.await_checkpoint();
            cluster.faults.release(old, Link::S3);
            cluster.member(old).process.signal("CONT");
            cluster.await_service();

            while_repeating(throttle(&cluster, new, Link::S3), || {
                client.await_checkpoint();
                cluster.faults.hold(coordinator, Link::Etcd);
                sleep(2 * LEASE);
                cluster.faults.release(coordinator, Link::Etcd);
                client.await_checkpoint();
            });
        });
    });
    assert!(ticks.is_sorted() && ticks.first() < ticks.last(), "{ticks:#?}");
    cluster.replace_workers(2);
    assert!(traffic.read(&client));
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn a_checkpoint_of_500_wide_shards_commits_at_once() {
    let mut cluster = Cluster::new(Services::shared());
    // A debug build takes its time over 100,000 columns.
    cluster.set("TICKLANE_WRITE_TIMEOUT", "2m").set("TICKLANE_READ_TIMEOUT", "2m");
    cluster.start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    let store = cluster.env.path("store/tables");
    let columns: String = (1..200).map(|number| format!(", c{number} INT")).collect();
    client.sql(&format!("CREATE TABLE t (id BIGINT PRIMARY KEY{columns}) WITH (shards = 500)")).ok();
    client.sql("INSERT INTO t (id, c199) SELECT value, 1 FROM generate_series(1, 6000)").ok();
    client.await_checkpoint();
    assert_eq!(file_sizes(&store).len(), 500);
    cluster.members.retain(|member| member.role == "proxy");
    cluster.start(["coordinator", "worker"]);
    assert_eq!(client.rows("SELECT sum(c199) FROM t; DROP TABLE t"), ["6000"]);
    eventually("its files to go", || file_sizes(&store).is_empty().then_some(()));
}
