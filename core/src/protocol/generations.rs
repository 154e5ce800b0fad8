//! Which workers run together.
//!
//! A generation lasts until a member is lost or asks for another, or a newcomer waits. The next is formed
//! only from workers that are asking for one, so it need not wait for a dead worker's lease to run out.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Error;

/// How long live workers that have not asked for a generation are waited for.
const REGISTRATION_WAIT: Duration = Duration::from_secs(2);
/// A worker that has stopped asking for this long no longer waits.
const REGISTRATION_LIFETIME: Duration = Duration::from_secs(5);
/// A member that keeps its session but cannot reach the coordinator would hold every checkpoint back.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(15);

/// A worker process, as it offers itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recruit {
    /// The id of its session.
    pub id: u64,
    /// Where others reach it.
    pub address: String,
    /// The most dataflow threads that it runs.
    pub threads: usize,
    /// A hash of its graphs. Only workers with the same graphs run together.
    pub graphs: u64,
}

/// One fixed set of worker processes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    /// Higher than that of all before it.
    pub number: u64,
    /// Its processes, oldest first.
    pub members: Vec<Recruit>,
}

impl Generation {
    /// The threads of each member. Timely needs them all to have as many.
    pub fn threads(&self) -> usize {
        self.members.iter().map(|member| member.threads).min().unwrap_or(1)
    }

    /// A worker's place among the members.
    pub fn place_of(&self, id: u64) -> Option<usize> {
        self.members.iter().position(|member| member.id == id)
    }
}

#[derive(Debug)]
struct Registration {
    worker: Recruit,
    since: Duration,
    last_seen: Duration,
}

/// One coordinator's view of the workers. All times are uptimes.
#[derive(Debug)]
pub struct Muster {
    /// How long membership must stand still before it is acted on.
    debounce: Duration,
    generation: Generation,
    /// When the generation ended, and why.
    ended: Option<(Duration, Error)>,
    /// Whether it is taking its last checkpoint, which a newcomer does not interrupt.
    pub closing: bool,
    /// When each member last called.
    last_seen: BTreeMap<u64, Duration>,
    waiting: BTreeMap<u64, Registration>,
}

impl Muster {
    /// Takes over the last generation that was formed, which may well be running.
    pub fn new(generation: Generation, debounce: Duration, now: Duration) -> Self {
        let last_seen = generation.members.iter().map(|member| (member.id, now)).collect();
        let ended = generation.members.is_empty().then(|| (now, crate::err!(Unavailable, "no worker has joined yet")));
        Self { debounce, generation, ended, closing: false, last_seen, waiting: BTreeMap::new() }
    }

    /// The last generation that was formed.
    pub fn generation(&self) -> &Generation {
        &self.generation
    }

    /// When it ended and why, if it has.
    pub fn ended(&self) -> Option<&(Duration, Error)> {
        self.ended.as_ref()
    }

    /// Whether the generation with this number is the one that runs.
    pub fn runs(&self, number: u64) -> bool {
        self.ended.is_none() && self.generation.number == number
    }

    /// Ends a generation, unless it has ended.
    pub fn end(&mut self, number: u64, reason: Error, now: Duration) {
        if self.runs(number) {
            self.ended = Some((now, reason));
        }
    }

    /// Learns that a member is alive.
    pub fn hear(&mut self, id: u64, now: Duration) {
        self.last_seen.entry(id).and_modify(|last_seen| *last_seen = now);
    }

    /// Whether a worker that is done with generation `after` has a later one to run.
    pub fn has_place(&self, id: u64, after: u64) -> bool {
        self.ended.is_none() && self.generation.number > after && self.generation.place_of(id).is_some()
    }

    /// Learns that a worker runs nothing, and is done with generation `after`.
    pub fn enlist(&mut self, worker: Recruit, after: u64, now: Duration) {
        if self.has_place(worker.id, after) {
            return;
        }
        if self.generation.place_of(worker.id).is_some() {
            self.end(after, crate::err!(Unavailable, "worker {} has asked for a new generation", worker.id), now);
        }
        let since = self.waiting.get(&worker.id).map_or(now, |waiting| waiting.since);
        self.waiting.insert(worker.id, Registration { worker, since, last_seen: now });
    }

    /// The generation to form, given the workers that have a session; or else when to ask again at the latest.
    pub fn next(&mut self, live: &BTreeSet<u64>, now: Duration) -> Result<Generation, Duration> {
        self.waiting.retain(|_, waiting| now < waiting.last_seen + REGISTRATION_LIFETIME);
        let ended_at = match &self.ended {
            Some((at, _)) => *at,
            None => {
                let (due, reason) = self.end_due(live);
                if now < due {
                    return Err(due);
                }
                self.ended = Some((now, Error::new(crate::ErrorKind::Unavailable, reason)));
                now
            }
        };
        let waiting: Vec<_> = self.waiting.values().filter(|waiting| live.contains(&waiting.worker.id)).collect();
        let arrivals = || waiting.iter().map(|waiting| waiting.since);
        let (Some(first), Some(last)) = (arrivals().min(), arrivals().max()) else { return Err(Duration::MAX) };
        let due =
            if waiting.len() == live.len() { last + self.debounce } else { first.max(ended_at) + REGISTRATION_WAIT };
        if now < due {
            return Err(due);
        }
        // The oldest worker's graphs stay until all that have them are gone.
        let alike = waiting.iter().map(|waiting| &waiting.worker).filter(|one| one.graphs == waiting[0].worker.graphs);
        Ok(Generation { number: self.generation.number + 1, members: alike.cloned().collect() })
    }

    /// When the running generation must end, as things stand, and why.
    fn end_due(&self, live: &BTreeSet<u64>) -> (Duration, String) {
        let members = &self.generation.members;
        let lost = members.iter().filter(|member| !live.contains(&member.id));
        let lost = lost.map(|member| (Duration::ZERO, format!("the session of worker {} has ended", member.id)));
        let silent = self.last_seen.iter().filter(|_| members.len() > 1);
        let silent =
            silent.map(|(id, last_seen)| (*last_seen + HEARTBEAT_TIMEOUT, format!("worker {id} has fallen silent")));
        let new = self.waiting.iter().filter(|(id, waiting)| {
            !self.closing && live.contains(id) && members.iter().all(|member| member.graphs == waiting.worker.graphs)
        });
        let new = new.map(|(id, waiting)| (waiting.since + self.debounce, format!("worker {id} has joined")));
        lost.chain(silent).chain(new).min().unwrap_or((Duration::MAX, String::new()))
    }

    /// Learns that a generation from [`next`](Self::next) has been stored, and so may run.
    pub fn formed(&mut self, generation: Generation, now: Duration) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.retain(|&id, _| generation.place_of(id).is_none());
        *self = Self { waiting, ..Self::new(generation, self.debounce, now) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DEBOUNCE: Duration = Duration::from_millis(300);

    struct Fixture(Muster, Duration);

    impl Fixture {
        fn enlist(&mut self, id: u64, graphs: u64, after: u64) {
            self.0.enlist(Recruit { id, address: String::new(), threads: 1, graphs }, after, self.1);
        }

        /// The members of the generation that is formed after a pause, if one is.
        fn after(&mut self, pause: Duration, live: &[u64]) -> Option<Vec<u64>> {
            self.1 += pause;
            let generation = self.0.next(&live.iter().copied().collect(), self.1).ok()?;
            self.0.formed(generation.clone(), self.1);
            Some(generation.members.iter().map(|member| member.id).collect())
        }
    }

    fn running() -> Fixture {
        let mut fixture = Fixture(Muster::new(Generation::default(), DEBOUNCE, Duration::ZERO), Duration::ZERO);
        fixture.enlist(1, 7, 0);
        assert_eq!(fixture.after(DEBOUNCE, &[1, 2]), None, "a live worker is waited for");
        fixture.enlist(2, 7, 0);
        assert_eq!(fixture.after(DEBOUNCE, &[1, 2]), Some(vec![1, 2]));
        fixture
    }

    #[test]
    fn survivors_go_on_before_a_dead_worker_s_lease_runs_out() {
        let mut fixture = running();
        fixture.enlist(1, 7, 0);
        assert!(fixture.0.runs(1), "a call that was delayed ends nothing");
        fixture.enlist(1, 7, 1);
        assert_eq!(
            (fixture.after(DEBOUNCE, &[1, 2]), fixture.after(REGISTRATION_WAIT, &[1, 2])),
            (None, Some(vec![1]))
        );
    }

    #[test]
    fn a_newcomer_joins_only_workers_with_its_own_graphs() {
        let mut fixture = running();
        fixture.enlist(3, 8, 0);
        assert!(fixture.after(REGISTRATION_WAIT, &[1, 2, 3]).is_none() && fixture.0.runs(1));
        fixture.enlist(4, 7, 0);
        assert!(fixture.after(DEBOUNCE, &[1, 2, 3, 4]).is_none() && !fixture.0.runs(1));
        fixture.enlist(1, 7, 1);
        fixture.enlist(2, 7, 1);
        assert_eq!(fixture.after(DEBOUNCE, &[1, 2, 3, 4]), Some(vec![1, 2, 4]));
        assert_eq!(fixture.after(DEBOUNCE, &[3]), Some(vec![3]));
    }
}
