//! Sessions: which servers are alive, where they are, and who holds each exclusive role.
//!
//! A session is a lease in etcd. `session/members/ID` and `session/roles/NAME` last as long as it does, and
//! `session/last-id` makes ids rise. A server may have lost its lease and not know yet, so holding a role
//! excludes nobody by itself: whatever is done in its name needs [`Session::condition`] or a fence of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use tokio::task::JoinHandle;
use tokio::time::{sleep_until, timeout};

use crate::Signal;
use crate::kv::etcd::{Entries, Lease};
use crate::kv::{EtcdKv, Kv, Txn};
use crate::retry::Retry;

const ROOT: &str = "session/";
const LAST_ID: &str = "session/last-id";
const MEMBERS: &str = "session/members/";
const ROLES: &str = "session/roles/";
const REGISTER_TRIES: u64 = 50;
/// For servers that race for the next id.
const REGISTER_RETRY: Retry = Retry::from_millis(3, 100);
const CLOSE_TIME_MAX: Duration = Duration::from_secs(1);

/// A server that is alive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    /// Higher than that of every session before it.
    pub id: u64,
    /// The server's role.
    pub role: String,
    /// The address at which other servers reach it.
    pub address: String,
}

struct State {
    lease: Lease,
    /// The keys of the exclusive roles that have been acquired.
    roles: BTreeSet<String>,
    has_ended: bool,
}

/// One server's membership. Dropped without [`Session::close`], it lasts until its lease runs out.
pub struct Session {
    etcd: Arc<EtcdKv>,
    id: u64,
    state: Arc<Signal<State>>,
    renewer: JoinHandle<()>,
}

impl Session {
    /// Registers a server under the next id. etcd rounds `ttl` up to whole seconds, and by default to at least 2.
    pub async fn open(etcd: Arc<EtcdKv>, role: &str, address: &str, ttl: Duration) -> Result<Self> {
        let lease = etcd.grant(ttl).await?;
        let id = match register(&etcd, lease, role, address).await {
            Ok(id) => id,
            Err(error) => {
                // The registration may have landed, and others would count on a server that is not there.
                _ = timeout(CLOSE_TIME_MAX, etcd.revoke(lease)).await;
                return Err(if error.kind() == ErrorKind::NotFound { ended_error() } else { error });
            }
        };
        let state = Arc::new(Signal::new(State { lease, roles: BTreeSet::new(), has_ended: false }));
        let renewer = tokio::spawn(keep_alive(etcd.clone(), id, state.clone()));
        Ok(Self { etcd, id, state, renewer })
    }

    /// The server's id.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Whether the lease surely has not run out. After an outage this may become true again.
    pub fn is_live(&self) -> bool {
        let state = self.state.lock();
        // The last tenth is a margin for clocks that run at different rates.
        !state.has_ended && state.lease.since.elapsed() < state.lease.ttl * 9 / 10
    }

    /// Waits until the session is closed, or etcd says that its lease or one of its keys is gone.
    pub async fn ended(&self) {
        self.state.until(|state| state.has_ended.then_some(())).await;
    }

    /// Waits until this session holds an exclusive role, which it then keeps to its end.
    ///
    /// A cancelled call may have taken the role: call again, or close the session.
    pub async fn acquire(&self, name: &str) -> Result<()> {
        tokio::select! {
            biased;
            () = self.ended() => Err(ended_error()),
            outcome = self.claim(format!("{ROLES}{name}")) => outcome,
        }
    }

    async fn claim(&self, key: String) -> Result<()> {
        let id = encode_id(self.id);
        let lease = self.state.lock().lease;
        let mut backoff = Retry::BACKGROUND.backoff();
        let mut has_warned = false;
        while !self.state.lock().roles.contains(&key) {
            // Waits while another session holds the role. It may be ours already, by a claim whose reply was lost.
            let ours_or_free = |entries: &Entries| match entries.get(&key) {
                None => Some(false),
                Some(holder) if *holder == id => Some(true),
                Some(_) => None,
            };
            let is_ours = self.etcd.watch_until(&key, ours_or_free).await?;
            let claim = Txn::default().expect(&key, None).put(&key, id.clone());
            let has_won = if is_ours { Ok(true) } else { self.etcd.commit_leased(claim, |_| Some(lease)).await };
            match has_won {
                Ok(true) => _ = self.state.lock().roles.insert(key.clone()),
                Ok(false) => {}
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    if !has_warned {
                        has_warned = true;
                        tracing::warn!("server {} cannot claim {key} yet: {error}", self.id);
                    }
                    backoff.sleep().await;
                }
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    self.state.update(|state| state.has_ended = true);
                    return Err(ended_error());
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Whether the role has been acquired, and the session is live.
    pub fn holds(&self, name: &str) -> bool {
        self.is_live() && self.state.lock().roles.contains(&format!("{ROLES}{name}"))
    }

    /// Conditions that hold, in the same etcd, only while this session has the role.
    pub fn condition(&self, name: &str) -> Txn {
        Txn::default().expect(format!("{ROLES}{name}"), Some(encode_id(self.id)))
    }

    /// Ends the session, so that others need not wait for its lease to run out. Takes 1 s at most.
    pub async fn close(&self) {
        self.renewer.abort();
        self.state.update(|state| state.has_ended = true);
        let lease = self.state.lock().lease;
        _ = timeout(CLOSE_TIME_MAX, self.etcd.revoke(lease)).await;
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.renewer.abort();
    }
}

fn ended_error() -> Error {
    err!(Unavailable, "the session has ended, as its lease in etcd is gone; open a new one")
}

fn encode_id(id: u64) -> Bytes {
    id.to_string().into()
}

fn decode_id(id: &[u8]) -> Option<u64> {
    str::from_utf8(id).ok()?.parse().ok()
}

/// Takes the next id, and writes the member's entry under the lease.
async fn register(etcd: &EtcdKv, lease: Lease, role: &str, address: &str) -> Result<u64> {
    let mut backoff = REGISTER_RETRY.backoff();
    for _ in 0..REGISTER_TRIES {
        let last = etcd.get(LAST_ID).await?;
        let id = last.as_deref().map_or(Some(1), |last| decode_id(last)?.checked_add(1));
        let id =
            id.ok_or_else(|| err!(Damaged, "{LAST_ID} in etcd is not a number; is this prefix someone else's?"))?;
        let member = serde_json::to_vec(&Member { id, role: role.to_owned(), address: address.to_owned() });
        let member = member.map_err(|error| err!(Internal, "cannot encode a member: {error}"))?;
        let txn =
            Txn::default().expect(LAST_ID, last).put(LAST_ID, encode_id(id)).put(format!("{MEMBERS}{id}"), member);
        if etcd.commit_leased(txn, |key| (key != LAST_ID).then_some(lease)).await? {
            return Ok(id);
        }
        backoff.sleep().await;
    }
    bail!(Unavailable, "too many servers are registering in etcd at once; try again")
}

/// Renews the lease five times in each time to live, until the lease or one of the session's keys is gone.
async fn keep_alive(etcd: Arc<EtcdKv>, id: u64, state: Arc<Signal<State>>) {
    let member = format!("{MEMBERS}{id}");
    let mut backoff = Retry::BACKGROUND.backoff();
    let mut is_failing = false;
    loop {
        let lease = state.lock().lease;
        if is_failing {
            backoff.sleep().await;
        } else {
            sleep_until(lease.since + lease.ttl / 5).await;
        }
        // Taken before the read, which may not yet show a role that is acquired meanwhile.
        let roles = state.lock().roles.clone();
        let has_our_keys = |entries: &Entries| {
            entries.contains_key(&member) && roles.iter().all(|role| entries.get(role) == Some(&encode_id(id)))
        };
        match etcd.renew(lease, ROOT).await {
            Ok(Some((renewed, entries))) if has_our_keys(&entries) => {
                state.lock().lease = renewed;
                is_failing = false;
                backoff.reset();
            }
            Ok(_) => return state.update(|state| state.has_ended = true),
            Err(_) if is_failing => {}
            Err(error) => {
                tracing::warn!("cannot renew the session of server {id}: {error}");
                is_failing = true;
            }
        }
    }
}

/// All live sessions, as of one moment.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LiveSessions {
    /// The servers, by id.
    pub members: BTreeMap<u64, Member>,
    /// The id of the server that holds each exclusive role.
    pub holders: BTreeMap<String, u64>,
}

impl LiveSessions {
    /// An entry that does not parse was not written by a session, and is left out.
    fn new(entries: &Entries) -> Self {
        let under = |prefix| entries.iter().filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?, value)));
        let members = under(MEMBERS).filter_map(|(_, value)| serde_json::from_slice::<Member>(value).ok());
        Self {
            members: members.map(|member| (member.id, member)).collect(),
            holders: under(ROLES).filter_map(|(name, id)| Some((name.to_owned(), decode_id(id)?))).collect(),
        }
    }
}

/// Calls `publish` with all live sessions, at first and whenever they have changed.
///
/// Outages are waited out, and meanwhile the list is stale. Returns only on an error that no retry can fix.
pub async fn discover(etcd: &EtcdKv, mut publish: impl FnMut(&LiveSessions) + Send) -> Error {
    let mut last = None;
    let on_change = |entries: &Entries| {
        let sessions = LiveSessions::new(entries);
        if last.as_ref() != Some(&sessions) {
            publish(last.insert(sessions));
        }
        None::<Infallible>
    };
    let Err(error) = etcd.watch_until(ROOT, on_change).await;
    error
}
