//! A status as a table: a row for each role, source, sink, failed or outdated view and node, the last checkpoint, and what holds back ticks.

use std::time::Duration;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};
use ticklane_core::Timestamp;
use ticklane_dataflows::engine::NodeMetrics;

use super::report::{Holder, ProcessReport, Status};
use crate::coordinator::CheckpointSummary;
use crate::supervisor::{Heartbeat, TaskState};

/// The fields are the columns of `ticklane status`.
#[derive(Clone, Serialize, Deserialize)]
pub struct StatusRow {
    kind: String,
    name: String,
    /// The session id and address of its process, in a cluster.
    id: Option<u64>,
    address: Option<String>,
    state: String,
    /// The time since its last heartbeat.
    heartbeat_ms: Option<u64>,
    /// How far it is behind the newest tick.
    lag_ms: Option<u64>,
    detail: String,
}

impl StatusRow {
    fn new(kind: &str, name: &str, state: &str, detail: String) -> Self {
        Self {
            kind: kind.to_owned(),
            name: name.to_owned(),
            id: None,
            address: None,
            state: state.to_owned(),
            heartbeat_ms: None,
            lag_ms: None,
            detail,
        }
    }
}

/// The row of one supervised task, unless it is an auxiliary one with nothing to report.
fn component_row(component: &Heartbeat, report: &ProcessReport, status: &Status) -> Option<StatusRow> {
    let is_role = report.member.as_ref().is_none_or(|member| member.role == component.name);
    let is_session_with_news = component.name == "session" && !component.statistics.is_empty();
    let (kind, name) = match component.name.split_once(' ') {
        // Such as `source NAME` and `sink NAME`.
        Some(kind_and_name) => kind_and_name,
        None if is_role => ("role", component.name.as_str()),
        // The rest are auxiliary: the process's session, or the proxy that a worker keeps for itself.
        None if component.state == TaskState::Healthy && !is_session_with_news => return None,
        None => ("part", component.name.as_str()),
    };
    let mut details = vec![component.error.clone().unwrap_or_default(), component.statistics.clone()];
    if component.restarts > 0 {
        details.push(format!("restarts: {}", component.restarts));
    }
    details.retain(|detail| !detail.is_empty());
    Some(StatusRow {
        heartbeat_ms: Some(component.silent_for.as_millis() as u64),
        lag_ms: if component.name == "worker" { status.lag_ms(report.last_tick) } else { None },
        ..StatusRow::new(kind, name, &component.state.to_string(), details.join("; "))
    })
}

fn process_rows(report: &ProcessReport, status: &Status) -> Vec<StatusRow> {
    let mut rows = Vec::new();
    if let (Some(member), Some(reason)) = (&report.member, &report.unreachable) {
        rows.push(StatusRow::new("role", &member.role, "silent", reason.clone()));
    }
    rows.extend(report.components.iter().filter_map(|component| component_row(component, report, status)));
    if let Some(member) = &report.member {
        for row in &mut rows {
            row.id = Some(member.id);
            row.address = Some(member.address.clone());
        }
    }
    rows
}

fn checkpoint_row(last: &CheckpointSummary, status: &Status) -> StatusRow {
    let bytes = HumanBytes(last.bytes);
    let new_bytes = HumanBytes(last.new_bytes);
    let (state, mut detail) = match last.tick {
        Timestamp::MIN => ("none", "there has been none yet".to_owned()),
        tick => ("committed", format!("tick {tick}; {bytes} in {} files; {new_bytes} new", last.files)),
    };
    if let Some(error) = &last.error {
        detail += &format!("; since then: {error}");
    }
    StatusRow { lag_ms: status.lag_ms(Some(last.tick)), ..StatusRow::new("checkpoint", "last", state, detail) }
}

fn node_row(node: &NodeMetrics) -> StatusRow {
    let NodeMetrics {
        name, calls, rows_in, rows_out, failures, state_bytes, busy_for, stored_bytes, cache_misses, ..
    } = node;
    let mut detail = format!("{calls} calls; {rows_in} rows in; {rows_out} rows out; {failures} failed");
    if *state_bytes > 0 {
        detail += &format!("; {} of state", HumanBytes(*state_bytes));
    }
    if *cache_misses > 0 {
        detail += &format!("; {} in files; {cache_misses} cache misses", HumanBytes(*stored_bytes));
    }
    for (name, count) in &node.counters {
        detail += &format!("; {name} {count}");
    }
    StatusRow::new("node", name, if busy_for.is_some() { "busy" } else { "idle" }, detail)
}

impl Status {
    /// What holds back ticks and for how long, as a phrase.
    pub fn describe_holder(&self) -> Option<String> {
        let Holder { description, held_for } = self.holder.as_ref()?;
        let whole_millis = Duration::from_millis(held_for.as_millis() as u64);
        Some(format!("{description}, for {}", humantime::format_duration(whole_millis)))
    }

    pub fn table(&self) -> Vec<StatusRow> {
        let mut rows = Vec::new();
        if let Some(holder) = self.describe_holder() {
            rows.push(StatusRow::new("time", "holder", "held", holder));
        }
        rows.extend(self.processes.iter().flat_map(|report| process_rows(report, self)));
        let checkpoints = self.processes.iter().filter_map(|report| report.checkpoint.as_ref());
        if let Some(last) = checkpoints.max_by_key(|checkpoint| checkpoint.tick) {
            rows.push(checkpoint_row(last, self));
        }
        for (views, state) in [(&self.failed_views, "failed"), (&self.outdated_views, "outdated")] {
            rows.extend(views.iter().map(|view| StatusRow::new(&view.kind, &view.name, state, view.cause.clone())));
        }
        for build in &self.builds {
            let state = if build.error.is_some() { "failed" } else { "building" };
            rows.push(StatusRow::new("build", &build.name, state, build.to_string()));
        }
        rows.extend(self.node_totals().values().map(node_row));
        rows
    }
}
