//! A status as a table: a row for each role, source, sink and node, the last checkpoint, and whoever holds time back.

use std::time::Duration;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};
use ticklane_core::Timestamp;
use ticklane_dataflows::engine::NodeCounts;

use super::{Report, Status};
use crate::coordinator::Summary;
use crate::supervisor::State;

#[derive(Clone, Serialize, Deserialize)]
pub struct Line {
    kind: String,
    name: String,
    /// The session id and address of its process, in a cluster.
    id: Option<u64>,
    address: Option<String>,
    state: String,
    heartbeat_ms: Option<u64>,
    /// How far it is behind the newest tick.
    lag_ms: Option<u64>,
    detail: String,
}

fn line(kind: &str, name: &str, state: &str, detail: String) -> Line {
    let (kind, name, state) = (kind.to_owned(), name.to_owned(), state.to_owned());
    Line { kind, name, id: None, address: None, state, heartbeat_ms: None, lag_ms: None, detail }
}

fn process_lines(report: &Report, status: &Status) -> Vec<Line> {
    let member = report.member.as_ref();
    let mut lines = Vec::from_iter(
        member.zip(report.silence.clone()).map(|(member, why)| line("role", &member.role, "silent", why)),
    );
    for component in &report.components {
        let (kind, name) = match component.name.split_once(' ') {
            Some(named) => named,
            None if member.is_none_or(|member| member.role == component.name) => ("role", component.name.as_str()),
            // Its session, or the proxy that a worker keeps for itself.
            None if component.state == State::Healthy
                && (component.name != "session" || component.statistics.is_empty()) =>
            {
                continue;
            }
            None => ("part", component.name.as_str()),
        };
        let restarts = (component.restarts > 0).then(|| format!("restarts: {}", component.restarts));
        let details = [component.error.clone(), Some(component.statistics.clone()), restarts].into_iter().flatten();
        let detail = details.filter(|detail| !detail.is_empty()).collect::<Vec<_>>().join("; ");
        let heartbeat_ms = Some(component.silent_for.as_millis() as u64);
        let lag_ms = status.lag_ms(report.last_tick.filter(|_| component.name == "worker"));
        lines.push(Line { heartbeat_ms, lag_ms, ..line(kind, name, &component.state.to_string(), detail) });
    }
    let (id, address) = member.map(|member| (member.id, member.address.clone())).unzip();
    lines.into_iter().map(|line| Line { id, address: address.clone(), ..line }).collect()
}

fn checkpoint_line(last: &Summary, status: &Status) -> Line {
    let (bytes, new_bytes) = (HumanBytes(last.bytes), HumanBytes(last.new_bytes));
    let (state, detail) = match last.tick {
        Timestamp::MIN => ("none", "there has been none yet".to_owned()),
        tick => ("committed", format!("tick {tick}; {bytes} in {} files; {new_bytes} new", last.files)),
    };
    let detail = last.trouble.iter().fold(detail, |detail, trouble| format!("{detail}; since then: {trouble}"));
    Line { lag_ms: status.lag_ms(Some(last.tick)), ..line("checkpoint", "last", state, detail) }
}

fn node_line(node: &NodeCounts) -> Line {
    let NodeCounts { name, calls, rows_in, rows_out, failures, state_bytes, busy_for } = node;
    let mut detail = format!("{calls} calls; {rows_in} rows in; {rows_out} rows out; {failures} failed");
    if *state_bytes > 0 {
        detail += &format!("; {} of state", HumanBytes(*state_bytes));
    }
    line("node", name, if busy_for.is_some() { "busy" } else { "idle" }, detail)
}

impl Status {
    pub fn holder_in_words(&self) -> Option<String> {
        let (who, held_for) = self.holder.as_ref()?;
        Some(format!("{who}, for {}", humantime::format_duration(Duration::from_millis(held_for.as_millis() as u64))))
    }

    pub fn lines(&self) -> Vec<Line> {
        let checkpoints = self.processes.iter().filter_map(|report| report.checkpoint.as_ref());
        let mut lines = Vec::from_iter(self.holder_in_words().map(|holder| line("time", "holder", "held", holder)));
        lines.extend(self.processes.iter().flat_map(|report| process_lines(report, self)));
        lines.extend(checkpoints.max_by_key(|last| last.tick).map(|last| checkpoint_line(last, self)));
        lines.extend(self.nodes().values().map(node_line));
        lines
    }
}
