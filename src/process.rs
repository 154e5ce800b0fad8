//! One running process: its backend, its roles and its port, started and stopped in the right order.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::kv::EtcdKv;
use ticklane_connectors::objects;
use ticklane_core::{Error, Result, bail};
use ticklane_dataflows::graph::Plan;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::access::Dialer;
use crate::backend::{Backend, DataFolder, Identity};
use crate::clock::Clock;
use crate::cluster::{Membership, Role};
use crate::roles::{ClusterRole, Roles, Script};
use crate::server::Port;
use crate::settings::Settings;

/// How long requests in progress get to finish at shutdown.
const DRAIN_TIME_MAX: Duration = Duration::from_secs(1);

/// One role of a cluster, or all roles on a data folder, behind one port.
pub struct Process {
    pub address: SocketAddr,
    roles: Arc<Roles>,
    closing: CancellationToken,
    port_task: AbortOnDropHandle<()>,
    /// Holds the data folder's lock.
    _folder: Option<DataFolder>,
}

impl Process {
    /// Opens the port and the backend: for one `role` of a cluster, or else for all roles on a data folder.
    pub async fn open(settings: Settings, role: Option<Role>, plan: Plan, script: Option<Script>) -> Result<Self> {
        let plan = plan.suspending(&settings.suspend);
        let mut scripts = Vec::new();
        for text in plan.scripts() {
            scripts.push(Script::parse("a graph's SQL".to_owned(), text)?);
        }
        scripts.extend(script);
        let port = Port::bind(&settings).await?;
        let address = port.address;

        let (backend, cluster_role, folder) = if let Some(role) = role {
            let (backend, cluster_role) = connect_to_cluster(&settings, role, address).await?;
            (backend, Some(cluster_role), None)
        } else {
            let folder = DataFolder::open(&settings).await?;
            (folder.backend.clone(), None, Some(folder))
        };
        let password = backend.identity.password(&settings)?;
        let roles = Arc::new(Roles::new(backend, cluster_role, Arc::new(settings), Arc::new(plan), scripts)?);
        let closing = CancellationToken::new();
        let port_task = AbortOnDropHandle::new(tokio::spawn(port.serve(roles.clone(), password, closing.clone())));
        Ok(Self { address, roles, closing, port_task, _folder: folder })
    }

    /// The settings with which a client connects to this process.
    pub fn client_settings(&self) -> Settings {
        Settings { server: self.address.to_string(), ..Settings::clone(&self.roles.proxy.settings) }
    }

    /// Starts the roles, and waits until they are ready.
    pub async fn start_roles(&self) -> Result<()> {
        self.roles.start().await
    }

    /// Opens a data folder, and starts all roles on it.
    pub async fn start_standalone(settings: Settings, plan: Plan) -> Result<Self> {
        let server = Self::open(settings, None, plan, None).await?;
        if let Err(error) = server.start_roles().await {
            server.stop().await;
            return Err(error);
        }
        Ok(server)
    }

    /// In a cluster, waits until this process's role has failed permanently. The process must then exit, so that
    /// another can take over.
    pub async fn failure(&self) -> Error {
        match self.roles.cluster_role {
            Some(_) => self.roles.supervisor.permanent_error().await,
            None => std::future::pending().await,
        }
    }

    /// Lets the requests in progress finish, takes a checkpoint, and stops, in bounded time.
    pub async fn stop(self) {
        // Coordinators and workers need their port for that checkpoint.
        if self.roles.has(Role::Proxy) {
            self.closing.cancel();
            _ = timeout(DRAIN_TIME_MAX, self.port_task).await;
        }
        self.roles.stop().await;
    }
}

/// Connects one role to Kafka, etcd and the object store.
async fn connect_to_cluster(settings: &Settings, role: Role, listening: SocketAddr) -> Result<(Backend, ClusterRole)> {
    let (Some(kafka), Some(etcd), Some(store)) = (settings.kafka_options(), settings.etcd_options(), &settings.store)
    else {
        bail!(Invalid, "a {} needs --kafka, --etcd and --store; `ticklane run` needs none of them", role.name());
    };
    let address = advertised_address(settings, listening)?;
    let etcd = Arc::new(EtcdKv::new(etcd)?);
    let store = objects::open(store, &settings.s3_options())?;
    let identity = Identity::establish(etcd.as_ref(), store.as_ref(), settings, false)
        .await
        .map_err(|error| error.at(format_args!("cluster {}", settings.cluster)))?;
    let log = Arc::new(identity.open_kafka_log(etcd.as_ref(), kafka, settings).await?);
    let dialer = Dialer::new(settings)?;
    let password = identity.password(settings)?;
    let membership =
        Arc::new(Membership::new(etcd.clone(), role, address.clone(), dialer, password, settings.session_ttl));
    Ok((
        Backend { identity, log, kv: etcd, store, clock: Clock::system(), timelines: Arc::default() },
        ClusterRole { role, address, membership },
    ))
}

fn advertised_address(settings: &Settings, listening: SocketAddr) -> Result<String> {
    if let Some(address) = &settings.advertise {
        return Ok(address.clone());
    }
    if listening.ip().is_unspecified() {
        bail!(Invalid, "other processes cannot call {listening}; give the address that they can call with --advertise");
    }
    Ok(listening.to_string())
}
