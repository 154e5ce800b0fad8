//! A cluster at work, and the faults that take only seconds to test.

use std::io::Write;
use std::net::TcpStream;
use std::thread;

use arrow_flight::sql::client::FlightSqlServiceClient;
use ticklane_connectors::kv::{Kv, Txn};
use ticklane_connectors::log::Log;
use ticklane_core::message::Channel;

use super::fault_proxy::Link;
use super::processes::{Cluster, block_on};
use super::replay::assert_equals_replay;
use super::services::Services;
use crate::crashes::Traffic;
use crate::program::{Client, Process, eventually};

/// Waits until `status` says that time is held by an unfinished write of this proxy.
pub fn await_hold(cluster: &Cluster, proxy: u32) {
    let hold = format!("proxy {} has not finished a write", cluster.status_row(proxy).unwrap()["id"]);
    eventually("a hold", || {
        cluster.client().status_of("holder").iter().any(|line| line["detail"].to_string().contains(&hold)).then_some(())
    });
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn rescaling_does_not_change_the_output() {
    let mut cluster = Cluster::new(Services::shared());
    let traffic = Traffic::with_node();
    cluster.set("TICKLANE_LOG_TRIM", "false").set("TICKLANE_WORKERS", "3");
    let [first, ..] = cluster.start(["worker", "proxy", "coordinator"]);
    traffic.during(&cluster.clients.clone(), || {
        traffic.await_progress();
        cluster.set("TICKLANE_WORKERS", "2").start(["worker", "worker"]);
        traffic.await_progress();

        let generations = || {
            cluster
                .client()
                .status_of("worker")
                .iter()
                .map(|line| line["detail"].to_string().split(';').next().unwrap().to_owned())
                .collect::<Vec<_>>()
        };
        let before = generations();
        for member in &cluster.members {
            for stray in [
                &b""[..],
                b"GET /health HTTP/1.1\r\n\r\n",
                &[0xfe; 100],
                b"\xfeTLMESH\x01 with a wrong secret, and more",
            ] {
                TcpStream::connect(&member.client.0).unwrap().write_all(stray).unwrap();
            }
        }
        traffic.await_progress();
        assert_eq!(generations(), before, "a stray connection has ended a generation");

        cluster.remove(first).terminate();
        traffic.await_progress();
    });
    assert!(traffic.read(&cluster.client()));
    assert_equals_replay(&cluster);
}

#[test]
#[ignore = "needs Kafka, etcd and S3: see tests/services"]
fn statements_tails_and_status_span_the_workers() {
    let mut cluster = Cluster::new(Services::shared());
    let [coordinator, standby, dead, _, worker, _] =
        cluster.use_s3().start(["coordinator", "coordinator", "proxy", "proxy", "worker", "worker"]);
    let client = cluster.client();
    cluster.remove(dead);
    client.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, s TEXT); INSERT INTO t SELECT value, 'a' FROM generate_series(1, 99)").ok();
    assert!(client.sql("UPDATE t SET s = 'b' WHERE id % 3 = 0").ok().stderr.contains("updated 33 rows"));
    assert_eq!(client.rows("SELECT s FROM t WHERE id IN (3, 4, 100) ORDER BY id"), ["b", "a"]);
    assert_eq!(client.rows("SELECT count(*) FROM (SELECT 1 FROM t WHERE s = 'b' AND id + 1 > 10 LIMIT 7)"), ["7"]);
    assert_eq!(client.rows("SELECT count(*) FROM t a JOIN t b ON a.id = b.id + 1 WHERE b.s LIKE 'b%'"), ["32"]);
    client.sql("SELECT * FROM t WHERE 1 / (id - 5) = 0").fails_with("ivide by zero");
    cluster.member(worker).client.sql("SELECT 1").fails_with("only proxies serve clients");

    let tail = Process::spawn(client.command(&["tail", "counts", "--format", "csv"]));
    tail.line();
    client.sql("INSERT INTO ledger SELECT 1, value, '' FROM generate_series(0, 6)").ok();
    let tailed: Vec<_> = (0..7).map(|_| tail.line().splitn(3, ',').last().unwrap().to_owned()).collect();
    assert_eq!(
        std::collections::BTreeSet::from_iter(tailed),
        client.rows("SELECT * FROM counts WHERE write = 1").into_iter().collect()
    );

    let states = [coordinator, standby].map(|id| cluster.status_row(id).unwrap()["state"].to_string());
    assert_eq!(states, ["\"healthy\"", "\"standby\""]);
    assert!(client.status_of("ledger.number")[0]["detail"].to_string().contains("; 7 rows in"));
    assert!(!client.run(&["status"]).ok().stdout.contains(cluster.services.variable("S3_SECRET_ACCESS_KEY")));

    client.await_checkpoint();
    cluster.remove(coordinator).terminate();
    cluster.replace_workers(3);
    assert_eq!(client.rows("SELECT s, count(*) FROM t GROUP BY s ORDER BY s"), ["a,66", "b,33"]);
    let second = cluster.env.run(&["coordinator", "--cluster", &format!("{}-second", cluster.kafka().prefix)]);
    second.fails_with("belongs to another cluster");
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_worker_with_a_new_graph_waits_for_the_old_workers_and_continues_from_their_state() {
    let mut cluster = Cluster::new(Services::shared());
    let [.., first, second] = cluster.start(["coordinator", "proxy", "worker", "worker"]);
    let new = cluster.set("LEDGER", "3").add("worker");
    cluster.member(new).process.await_text("the running workers have other graphs");
    let client = cluster.client();
    for (write, old) in [first, second].into_iter().enumerate() {
        client.sql(&format!("INSERT INTO ledger VALUES ({write}, 0, ''); SELECT * FROM counts")).ok();
        cluster.remove(old).terminate();
    }
    cluster.await_service();
    let script = "INSERT INTO ledger VALUES (2, 0, ''); SELECT c.number, r.number FROM counts c JOIN recounts r USING (write) WHERE c.write = 2";
    assert_eq!(client.rows(script), ["3,1"]);
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_proxy_that_dies_stops_or_is_cut_off_does_not_halt_time() {
    let mut cluster = Cluster::new(Services::shared());
    let [_, healthy, _] = cluster.start(["coordinator", "proxy", "worker"]);
    let healthy = cluster.member(healthy).client.clone();
    // With a grant of an hour, only the end of the proxy's connection or session can free time.
    for (write, (how, grant_timeout)) in [("kill", "1h"), ("stop", "1h"), ("cut", "8s")].into_iter().enumerate() {
        let proxy = cluster.set("TICKLANE_WRITE_GRANT_TIMEOUT", grant_timeout).add("proxy");
        cluster.faults.hold(proxy, Link::Kafka);
        let _held =
            Process::spawn(cluster.member(proxy).client.command(&["sql", "INSERT INTO ledger VALUES (9, 9, '')"]));
        await_hold(&cluster, proxy);
        match how {
            "kill" => drop(cluster.remove(proxy)),
            "stop" => cluster.remove(proxy).terminate(),
            _ => cluster.faults.hold(proxy, Link::To("coordinator")),
        }
        healthy.sql(&format!("INSERT INTO ledger VALUES ({write}, 0, '')")).ok();
        cluster.faults.release(proxy, Link::Kafka);
    }
    assert_eq!(
        healthy.rows("SELECT write FROM ledger ORDER BY write"),
        ["0", "1", "2"],
        "a part that landed late was committed"
    );
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn proxies_are_replaced_or_lose_their_session_and_the_coordinator_stays() {
    let mut cluster = Cluster::new(Services::shared());
    let traffic = Traffic::with_node();
    let [coordinator, _, first, second] = cluster.start(["coordinator", "worker", "proxy", "proxy"]);
    traffic.during(&cluster.clients.clone(), || {
        let mut proxy = 0;
        for old in [first, second] {
            proxy = cluster.add("proxy");
            cluster.remove(old).terminate();
            traffic.await_progress();
        }
        let old_id = cluster.status_row(proxy).unwrap()["id"].as_u64();
        let address = &cluster.member(proxy).advertised;
        block_on(async {
            let etcd = cluster.etcd();
            let sessions = etcd.list("session/").await.unwrap().into_iter();
            let own = sessions.filter(|(_, value)| String::from_utf8_lossy(value).contains(address));
            assert_eq!(
                etcd.commit(Txn { expect: Vec::new(), set: own.map(|(key, _)| (key, None)).collect() }).await,
                Ok(true)
            );
        });
        eventually("a new identity", || cluster.status_row(proxy).filter(|line| line["id"].as_u64() > old_id));
        cluster.member(proxy).client.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)").ok();
    });
    assert!(traffic.read(&cluster.client()));
    assert!(cluster.status_row(coordinator).unwrap()["detail"].to_string().contains("epoch 1;"));
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_quiet_log_is_trimmed_and_one_trimmed_too_far_is_a_lasting_error() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_CHECKPOINT_INTERVAL", "50ms").start(["coordinator", "proxy", "worker"]);
    let client = cluster.client();
    client.sql("CREATE TABLE t (n INT) WITH (shards = 1); INSERT INTO t VALUES (1)").ok();
    client.await_checkpoint();
    let quiet_from = block_on(cluster.log().end(Channel::Ticks)).unwrap();
    eventually("idle ticks to go", || {
        (block_on(cluster.log().start(Channel::Ticks)).unwrap() > quiet_from).then_some(())
    });
    cluster.replace_workers(1);
    assert_eq!(client.rows("SELECT * FROM t"), ["1"]);

    cluster.members.retain(|member| member.role != "worker");
    client.sql("INSERT INTO t VALUES (2)").ok();
    let log = cluster.log();
    for channel in 0..8 {
        block_on(log.trim(Channel::Data(channel), u64::MAX >> 1)).unwrap();
    }
    let worker = cluster.add("worker");
    let mut worker = cluster.remove(worker);
    let error = worker.await_text("error: ");
    assert!(
        error.contains(&format!("{}.channel-", cluster.kafka().prefix)) && error.contains("lists offset 1"),
        "{error}"
    );
    assert!(!worker.await_success());
    client.sql("SELECT * FROM t").fails_with("lists offset 1");
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn changes_through_two_proxies_apply_in_timestamp_order() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_WRITE_GRANT_TIMEOUT", "1h").set("TICKLANE_LOG_TRIM", "false");
    let [_, slow, quick, ..] = cluster.start(["coordinator", "proxy", "proxy", "worker", "worker"]);
    cluster.client().sql("CREATE TABLE t (k INT PRIMARY KEY, v TEXT)").ok();
    cluster.faults.hold(slow, Link::Kafka);
    let scripts = [
        (slow, "INSERT INTO t VALUES (1, 'first')"),
        (quick, "DELETE FROM t WHERE k = 1"),
        (quick, "INSERT INTO t VALUES (1, 'last')"),
    ];
    let writes = scripts.map(|(proxy, script)| {
        let write = Process::spawn(cluster.member(proxy).client.command(&["sql", script]));
        await_hold(&cluster, slow);
        write
    });
    cluster.faults.release(slow, Link::Kafka);
    assert!(writes.into_iter().all(|mut write| write.await_success()));

    // A held write may have been given a new timestamp, so the order is taken from the log.
    let model = block_on(async {
        let mut reader = ticklane::Reader::kafka(
            &cluster.kafka().brokers,
            &cluster.kafka().prefix,
            cluster.env.path("store").to_str().unwrap(),
        )
        .await
        .unwrap();
        let mut values = Vec::new();
        while values.len() < 3 {
            let value = |write: ticklane::Write| {
                write.batches().find_map(|rows| Some(rows.column::<&str>("v").ok()?.get(0)?.to_owned()))
            };
            values.extend(reader.next().await.unwrap().unwrap().writes().map(value));
        }
        Vec::from_iter(values.remove(2))
    });
    assert_eq!(cluster.client().rows("SELECT v FROM t"), model);
    cluster.client().await_checkpoint();
    cluster.replace_workers(1);
    assert_eq!(cluster.client().rows("SELECT v FROM t"), model);
}

/// Returns whether the write was acknowledged.
fn insert_with_id(proxy: &Client, id: &str) -> bool {
    block_on(async {
        let channel =
            tonic::transport::Endpoint::from_shared(format!("http://{}", proxy.0)).unwrap().connect().await.unwrap();
        let mut client = FlightSqlServiceClient::new(channel);
        client.set_header("ticklane-request-id", id);
        client
            .execute_update("INSERT INTO t (n) SELECT value FROM generate_series(1, 50)".to_owned(), None)
            .await
            .is_ok()
    })
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_retry_through_another_proxy_commits_once() {
    let mut cluster = Cluster::new(Services::shared());
    let [_, dying, healthy, _] =
        cluster.set("TICKLANE_WRITE_GRANT_TIMEOUT", "1h").start(["coordinator", "proxy", "proxy", "worker"]);
    let [first, second] = [dying, healthy].map(|proxy| cluster.member(proxy).client.clone());
    second.sql("CREATE TABLE t (id BIGSERIAL PRIMARY KEY, n BIGINT)").ok();
    let id = |name| format!("{}-{name}", std::time::UNIX_EPOCH.elapsed().unwrap().as_millis());
    let answered = id("answered");
    let cut_short = id("cut-short");
    assert!(insert_with_id(&first, &answered) && insert_with_id(&second, &answered));

    cluster.faults.hold(dying, Link::Kafka);
    thread::scope(|scope| {
        let attempt = scope.spawn(|| insert_with_id(&first, &cut_short));
        await_hold(&cluster, dying);
        // Its parts reach the log, but its report never reaches the coordinator.
        cluster.faults.hold(dying, Link::To("coordinator"));
        cluster.faults.release(dying, Link::Kafka);
        assert_eq!(second.rows("SELECT count(*) FROM t"), ["50"]);
        cluster.remove(dying);
        assert!(!attempt.join().unwrap());
    });
    assert!(insert_with_id(&second, &cut_short));
    cluster.faults.release(dying, Link::To("coordinator"));
    assert_eq!(second.rows("SELECT count(*) FROM t"), ["100"]);
}
