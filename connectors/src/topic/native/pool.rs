//! The idle connections that all sources and sinks with the same brokers and settings share.
//!
//! A broker answers each connection in order, so a request has its connection to itself until its reply, and never
//! waits for one: if none is idle, its caller opens another. There are thus as many as there have lately been requests
//! at once, which is at most one for each lane or source and broker. The last user closes them all.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use kafka_protocol::messages::ProduceRequest;
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};

use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, KafkaRequest};
use crate::kafka::{ConnectionKey, SharedClients};

/// Brokers and load balancers close connections that are idle for some minutes.
const IDLE_TIME_MAX: Duration = Duration::from_secs(60);
/// Of each route's idle connections, this many are kept for that long, and the others only for [`SPARE_TIME_MAX`].
const KEPT_MAX: usize = 4;
const SPARE_TIME_MAX: Duration = Duration::from_secs(10);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// A socket works only while the runtime that opened it does.
static POOLS: SharedClients<(runtime::Id, ConnectionKey), ConnectionPool> = SharedClients::new();

#[derive(PartialEq, Eq, Hash)]
struct Route {
    address: Address,
    /// Under a quota, a broker stops reading a connection that has produced too much. Other requests avoid those.
    produces: bool,
}

impl Route {
    fn of<R: KafkaRequest>(address: &Address) -> Self {
        Self { address: address.clone(), produces: R::KEY == ProduceRequest::KEY }
    }
}

struct IdleConnection {
    connection: BrokerConnection,
    since: Instant,
}

#[derive(Default)]
pub(super) struct ConnectionPool {
    /// The one that was used last is at the end, and is used next, so that those that are not needed grow old.
    idle: Mutex<HashMap<Route, Vec<IdleConnection>>>,
}

impl ConnectionPool {
    pub fn shared(settings: &ClientSettings) -> Arc<Self> {
        POOLS.get_or_create((Handle::current().id(), settings.key.clone()), || {
            let pool = Arc::default();
            tokio::spawn(Self::sweep_while_used(Arc::downgrade(&pool)));
            pool
        })
    }

    /// An idle connection for a request of this kind, if there is one.
    pub fn take<R: KafkaRequest>(&self, address: &Address) -> Option<BrokerConnection> {
        Some(self.idle.lock().get_mut(&Route::of::<R>(address))?.pop()?.connection)
    }

    /// Takes back a connection that has had the whole reply to a request of this kind.
    pub fn put<R: KafkaRequest>(&self, address: &Address, connection: BrokerConnection) {
        let idle = IdleConnection { connection, since: Instant::now() };
        self.idle.lock().entry(Route::of::<R>(address)).or_default().push(idle);
    }

    /// Closes the idle connections to a broker. Once one has failed, the others are likely to be dead too.
    pub fn close_all(&self, address: &Address) {
        self.idle.lock().retain(|route, _| route.address != *address);
    }

    async fn sweep_while_used(pool: Weak<Self>) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let Some(pool) = pool.upgrade() else { return };
            pool.idle.lock().retain(|_, connections| {
                let spare = connections.len().saturating_sub(KEPT_MAX);
                let expired = connections[..spare].partition_point(|idle| idle.since.elapsed() >= SPARE_TIME_MAX);
                connections.drain(..expired);
                connections.retain(|idle| idle.since.elapsed() < IDLE_TIME_MAX);
                !connections.is_empty()
            });
        }
    }
}
