//! What `ticklane status` is told: whether reads and writes are served, and if not, who holds time.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_dataflows::engine::NodeCounts;
use tokio::time::timeout;

use super::Roles;
use crate::supervisor::{Heartbeat, State};

/// Workers that take longer than this to reach the newest tick are not serving reads.
const PROBE_TIME_MAX: Duration = Duration::from_secs(2);
/// Shorter holds are the normal course of things.
const HOLD_TIME_MIN: Duration = Duration::from_millis(250);

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// Why it is not ready, if it is not.
    pub problem: Option<String>,
    /// Who holds time back, with what, and for how long.
    pub holder: Option<(String, Duration)>,
    pub on_kafka: bool,
    pub components: Vec<Heartbeat>,
    pub nodes: Vec<NodeCounts>,
}

impl Roles {
    pub(super) async fn status(&self) -> Status {
        let starting = *self.starting.lock();
        let problem = match starting {
            Some(step) => Some(format!("starting: {step}")),
            None => match timeout(PROBE_TIME_MAX, self.proxy.caught_up()).await {
                Ok(probed) => probed.err().map(|error| error.to_string()),
                Err(_) => Some(format!("the newest tick was not processed within {PROBE_TIME_MAX:?}")),
            },
        };
        let components = self.supervisor.heartbeats();
        let is_role = |component: &&Heartbeat| ["coordinator", "proxy", "worker"].contains(&component.name.as_str());
        let troubled =
            components.iter().filter(is_role).filter(|role| matches!(role.state, State::Abnormal | State::Failed));
        let troubled = troubled
            .map(|role| (format!("{}: {}", role.name, role.error.as_deref().unwrap_or_default()), role.state_for))
            .next();
        let holds = components.iter().filter_map(|component| component.holding.clone());
        let holder =
            troubled.clone().or_else(|| holds.filter(|hold| hold.1 >= HOLD_TIME_MIN).max_by_key(|hold| hold.1));
        Status {
            problem: problem.or(troubled.map(|(what, _)| what)),
            holder,
            on_kafka: self.proxy.settings.kafka.is_some(),
            components,
            nodes: self.worker.node_counts(),
        }
    }
}
