//! A status as a table: a row for each role, source, sink, failed or outdated view, stream with a watermark, node and
//! warning, and for the last checkpoint and what holds back ticks.

use std::time::Duration;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};
use ticklane_core::Timestamp;
use ticklane_core::event_time::format_time;
use ticklane_dataflows::engine::NodeMetrics;

use super::progress::{StreamReport, rounded};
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
    /// How far it is behind: the newest tick, or for a source, a sink or a stream's watermark the clock.
    lag_ms: Option<u64>,
    /// How many records a source has yet to read.
    lag_records: Option<u64>,
    detail: String,
    watermark: Option<String>,
    held_by_partition: Option<u32>,
    late_rows: Option<u64>,
}

impl StatusRow {
    /// How many of the columns are for people. The others repeat the detail, for programs.
    pub const READABLE_COLUMNS: usize = 9;

    fn new(kind: &str, name: &str, state: &str, detail: String) -> Self {
        Self {
            kind: kind.to_owned(),
            name: name.to_owned(),
            id: None,
            address: None,
            state: state.to_owned(),
            heartbeat_ms: None,
            lag_ms: None,
            lag_records: None,
            detail,
            watermark: None,
            held_by_partition: None,
            late_rows: None,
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
    let source = status.progress.source(name).filter(|_| kind == "source");
    details.extend(source.and_then(|source| Some(format!("its lag is not current: {}", source.error.as_ref()?))));
    let lag_ms = match kind {
        "sink" => status.progress.sink(name).map(|sink| sink.lag_ms),
        _ if component.name == "worker" => status.lag_ms(report.last_tick),
        _ => source.and_then(|source| source.lag_ms),
    };
    details.retain(|detail| !detail.is_empty());
    Some(StatusRow {
        heartbeat_ms: Some(component.silent_for.as_millis() as u64),
        lag_ms,
        lag_records: source.and_then(|source| source.lag_records),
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

fn stream_row(stream: &StreamReport, status: &Status) -> StatusRow {
    let watermark = stream.watermark_ms.map(|millis| format_time(millis.saturating_mul(1000)));
    let (mut state, mut detail) = match (&watermark, stream.lag_ms) {
        (Some(time), Some(lag_ms)) => {
            let side = if lag_ms < 0 { "ahead of" } else { "behind" };
            ("healthy", format!("watermark {time}, {} {side} the clock", rounded(lag_ms.unsigned_abs())))
        }
        _ => ("waiting", "no watermark yet".to_owned()),
    };
    if let Some(partition) = stream.held_by_partition {
        let is_behind = stream.held_because.as_deref() == Some("behind");
        let reason = if is_behind { "has unread records" } else { "has the lowest event time, and is not idle" };
        detail += &format!("; held by partition {partition}, which {reason}");
    }
    if stream.rows > 0 {
        detail += &format!("; {} of {} rows late", stream.late_rows, stream.rows);
    }
    if status.progress.warnings.iter().any(|warning| warning.name == stream.name) {
        state = "warning";
    }
    StatusRow {
        lag_ms: stream.lag_ms.map(|lag_ms| lag_ms.max(0).unsigned_abs()),
        watermark,
        held_by_partition: stream.held_by_partition,
        late_rows: Some(stream.late_rows),
        ..StatusRow::new("stream", &stream.name, state, detail)
    }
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
        rows.extend(self.progress.streams.iter().map(|stream| stream_row(stream, self)));
        rows.extend(self.node_totals().values().map(node_row));
        let warnings = self.progress.warnings.iter();
        rows.extend(warnings.map(|it| StatusRow::new("warning", &it.name, &it.kind, it.message.clone())));
        rows
    }
}
