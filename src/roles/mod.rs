//! The roles of one process: all three, calling each other directly, or one that calls the others over gRPC.
//!
//! Every process has a proxy. A coordinator's only asks for `status`, and a worker's runs scripts and sources.

mod install;
mod script;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::Signal;
use ticklane_connectors::objects::Objects;
use ticklane_core::{ErrorKind, Result, bail, err};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::Sql;
use tokio::time::{sleep, timeout};

use self::install::{Installer, classify};
pub use self::script::Script;
use crate::backend::Backend;
use crate::cluster::{Fanout, Membership, Role};
use crate::coordinator::{self, Coordination, Coordinator, RETRY_PAUSE};
use crate::lease::{Alone, Lease};
use crate::proxy::{self, Proxy, SourceTask, Sources};
use crate::settings::Settings;
use crate::supervisor::Supervisor;
use crate::worker::{self, Lobby, Member, SinkTask, Sinks, Worker, Workers};

/// Workers that are started together get this long to make one generation.
const SETTLE: Duration = Duration::from_millis(300);

/// A process's part in a cluster.
pub struct Post {
    pub role: Role,
    /// Where the others reach it.
    pub address: String,
    pub membership: Arc<Membership>,
}

pub struct Roles {
    pub proxy: Arc<Proxy>,
    pub post: Option<Post>,
    pub coordinator: Option<Arc<Coordinator>>,
    pub member: Option<Arc<Member>>,
    pub lobby: Arc<Lobby>,
    pub store: Arc<dyn Objects>,
    lease: Arc<dyn Lease>,
    scripts: Arc<[Script]>,
    pub supervisor: Supervisor,
    /// The step of the start that is under way, until there is none.
    pub starting: Signal<Option<&'static str>>,
}

impl Roles {
    pub fn new(
        backend: Backend,
        post: Option<Post>,
        settings: Arc<Settings>,
        plan: Arc<Plan>,
        scripts: Vec<Script>,
    ) -> Result<Self> {
        let Backend { identity, log, kv, store, clock } = backend;
        let (cluster, scripts) = (identity.cluster, Arc::<[_]>::from(scripts));
        let sql = Arc::new(Sql::new(plan.functions()).within(settings.query_bytes_max));
        let has = |role| post.as_ref().is_none_or(|post| post.role == role);
        let lease: Arc<dyn Lease> =
            post.as_ref().map_or_else(|| Arc::new(Alone::default()) as _, |post| post.membership.clone() as _);

        let coordinator = Arc::new(Coordinator::new(coordinator::Parts {
            cluster,
            log: log.clone(),
            kv,
            store: store.clone(),
            lease: lease.clone(),
            clock: clock.clone(),
            settings: settings.clone(),
            settle: if post.is_some() { SETTLE } else { Duration::ZERO },
        }));
        let worker = Arc::new(Worker::new(settings.clone()));
        let (leader, workers): (Arc<dyn Coordination>, Arc<dyn Workers>) = match &post {
            Some(Post { membership, .. }) => {
                (membership.clone(), Arc::new(Fanout::new(membership.clone(), settings.clone())))
            }
            None => (coordinator.clone(), worker.clone()),
        };
        let proxy = proxy::Parts {
            lease: lease.clone(),
            log: log.clone(),
            coordinator: leader.clone(),
            workers,
            sql: sql.clone(),
            clock,
        };
        let lobby = Arc::new(Lobby::new(identity.password(&settings)?));
        let proxy = Arc::new(Proxy::new(proxy, settings));
        let parts = worker::Parts {
            cluster,
            address: post.as_ref().map_or_else(String::new, |post| post.address.clone()),
            log,
            store: store.clone(),
            coordinator: leader,
            lease: lease.clone(),
            lobby: lobby.clone(),
            installer: Arc::new(Installer { proxy: proxy.clone(), plan: plan.clone(), scripts: scripts.clone() }),
            plan,
            sql,
        };
        Ok(Self {
            proxy,
            coordinator: has(Role::Coordinator).then_some(coordinator),
            member: has(Role::Worker).then(|| Arc::new(Member { worker, parts })),
            post,
            lobby,
            store,
            lease,
            scripts,
            supervisor: Supervisor::default(),
            starting: Signal::new(Some("joining")),
        })
    }

    /// Starts its roles, and returns once they have done all that needs no other process.
    ///
    /// A worker needs the others: it returns once it has caught up, and its graphs and scripts are in place.
    pub async fn start(&self) -> Result<()> {
        if let Some(post) = &self.post {
            self.supervisor.spawn("session", post.membership.clone()).started().await?;
        }
        if let Some(coordinator) = &self.coordinator {
            self.starting.update(|step| *step = Some("reading the ticks"));
            let life = self.supervisor.spawn("coordinator", coordinator.clone());
            if self.post.is_none() {
                life.started().await?;
            }
        }
        if let Some(member) = &self.member {
            self.start_worker(member).await?;
        } else if self.coordinator.is_none() {
            self.supervisor.spawn("proxy", self.proxy.clone());
        }
        if self.post.as_ref().is_none_or(|post| post.role == Role::Proxy) {
            self.supervisor.spawn("sources", Arc::new(Sources::new(self.proxy.clone(), self.lease.clone())));
        }
        self.starting.update(|step| *step = None);
        Ok(())
    }

    /// They stop in the other order: first what writes, then the worker with a checkpoint, which needs the sinks.
    async fn start_worker(&self, member: &Arc<Member>) -> Result<()> {
        let (proxy, Member { worker, parts }) = (&self.proxy, member.as_ref());
        self.starting.update(|step| *step = Some("restoring the checkpoint and replaying the log"));
        for outlet in parts.plan.outlets() {
            let sink = SinkTask::new(worker.clone(), parts.lease.clone(), outlet.clone());
            self.supervisor.spawn(format!("sink {}", outlet.name), Arc::new(sink));
        }
        let sinks = Sinks::new(worker.clone(), proxy.clone(), parts.lease.clone(), parts.cluster);
        self.supervisor.spawn("sinks", Arc::new(sinks));
        let life = self.supervisor.spawn("worker", member.clone());
        self.supervisor.spawn("proxy", proxy.clone());
        let catch_up = async || {
            worker.part_of(None).await?;
            proxy.caught_up().await?;
            for script in self.scripts.iter() {
                self.starting.update(|step| *step = Some("running scripts"));
                script.run(proxy, |_| true).await?;
                proxy.caught_up().await?;
            }
            let defined = self.scripts.iter().flat_map(Script::statements).filter_map(|statement| statement.defines());
            proxy.release_sources(&Vec::from_iter(defined.map(str::to_owned))).await
        };
        loop {
            tokio::select! {
                biased;
                error = life.failure() => return Err(error),
                caught_up = catch_up() => match caught_up.map_err(classify) {
                    Err(error) if error.kind() == ErrorKind::Unavailable => sleep(RETRY_PAUSE).await,
                    caught_up => break caught_up?,
                },
            }
        }
        for inlet in parts.plan.inlets() {
            let source = SourceTask::new(proxy.clone(), worker.clone(), inlet.clone());
            self.supervisor.spawn(format!("source {}", inlet.name), Arc::new(source));
        }
        Ok(())
    }

    /// The proxy for a client's request, once the start is over.
    pub async fn ready(&self) -> Result<&Arc<Proxy>> {
        if let Some(Post { role, membership, .. }) = self.post.as_ref().filter(|post| post.role != Role::Proxy) {
            let proxies = membership.members().into_iter().filter(|member| member.role == Role::Proxy.name());
            let proxies = Vec::from_iter(proxies.map(|proxy| proxy.address)).join(",");
            let hint = if proxies.is_empty() { "start a proxy".to_owned() } else { format!("use --server {proxies}") };
            bail!(Unavailable, "this is a {}, and only proxies serve clients; {hint}", role.name());
        }
        let started =
            timeout(self.proxy.settings.read_timeout, self.starting.until(|step| step.is_none().then_some(()))).await;
        started.map_err(|_| err!(Unavailable, "Ticklane is still starting; `ticklane status` says how far it is"))?;
        Ok(&self.proxy)
    }

    pub async fn stop(&self) {
        self.supervisor.stop().await;
    }
}
