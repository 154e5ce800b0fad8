//! What `ticklane status` is told: how every process is doing, whether reads are served, and who holds time.

mod lines;
mod picture;

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use ticklane_connectors::session::Member;
use ticklane_core::Timestamp;
use ticklane_dataflows::engine::NodeCounts;
use ticklane_dataflows::graph::Vertex;
use tokio::time::timeout;

pub use self::picture::Picture;
use super::Roles;
use crate::cluster::{Membership, Message, Role};
use crate::coordinator::Summary;
use crate::supervisor::{Heartbeat, State};

/// Workers that take longer than this to reach the newest tick are not serving reads.
const PROBE_TIME_MAX: Duration = Duration::from_secs(2);
/// Shorter holds are the normal course of things.
const HOLD_TIME_MIN: Duration = Duration::from_millis(250);

/// What one process says of itself.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// Who it is, in a cluster.
    pub member: Option<Member>,
    /// Why it did not answer, if it did not.
    pub silence: Option<String>,
    starting: Option<String>,
    pub components: Vec<Heartbeat>,
    pub nodes: Vec<NodeCounts>,
    /// The tick up to which its worker is done.
    pub last_tick: Option<Timestamp>,
    pub checkpoint: Option<Summary>,
    /// Those of its worker's graphs.
    edges: Vec<(Vertex, Vertex)>,
    /// The collections that its worker has got further with than `last_tick`.
    complete: BTreeMap<String, Timestamp>,
}

impl Report {
    /// One of its roles, as others know it.
    fn name(&self, role: &str) -> String {
        self.member.as_ref().map_or_else(|| role.to_owned(), |member| format!("{role} {}", member.id))
    }

    /// What is wrong with it and for how long it has been, if anything is.
    fn trouble(&self) -> Option<(String, Duration)> {
        let is_role = |component: &&Heartbeat| ["coordinator", "proxy", "worker"].contains(&component.name.as_str());
        let mut roles = self.components.iter().filter(is_role);
        let role = roles.find(|role| matches!(role.state, State::Abnormal | State::Failed))?;
        Some((format!("{}: {}", self.name(&role.name), role.error.as_deref().unwrap_or_default()), role.state_for))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// Why it is not ready, if it is not.
    pub problem: Option<String>,
    /// Who holds time back, with what, and for how long.
    pub holder: Option<(String, Duration)>,
    pub on_kafka: bool,
    pub newest: Option<Timestamp>,
    pub processes: Vec<Report>,
}

impl Status {
    /// How far a tick is behind the newest.
    fn lag_ms(&self, reached: Option<Timestamp>) -> Option<u64> {
        Some(self.newest?.since(reached.filter(|&tick| tick > Timestamp::MIN)?).as_millis() as u64)
    }

    /// Each node's counts on all processes together.
    fn nodes(&self) -> BTreeMap<&str, NodeCounts> {
        let mut nodes = BTreeMap::<_, NodeCounts>::new();
        for part in self.processes.iter().flat_map(|report| &report.nodes) {
            nodes.entry(part.name.as_str()).and_modify(|node| node.add(part)).or_insert_with(|| part.clone());
        }
        nodes
    }
}

async fn ask_report(membership: &Membership, member: Member) -> Report {
    let silent = |why| Report { silence: Some(why), ..Report::default() };
    let report = match timeout(PROBE_TIME_MAX, membership.ask(member.id, Message::Report)).await {
        Ok(report) => report.unwrap_or_else(|error| silent(error.to_string())),
        Err(_) => silent(format!("{} {} at {} does not answer", member.role, member.id, member.address)),
    };
    Report { member: Some(member), ..report }
}

/// What keeps a cluster from serving that none of its processes can tell.
fn absence(membership: &Membership, processes: &[Report]) -> Option<String> {
    let silence = |is_needed: &dyn Fn(&Member) -> bool| {
        let mut needed = processes.iter().filter(|report| report.member.as_ref().is_some_and(is_needed));
        needed.find_map(|report| report.silence.clone())
    };
    let Some(leader) = membership.leader() else { return Some("no coordinator has the lease".to_owned()) };
    silence(&|member| member.id == leader).or_else(|| silence(&|member| member.role == Role::Worker.name()))
}

impl Roles {
    pub(super) fn report(&self) -> Report {
        let worker = self.member.as_ref().map(|member| &member.worker);
        Report {
            starting: self.starting.lock().map(str::to_owned),
            components: self.supervisor.heartbeats(),
            nodes: worker.map_or_else(Vec::new, |worker| worker.node_counts()),
            last_tick: worker.and_then(|worker| worker.last_tick()),
            checkpoint: self.coordinator.as_ref().and_then(|coordinator| coordinator.checkpoint()),
            edges: self.member.as_ref().map_or_else(Vec::new, |member| member.parts.plan.edges()),
            complete: worker.map_or_else(BTreeMap::new, |worker| worker.ahead()),
            ..Report::default()
        }
    }

    /// Whether this process has started, and if it takes clients, can serve them now.
    pub(super) async fn is_ready(&self) -> bool {
        let takes_clients = self.post.as_ref().is_none_or(|post| post.role == Role::Proxy);
        let is_started = self.starting.lock().is_none();
        is_started
            && self.report().trouble().is_none()
            && (!takes_clients || matches!(timeout(PROBE_TIME_MAX, self.proxy.caught_up()).await, Ok(Ok(()))))
    }

    async fn reports(&self) -> Vec<Report> {
        let Some(post) = &self.post else { return vec![self.report()] };
        join_all(post.membership.members().into_iter().map(|member| ask_report(&post.membership, member))).await
    }

    pub(super) async fn status(&self) -> Status {
        let mut newest = None;
        let probe = async {
            newest = Some(self.proxy.newest(true).await?.tick);
            self.proxy.caught_up().await
        };
        let (probed, mut processes) = tokio::join!(timeout(PROBE_TIME_MAX, probe), self.reports());
        let late = |_| Some(format!("the newest tick was not processed within {PROBE_TIME_MAX:?}"));
        let failed = probed.map_or_else(late, |probed| probed.err().map(|error| error.to_string()));
        if self.post.is_none() {
            processes = self.reports().await;
        }

        let absence = self.post.as_ref().and_then(|post| absence(&post.membership, &processes));
        // In a cluster, a process that waits its turn or is in trouble may be one that nobody needs.
        let is_needed = |report: &&Report| self.post.is_none() || failed.is_some() || report.last_tick.is_some();
        let starting = processes.iter().filter(is_needed).find_map(|report| report.starting.as_ref());
        let trouble = processes.iter().filter(is_needed).find_map(Report::trouble);
        let holds =
            processes.iter().flat_map(|report| &report.components).filter_map(|component| component.holding.clone());
        let hold = holds.filter(|hold| hold.1 >= HOLD_TIME_MIN).max_by_key(|hold| hold.1);
        let absent = absence.filter(|_| failed.is_some()).map(|who| (who, PROBE_TIME_MAX));
        let holder = absent.or(trouble.clone()).or(hold);

        let is_proxy = |report: &Report| {
            report.silence.is_none() && report.member.as_ref().is_none_or(|member| member.role == Role::Proxy.name())
        };
        let problem = (starting.map(|step| format!("starting: {step}")).or(failed))
            .or(trouble.map(|(what, _)| what))
            .or_else(|| (!processes.iter().any(is_proxy)).then(|| "no proxy is running".to_owned()));
        Status { problem, holder, on_kafka: self.proxy.settings.kafka.is_some(), newest, processes }
    }
}
