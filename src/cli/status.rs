//! `ticklane status`: one row for each role, source, sink and node, and one for whoever holds time back.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_dataflows::node::Batch;
use ticklane_dataflows::{Result, bail};

use super::output::Printer;
use crate::client::Client;

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    kind: String,
    name: String,
    state: String,
    heartbeat_ms: Option<u64>,
    detail: String,
}

fn rounded(duration: Duration) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_millis(duration.as_millis() as u64))
}

pub async fn status(client: &Client, printer: &mut Printer) -> Result<()> {
    let status = client.status().await?;
    let line = |kind: &str, name: &str, state: &str, detail| Line {
        kind: kind.to_owned(),
        name: name.to_owned(),
        state: state.to_owned(),
        heartbeat_ms: None,
        detail,
    };
    let holder = status.holder.map(|(who, held_for)| format!("{who}, for {}", rounded(held_for)));
    let mut lines = Vec::from_iter(holder.clone().map(|holder| line("time", "holder", "held", holder)));
    for component in status.components {
        let (kind, name) = component.name.split_once(' ').unwrap_or(("role", &component.name));
        let restarts = (component.restarts > 0).then(|| format!("restarts: {}", component.restarts));
        let details = [component.error, Some(component.statistics), restarts].into_iter().flatten();
        let detail = details.filter(|detail| !detail.is_empty()).collect::<Vec<_>>().join("; ");
        let heartbeat_ms = Some(component.silent_for.as_millis() as u64);
        lines.push(Line { heartbeat_ms, ..line(kind, name, &component.state.to_string(), detail) });
    }
    for node in status.nodes {
        let detail = format!(
            "{} calls; {} rows in; {} rows out; {} failed",
            node.calls, node.rows_in, node.rows_out, node.failures
        );
        lines.push(line("node", &node.name, if node.busy_for.is_some() { "busy" } else { "idle" }, detail));
    }
    let printed = printer.result(&Batch::from_rows(&lines)?.to_arrow());
    match (status.problem, holder) {
        (None, _) => printed,
        (Some(problem), Some(holder)) if !holder.starts_with(&problem) => {
            bail!(Unavailable, "not ready: {problem}; time is held back: {holder}")
        }
        (Some(problem), holder) => bail!(Unavailable, "not ready: {}", holder.unwrap_or(problem)),
    }
}
