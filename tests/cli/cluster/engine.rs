//! The seeded test of the engine, on a cluster whose workers are killed, join and leave.

use std::path::PathBuf;

use fastrand::Rng;

use super::processes::Cluster;
use super::services::Services;
use crate::engine::{Disturbed, VARIABLES, compare_with_undisturbed};
use crate::program::{Client, TestEnv};

const WORKERS_MAX: usize = 3;

fn worker_ids(cluster: &Cluster) -> Vec<u32> {
    cluster.with_role("worker").map(|worker| worker.process.id()).collect()
}

impl Disturbed for Cluster {
    fn client(&self) -> Client {
        self.client()
    }

    fn env(&self) -> &TestEnv {
        &self.env
    }

    fn store(&self) -> PathBuf {
        self.env.path("store")
    }

    fn restart(&mut self, random: &mut Rng) {
        self.set("TICKLANE_WORKERS", &random.u8(1..3).to_string());
        let workers = worker_ids(self);
        let chosen = workers[random.usize(..workers.len())];
        match random.u8(..4) {
            0 => self.replace_workers(random.usize(1..=WORKERS_MAX)),
            1 if workers.len() > 1 => drop(self.remove(chosen)),
            _ if workers.len() == 1 || (workers.len() < WORKERS_MAX && random.bool()) => _ = self.add("worker"),
            _ => self.remove(chosen).terminate(),
        }
        self.await_service();
    }

    fn upgrade(&mut self) {
        for worker in worker_ids(self) {
            self.remove(worker).terminate();
        }
        self.set("LIFE_CYCLE", "2").start(["worker", "worker"]);
    }
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_disturbed_cluster_agrees_with_an_undisturbed_server() {
    let mut cluster = Cluster::new(Services::shared());
    for (name, value) in VARIABLES {
        cluster.set(name, value);
    }
    cluster.start(["worker", "worker", "proxy", "coordinator"]);
    compare_with_undisturbed(&mut cluster, 0.2);
}
