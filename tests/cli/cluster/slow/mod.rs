//! The faults that take minutes: leases must run out, and services must restart.

mod memory;
mod soak;
mod store;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::Duration;

use ticklane_connectors::kv::Kv;
use ticklane_connectors::log::Log;
use ticklane_core::message::Channel;

use super::fault_proxy::Link;
use super::processes::{Cluster, block_on};
use super::replay::assert_equals_replay;
use super::services::Services;
use crate::checkpoints::file_sizes;
use crate::crashes::Traffic;
use crate::program::eventually;

const LEASE: Duration = Duration::from_secs(5);
const SECOND: Duration = Duration::from_secs(1);

/// Runs `background` again and again, in a thread of its own, while `work` runs.
fn while_repeating<T>(mut background: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                background();
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Makes a link slow: it lets data through only now and then.
fn throttle(cluster: &Cluster, process: u32, link: Link) -> impl FnMut() + Send + use<> {
    let faults = cluster.faults.clone();
    move || {
        faults.hold(process, link);
        sleep(Duration::from_millis(600));
        faults.release(process, link);
        sleep(Duration::from_millis(100));
    }
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn each_process_is_killed_frozen_and_cut_off_and_the_services_restart() {
    let mut cluster = Cluster::new(Services::own(&["kafka", "etcd"], ""));
    let traffic = Traffic::with_node();
    cluster
        .set("TICKLANE_LOG_TRIM", "false")
        .set("TICKLANE_CHECKPOINT_INTERVAL", "2s")
        .set("TICKLANE_WRITE_TIMEOUT", "10s");
    cluster.start(["coordinator", "coordinator", "proxy", "proxy", "worker", "worker"]);
    traffic.during(&cluster.clients.clone(), || {
        for fault in ["kill", "freeze", "cut"] {
            for role in ["coordinator", "proxy", "worker"] {
                let both: Vec<_> = cluster.with_role(role).map(|member| member.process.id()).collect();
                for id in both {
                    // Each coordinator is hit while it leads, as the other has just been made to give way.
                    let id = if role == "coordinator" { cluster.leader() } else { id };
                    println!("{fault} {role} {id}");
                    match fault {
                        "kill" => drop(cluster.remove(id)),
                        "freeze" => cluster.member(id).process.signal("STOP"),
                        _ => cluster.faults.hold(id, Link::All),
                    }
                    sleep(if fault == "kill" { Duration::ZERO } else { LEASE + 2 * SECOND });
                    eventually("a read by the others", || traffic.read(&cluster.client()).then_some(()));
                    eventually("a write by the others", || traffic.write(&cluster.client()).then_some(()));
                    match fault {
                        "kill" => _ = cluster.add(role),
                        "freeze" => cluster.member(id).process.signal("CONT"),
                        _ => cluster.faults.release(id, Link::All),
                    }
                    cluster.await_service();
                    traffic.await_progress();
                }
            }
        }
        for service in ["kafka", "etcd"] {
            cluster.services.signal(service, "KILL");
            sleep(LEASE + SECOND);
            let rejection = cluster.clients.read().unwrap()[0].sql("INSERT INTO ledger SELECT -2, 0, '' WHERE false");
            assert!(!rejection.success, "a write went through without {service}");
            println!("without {service}: {}", rejection.stderr);
            cluster.services.restart(service);
            cluster.await_service();
            traffic.await_progress();
        }
    });
    assert!(traffic.read(&cluster.client()));
    assert_equals_replay(&cluster);
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn checkpoints_have_the_writes_of_a_slow_proxy_and_of_a_new_one() {
    let mut cluster = Cluster::new(Services::shared());
    let traffic = Traffic::with_node();
    let [_, slow, _] = cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "50ms").start(["coordinator", "proxy", "worker"]);
    while_repeating(throttle(&cluster, slow, Link::Kafka), || {
        traffic.during(&cluster.clients.clone(), || {
            for round in 0..3 {
                let new = cluster.add("proxy");
                assert!(traffic.write(&cluster.member(new).client));
                cluster.client().sql(&format!("CREATE TABLE t{round} (n INT)")).ok();
                cluster.client().await_checkpoint();
                // The log is trimmed, so what the new workers have must come from that checkpoint.
                cluster.replace_workers(1 + round % 2);
                traffic.await_progress();
            }
        });
    });
    assert!(traffic.read(&cluster.client()));
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn definitions_are_whole_or_absent_with_a_slow_etcd_and_dying_coordinators() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.start(["coordinator", "coordinator", "proxy", "worker", "worker"]);
    let client = cluster.client();
    let mut outcomes = Vec::new();
    let define = || {
        let name = format!("t{}", outcomes.len());
        let steps = [
            format!("CREATE TABLE {name} (n INT)"),
            format!("INSERT INTO {name} VALUES (1)"),
            format!("DROP TABLE {name}"),
        ];
        let wanted = 2 + outcomes.len() % 2;
        outcomes.push((name, wanted, steps.iter().take(wanted).take_while(|step| client.sql(step).success).count()));
    };
    while_repeating(define, || {
        for _ in 0..4 {
            let leader = cluster.leader();
            sleep(SECOND);
            cluster.faults.hold(leader, Link::Etcd);
            sleep(LEASE.mul_f64(fastrand::f64()));
            cluster.remove(leader);
            cluster.faults.release(leader, Link::Etcd);
            cluster.start(["coordinator"]);
        }
    });
    cluster.replace_workers(1);
    assert!(outcomes.iter().any(|(_, _, done)| *done == 3));
    for (name, wanted, done) in outcomes {
        let found = client.sql(&format!("SELECT count(*) FROM {name}"));
        let states = [None, Some("0"), Some("1"), None];
        // The step that failed may have taken effect all the same.
        assert!(
            states[done..=wanted.min(done + 1)].contains(&found.stdout.lines().nth(1)),
            "{name} after {done} steps: {found:?}"
        );
        client.sql(&format!("DROP TABLE IF EXISTS {name}")).ok();
    }
    eventually("their files to go", || file_sizes(&cluster.env.path("store/tables")).is_empty().then_some(()));
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn the_coordinator_has_the_right_members_after_a_compaction_that_it_missed() {
    let mut cluster = Cluster::new(Services::own(&["etcd"], ""));
    let [coordinator, old, _] = cluster.set("TICKLANE_SESSION_TTL", "60s").start(["coordinator", "proxy", "worker"]);
    cluster.faults.hold(coordinator, Link::Etcd);
    cluster.faults.disconnect(coordinator, Link::Etcd);
    cluster.remove(old).terminate();
    let new = cluster.add("proxy");
    cluster.services.compact();
    cluster.faults.release(coordinator, Link::Etcd);
    cluster.client().sql("INSERT INTO ledger VALUES (1, 1, '')").ok();
    let proxies = cluster.member(coordinator).client.status_of("proxy");
    assert_eq!(
        proxies.iter().map(|line| line["address"].as_str()).collect::<Vec<_>>(),
        [Some(&*cluster.member(new).advertised)]
    );
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn a_short_stall_of_etcd_changes_nothing_and_a_long_one_loses_nothing() {
    let mut cluster = Cluster::new(Services::own(&["etcd"], ""));
    let traffic = Traffic::with_node();
    // A second endpoint for etcd, which is tried first and will stop answering.
    let real = cluster.services.variable("ETCD_ENDPOINTS").to_owned();
    let doomed = cluster.faults.relay(Link::To("member"), std::sync::Arc::new((real.clone(), 0).into()));
    let ids = cluster.set("TICKLANE_ETCD_ENDPOINTS", &format!("{doomed},{real}")).start([
        "coordinator",
        "coordinator",
        "proxy",
        "worker",
    ]);
    let sessions = || ids.map(|id| cluster.status_row(id).map(|line| (line["id"].clone(), line["state"].clone())));
    let before = sessions();
    let stall = |time| {
        cluster.services.signal("etcd", "STOP");
        sleep(time);
        cluster.services.signal("etcd", "CONT");
    };
    traffic.during(&cluster.clients, || {
        stall(LEASE / 2);
        traffic.await_progress();
        while_repeating(std::hint::spin_loop, || while_repeating(std::hint::spin_loop, || sleep(2 * LEASE)));
        for id in ids {
            cluster.faults.hold(id, Link::To("member"));
        }
        sleep(2 * LEASE);
        traffic.await_progress();
        cluster.await_service();
        assert_eq!(sessions(), before);

        stall(3 * LEASE);
        cluster.await_service();
        traffic.await_progress();
    });
    assert!(traffic.read(&cluster.client()));
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn ten_idle_minutes_leave_little_behind() {
    let mut cluster = Cluster::new(Services::own(&["etcd"], ""));
    cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "10s").set("TICKLANE_CHANNELS", "2").set("TICKLANE_WORKERS", "2");
    cluster.start(["coordinator", "proxy", "worker", "worker"]);
    let log = cluster.log();
    let positions = || {
        [
            block_on(log.end(Channel::Ticks)).unwrap(),
            block_on(log.end(Channel::Data(0))).unwrap(),
            cluster.services.revision(),
        ]
    };
    for member in &cluster.members {
        member.process.unread();
    }
    let before = positions();
    sleep(600 * SECOND);
    let [ticks, parts, revisions] = std::array::from_fn(|which| positions()[which] - before[which]);
    assert!(ticks <= 620 && parts == 0 && revisions <= 310, "{ticks} ticks, {parts} parts, {revisions} revisions");
    assert!(block_on(log.start(Channel::Ticks)).unwrap() > before[0] + 200, "idle ticks are not trimmed");
    assert_eq!(cluster.members.iter().flat_map(|member| member.process.unread()).collect::<Vec<_>>(), [""; 0]);
    assert_eq!(cluster.client().rows("INSERT INTO ledger VALUES (1, 1, ''); SELECT count(*) FROM ledger"), ["1"]);
}

#[test]
#[ignore = "slow, and needs Kafka and etcd: see tests/slow"]
fn a_full_etcd_stops_writes_with_its_cause_and_they_resume_when_it_has_room() {
    let mut cluster = Cluster::new(Services::own(&["etcd"], "--quota-backend-bytes 16777216"));
    // A checkpoint could trim the last tick away.
    cluster.set("TICKLANE_LOG_TRIM", "false");
    let [coordinator, ..] = cluster.set("TICKLANE_WRITE_TIMEOUT", "3s").start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    let services = &cluster.services;
    let traffic = Traffic::with_node();
    let junk = format!(r#"{{"key": "anVuaw==", "value": "{}"}}"#, "A".repeat(1 << 20));
    assert!((0..100).any(|_| !services.etcd("kv/put", &junk)["error"].is_null()), "etcd never filled up");
    eventually("a write to fail", || (!traffic.write(&client)).then_some(()));
    cluster.member(coordinator).process.await_text("quota");
    eventually("status to say why", || client.run(&["status"]).stderr.contains("quota").then_some(()));

    let (bound, last_tick) = block_on(async {
        let log = cluster.log();
        let bound = cluster.etcd().get("oracle-bound").await.unwrap().unwrap();
        let last =
            log.read(Channel::Ticks, log.end(Channel::Ticks).await.unwrap() - 1).unwrap().next().await.unwrap().1;
        (ticklane_core::message::from_msgpack(&bound).ok(), ticklane_core::message::Message::peek_time(&last))
    });
    assert!(last_tick <= bound, "a tick at {last_tick:?} is beyond the saved bound {bound:?}");

    services.compact();
    services.etcd("maintenance/defragment", "{}");
    for alarm in services.etcd("maintenance/alarm", "{}")["alarms"].as_array().unwrap() {
        services.etcd(
            "maintenance/alarm",
            &format!(r#"{{"action": "DEACTIVATE", "alarm": "NOSPACE", "memberID": {}}}"#, alarm["memberID"]),
        );
    }
    cluster.await_service();
    assert!(traffic.write(&client) && traffic.read(&client));
}
