//! `ticklane status`: a row for each role, source, sink and node, the last checkpoint, and whoever holds time back.

use std::collections::BTreeMap;
use std::time::Duration;

use indicatif::HumanBytes;
use serde::{Deserialize, Serialize};
use ticklane_dataflows::engine::NodeCounts;
use ticklane_dataflows::node::Batch;
use ticklane_dataflows::{Result, Timestamp, bail};

use super::output::Printer;
use crate::coordinator::Summary;
use crate::server::{Report, Status};
use crate::supervisor::State;

#[derive(Clone, Serialize, Deserialize)]
struct Line {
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

fn lag_ms(newest: Option<Timestamp>, reached: Option<Timestamp>) -> Option<u64> {
    Some(newest?.since(reached.filter(|&tick| tick > Timestamp::MIN)?).as_millis() as u64)
}

fn process_lines(report: &Report, newest: Option<Timestamp>) -> Vec<Line> {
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
        let lag_ms = lag_ms(newest, report.last_tick.filter(|_| component.name == "worker"));
        lines.push(Line { heartbeat_ms, lag_ms, ..line(kind, name, &component.state.to_string(), detail) });
    }
    let (id, address) = member.map(|member| (member.id, member.address.clone())).unzip();
    lines.into_iter().map(|line| Line { id, address: address.clone(), ..line }).collect()
}

fn checkpoint_line(last: &Summary, newest: Option<Timestamp>) -> Line {
    let (bytes, new_bytes) = (HumanBytes(last.bytes), HumanBytes(last.new_bytes));
    let (state, detail) = match last.tick {
        Timestamp::MIN => ("none", "there has been none yet".to_owned()),
        tick => ("committed", format!("tick {tick}; {bytes} in {} files; {new_bytes} new", last.files)),
    };
    let detail = last.trouble.iter().fold(detail, |detail, trouble| format!("{detail}; since then: {trouble}"));
    Line { lag_ms: lag_ms(newest, Some(last.tick)), ..line("checkpoint", "last", state, detail) }
}

/// One node on all processes.
fn node_line((name, parts): (&str, Vec<&NodeCounts>)) -> Line {
    let sum = |count: fn(&NodeCounts) -> u64| parts.iter().copied().map(count).sum::<u64>();
    let (calls, rows_in, rows_out) = (sum(|part| part.calls), sum(|part| part.rows_in), sum(|part| part.rows_out));
    let mut detail =
        format!("{calls} calls; {rows_in} rows in; {rows_out} rows out; {} failed", sum(|part| part.failures));
    if let bytes @ 1.. = sum(|part| part.state_bytes) {
        detail += &format!("; {} of state", HumanBytes(bytes));
    }
    line("node", name, if parts.iter().any(|part| part.busy_for.is_some()) { "busy" } else { "idle" }, detail)
}

pub fn print(status: Status, printer: &mut Printer) -> Result<()> {
    let Status { problem, holder, newest, processes, .. } = status;
    let rounded = |duration: Duration| humantime::format_duration(Duration::from_millis(duration.as_millis() as u64));
    let holder = holder.map(|(who, held_for)| format!("{who}, for {}", rounded(held_for)));
    let mut nodes = BTreeMap::<_, Vec<_>>::new();
    processes
        .iter()
        .flat_map(|report| &report.nodes)
        .for_each(|node| nodes.entry(node.name.as_str()).or_default().push(node));
    let checkpoint = processes.iter().filter_map(|report| report.checkpoint.as_ref()).max_by_key(|last| last.tick);

    let mut lines = Vec::from_iter(holder.clone().map(|holder| line("time", "holder", "held", holder)));
    lines.extend(processes.iter().flat_map(|report| process_lines(report, newest)));
    lines.extend(checkpoint.map(|last| checkpoint_line(last, newest)));
    lines.extend(nodes.into_iter().map(node_line));
    let printed = printer.result(&Batch::from_rows(&lines)?.to_arrow());
    match (problem, holder) {
        (None, _) => printed,
        (Some(problem), Some(holder)) if !holder.starts_with(&problem) => {
            bail!(Unavailable, "not ready: {problem}; time is held back: {holder}")
        }
        (Some(problem), holder) => bail!(Unavailable, "not ready: {}", holder.unwrap_or(problem)),
    }
}
