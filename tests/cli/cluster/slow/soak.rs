//! Half an hour of writes, reads and DDL with a kill every minute. The data does not grow, so the cluster must not.
//!
//! A new process would hide a leak, so one proxy and one worker are never killed, and nor is the coordinator that leads
//! after the first third. Those three are measured.

use std::collections::BTreeMap;
use std::fs;
use std::sync::RwLock;
use std::thread::sleep;
use std::time::Instant;

use ticklane_connectors::log::Log;
use ticklane_core::message::Channel;

use super::{SECOND, while_repeating};
use crate::checkpoints::file_sizes;
use crate::cluster::processes::{Cluster, block_on};
use crate::cluster::services::Services;
use crate::crashes::Traffic;
use crate::program::{Client, eventually};

const KEYS: u64 = 20_000;
const KEYS_A_WRITE: u64 = 500;
const CREATE: &str = "
    CREATE TABLE t (id BIGINT PRIMARY KEY, n BIGINT, filler TEXT);
    CREATE MATERIALIZED VIEW sums AS SELECT id % 10 AS digit, count(*) AS size, sum(n) AS total FROM t GROUP BY id % 10";

type Clients = RwLock<Vec<Client>>;
type Model = BTreeMap<u64, u64>;
type Usage = BTreeMap<String, u64>;

/// The rows of a script that is safe to repeat, once it has gone through.
fn run_until_success(clients: &Clients, script: &str) -> Vec<String> {
    let output = eventually(script, || {
        let client = fastrand::choice(clients.read().unwrap().iter()).unwrap().clone();
        Some(client.sql(script)).filter(|output| output.success)
    });
    output.stdout.lines().skip(1).map(str::to_owned).collect()
}

/// Upserts, updates or deletes a run of keys, and then compares the view with the model.
fn change(clients: &Clients, model: &mut Model) {
    let from = fastrand::u64(..KEYS - KEYS_A_WRITE);
    let n = fastrand::u64(..1 << 40);
    let keys = from..from + KEYS_A_WRITE;
    let among = format!("WHERE id >= {from} AND id < {}", keys.end);
    let statement = match fastrand::u8(..4) {
        0 => {
            model.retain(|key, _| !keys.contains(key));
            format!("DELETE FROM t {among}")
        }
        1 => {
            for (_, value) in model.range_mut(keys) {
                *value = n;
            }
            format!("UPDATE t SET n = {n} {among}")
        }
        _ => {
            model.extend(keys.clone().map(|key| (key, n)));
            format!("INSERT INTO t SELECT value, {n}, repeat('x', 200) FROM range({from}, {})", keys.end)
        }
    };
    let mut sums = BTreeMap::<u64, (u64, u64)>::new();
    for (key, n) in model {
        let (size, total) = sums.entry(key % 10).or_default();
        *size += 1;
        *total += *n;
    }
    let expected: Vec<_> = sums.iter().map(|(digit, (size, total))| format!("{digit},{size},{total}")).collect();
    assert_eq!(run_until_success(clients, &format!("{statement}; SELECT * FROM sums ORDER BY digit")), expected);
}

fn define_and_drop(clients: &Clients) {
    let script = "
        DROP TABLE IF EXISTS brief CASCADE;
        CREATE TABLE brief (id BIGINT PRIMARY KEY);
        CREATE MATERIALIZED VIEW pairs AS SELECT count(*) AS n FROM brief a JOIN brief b ON a.id = b.id + 1;
        INSERT INTO brief SELECT value FROM range(1000);
        SELECT n FROM pairs";
    assert_eq!(run_until_success(clients, script), ["999"]);
}

fn usage(cluster: &Cluster, measured: &[u32]) -> Usage {
    let log = cluster.log();
    let kept = |channel| block_on(async { log.end(channel).await.unwrap() - log.start(channel).await.unwrap() });
    let mut usage = Usage::from([
        ("store KiB".to_owned(), file_sizes(&cluster.env.path("store")).values().sum::<u64>() >> 10),
        ("log messages".to_owned(), (0..=8).map(Channel::from).map(kept).sum()),
    ]);
    for &id in measured {
        let role = cluster.member(id).role;
        let status = fs::read_to_string(format!("/proc/{id}/status")).unwrap();
        let field = |name| status.split_once(name).unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
        let descriptors = fs::read_dir(format!("/proc/{id}/fd")).unwrap().count() as u64;
        for (what, value) in [("KiB", field("RssAnon:")), ("threads", field("Threads:")), ("descriptors", descriptors)]
        {
            usage.insert(format!("{role} {what}"), value);
        }
    }
    usage
}

/// Compares medians, since a new generation or a checkpoint under way lifts a single sample.
fn assert_flat(samples: &[Usage]) {
    let (earlier, later) = samples.split_at(samples.len() / 2);
    let grown: Vec<_> = samples[0]
        .keys()
        .filter(|what| {
            let [before, after] = [earlier, later].map(|half| {
                let mut values: Vec<_> = half.iter().map(|sample| sample[*what]).collect();
                *values.select_nth_unstable(half.len() / 2).1
            });
            println!("{what}: {before}, then {after}");
            // The ledger only ever gains rows, which this leaves room for.
            let room = if what.ends_with("KiB") { 8 << 10 } else { 2 };
            after > before + before / 8 + room
        })
        .collect();
    assert!(grown.is_empty(), "{grown:?} grew");
}

#[test]
#[ignore = "takes 30 minutes, and needs Kafka and etcd: see tests/slow"]
fn it_ends_equal_to_the_model_and_no_larger() {
    let minutes: usize = std::env::var("SOAK_MINUTES").map_or(30, |text| text.parse().unwrap());
    let mut cluster = Cluster::new(Services::shared());
    let traffic = Traffic::with_node();
    let mut model = Model::new();
    cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "5s");
    let [_, _, proxy, worker, ..] = cluster.start(["coordinator", "coordinator", "proxy", "worker", "proxy", "worker"]);
    cluster.client().sql(CREATE).ok();

    let clients = cluster.clients.clone();
    let mut samples = Vec::new();
    let changes = || {
        change(&clients, &mut model);
        sleep(SECOND / 2);
    };
    let the_rest = || {
        define_and_drop(&clients);
        let client = clients.read().unwrap().last().unwrap().clone();
        traffic.write(&client);
        traffic.read(&client);
        sleep(4 * SECOND);
    };
    let kills = || {
        for minute in 0..minutes {
            let start = Instant::now();
            let is_measured = minute >= minutes / 3;
            let role = ["coordinator", "worker", "proxy"][if is_measured { 1 + minute % 2 } else { minute % 3 }];
            let newest = cluster.with_role(role).last().unwrap().process.id();
            let victim = if role == "coordinator" { cluster.leader() } else { newest };
            drop(cluster.remove(victim));
            cluster.add(role);
            cluster.await_service();
            let measured = [cluster.leader(), proxy, worker];
            while start.elapsed() < 60 * SECOND {
                sleep(3 * SECOND);
                if is_measured {
                    samples.push(usage(&cluster, &measured));
                }
            }
            println!("minute {minute}: killed a {role}; {:?}", samples.last());
        }
    };
    while_repeating(changes, || while_repeating(the_rest, kills));

    let expected: Vec<_> = model.iter().map(|(key, n)| format!("{key},{n}")).collect();
    assert_eq!(run_until_success(&clients, "SELECT id, n FROM t ORDER BY id"), expected);
    assert!(traffic.read(&cluster.client()));
    assert_flat(&samples);
}
