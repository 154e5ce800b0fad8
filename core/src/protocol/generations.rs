//! Decides which workers run together.
//!
//! A generation lasts until a member is lost or asks for a new one, or until a new worker registers. The next
//! generation is formed only from workers that have registered for it, so it need not wait for a dead worker's lease to
//! run out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, err};

/// How long to wait for live workers that have not registered.
const REGISTRATION_WAIT: Duration = Duration::from_secs(2);
/// A registration lapses unless it is repeated within this time.
const REGISTRATION_LIFETIME: Duration = Duration::from_secs(5);
/// A member that is silent for this long ends its generation. One that keeps its session but cannot reach the
/// coordinator would otherwise block every checkpoint.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(15);

/// A worker process, as it describes itself when it registers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WorkerInfo {
    /// The id of its session.
    pub id: u64,
    /// The address at which other processes reach it.
    pub address: String,
    /// The most dataflow threads that it runs.
    pub threads: usize,
    /// A hash of its graphs. Only workers with the same graphs run together.
    #[serde(rename = "graphs")]
    pub graphs_hash: u64,
}

/// One fixed set of worker processes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    /// Its number, which is higher than that of every earlier generation.
    pub number: u64,
    /// Its processes, oldest first.
    pub members: Vec<WorkerInfo>,
}

impl Generation {
    /// The number of dataflow threads that each member runs. Timely needs it to be the same for all.
    pub fn threads(&self) -> usize {
        self.members.iter().map(|member| member.threads).min().unwrap_or(1)
    }

    /// A worker's index among the members.
    pub fn index_of(&self, id: u64) -> Option<usize> {
        self.members.iter().position(|member| member.id == id)
    }
}

/// A worker that waits for a generation.
#[derive(Debug)]
struct Registration {
    worker: WorkerInfo,
    since: Duration,
    last_seen: Duration,
}

/// One coordinator's knowledge of the workers. All times are uptimes.
#[derive(Debug)]
pub struct GenerationPlanner {
    /// How long membership must stay unchanged before it is acted on.
    debounce: Duration,
    generation: Generation,
    /// When the generation ended, and why.
    ended: Option<(Duration, Error)>,
    /// Whether the generation is taking its last checkpoint, which a new worker does not interrupt.
    pub is_closing: bool,
    /// The time of each member's last heartbeat.
    last_seen: BTreeMap<u64, Duration>,
    waiting: BTreeMap<u64, Registration>,
}

impl GenerationPlanner {
    /// Takes over the last generation that was formed, which may well be running.
    pub fn new(generation: Generation, debounce: Duration, now: Duration) -> Self {
        let last_seen = generation.members.iter().map(|member| (member.id, now)).collect();
        let ended = generation.members.is_empty().then(|| (now, err!(Unavailable, "no worker has joined yet")));
        Self { debounce, generation, ended, is_closing: false, last_seen, waiting: BTreeMap::new() }
    }

    /// The last generation that was formed.
    pub fn generation(&self) -> &Generation {
        &self.generation
    }

    /// When and why the generation ended, if it has.
    pub fn ended(&self) -> Option<&(Duration, Error)> {
        self.ended.as_ref()
    }

    /// Whether the generation with this number is running.
    pub fn is_running(&self, number: u64) -> bool {
        self.ended.is_none() && self.generation.number == number
    }

    /// Ends the generation with this number, if it is running.
    pub fn end(&mut self, number: u64, reason: Error, now: Duration) {
        if self.is_running(number) {
            self.ended = Some((now, reason));
        }
    }

    /// Records a member's heartbeat.
    pub fn heartbeat(&mut self, id: u64, now: Duration) {
        if let Some(last_seen) = self.last_seen.get_mut(&id) {
            *last_seen = now;
        }
    }

    /// Whether a worker that has finished generation `after` is a member of a later one that is running.
    pub fn has_assignment(&self, id: u64, after: u64) -> bool {
        self.ended.is_none() && self.generation.number > after && self.generation.index_of(id).is_some()
    }

    /// Records that a worker has finished generation `after`, and waits for a new one.
    pub fn register(&mut self, worker: WorkerInfo, after: u64, now: Duration) {
        if self.has_assignment(worker.id, after) {
            return;
        }
        if self.generation.index_of(worker.id).is_some() {
            self.end(after, err!(Unavailable, "worker {} has asked for a new generation", worker.id), now);
        }
        let since = self.waiting.get(&worker.id).map_or(now, |waiting| waiting.since);
        self.waiting.insert(worker.id, Registration { worker, since, last_seen: now });
    }

    /// Returns the generation to form, or else the uptime at which to ask again at the latest. `live` has the workers
    /// that hold a session.
    pub fn next(&mut self, live: &BTreeSet<u64>, now: Duration) -> Result<Generation, Duration> {
        self.waiting.retain(|_, waiting| now < waiting.last_seen + REGISTRATION_LIFETIME);
        let ended_at = match &self.ended {
            Some((at, _)) => *at,
            None => {
                let (due, reason) = self.end_due(live);
                if now < due {
                    return Err(due);
                }
                self.ended = Some((now, Error::new(ErrorKind::Unavailable, reason)));
                now
            }
        };
        let waiting: Vec<_> = self.waiting.values().filter(|waiting| live.contains(&waiting.worker.id)).collect();
        let first = waiting.iter().map(|waiting| waiting.since).min().ok_or(Duration::MAX)?;
        let last = waiting.iter().map(|waiting| waiting.since).max().unwrap_or(first);
        let due =
            if waiting.len() == live.len() { last + self.debounce } else { first.max(ended_at) + REGISTRATION_WAIT };
        if now < due {
            return Err(due);
        }
        // The oldest worker decides which graphs run, until all workers that have those graphs are gone.
        let graphs_hash = waiting[0].worker.graphs_hash;
        let members = waiting.iter().map(|waiting| &waiting.worker).filter(|worker| worker.graphs_hash == graphs_hash);
        Ok(Generation { number: self.generation.number + 1, members: members.cloned().collect() })
    }

    /// When the running generation must end unless something changes, and why.
    fn end_due(&self, live: &BTreeSet<u64>) -> (Duration, String) {
        let members = &self.generation.members;
        let mut ends = Vec::new();
        for member in members.iter().filter(|member| !live.contains(&member.id)) {
            ends.push((Duration::ZERO, format!("the session of worker {} has ended", member.id)));
        }
        if members.len() > 1 {
            for (id, &last_seen) in &self.last_seen {
                ends.push((last_seen + HEARTBEAT_TIMEOUT, format!("worker {id} has fallen silent")));
            }
        }
        if !self.is_closing {
            for (id, waiting) in &self.waiting {
                if live.contains(id) && members.iter().all(|member| member.graphs_hash == waiting.worker.graphs_hash) {
                    ends.push((waiting.since + self.debounce, format!("worker {id} has joined")));
                }
            }
        }
        ends.into_iter().min().unwrap_or((Duration::MAX, String::new()))
    }

    /// Records that a generation from [`next`](Self::next) has been stored, and so may run.
    pub fn generation_stored(&mut self, generation: Generation, now: Duration) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|&id, _| generation.index_of(id).is_none());
        *self = Self { waiting, ..Self::new(generation, self.debounce, now) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEBOUNCE: Duration = Duration::from_millis(300);

    struct Fixture {
        planner: GenerationPlanner,
        now: Duration,
    }

    impl Fixture {
        fn register(&mut self, id: u64, graphs: u64, after: u64) {
            self.planner.register(
                WorkerInfo { id, address: String::new(), threads: 1, graphs_hash: graphs },
                after,
                self.now,
            );
        }

        /// The members of the generation that is formed after a pause, if one is.
        fn after(&mut self, pause: Duration, live: &[u64]) -> Option<Vec<u64>> {
            self.now += pause;
            let generation = self.planner.next(&live.iter().copied().collect(), self.now).ok()?;
            self.planner.generation_stored(generation.clone(), self.now);
            Some(generation.members.iter().map(|member| member.id).collect())
        }
    }

    fn running() -> Fixture {
        let mut fixture = Fixture {
            planner: GenerationPlanner::new(Generation::default(), DEBOUNCE, Duration::ZERO),
            now: Duration::ZERO,
        };
        fixture.register(1, 7, 0);
        assert_eq!(fixture.after(DEBOUNCE, &[1, 2]), None, "a live worker is waited for");
        fixture.register(2, 7, 0);
        assert_eq!(fixture.after(DEBOUNCE, &[1, 2]), Some(vec![1, 2]));
        fixture
    }

    #[test]
    fn survivors_go_on_before_a_dead_worker_s_lease_runs_out() {
        let mut fixture = running();
        fixture.register(1, 7, 0);
        assert!(fixture.planner.is_running(1), "a call that was delayed ends nothing");
        fixture.register(1, 7, 1);
        assert_eq!(
            (fixture.after(DEBOUNCE, &[1, 2]), fixture.after(REGISTRATION_WAIT, &[1, 2])),
            (None, Some(vec![1]))
        );
    }

    #[test]
    fn a_newcomer_joins_only_workers_with_its_own_graphs() {
        let mut fixture = running();
        fixture.register(3, 8, 0);
        assert!(fixture.after(REGISTRATION_WAIT, &[1, 2, 3]).is_none() && fixture.planner.is_running(1));
        fixture.register(4, 7, 0);
        assert!(fixture.after(DEBOUNCE, &[1, 2, 3, 4]).is_none() && !fixture.planner.is_running(1));
        fixture.register(1, 7, 1);
        fixture.register(2, 7, 1);
        assert_eq!(fixture.after(DEBOUNCE, &[1, 2, 3, 4]), Some(vec![1, 2, 4]));
        assert_eq!(fixture.after(DEBOUNCE, &[3]), Some(vec![3]));
    }
}
