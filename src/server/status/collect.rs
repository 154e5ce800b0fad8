//! Collects the status: asks every process for its report, and probes whether a read would be served.
//!
//! Each wait is bounded by [`PROBE_TIMEOUT`], so there is a status even while the cluster is stalled.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use ticklane_connectors::session::Member;
use ticklane_core::Timestamp;
use tokio::time::timeout;

use super::progress::{ProcessProgress, Progress};
use super::report::{Holder, ProcessReport, Status, ViewReport};
use crate::cluster::{Membership, Role, RpcRequest};
use crate::roles::Roles;
use crate::sources::SourceLag;

/// Workers that take longer than this to reach the newest tick count as not serving reads.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// With the time that the lag of sources may take, this stays within [`PROBE_TIMEOUT`].
const CATALOG_TIMEOUT: Duration = Duration::from_millis(500);
/// Shorter holds are normal, and are not reported.
const HOLD_TIME_MIN: Duration = Duration::from_millis(250);

/// The outcome of waiting for the workers to reach the newest tick, as a read would.
struct Probe {
    newest_tick: Option<Timestamp>,
    error: Option<String>,
}

async fn fetch_report(membership: &Membership, member: Member) -> ProcessReport {
    let unreachable = |reason| ProcessReport { unreachable: Some(reason), ..ProcessReport::default() };
    let report = match timeout(PROBE_TIMEOUT, membership.call(member.id, RpcRequest::Report)).await {
        Ok(Ok(report)) => report,
        Ok(Err(error)) => unreachable(error.to_string()),
        Err(_) => unreachable(format!("{} {} at {} does not answer", member.role, member.id, member.address)),
    };
    ProcessReport { member: Some(member), ..report }
}

/// A missing or unreachable leader, or else an unreachable worker. No process can report these about itself.
fn missing_process(membership: &Membership, processes: &[ProcessReport]) -> Option<String> {
    let first_unreachable = |is_needed: &dyn Fn(&Member) -> bool| {
        let mut needed = processes.iter().filter(|report| report.member.as_ref().is_some_and(is_needed));
        needed.find_map(|report| report.unreachable.clone())
    };
    let Some(leader) = membership.leader() else { return Some("no coordinator has the lease".to_owned()) };
    first_unreachable(&|member| member.id == leader)
        .or_else(|| first_unreachable(&|member| member.role == Role::Worker.name()))
}

/// The longest hold that any component reports of itself.
fn longest_hold(processes: &[ProcessReport]) -> Option<Holder> {
    let components = processes.iter().flat_map(|report| &report.components);
    let holds = components.filter_map(|component| component.holding.clone()).map(Holder::from);
    holds.filter(|hold| hold.held_for >= HOLD_TIME_MIN).max_by_key(|hold| hold.held_for)
}

/// Whether a slow view is why the newest tick has not finished, and every worker serves reads that do not need the view.
fn only_views_are_slow(processes: &[ProcessReport], newest_tick: Option<Timestamp>) -> bool {
    let has_slow_view = processes.iter().flat_map(|report| &report.nodes).any(|node| node.is_busy_view(HOLD_TIME_MIN));
    let serves_reads =
        |report: &ProcessReport| report.collections_ahead.values().any(|&tick| Some(tick) >= newest_tick);
    let mut workers = processes.iter().filter(|report| report.last_tick.is_some() || report.unreachable.is_some());
    has_slow_view && newest_tick.is_some() && workers.all(serves_reads)
}

fn serves_clients(report: &ProcessReport) -> bool {
    report.unreachable.is_none() && report.member.as_ref().is_none_or(|member| member.role == Role::Proxy.name())
}

impl Roles {
    /// The state of this process.
    pub(in crate::server) fn report(&self) -> ProcessReport {
        let worker = self.worker_task.as_ref().map(|member| &member.worker);
        ProcessReport {
            startup_step: self.startup_step.lock().map(str::to_owned),
            components: self.supervisor.heartbeats(),
            nodes: worker.map_or_else(Vec::new, |worker| worker.node_counts()),
            last_tick: worker.and_then(|worker| worker.last_tick()),
            checkpoint: self.coordinator.as_ref().and_then(|coordinator| coordinator.checkpoint()),
            edges: self.worker_task.as_ref().map_or_else(Vec::new, |member| member.deps.plan.edges()),
            collections_ahead: worker.map_or_else(BTreeMap::new, |worker| worker.collections_ahead()),
            progress: ProcessProgress {
                watermarks: self.coordinator.as_ref().map_or_else(Vec::new, |coordinator| coordinator.watermarks()),
                collections: worker.map_or_else(Vec::new, |worker| worker.collection_flows()),
                sinks: worker.map_or_else(Vec::new, |worker| worker.sink_flows()),
            },
            ..ProcessReport::default()
        }
    }

    /// Whether this process has started and, if it serves clients, could serve a read now.
    pub(in crate::server) async fn is_ready(&self) -> bool {
        // A rolling update stops the old workers only once the new ones are ready.
        if self.worker_task.as_ref().is_some_and(|task| task.worker.waits_for_other_workers.load(Relaxed)) {
            return true;
        }
        let is_starting = self.startup_step.lock().is_some();
        if is_starting || self.report().failing_role().is_some() {
            return false;
        }
        if !self.has(Role::Proxy) {
            return true;
        }
        let probe = self.probe().await;
        probe.error.is_none()
            || (probe.newest_tick.is_some() && only_views_are_slow(&self.reports().await, probe.newest_tick))
    }

    async fn reports(&self) -> Vec<ProcessReport> {
        let Some(post) = &self.cluster_role else { return vec![self.report()] };
        join_all(post.membership.members().into_iter().map(|member| fetch_report(&post.membership, member))).await
    }

    async fn probe(&self) -> Probe {
        let mut newest_tick = None;
        let catch_up = async {
            newest_tick = Some(self.proxy.metadata.newest_linearizable().await?.tick);
            self.proxy.queries.wait_until_caught_up().await
        };
        let error = match timeout(PROBE_TIMEOUT, catch_up).await {
            Ok(Ok(())) => None,
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some(format!("the newest tick was not processed within {PROBE_TIMEOUT:?}")),
        };
        Probe { newest_tick, error }
    }

    /// The lag of every Kafka source in the newest catalog, or in the last one known if no coordinator answers.
    pub(in crate::server) async fn measure_sources(&self) -> Vec<SourceLag> {
        _ = timeout(CATALOG_TIMEOUT, self.proxy.metadata.catalog()).await;
        self.source_lags.measure(&self.proxy.writer).await
    }

    /// The state of the whole server or cluster.
    pub(in crate::server) async fn status(&self) -> Status {
        let (mut probe, mut processes, outdated, sources) =
            tokio::join!(self.probe(), self.reports(), self.proxy.outdated_views(), self.measure_sources());
        if self.cluster_role.is_none() {
            // A local report costs nothing, and a new one shows the state after the probe.
            processes = self.reports().await;
        }

        if only_views_are_slow(&processes, probe.newest_tick) {
            probe.error = None;
        }

        // While a cluster serves reads, a process that is starting or failing matters only if it processes ticks.
        let matters = |report: &&ProcessReport| {
            self.cluster_role.is_none() || probe.error.is_some() || report.last_tick.is_some()
        };
        let startup_step = processes.iter().filter(matters).find_map(|report| report.startup_step.as_ref());
        let failing_role = processes.iter().filter(matters).find_map(ProcessReport::failing_role);

        let missing = match &self.cluster_role {
            Some(post) if probe.error.is_some() => missing_process(&post.membership, &processes),
            _ => None,
        };
        let holder = missing
            .map(|description| Holder { description, held_for: PROBE_TIMEOUT })
            .or_else(|| failing_role.clone())
            .or_else(|| longest_hold(&processes));

        let problem = if let Some(step) = startup_step {
            Some(format!("starting: {step}"))
        } else if let Some(error) = probe.error {
            Some(error)
        } else if let Some(role) = failing_role {
            Some(role.description)
        } else if !processes.iter().any(serves_clients) {
            Some("no proxy is running".to_owned())
        } else {
            None
        };
        let on_kafka = self.proxy.settings.kafka.is_some();
        let failed_views = ViewReport::failed(&self.proxy.metadata.cached_catalog());
        let outdated_views = outdated.into_iter().map(|(view, cause)| ViewReport::new(&view, cause)).collect();
        let source_error = |name: &str| {
            let mut components = processes.iter().flat_map(|report| &report.components);
            components.find_map(|it| it.error.clone().filter(|_| it.name.strip_prefix("source ") == Some(name)))
        };
        let builds = timeout(PROBE_TIMEOUT, self.proxy.metadata.builds(source_error)).await.unwrap_or_default();
        let shares: Vec<_> = processes.iter().map(|report| &report.progress).collect();
        let progress = Progress::new(&shares, sources, self.proxy.writer.now_ms());
        Status {
            problem,
            holder,
            on_kafka,
            newest_tick: probe.newest_tick,
            processes,
            failed_views,
            outdated_views,
            builds,
            progress,
        }
    }
}
