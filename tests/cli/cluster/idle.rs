//! Workers with nothing to do are asleep. The tests read that from `/proc`, so nothing is timed.

use std::fs;

use super::processes::Cluster;
use super::services::Services;
use crate::program::{Client, Process, TestEnv, eventually};

const WORK: &str = "CREATE MATERIALIZED VIEW v AS SELECT count(*) FROM counts WHERE write >= 0;
                    INSERT INTO ledger VALUES (1, 1, ''); SELECT * FROM v";

/// For each dataflow thread: whether it sleeps, and its counts of context switches.
fn dataflow_threads(process: &Process) -> Vec<(bool, Vec<String>)> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
    let statuses = threads.filter_map(|thread| fs::read_to_string(thread.path().join("status")).ok());
    let describe = |status: String| {
        let switches = status.lines().filter(|line| line.contains("ctxt_switches")).map(str::to_owned);
        (status.contains("State:\tS"), switches.collect())
    };
    statuses.filter(|status| status.starts_with("Name:\ttimely:work")).map(describe).collect()
}

/// A thread that spins is never asleep, and one that polls has more context switches at the next sample.
fn assert_parks(client: &Client, processes: &[&Process]) {
    assert_eq!(client.rows(WORK), ["1"]);
    for process in processes {
        let mut before = Vec::new();
        eventually("two threads that stay asleep", || {
            let now = dataflow_threads(process);
            let are_asleep = now.len() == 2 && now.iter().all(|(sleeps, _)| *sleeps);
            let is_unchanged = now == before;
            before = now;
            (are_asleep && is_unchanged).then_some(())
        });
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn idle_threads_park() {
    let env = TestEnv::new().with_example("ledger");
    let server = env.start(&["--workers", "2"]);
    assert_parks(&server, &[&server.process]);
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn idle_threads_park_in_every_process() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_WORKERS", "2").start(["coordinator", "proxy", "worker", "worker"]);
    assert_parks(&cluster.client(), &cluster.with_role("worker").map(|worker| &worker.process).collect::<Vec<_>>());
}
