//! A process's session in etcd, and its way to every other process that has one.
//!
//! A lost session is followed by a new one under a higher id. A call to a process fails as soon as that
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
use ticklane_connectors::session::{Member, Roster, Session, discover};
use ticklane_core::message::unpack;
use ticklane_core::protocol::ProxyId;
use ticklane_core::{Result, bail, err};

use super::rpc::Peer;
use super::{Message, Replies, Role};
use crate::access::Dialer;
use crate::coordinator::{Call, Courier};
use crate::lease::{Lease, Present};
use crate::supervisor::{Component, Life};

const LEADER: &str = "coordinator";
const LIFELINE_PAUSE: Duration = Duration::from_secs(1);

pub struct Membership {
    etcd: Arc<EtcdKv>,
    role: Role,
    address: String,
    dialer: Dialer,
    password: u128,
    ttl: Duration,
    /// The last session, which may have ended.
    session: Signal<Option<Arc<Session>>>,
    roster: Arc<Signal<Roster>>,
    present: Signal<Present>,
    peers: Mutex<BTreeMap<u64, Peer>>,
}

impl Membership {
    /// `address` is the one that others are to call.
    pub fn new(
        etcd: Arc<EtcdKv>,
        role: Role,
        address: String,
        (dialer, password): (Dialer, u128),
        ttl: Duration,
    ) -> Self {
        let (session, roster, present, peers) = Default::default();
        Self { etcd, role, address, dialer, password, ttl, session, roster, present, peers }
    }

    fn session(&self) -> Option<Arc<Session>> {
        self.session.lock().clone()
    }

    /// The processes that have a session, oldest first.
    pub fn members(&self) -> Vec<Member> {
        self.roster.lock().members.values().cloned().collect()
    }

    /// The id of the coordinator that has the lease.
    pub fn leader(&self) -> Option<u64> {
        self.roster.lock().holders.get(LEADER).copied()
    }

    fn publish(&self, roster: &Roster) {
        let ids = |role: Role| roster.members.values().filter(|it| it.role == role.name()).map(|it| it.id).collect();
        let present = Present {
            all: roster.members.keys().copied().collect(),
            workers: ids(Role::Worker),
            proxies: ids(Role::Proxy),
        };
        self.peers.lock().retain(|id, _| present.all.contains(id));
        self.present.update(|old| *old = present);
        self.roster.update(|old| old.clone_from(roster));
    }

    fn peer(&self, id: u64) -> Result<Peer> {
        if let Some(peer) = self.peers.lock().get(&id) {
            return Ok(peer.clone());
        }
        let Some(Member { role, address, .. }) = self.roster.lock().members.get(&id).cloned() else {
            bail!(Unavailable, "process {id} has no session")
        };
        let endpoint = self.dialer.endpoint(&address).map_err(|error| err!(Unavailable, "{role} {id}: {error}"))?;
        let peer = Peer::new(format!("{role} {id} at {address}"), endpoint, self.password, self.ttl);
        Ok(self.peers.lock().entry(id).or_insert(peer).clone())
    }

    /// Sends a message to the process with this id, once the replies are asked for.
    pub fn send(&self, id: u64, message: Message) -> Replies {
        let (peer, roster) = (self.peer(id), self.roster.clone());
        let replies = stream::once(async move { peer?.send(&message).await }).try_flatten().boxed();
        let replies = stream::try_unfold((replies, roster), move |(mut replies, roster)| async move {
            let reply = tokio::select! {
                biased;
                reply = replies.try_next() => reply?,
                () = roster.until(|roster| (!roster.members.contains_key(&id)).then_some(())) => {
                    bail!(Unavailable, "the session of process {id} has ended")
                }
            };
            Ok(reply.map(|reply| (reply, (replies, roster))))
        });
        replies.boxed()
    }

    /// The same, for a message that has one reply.
    pub async fn ask<T: DeserializeOwned>(&self, id: u64, message: Message) -> Result<T> {
        unpack(&self.only_reply(id, message).await?)
    }

    async fn only_reply(&self, id: u64, message: Message) -> Result<Bytes> {
        // Read to the end: a call that is dropped earlier is reset, and HTTP/2 limits resets.
        let replies: Vec<_> = self.send(id, message).try_collect().await?;
        replies.into_iter().next().ok_or_else(|| err!(Unavailable, "process {id} gave no reply"))
    }

    async fn await_leader(&self) -> u64 {
        self.roster.until(|roster| roster.holders.get(LEADER).copied()).await
    }

    /// Keeps a call open to the coordinator, which so learns at once when this process dies.
    async fn hold_lifeline(&self, id: u64) {
        if self.role == Role::Coordinator {
            return std::future::pending().await;
        }
        loop {
            _ = self.only_reply(self.await_leader().await, Message::Lifeline(ProxyId(id))).await;
            tokio::time::sleep(LIFELINE_PAUSE).await;
        }
    }
}

#[async_trait]
impl Component for Membership {
    async fn run(&self, life: &Life) -> Result<()> {
        let opened = Session::open(self.etcd.clone(), self.role.name(), &self.address, self.ttl);
        let Some(session) = life.attend(opened).await.transpose()?.map(Arc::new) else { return Ok(()) };
        self.session.update(|current| *current = Some(session.clone()));
        let publish = |roster: &Roster| {
            self.publish(roster);
            life.healthy();
        };
        let lost = async {
            tokio::select! {
                () = session.ended() => err!(Unavailable, "session {} has ended, so this process joins anew", session.id()),
                error = discover(&self.etcd, publish) => error,
                () = self.hold_lifeline(session.id()) => err!(Internal, "the lifeline has ended"),
            }
        };
        let lost = life.attend(lost).await;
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

    fn present(&self) -> &Signal<Present> {
        &self.present
    }

    async fn acquire(&self) -> Result<()> {
        let session = self.session.until(|session| session.clone()).await;
        session.acquire(LEADER).await?;
        // From then on the roster has everyone who was there before, so nobody is taken for gone.
        tokio::select! {
            () = self.roster.until(|roster| (roster.holders.get(LEADER) == Some(&session.id())).then_some(())) => Ok(()),
            () = session.ended() => bail!(Unavailable, "its session has ended"),
        }
    }

    fn condition(&self) -> Txn {
        // With no session, a condition that never holds.
        self.session()
            .map_or_else(|| Txn::default().expect("never", Some(Bytes::new())), |session| session.condition(LEADER))
    }

    fn is_held(&self) -> bool {
        self.session().is_some_and(|session| session.holds(LEADER))
    }

    async fn lost(&self) {
        if let Some(session) = self.session() {
            session.ended().await;
        }
    }
}

#[async_trait]
impl Courier for Membership {
    async fn carry(&self, call: Call) -> Result<Bytes> {
        self.only_reply(self.await_leader().await, Message::Coordinator(call)).await
    }
}
