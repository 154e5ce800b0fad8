//! A worker stays within its memory budget, however much the log holds for it.

use std::collections::BTreeSet;
use std::thread::sleep;

use ticklane_connectors::log::Log;
use ticklane_core::message::Channel;

use super::{SECOND, throttle, while_repeating};
use crate::cluster::fault_proxy::Link;
use crate::cluster::processes::{Cluster, block_on};
use crate::cluster::services::Services;
use crate::program::{Process, eventually};

const BUDGET: usize = 128 << 20;
/// Over half of a log message, so that each row is one.
const ROW_BYTES: usize = 512 << 10;
const ROWS: usize = 8;
/// This many writes are ten times the budget.
const ROUNDS: usize = 10 * BUDGET / (ROWS * ROW_BYTES);

const CREATE: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, round BIGINT, filler TEXT)";

/// Overwrites every row. It reads nothing, and so needs neither a worker nor a tick to get to the log.
fn insert(round: usize) -> String {
    let filler = format!("repeat(repeat('x', 1024), {})", ROW_BYTES >> 10);
    let rows: Vec<_> = (0..ROWS).map(|id| format!("({id}, {round}, {filler})")).collect();
    format!("INSERT INTO t VALUES {};", rows.join(", "))
}

/// Adds a proxy that applies no back-pressure to writers. Later processes have the budget.
fn add_unthrottled_proxy(cluster: &mut Cluster) -> u32 {
    let proxy =
        cluster.set("TICKLANE_WRITE_BACKLOG_BYTES_MAX", "4GiB").set("TICKLANE_MEMORY_BUDGET", "64GiB").add("proxy");
    cluster.set("TICKLANE_MEMORY_BUDGET", &BUDGET.to_string());
    proxy
}

#[track_caller]
fn assert_within_budget(worker: &Process, work: impl FnOnce()) {
    let id = worker.id();
    let mut peak = 0;
    let measure = || {
        let status = std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let kib = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
        peak = peak.max(kib.parse::<usize>().unwrap() << 10);
        sleep(SECOND / 50);
    };
    while_repeating(measure, work);
    println!("the worker took {} MiB at most", peak >> 20);
    assert!(peak < BUDGET, "it took {} MiB", peak >> 20);
}

/// Waits for a worker to finish the ticks up to the newest, for as long as it keeps moving.
fn await_caught_up(cluster: &Cluster, mut on_progress: impl FnMut()) {
    let client = cluster.client();
    let end = eventually("the newest tick", || client.last_tick_of("coordinator"));
    let mut reached = String::new();
    while reached < end {
        reached = eventually("a further tick", || client.last_tick_of("worker").filter(|tick| *tick > reached));
        on_progress();
        sleep(SECOND / 2);
    }
}

#[test]
#[ignore = "slow, and needs Kafka, etcd and S3: see tests/slow"]
fn catching_up_on_ten_times_the_budget_stays_within_it() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.use_s3().add("coordinator");
    add_unthrottled_proxy(&mut cluster);
    let client = cluster.client();
    client.sql(CREATE).ok();
    client.sql(&(1..=ROUNDS).map(insert).collect::<String>()).ok();
    let end = client.last_tick_of("coordinator").unwrap();

    let worker = cluster.add("worker");
    let mut checkpoints = BTreeSet::new();
    while_repeating(throttle(&cluster, worker, Link::S3), || {
        assert_within_budget(&cluster.member(worker).process, || {
            await_caught_up(&cluster, || checkpoints.extend(client.checkpoint()))
        })
    });
    assert!(checkpoints.iter().any(|tick| *tick < end), "no checkpoint committed while it caught up");
    assert_eq!(client.rows("SELECT min(round), count(*) FROM t"), [format!("{ROUNDS},{ROWS}")]);
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn ten_times_the_budget_arrives_while_ticks_stall_and_the_worker_stays_within_it() {
    let mut cluster = Cluster::new(Services::shared());
    let coordinator = cluster.add("coordinator");
    let long_timeout = add_unthrottled_proxy(&mut cluster);
    let worker = cluster.add("worker");
    cluster.await_service();
    // Its writers give up waiting for their tick, and go on to their next write.
    let short_timeout = add_unthrottled_proxy(cluster.set("TICKLANE_WRITE_TIMEOUT", "5s"));
    let [long_timeout, short_timeout] = [long_timeout, short_timeout].map(|proxy| cluster.member(proxy).client.clone());
    long_timeout.sql(&format!("{CREATE}; {}", insert(0))).ok();

    let log = cluster.log();
    let parts = || (0..8).map(|channel| block_on(log.end(Channel::Data(channel))).unwrap() as usize).sum::<usize>();
    assert_within_budget(&cluster.member(worker).process, || {
        cluster.faults.hold(coordinator, Link::Kafka);
        eventually("status to name the stall", || {
            long_timeout
                .status_of("holder")
                .iter()
                .any(|line| line["detail"].to_string().contains("has not taken a tick"))
                .then_some(())
        });
        let ticks = block_on(log.end(Channel::Ticks)).unwrap();
        let mut landed = parts();
        while landed < ROUNDS * ROWS {
            landed = eventually("more parts", || {
                let writes = [(); 8].map(|()| Process::spawn(short_timeout.command(&["sql", &insert(1)])));
                assert!(
                    !writes.into_iter().any(|mut write| write.await_success()),
                    "a write was acknowledged with no tick"
                );
                Some(parts()).filter(|&parts| parts > landed)
            });
        }
        assert_eq!(block_on(log.end(Channel::Ticks)).unwrap(), ticks, "ticks did not stall");

        cluster.faults.release(coordinator, Link::Kafka);
        eventually("a write", || long_timeout.sql(&insert(2)).success.then_some(()));
        await_caught_up(&cluster, || ());
    });
    assert_eq!(long_timeout.rows("SELECT min(round), count(*) FROM t"), [format!("2,{ROWS}")]);
}
