//! Assembles and starts the roles of one process: all three, which call each other directly, or one, which calls the
//! others over gRPC.
//!
//! Every process has a proxy. A coordinator uses its own only for `status`, and a worker for scripts, sources and sinks.

mod inputs;
mod install;
mod script;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::Signal;
use ticklane_connectors::objects::ObjectStore;
use ticklane_connectors::retry::{Retry, is_unavailable};
use ticklane_core::{Result, bail};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::{QueryLimits, SpillFolder, Sql};
use tokio::time::timeout;

pub use self::inputs::InputStatements;
use self::install::{Installer, startup_error};
pub use self::script::Script;
use crate::backend::{Backend, TimelineHistory};
use crate::cluster::{Fanout, Membership, Role};
use crate::coordinator::{self, Coordination, Coordinator};
use crate::lease::{Lease, LocalLease};
use crate::proxy::{self, BuildDriver, Proxy};
use crate::resident::is_resident_over;
use crate::services::ServiceTask;
use crate::settings::Settings;
use crate::sinks::{ConnectorSinks, SinkTask, UserSink};
use crate::sources::{InPlaceSources, KafkaSources, SourceLags, SourceTask, UserSource};
use crate::supervisor::Supervisor;
use crate::worker::{self, PeerAcceptor, Worker, WorkerTask, Workers};

/// Workers that are started together get this long to join one generation.
const SETTLE_TIME: Duration = Duration::from_millis(300);

/// The one role that a process has in a cluster.
pub struct ClusterRole {
    pub role: Role,
    /// Where the other processes reach it.
    pub address: String,
    pub membership: Arc<Membership>,
}

pub struct Roles {
    pub proxy: Arc<Proxy>,
    /// `None` if this process has all roles.
    pub cluster_role: Option<ClusterRole>,
    pub coordinator: Option<Arc<Coordinator>>,
    pub worker_task: Option<Arc<WorkerTask>>,
    pub peer_acceptor: Arc<PeerAcceptor>,
    pub store: Arc<dyn ObjectStore>,
    timelines: Arc<TimelineHistory>,
    pub supervisor: Supervisor,
    pub source_lags: SourceLags,
    /// What startup is doing, until it is over.
    pub startup_step: Signal<Option<&'static str>>,
    lease: Arc<dyn Lease>,
    scripts: Arc<[Script]>,
}

impl Roles {
    pub fn new(
        backend: Backend,
        cluster_role: Option<ClusterRole>,
        settings: Arc<Settings>,
        plan: Arc<Plan>,
        scripts: Vec<Script>,
    ) -> Result<Self> {
        let Backend { identity, log, kv, store, clock, timelines } = backend;
        let scripts: Arc<[Script]> = scripts.into();
        let cache_folder = settings.create_cache_folder()?;
        let free_bytes = fs2::available_space(&cache_folder).unwrap_or(0);
        let queries = QueryLimits {
            bytes_max: settings.query_bytes_max,
            resident_bytes_max: settings.memory_budget.saturating_add(settings.request_bytes_max),
            is_resident_over,
            spill_folder: Some(SpillFolder::new(cache_folder, free_bytes / 2)),
        };
        let sql = Sql::new(plan.functions()).with_memory_limits(settings.request_bytes_max, queries);
        let sql = Arc::new(sql);
        let membership = cluster_role.as_ref().map(|own| own.membership.clone());
        let lease: Arc<dyn Lease> = match &membership {
            Some(membership) => membership.clone(),
            None => Arc::new(LocalLease::default()),
        };

        let coordinator = Arc::new(Coordinator::new(coordinator::Dependencies {
            cluster: identity.cluster,
            log: log.clone(),
            kv,
            store: store.clone(),
            lease: lease.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            settle_time: if membership.is_some() { SETTLE_TIME } else { Duration::ZERO },
        }));
        let leader: Arc<dyn Coordination> = match &membership {
            Some(membership) => membership.clone(),
            None => coordinator.clone(),
        };

        let worker = Arc::new(Worker::new(settings.clone()));
        let workers: Arc<dyn Workers> = match membership {
            Some(membership) => Arc::new(Fanout::new(membership, settings.clone())),
            None => worker.clone(),
        };

        let peer_acceptor = Arc::new(PeerAcceptor::new(identity.password(&settings)?, &settings)?);
        let proxy = Arc::new(Proxy::new(proxy::Dependencies {
            cluster: identity.cluster,
            settings,
            lease: lease.clone(),
            log: log.clone(),
            coordinator: leader.clone(),
            workers,
            sql: sql.clone(),
            clock,
        }));
        let worker_deps = worker::Dependencies {
            cluster: identity.cluster,
            address: cluster_role.as_ref().map_or_else(String::new, |own| own.address.clone()),
            log,
            store: store.clone(),
            coordinator: leader,
            lease: lease.clone(),
            peer_acceptor: peer_acceptor.clone(),
            catalog_writer: Arc::new(Installer::new(proxy.clone(), plan.clone(), scripts.clone())),
            plan,
            sql,
        };
        let has = |role| cluster_role.as_ref().is_none_or(|own| own.role == role);
        Ok(Self {
            proxy,
            coordinator: has(Role::Coordinator).then_some(coordinator),
            worker_task: has(Role::Worker).then(|| Arc::new(WorkerTask { worker, deps: worker_deps })),
            cluster_role,
            peer_acceptor,
            store,
            timelines,
            supervisor: Supervisor::default(),
            source_lags: SourceLags::default(),
            startup_step: Signal::new(Some("joining")),
            lease,
            scripts,
        })
    }

    pub fn has(&self, role: Role) -> bool {
        self.cluster_role.as_ref().is_none_or(|own| own.role == role)
    }

    /// Starts the roles, and returns once they have done all that needs no other process.
    ///
    /// A worker needs the others: it returns once it has caught up, and its graphs and scripts are installed.
    pub async fn start(&self) -> Result<()> {
        if let Some(cluster_role) = &self.cluster_role {
            self.supervisor.spawn("session", cluster_role.membership.clone()).wait_until_healthy().await?;
        }
        if let Some(coordinator) = &self.coordinator {
            self.set_startup_step(Some("reading the ticks"));
            let task = self.supervisor.spawn("coordinator", coordinator.clone());
            // In a cluster it may stay on standby.
            if self.cluster_role.is_none() {
                task.wait_until_healthy().await?;
            }
        }
        if let Some(worker_task) = &self.worker_task {
            self.start_worker(worker_task).await?;
        } else if self.has(Role::Proxy) {
            self.supervisor.spawn("proxy", self.proxy.clone());
        }
        if self.has(Role::Proxy) {
            self.supervisor
                .spawn("sources", Arc::new(KafkaSources::new(self.proxy.writer.clone(), self.lease.clone())));
            self.supervisor.spawn("builds", Arc::new(BuildDriver::new(self.proxy.clone(), self.lease.clone())));
        }
        self.set_startup_step(None);
        Ok(())
    }

    /// Tasks stop in the reverse order: first what writes, then the worker, whose last checkpoint needs the sinks.
    async fn start_worker(&self, worker_task: &Arc<WorkerTask>) -> Result<()> {
        let worker = &worker_task.worker;
        let deps = &worker_task.deps;
        let writer = &self.proxy.writer;
        self.set_startup_step(Some("restoring the checkpoint and replaying the log"));
        for sink in deps.plan.sinks() {
            let task = SinkTask::new(UserSink::new(sink.clone(), worker.clone()), self.lease.clone());
            self.supervisor.spawn(format!("sink {}", sink.partition.name), Arc::new(task));
        }
        let connector_sinks = ConnectorSinks::new(
            worker.clone(),
            writer.clone(),
            self.lease.clone(),
            deps.cluster,
            self.timelines.clone(),
        );
        self.supervisor.spawn("sinks", Arc::new(connector_sinks));
        let task = self.supervisor.spawn("worker", worker_task.clone());
        self.supervisor.spawn("proxy", self.proxy.clone());

        let mut backoff = Retry::RPC.backoff();
        loop {
            tokio::select! {
                biased;
                error = task.startup_error() => return Err(error),
                outcome = self.catch_up_and_run_scripts(worker) => match outcome.map_err(startup_error) {
                    Ok(()) => break,
                    Err(error) if is_unavailable(&error) => backoff.sleep().await,
                    Err(error) => return Err(error),
                },
            }
        }

        for service in deps.plan.services() {
            let task = ServiceTask::new(service.clone(), worker_task.clone(), writer.clone());
            self.supervisor.spawn(format!("service {}", service.name), Arc::new(task));
        }
        self.supervisor.spawn("sources", Arc::new(InPlaceSources::new(writer.clone(), worker.clone())));
        for source in deps.plan.sources() {
            let task = SourceTask::new(UserSource::new(source.clone(), worker.clone()), writer.clone());
            self.supervisor.spawn(format!("source {}", source.partition.name), Arc::new(task));
        }
        Ok(())
    }

    async fn catch_up_and_run_scripts(&self, worker: &Worker) -> Result<()> {
        worker.wait_for_generation(None).await?;
        self.catch_up(worker).await?;
        let mut defined = Vec::new();
        for script in self.scripts.iter() {
            self.set_startup_step(Some("running scripts"));
            script.run(&self.proxy, |_| true).await?;
            self.catch_up(worker).await?;
            defined.extend(script.statements().iter().filter_map(|statement| statement.defines().map(str::to_owned)));
        }
        self.proxy.admin.release_sources(&defined).await
    }

    /// A slow view or a lost topic is not waited for, as only a server that has started can drop it.
    async fn catch_up(&self, worker: &Worker) -> Result<()> {
        tokio::select! {
            biased;
            caught_up = self.proxy.queries.wait_until_caught_up() => caught_up,
            () = worker.wait_until_held() => Ok(()),
        }
    }

    fn set_startup_step(&self, step: Option<&'static str>) {
        self.startup_step.update(|current| *current = step);
    }

    /// The proxy for a client's request, once startup is over.
    pub async fn proxy_for_client(&self) -> Result<&Arc<Proxy>> {
        if let Some(ClusterRole { role, membership, .. }) = &self.cluster_role
            && *role != Role::Proxy
        {
            let proxies = membership.members().into_iter().filter(|member| member.role == Role::Proxy.name());
            let addresses = proxies.map(|proxy| proxy.address).collect::<Vec<_>>().join(",");
            let hint =
                if addresses.is_empty() { "start a proxy".to_owned() } else { format!("use --server {addresses}") };
            bail!(Unavailable, "this is a {}, and only proxies serve clients; {hint}", role.name());
        }
        let started = self.startup_step.until(|step| step.is_none().then_some(()));
        if timeout(self.proxy.settings.read_timeout, started).await.is_err() {
            bail!(Unavailable, "Ticklane is still starting; `ticklane status` says how far it is");
        }
        Ok(&self.proxy)
    }

    pub async fn stop(&self) {
        self.supervisor.stop().await;
    }
}
