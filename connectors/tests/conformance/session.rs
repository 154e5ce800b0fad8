//! Sessions, exclusive roles and discovery on a real etcd.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::{EtcdKv, EtcdOptions, Kv, Txn};
use ticklane_connectors::session::{LiveSessions, Member, Session, discover};
use ticklane_core::ErrorKind::Unavailable;
use tokio::time::{Instant, sleep, timeout};

use crate::etcd::ready;
use crate::relay::Relay;
use crate::support::{Etcd, assert_fails, retry_while_unavailable, shared_etcd, within_timeout};

const SHORT_TTL: Duration = Duration::from_secs(2);
const TTL: Duration = Duration::from_secs(6);
/// Longer than any test waits, so that what happens is not for want of a renewal.
const LONG_TTL: Duration = Duration::from_secs(600);

async fn open(kv: &Arc<EtcdKv>, ttl: Duration) -> Session {
    Session::open(kv.clone(), "worker", "127.0.0.1:1", ttl).await.unwrap()
}

/// Every list of live sessions that `discover` has published.
struct Discovery(Arc<Signal<Vec<LiveSessions>>>);

impl Discovery {
    fn new(kv: &Arc<EtcdKv>) -> Self {
        let kv = kv.clone();
        let discovery = Self(Arc::default());
        let seen = discovery.0.clone();
        tokio::spawn(async move { discover(&kv, |sessions| seen.update(|seen| seen.push(sessions.clone()))).await });
        discovery
    }

    async fn await_sessions(&self, members: &[u64], leader: Option<u64>) {
        let fits = |sessions: &&LiveSessions| {
            sessions.members.keys().eq(members) && sessions.holders.get("leader") == leader.as_ref()
        };
        within_timeout(self.0.until(|seen| seen.last().filter(fits).map(drop))).await;
    }
}

async fn assert_stays_live(session: &Session, time: Duration) {
    let end = Instant::now() + time;
    while Instant::now() < end {
        assert!(session.is_live());
        sleep(Duration::from_millis(20)).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn ids_rise_and_a_role_has_one_holder_at_a_time() {
    let kv = Arc::new(ready(shared_etcd()).await);
    let discovery = Discovery::new(&kv);
    discovery.await_sessions(&[], None).await;
    let mut sessions = join_all((0..6).map(|_| open(&kv, LONG_TTL))).await;
    sessions.sort_by_key(Session::id);
    assert!(sessions.iter().map(Session::id).eq(1..=6));
    join_all(sessions[2..].iter().map(Session::close)).await;

    let (first, second) = (&sessions[0], &sessions[1]);
    assert_eq!((first.acquire("leader").await, first.acquire("leader").await), (Ok(()), Ok(())));
    second.acquire("leader-of-another-kind").await.unwrap();
    discovery.await_sessions(&[1, 2], Some(1)).await;
    let member = discovery.0.lock().last().unwrap().members[&2].clone();
    assert_eq!(member, Member { id: 2, role: "worker".into(), address: "127.0.0.1:1".into() });
    let mut standby = Box::pin(second.acquire("leader"));
    assert!(timeout(Duration::from_millis(300), &mut standby).await.is_err());
    let holds_and_can_write = async |session: &Session| {
        (session.holds("leader"), kv.commit(session.condition("leader").put("a", "b")).await.unwrap())
    };
    assert_eq!((holds_and_can_write(first).await, holds_and_can_write(second).await), ((true, true), (false, false)));

    first.close().await;
    within_timeout(standby).await.unwrap();
    assert_eq!((holds_and_can_write(first).await, holds_and_can_write(second).await), ((false, false), (true, true)));
    assert_fails(first.acquire("leader").await, Unavailable, "session has ended");

    // One that is merely dropped runs out.
    let dropped = open(&kv, SHORT_TTL).await;
    discovery.await_sessions(&[2, 7], Some(2)).await;
    drop(dropped);
    discovery.await_sessions(&[2], Some(2)).await;
    second.close().await;
    assert!(discovery.0.lock().windows(2).all(|pair| pair[0] != pair[1]));
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn a_session_ends_when_an_operator_takes_its_lease_or_its_role() {
    let etcd = Etcd::start(1, None, &[]);
    let kv = Arc::new(ready(etcd.options()).await);
    let revoked = open(&kv, TTL).await;
    let lease = etcd.call("lease/leases", "{}")["leases"][0].to_string();
    let deposed = open(&kv, TTL).await;
    deposed.acquire("leader").await.unwrap();

    etcd.call("lease/revoke", &lease);
    assert_fails(within_timeout(revoked.acquire("leader")).await, Unavailable, "session has ended");
    assert!(!revoked.is_live() && deposed.holds("leader"));

    kv.commit(Txn { expect: Vec::new(), set: vec![("session/roles/leader".into(), None)] }).await.unwrap();
    within_timeout(deposed.ended()).await;
    assert!(!deposed.holds("leader"));
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn a_session_outlasts_half_a_lease_of_silence_and_knows_when_it_is_unsure() {
    let etcd = Etcd::start(1, None, &[]);
    let kv = Arc::new(ready(etcd.options()).await);
    let relay = Relay::to(etcd.addresses[0].clone()).await;
    let far = Arc::new(ready(EtcdOptions { endpoints: vec![relay.address.clone()], ..etcd.options() }).await);
    let session = open(&far, TTL).await;
    session.acquire("leader").await.unwrap();
    etcd.signal(0, "STOP");
    assert_stays_live(&session, TTL / 2).await;
    etcd.signal(0, "CONT");
    assert_stays_live(&session, TTL / 2).await;

    relay.cut();
    let standby = open(&kv, LONG_TTL).await;
    within_timeout(standby.acquire("leader")).await.unwrap();
    assert!(!session.holds("leader"), "two must never hold a role");
    assert!(timeout(Duration::from_millis(100), session.ended()).await.is_err(), "only etcd can say so");
    relay.restore();
    within_timeout(session.ended()).await;
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn discovery_lists_again_after_a_compaction_that_it_was_cut_off_from() {
    let mut etcd = Etcd::start(1, None, &[]);
    let kv = Arc::new(ready(etcd.options()).await);
    let relay = Relay::to(etcd.addresses[0].clone()).await;
    let discovery = Discovery::new(&Arc::new(
        ready(EtcdOptions { endpoints: vec![relay.address.clone()], ..etcd.options() }).await,
    ));
    discovery.await_sessions(&[], None).await;
    let leaves = open(&kv, LONG_TTL).await;
    let _stays = open(&kv, LONG_TTL).await;
    leaves.acquire("leader").await.unwrap();
    discovery.await_sessions(&[1, 2], Some(1)).await;

    relay.cut();
    leaves.close().await;
    let joins = open(&kv, LONG_TTL).await;
    etcd.compact();
    relay.restore();
    discovery.await_sessions(&[2, 3], None).await;

    etcd.restart(0);
    within_timeout(joins.acquire("leader")).await.unwrap();
    discovery.await_sessions(&[2, 3], Some(3)).await;
}

#[tokio::test]
#[ignore = "needs etcd: see tests/services"]
async fn one_frozen_member_of_three_costs_no_session() {
    let etcd = Etcd::start(3, None, &[]);
    drop(ready(etcd.options()).await);
    let status = etcd.call("maintenance/status", "{}");
    let members = etcd.call("cluster/member/list", "{}");
    let leader = members["members"].as_array().unwrap().iter().find(|member| member["ID"] == status["leader"]).unwrap();
    let leader = leader["name"].as_str().unwrap()[1..].parse().unwrap();

    // The worst to lose is the leader, when it is also the member that is being talked to.
    let mut options = etcd.options();
    options.endpoints.rotate_left(leader);
    let kv = Arc::new(ready(options).await);
    let session = open(&kv, TTL).await;
    let discovery = Discovery::new(&kv);
    session.acquire("leader").await.unwrap();
    discovery.await_sessions(&[1], Some(1)).await;
    etcd.signal(leader, "STOP");
    assert_stays_live(&session, TTL).await;
    assert_eq!(
        retry_while_unavailable(async || kv.commit(session.condition("leader").put("a", "b")).await).await,
        Ok(true)
    );
    let _second = open(&kv, TTL).await;
    discovery.await_sessions(&[1, 2], Some(1)).await;
}
