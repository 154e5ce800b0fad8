//! A worker stays within its memory budget, however much the log holds for it.

use std::collections::BTreeSet;
use std::thread::sleep;

use ticklane_connectors::log::Log;
use ticklane_core::message::Channel;

use super::{SECOND, alongside, throttle};
use crate::cluster::rig::{Cluster, block_on};
use crate::cluster::services::Services;
use crate::cluster::switchboard::Link;
use crate::program::{Process, eventually};

const BUDGET: usize = 128 << 20;
/// Over half of a log message, so that each row is one.
const ROW_BYTES: usize = 512 << 10;
const ROWS: usize = 8;
/// So many writes are ten times the budget.
const ROUNDS: usize = 10 * BUDGET / (ROWS * ROW_BYTES);

const CREATE: &str = "CREATE TABLE t (id BIGINT PRIMARY KEY, round BIGINT, filler TEXT)";

/// Overwrites every row. It reads nothing, and so needs neither a worker nor a tick to get to the log.
fn insert(round: usize) -> String {
    let filler = format!("repeat(repeat('x', 1024), {})", ROW_BYTES >> 10);
    let rows = Vec::from_iter((0..ROWS).map(|id| format!("({id}, {round}, {filler})")));
    format!("INSERT INTO t VALUES {};", rows.join(", "))
}

/// With a proxy that never slows writers down for the workers' sake. Later processes have the budget.
fn unrestrained(cluster: &mut Cluster) -> u32 {
    let proxy =
        cluster.set("TICKLANE_WRITE_BACKLOG_BYTES_MAX", "4GiB").set("TICKLANE_MEMORY_BUDGET", "64GiB").add("proxy");
    cluster.set("TICKLANE_MEMORY_BUDGET", &BUDGET.to_string());
    proxy
}

#[track_caller]
fn assert_within_budget(worker: &Process, work: impl FnOnce()) {
    let (id, mut peak) = (worker.id(), 0);
    let measure = || {
        let status = std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let kib = status.split_once("RssAnon:").unwrap().1.split_whitespace().next().unwrap();
        peak = peak.max(kib.parse::<usize>().unwrap() << 10);
        sleep(SECOND / 50);
    };
    alongside(measure, work);
    println!("the worker took {} MiB at most", peak >> 20);
    assert!(peak < BUDGET, "it took {} MiB", peak >> 20);
}

/// Waits for a worker to finish the ticks up to the newest, for as long as it keeps moving.
fn await_catching_up(cluster: &Cluster, mut on_the_way: impl FnMut()) {
    let client = cluster.client();
    let end = eventually("the newest tick", || client.last_tick_of("coordinator"));
    let mut reached = String::new();
    while reached < end {
        reached = eventually("a further tick", || client.last_tick_of("worker").filter(|tick| *tick > reached));
        on_the_way();
        sleep(SECOND / 2);
    }
}

#[test]
#[ignore = "slow, and needs Kafka, etcd and S3: see tests/slow"]
fn catching_up_on_ten_times_the_budget_stays_within_it() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.use_s3().add("coordinator");
    unrestrained(&mut cluster);
    let client = cluster.client();
    client.sql(CREATE).ok();
    client.sql(&String::from_iter((1..=ROUNDS).map(insert))).ok();
    let end = client.last_tick_of("coordinator").unwrap();

    let (worker, mut checkpoints) = (cluster.add("worker"), BTreeSet::new());
    alongside(throttle(&cluster, worker, Link::S3), || {
        assert_within_budget(&cluster.member(worker).process, || {
            await_catching_up(&cluster, || checkpoints.extend(client.checkpoint()))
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
    let (patient, worker) = (unrestrained(&mut cluster), cluster.add("worker"));
    cluster.await_service();
    // Its writers give up waiting for their tick, and go on to their next write.
    let hasty = unrestrained(cluster.set("TICKLANE_WRITE_TIMEOUT", "5s"));
    let [patient, hasty] = [patient, hasty].map(|proxy| cluster.member(proxy).client.clone());
    patient.sql(&format!("{CREATE}; {}", insert(0))).ok();

    let log = cluster.log();
    let parts = || (0..8).map(|channel| block_on(log.end(Channel::Data(channel))).unwrap() as usize).sum::<usize>();
    assert_within_budget(&cluster.member(worker).process, || {
        cluster.board.hold(coordinator, Link::Kafka);
        eventually("status to name the stall", || {
            patient
                .status_of("holder")
                .iter()
                .any(|line| line["detail"].to_string().contains("has not taken a tick"))
                .then_some(())
        });
        let (ticks, mut landed) = (block_on(log.end(Channel::Ticks)).unwrap(), parts());
        while landed < ROUNDS * ROWS {
            landed = eventually("more parts", || {
                let writes = [(); 8].map(|()| Process::spawn(hasty.command(&["sql", &insert(1)])));
                assert!(!writes.into_iter().any(|mut write| write.succeeds()), "a write was acknowledged with no tick");
                Some(parts()).filter(|&parts| parts > landed)
            });
        }
        assert_eq!(block_on(log.end(Channel::Ticks)).unwrap(), ticks, "ticks did not stall");

        cluster.board.mend(coordinator, Link::Kafka);
        eventually("a write", || patient.sql(&insert(2)).success.then_some(()));
        await_catching_up(&cluster, || ());
    });
    assert_eq!(patient.rows("SELECT min(round), count(*) FROM t"), [format!("2,{ROWS}")]);
}
