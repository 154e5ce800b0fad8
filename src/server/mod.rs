//! A process that serves: its roles, where they keep things, and their one port.
//!
//! The port answers `status` from the start. In one process, other requests wait until the log has been
//! replayed, and graphs and scripts are in place.

mod door;
mod flight;
mod folder;
mod http;
mod identity;
mod install;
mod milvus;
mod restore;
mod roles;
mod script;
mod session;
mod status;
#[cfg(test)]
mod tests;
mod verify;
pub mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use door::Guard;
pub use folder::Folder;
use identity::Identity;
pub use restore::restore;
use roles::{Post, Roles};
pub use script::Script;
pub use status::{Report, Status};
use ticklane_connectors::kv::{EtcdKv, Kv};
use ticklane_connectors::log::{KafkaLog, Log};
use ticklane_connectors::objects::{self, Objects};
use ticklane_core::{Error, Result, bail, err};
use ticklane_dataflows::graph::Plan;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
pub use verify::{Findings, verify};

use crate::access::{self, Dialer};
use crate::clock::Clock;
use crate::cluster::{Membership, Role};
use crate::settings::Settings;

/// How long requests under way get to finish when the server stops.
const DRAIN_TIME_MAX: Duration = Duration::from_secs(1);

/// Where a cluster keeps things.
#[derive(Clone)]
pub struct Backend {
    pub identity: Identity,
    pub log: Arc<dyn Log>,
    pub kv: Arc<dyn Kv>,
    pub store: Arc<dyn Objects>,
    pub clock: Clock,
}

/// Connects one role to Kafka, etcd and the store.
async fn join(settings: &Settings, role: Role, listening: SocketAddr) -> Result<(Backend, Post)> {
    let (Some(kafka), Some(etcd), Some(store)) = (settings.kafka_options(), settings.etcd_options(), &settings.store)
    else {
        bail!(Invalid, "a {} needs --kafka, --etcd and --store; `ticklane run` needs none of them", role.name());
    };
    let address = match &settings.advertise {
        Some(address) => address.clone(),
        None if listening.ip().is_unspecified() => {
            bail!(
                Invalid,
                "other processes cannot call {listening}; give the address that they can call with --advertise"
            )
        }
        None => listening.to_string(),
    };
    let (etcd, store) = (Arc::new(EtcdKv::new(etcd)?), objects::open(store, &settings.s3_options())?);
    let identity = Identity::establish(etcd.as_ref(), store.as_ref(), settings, false).await;
    let identity = identity.map_err(|error| error.at(format_args!("cluster {}", settings.cluster)))?;
    let log = Arc::new(KafkaLog::open(kafka, settings.channels, settings.message_bytes_max, !identity.is_used).await?);
    let pass = (Dialer::new(settings)?, identity.password(settings)?);
    let membership = Arc::new(Membership::new(etcd.clone(), role, address.clone(), pass, settings.session_ttl));
    Ok((Backend { identity, log, kv: etcd, store, clock: Clock::system() }, Post { role, address, membership }))
}

pub struct Server {
    pub address: SocketAddr,
    roles: Arc<Roles>,
    closing: CancellationToken,
    door: AbortOnDropHandle<()>,
    _folder: Option<Folder>,
}

impl Server {
    /// Opens the port and what is stored, for one role of a cluster or for all roles on a data folder.
    pub async fn open(settings: Settings, role: Option<Role>, plan: Plan, script: Option<Script>) -> Result<Self> {
        let graphs_sql = plan.scripts().iter().map(|text| Script::parse("a graph's SQL".to_owned(), text));
        let scripts = graphs_sql.chain(script.map(Ok)).collect::<Result<Vec<_>>>()?;
        let listener =
            TcpListener::bind(&settings.listen).await.and_then(|listener| Ok((listener.local_addr()?, listener)));
        let (address, listener) = listener.map_err(|error| {
            err!(Io, "cannot listen on {}: {error}; give another address with --listen", settings.listen)
        })?;
        Guard::check_address(&settings, address)?;
        let (tls, settings) = (access::acceptor(&settings)?, Arc::new(settings));

        let (backend, post, folder) = match role {
            Some(role) => join(&settings, role, address).await.map(|(backend, post)| (backend, Some(post), None))?,
            None => Folder::open(&settings).await.map(|folder| (folder.backend.clone(), None, Some(folder)))?,
        };
        let guard = Arc::new(Guard::new(settings.clone(), backend.identity.password(&settings)?));
        let roles = Arc::new(Roles::new(backend, post, settings, Arc::new(plan), scripts)?);
        let closing = CancellationToken::new();
        let door =
            AbortOnDropHandle::new(tokio::spawn(door::serve(listener, tls, guard, roles.clone(), closing.clone())));
        Ok(Self { address, roles, closing, door, _folder: folder })
    }

    /// The settings with which a client reaches it.
    pub fn reach(&self) -> Settings {
        Settings { server: self.address.to_string(), ..Settings::clone(&self.roles.proxy.settings) }
    }

    /// Starts its roles, and waits until they serve.
    pub async fn run(&self) -> Result<()> {
        self.roles.start().await
    }

    /// Opens and runs all roles on a data folder.
    pub async fn start(settings: Settings, plan: Plan) -> Result<Self> {
        let server = Self::open(settings, None, plan, None).await?;
        match server.run().await {
            Ok(()) => Ok(server),
            Err(error) => {
                server.stop().await;
                Err(error)
            }
        }
    }

    /// Waits until the one role of this process has failed for good. It then must make way for others.
    pub async fn failure(&self) -> Error {
        match self.roles.post {
            Some(_) => self.roles.supervisor.failure().await,
            None => std::future::pending().await,
        }
    }

    /// Lets the requests under way finish, takes a checkpoint, and stops, in bounded time.
    pub async fn stop(self) {
        // Coordinators and workers need their port for that checkpoint.
        if self.roles.post.as_ref().is_none_or(|post| post.role == Role::Proxy) {
            self.closing.cancel();
            _ = timeout(DRAIN_TIME_MAX, self.door).await;
        }
        self.roles.stop().await;
    }
}
