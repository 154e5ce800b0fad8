//! All roles in one process, calling each other directly, behind one port.
//!
//! The port answers `status` from the start. Other requests wait until the log has been replayed, and
//! graphs and scripts are in place.

mod flight;
mod folder;
mod script;
mod status;
#[cfg(test)]
mod tests;
pub mod wire;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use folder::{Folder, Locked};
pub use script::Script;
pub use status::Status;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::Kv;
use ticklane_connectors::log::Log;
use ticklane_dataflows::graph::Plan;
use ticklane_dataflows::protocol::{Pacing, ProxyId};
use ticklane_dataflows::{Result, err};
use ticklane_sql::Sql;
use tokio::net::TcpListener;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::clock::Clock;
use crate::coordinator::{self, Coordinator};
use crate::proxy::{self, Proxy, SourceTask};
use crate::settings::Settings;
use crate::supervisor::Supervisor;
use crate::worker::{self, SinkTask, Worker};

/// How long requests under way get to finish when the server stops.
const DRAIN_TIME_MAX: Duration = Duration::from_secs(1);

/// Where a cluster keeps things.
pub struct Backend {
    pub cluster: u64,
    pub log: Arc<dyn Log>,
    pub kv: Arc<dyn Kv>,
    pub clock: Clock,
}

/// One of each role.
pub struct Roles {
    pub proxy: Arc<Proxy>,
    coordinator: Arc<Coordinator>,
    worker: Arc<Worker>,
    plan: Arc<Plan>,
    supervisor: Supervisor,
    /// The step of the start that is under way, until there is none.
    starting: Signal<Option<&'static str>>,
}

impl Roles {
    pub fn new(backend: Backend, settings: Arc<Settings>, plan: Arc<Plan>) -> Self {
        let (Backend { cluster, log, kv, clock }, sql) = (backend, Arc::new(Sql::default()));
        let pacing =
            Pacing { idle: settings.tick_idle, crowded: settings.tick_crowded, bytes_max: log.message_bytes_max() };
        let coordinator =
            coordinator::Parts { cluster, log: log.clone(), kv, lease: Arc::new(Locked), clock: clock.clone(), pacing };
        let coordinator = Arc::new(Coordinator::new(coordinator));
        let worker = Arc::new(Worker::new(
            worker::Parts { cluster, log: log.clone(), plan: plan.clone(), sql: sql.clone() },
            settings.clone(),
        ));
        let proxy =
            proxy::Parts { id: ProxyId(1), log, coordinator: coordinator.clone(), workers: worker.clone(), sql, clock };
        let (proxy, starting) = (Arc::new(Proxy::new(proxy, settings)), Signal::new(Some("reading the ticks")));
        Self { proxy, coordinator, worker, plan, supervisor: Supervisor::default(), starting }
    }

    /// Starts every role, and returns once reads and writes are served.
    pub async fn start(&self, scripts: &[Script]) -> Result<()> {
        let (proxy, plan, settings) = (&self.proxy, &self.plan, &self.proxy.settings);
        self.supervisor.spawn("coordinator", self.coordinator.clone()).started().await?;
        // Before the replay, as sinks would otherwise get output that was never made before.
        plan.check_versions(&proxy.newest(false).await?.catalog, settings.allow_graph_changes)?;

        self.starting.update(|step| *step = Some("replaying the log"));
        let worker = self.supervisor.spawn("worker", self.worker.clone());
        for outlet in plan.outlets() {
            self.supervisor
                .spawn(format!("sink {}", outlet.name), Arc::new(SinkTask::new(self.worker.clone(), outlet.clone())));
        }
        self.supervisor.spawn("proxy", proxy.clone());
        let install = async {
            proxy.caught_up().await?;
            self.starting.update(|step| *step = Some("installing graphs and scripts"));
            // Graphs need their inputs, and the rest of a script may need the graphs' outputs.
            for script in scripts {
                script.run(proxy, |statement| statement.creates().is_some_and(|name| plan.reads(name))).await?;
            }
            if let Some(request) = plan.install(&proxy.newest(false).await?.catalog, settings.shards)? {
                proxy.define(request).await?;
            }
            for script in scripts {
                script.run(proxy, |_| true).await?;
            }
            proxy.caught_up().await
        };
        tokio::select! {
            biased;
            error = worker.failure() => return Err(error),
            installed = install => installed?,
        }
        for inlet in plan.inlets() {
            self.supervisor
                .spawn(format!("source {}", inlet.name), Arc::new(SourceTask::new(proxy.clone(), inlet.clone())));
        }
        self.starting.update(|step| *step = None);
        Ok(())
    }

    /// The proxy, once the start is over.
    async fn ready(&self) -> Result<&Arc<Proxy>> {
        let started =
            timeout(self.proxy.settings.read_timeout, self.starting.until(|step| step.is_none().then_some(()))).await;
        started.map_err(|_| err!(Unavailable, "Ticklane is still starting; `ticklane status` says how far it is"))?;
        Ok(&self.proxy)
    }

    pub async fn stop(&self) {
        self.supervisor.stop().await;
    }
}

/// The roles on a data folder, and their port.
pub struct Server {
    pub address: SocketAddr,
    roles: Arc<Roles>,
    closing: CancellationToken,
    door: AbortOnDropHandle<()>,
    _folder: Folder,
}

impl Server {
    /// Returns once reads and writes are served.
    pub async fn start(settings: Settings, plan: Plan, script: Option<Script>) -> Result<Self> {
        let graphs_sql = plan.scripts().iter().map(|text| Script::parse("a graph's SQL".to_owned(), text));
        let scripts = graphs_sql.chain(script.map(Ok)).collect::<Result<Vec<_>>>()?;
        let listener =
            TcpListener::bind(&settings.listen).await.and_then(|listener| Ok((listener.local_addr()?, listener)));
        let (address, listener) = listener.map_err(|error| {
            err!(Io, "cannot listen on {}: {error}; give another address with --listen", settings.listen)
        })?;

        let folder = Folder::open(&settings).await?;
        let backend =
            Backend { cluster: folder.cluster, log: folder.log.clone(), kv: folder.kv.clone(), clock: Clock::system() };
        let (roles, closing) =
            (Arc::new(Roles::new(backend, Arc::new(settings), Arc::new(plan))), CancellationToken::new());
        let door = AbortOnDropHandle::new(tokio::spawn(flight::serve(listener, roles.clone(), closing.clone())));
        let server = Self { address, roles, closing, door, _folder: folder };
        match server.roles.start(&scripts).await {
            Ok(()) => Ok(server),
            Err(error) => {
                server.stop().await;
                Err(error)
            }
        }
    }

    /// Lets the requests under way finish, and stops, in bounded time.
    pub async fn stop(self) {
        self.closing.cancel();
        _ = timeout(DRAIN_TIME_MAX, self.door).await;
        self.roles.stop().await;
    }
}
