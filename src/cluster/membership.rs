//! A process's session in etcd, and its connections to every other process that has one.
//!
//! An expired session is followed by a new one under a higher id. A call to a process fails as soon as that
//! process's session is seen to end, so nobody waits on a frozen one for longer than its lease.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::{self, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::{EtcdKv, Txn};
use ticklane_connectors::retry::Retry;
use ticklane_connectors::session::{LiveSessions, Member, Session, discover};
use ticklane_core::message::from_msgpack;
use ticklane_core::protocol::ProxyId;
use ticklane_core::{Result, bail, err};

use super::Role;
use super::rpc::{RpcClient, RpcRequest};
use super::worker_calls::Replies;
use crate::access::Dialer;
use crate::coordinator::{CoordinatorCall, CoordinatorTransport};
use crate::lease::{Lease, LiveProcesses};
use crate::supervisor::{Component, TaskContext};

/// The name of the exclusive role in etcd that the leading coordinator holds.
const LEADER: &str = "coordinator";
const KEEP_ALIVE_RETRY: Retry = Retry::from_millis(500, 1000);

pub struct Membership {
    etcd: Arc<EtcdKv>,
    role: Role,
    address: String,
    dialer: Dialer,
    password: u128,
    ttl: Duration,
    /// The last session, which may have ended.
    session: Signal<Option<Arc<Session>>>,
    /// The sessions of all processes.
    sessions: Arc<Signal<LiveSessions>>,
    live: Signal<LiveProcesses>,
    clients: Mutex<BTreeMap<u64, RpcClient>>,
}

impl Membership {
    /// `address` is the one that others are to call.
    pub fn new(etcd: Arc<EtcdKv>, role: Role, address: String, dialer: Dialer, password: u128, ttl: Duration) -> Self {
        Self {
            etcd,
            role,
            address,
            dialer,
            password,
            ttl,
            session: Signal::default(),
            sessions: Arc::default(),
            live: Signal::default(),
            clients: Mutex::default(),
        }
    }

    fn session(&self) -> Option<Arc<Session>> {
        self.session.lock().clone()
    }

    /// The processes that have a session, oldest first.
    pub fn members(&self) -> Vec<Member> {
        self.sessions.lock().members.values().cloned().collect()
    }

    /// The id of the leading coordinator.
    pub fn leader(&self) -> Option<u64> {
        self.sessions.lock().holders.get(LEADER).copied()
    }

    fn publish(&self, sessions: &LiveSessions) {
        let ids = |role: Role| {
            sessions.members.values().filter(|member| member.role == role.name()).map(|member| member.id).collect()
        };
        let live = LiveProcesses {
            all: sessions.members.keys().copied().collect(),
            workers: ids(Role::Worker),
            proxies: ids(Role::Proxy),
        };
        self.clients.lock().retain(|id, _| live.all.contains(id));
        self.live.update(|old| *old = live);
        self.sessions.update(|old| old.clone_from(sessions));
    }

    fn client(&self, id: u64) -> Result<RpcClient> {
        if let Some(client) = self.clients.lock().get(&id) {
            return Ok(client.clone());
        }
        let Some(Member { role, address, .. }) = self.sessions.lock().members.get(&id).cloned() else {
            bail!(Unavailable, "process {id} has no session")
        };
        let endpoint = self.dialer.endpoint(&address).map_err(|error| err!(Unavailable, "{role} {id}: {error}"))?;
        let client = RpcClient::new(format!("{role} {id} at {address}"), endpoint, self.password, self.ttl);
        Ok(self.clients.lock().entry(id).or_insert(client).clone())
    }

    /// Sends a message to the process with this id, once the replies are polled.
    pub fn send(&self, id: u64, message: RpcRequest) -> Replies {
        let client = self.client(id);
        let sessions = self.sessions.clone();
        let replies = stream::once(async move { client?.send(&message).await }).try_flatten().boxed();
        let replies = stream::try_unfold((replies, sessions), move |(mut replies, sessions)| async move {
            let reply = tokio::select! {
                biased;
                reply = replies.try_next() => reply?,
                () = sessions.until(|sessions| (!sessions.members.contains_key(&id)).then_some(())) => {
                    bail!(Unavailable, "the session of process {id} has ended")
                }
            };
            Ok(reply.map(|reply| (reply, (replies, sessions))))
        });
        replies.boxed()
    }

    /// The same, for a message that has one reply.
    pub async fn call<T: DeserializeOwned>(&self, id: u64, message: RpcRequest) -> Result<T> {
        from_msgpack(&self.single_reply(id, message).await?)
    }

    async fn single_reply(&self, id: u64, message: RpcRequest) -> Result<Bytes> {
        // Read to the end: a call that is dropped earlier is reset, and HTTP/2 limits resets.
        let replies: Vec<_> = self.send(id, message).try_collect().await?;
        replies.into_iter().next().ok_or_else(|| err!(Unavailable, "process {id} gave no reply"))
    }

    async fn wait_for_leader(&self) -> u64 {
        self.sessions.until(|sessions| sessions.holders.get(LEADER).copied()).await
    }

    /// Keeps a call open to the coordinator, which so learns at once when this process dies.
    async fn keep_alive(&self, id: u64) {
        if self.role == Role::Coordinator {
            return std::future::pending().await;
        }
        let mut backoff = KEEP_ALIVE_RETRY.backoff();
        loop {
            _ = self.single_reply(self.wait_for_leader().await, RpcRequest::KeepAlive(ProxyId(id))).await;
            backoff.sleep().await;
        }
    }
}

#[async_trait]
impl Component for Membership {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        let opened = Session::open(self.etcd.clone(), self.role.name(), &self.address, self.ttl);
        let Some(session) = task.until_stopped(opened).await.transpose()?.map(Arc::new) else { return Ok(()) };
        self.session.update(|current| *current = Some(session.clone()));
        let publish = |sessions: &LiveSessions| {
            self.publish(sessions);
            task.report_healthy();
        };
        let lost = async {
            tokio::select! {
                () = session.ended() => err!(Unavailable, "session {} has ended, so this process joins anew", session.id()),
                error = discover(&self.etcd, publish) => error,
                () = self.keep_alive(session.id()) => err!(Internal, "the keep-alive call has ended"),
            }
        };
        let lost = task.until_stopped(lost).await;
        session.close().await;
        lost.map_or(Ok(()), Err)
    }

    fn statistics(&self) -> String {
        if self.is_live() { String::new() } else { "etcd has not renewed its lease in time".to_owned() }
    }
}

#[async_trait]
impl Lease for Membership {
    fn id(&self) -> u64 {
        self.session().map_or(0, |session| session.id())
    }

    fn is_live(&self) -> bool {
        self.session().is_some_and(|session| session.is_live())
    }

    fn live_processes(&self) -> &Signal<LiveProcesses> {
        &self.live
    }

    async fn acquire_leadership(&self) -> Result<()> {
        let session = self.session.until(|session| session.clone()).await;
        session.acquire(LEADER).await?;
        // From then on the list has every session that was there before, so no process is wrongly taken for dead.
        tokio::select! {
            () = self.sessions.until(|sessions| (sessions.holders.get(LEADER) == Some(&session.id())).then_some(())) => Ok(()),
            () = session.ended() => bail!(Unavailable, "its session has ended"),
        }
    }

    fn leader_condition(&self) -> Txn {
        match self.session() {
            Some(session) => session.condition(LEADER),
            // A condition that never holds.
            None => Txn::default().expect("never", Some(Bytes::new())),
        }
    }

    fn is_leader(&self) -> bool {
        self.session().is_some_and(|session| session.holds(LEADER))
    }

    async fn leadership_lost(&self) {
        if let Some(session) = self.session() {
            session.ended().await;
        }
    }
}

#[async_trait]
impl CoordinatorTransport for Membership {
    async fn call_leader(&self, call: CoordinatorCall) -> Result<Bytes> {
        self.single_reply(self.wait_for_leader().await, RpcRequest::Coordinator(call)).await
    }
}
