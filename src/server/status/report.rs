//! The status as data. It is sent to clients and between processes, so its serialized form can only gain fields.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_connectors::session::Member;
use ticklane_core::Timestamp;
use ticklane_core::catalog::{Catalog, Collection};
use ticklane_dataflows::engine::NodeMetrics;
use ticklane_dataflows::graph::Vertex;

use super::progress::{ProcessProgress, Progress};
use crate::cluster::Role;
use crate::coordinator::CheckpointSummary;
use crate::proxy::BuildReport;
use crate::supervisor::{Heartbeat, TaskState};

/// The state of one process.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ProcessReport {
    /// Its session, in a cluster.
    pub member: Option<Member>,
    /// Why it sent no report, if it sent none. The fields below are then empty.
    #[serde(rename = "silence")]
    pub unreachable: Option<String>,
    /// The step of startup that it is in, until startup is over.
    #[serde(rename = "starting")]
    pub startup_step: Option<String>,
    /// The last heartbeat of each of its supervised tasks.
    pub components: Vec<Heartbeat>,
    /// The counters of each node on its worker.
    pub nodes: Vec<NodeMetrics>,
    /// The last tick that its worker has finished.
    pub last_tick: Option<Timestamp>,
    /// The last checkpoint, if it has a coordinator.
    pub checkpoint: Option<CheckpointSummary>,
    /// The edges of its worker's graphs.
    pub edges: Vec<(Vertex, Vertex)>,
    /// The last finished tick of each collection that is ahead of `last_tick`.
    #[serde(rename = "complete")]
    pub collections_ahead: BTreeMap<String, Timestamp>,
    #[serde(default, skip_serializing_if = "ProcessProgress::is_empty")]
    pub progress: ProcessProgress,
}

impl ProcessReport {
    /// The first of its roles that is abnormal or has failed, with the error.
    pub(super) fn failing_role(&self) -> Option<Holder> {
        let role_names = [Role::Coordinator, Role::Proxy, Role::Worker].map(Role::name);
        let mut roles = self.components.iter().filter(|component| role_names.contains(&component.name.as_str()));
        let role = roles.find(|role| matches!(role.state, TaskState::Abnormal | TaskState::Failed))?;
        let error = role.error.as_deref().unwrap_or_default();
        let description = match &self.member {
            Some(member) => format!("{} {}: {error}", role.name, member.id),
            None => format!("{}: {error}", role.name),
        };
        Some(Holder { description, held_for: role.state_for })
    }
}

/// What keeps ticks from being committed or processed. It is serialized as a pair.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "(String, Duration)", into = "(String, Duration)")]
pub struct Holder {
    /// Which component it is, and what it is doing.
    pub description: String,
    pub held_for: Duration,
}

impl From<(String, Duration)> for Holder {
    fn from((description, held_for): (String, Duration)) -> Self {
        Self { description, held_for }
    }
}

impl From<Holder> for (String, Duration) {
    fn from(holder: Holder) -> Self {
        (holder.description, holder.held_for)
    }
}

/// The state of a whole server or cluster.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// Why it is not ready, if it is not.
    pub problem: Option<String>,
    /// What holds back ticks, if anything does.
    pub holder: Option<Holder>,
    /// Whether the log is on Kafka.
    pub on_kafka: bool,
    /// The newest committed tick, if the coordinator answered.
    #[serde(rename = "newest")]
    pub newest_tick: Option<Timestamp>,
    pub processes: Vec<ProcessReport>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failed_views: Vec<ViewReport>,
    /// Those whose saved plans have a fault that has been mended since.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outdated_views: Vec<ViewReport>,
    /// The replacements and backfills that are under way, or have failed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub builds: Vec<BuildReport>,
    #[serde(default, skip_serializing_if = "Progress::is_empty")]
    pub progress: Progress,
}

/// A view or sink, and what is wrong with it.
#[derive(Debug, Serialize, Deserialize)]
pub struct ViewReport {
    pub kind: String,
    pub name: String,
    pub cause: String,
}

impl ViewReport {
    pub(super) fn new(view: &Collection, cause: String) -> Self {
        Self { kind: view.kind.to_string(), name: view.name.clone(), cause }
    }

    pub(in crate::server) fn failed(catalog: &Catalog) -> Vec<Self> {
        let listed = catalog.failed_views().filter(|failed| failed.collection.hidden.is_none());
        listed.map(|failed| Self::new(&failed.collection, failed.cause())).collect()
    }
}

impl Status {
    /// How far a tick is behind the newest, if both are known.
    pub(super) fn lag_ms(&self, tick: Option<Timestamp>) -> Option<u64> {
        let tick = tick.filter(|&tick| tick > Timestamp::MIN)?;
        Some(self.newest_tick?.since(tick).as_millis() as u64)
    }

    /// Each node's counters, summed over all processes.
    pub(super) fn node_totals(&self) -> BTreeMap<&str, NodeMetrics> {
        let mut totals = BTreeMap::<_, NodeMetrics>::new();
        for counts in self.processes.iter().flat_map(|report| &report.nodes) {
            totals.entry(counts.name.as_str()).and_modify(|total| total.add(counts)).or_insert_with(|| counts.clone());
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_serialized_form_is_fixed() {
        let serialized = json!({
            "problem": null,
            "holder": ["worker 2", {"secs": 3, "nanos": 0}],
            "on_kafka": false,
            "newest": null,
            "processes": [{
                "member": null,
                "silence": "no answer",
                "starting": "joining",
                "components": [],
                "nodes": [],
                "last_tick": null,
                "checkpoint": null,
                "edges": [],
                "complete": {},
            }],
        });
        let status: Status = serde_json::from_value(serialized.clone()).unwrap();
        assert_eq!(json!(status), serialized);
    }
}
