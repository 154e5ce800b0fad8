//! One life cycle for every role, and the watchdog over it.
//!
//! A component that fails, panics or falls silent is run again after a pause, unless its error is
//! one that no retry can mend. Either way the error stays in its heartbeat, for `status` to show.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ticklane_connectors::Signal;
use ticklane_core::{Error, ErrorKind, Result, err};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

/// How often a component that is only waiting shows that it is alive.
pub const BEAT_INTERVAL: Duration = Duration::from_secs(2);
const SILENCE_MAX: Duration = Duration::from_secs(30);
pub const STOP_TIME_MAX: Duration = Duration::from_secs(3);
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(2)];

/// A long-running part of a process.
#[async_trait]
pub trait Component: Send + Sync + 'static {
    /// Sets up, calls [`Life::healthy`], and works until told to stop. The call may be dropped at any await.
    async fn run(&self, life: &Life) -> Result<()>;

    /// Its queue lengths and counts, in words.
    fn statistics(&self) -> String {
        String::new()
    }

    /// What it is waiting for, if that holds time back, and for how long it has.
    fn holding(&self) -> Option<(String, Duration)> {
        None
    }

    /// The heartbeats of the components that it runs, if those are to be shown in place of its own.
    fn crew(&self) -> Option<Vec<Heartbeat>> {
        None
    }

    /// How long it gets to stop.
    fn stop_time_max(&self) -> Duration {
        STOP_TIME_MAX
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    Initializing,
    Healthy,
    /// Ready, with nothing to do while another has the job.
    Standby,
    /// In trouble, and trying again.
    Abnormal,
    /// In trouble that needs an operator.
    Failed,
    Stopped,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// How a component is doing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub name: String,
    pub state: State,
    pub state_for: Duration,
    pub silent_for: Duration,
    pub restarts: u32,
    pub error: Option<String>,
    pub statistics: String,
    pub holding: Option<(String, Duration)>,
}

struct Health {
    state: State,
    since: Instant,
    restarts: u32,
    error: Option<Error>,
}

/// A component's line to its supervisor.
pub struct Life {
    name: String,
    health: Signal<Health>,
    beat: Mutex<Instant>,
    stop: CancellationToken,
}

impl Life {
    fn enter(&self, state: State, error: Option<Error>) {
        self.beat();
        if state == State::Healthy && self.health.lock().state == state {
            return;
        }
        self.health.update(|health| {
            if let Some(error) = error.as_ref().filter(|&error| health.error.as_ref() != Some(error)) {
                tracing::warn!("{}: {error}", self.name);
            }
            if std::mem::replace(&mut health.state, state) != state {
                health.since = Instant::now();
            }
            health.error = error;
        });
    }

    /// Shows that the component is alive.
    pub fn beat(&self) {
        *self.beat.lock() = Instant::now();
    }

    pub fn healthy(&self) {
        self.enter(State::Healthy, None);
    }

    pub fn standby(&self) {
        self.enter(State::Standby, None);
    }

    /// Reports an error that the component is itself waiting out.
    pub fn troubled(&self, error: Error) {
        self.enter(State::Abnormal, Some(error));
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Waits until it is time to stop.
    pub async fn stopping(&self) {
        self.stop.cancelled().await;
    }

    /// Waits for something that may rightly take long, beating meanwhile. `None` means that it is time to stop.
    pub async fn attend<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::pin!(work);
        loop {
            self.beat();
            tokio::select! {
                biased;
                () = self.stop.cancelled() => return None,
                result = &mut work => return Some(result),
                () = sleep(BEAT_INTERVAL) => {}
            }
        }
    }

    async fn silence(&self) {
        loop {
            let beat = *self.beat.lock();
            sleep_until(beat + SILENCE_MAX).await;
            if *self.beat.lock() == beat {
                return;
            }
        }
    }

    /// Waits until the component is healthy, or has failed for good or thrice.
    pub async fn started(&self) -> Result<()> {
        let outcome = |health: &mut Health| {
            if health.state == State::Healthy { Some(Ok(())) } else { health.given_up().map(Err) }
        };
        self.health.until(outcome).await
    }

    /// Waits until the component has failed for good or thrice.
    pub async fn failure(&self) -> Error {
        self.health.until(|health| health.given_up()).await
    }
}

impl Health {
    fn given_up(&self) -> Option<Error> {
        self.error.clone().filter(|_| self.state == State::Failed || self.restarts >= 3)
    }
}

struct Supervised {
    life: Arc<Life>,
    component: Arc<dyn Component>,
    task: AbortOnDropHandle<()>,
}

impl Supervised {
    fn spawn(name: String, component: Arc<dyn Component>) -> Self {
        let health = Health { state: State::Initializing, since: Instant::now(), restarts: 0, error: None };
        let (health, beat) = (Signal::new(health), Mutex::new(Instant::now()));
        let life = Arc::new(Life { name, health, beat, stop: CancellationToken::new() });
        let task = AbortOnDropHandle::new(tokio::spawn(supervise(life.clone(), component.clone())));
        Self { life, component, task }
    }

    fn heartbeat(&self) -> Heartbeat {
        let (life, statistics, holding) = (&self.life, self.component.statistics(), self.component.holding());
        let health = life.health.lock();
        Heartbeat {
            name: life.name.clone(),
            state: health.state,
            state_for: health.since.elapsed(),
            silent_for: life.beat.lock().elapsed(),
            restarts: health.restarts,
            error: health.error.as_ref().map(Error::to_string),
            statistics,
            holding,
        }
    }
}

/// Components that come and go, each under a key. One that goes is ended at once, as by a crash.
pub struct Crew<K>(Mutex<BTreeMap<K, Supervised>>);

impl<K> Default for Crew<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Ord> Crew<K> {
    /// Keeps those that are `wanted`, has `hire` name and make those that are missing, and ends the rest.
    pub fn align<T>(&self, wanted: impl Iterator<Item = (K, T)>, hire: impl Fn(&K, T) -> (String, Arc<dyn Component>)) {
        let mut members = self.0.lock();
        let mut old = std::mem::take(&mut *members);
        for (key, what) in wanted {
            let member = old.remove(&key).unwrap_or_else(|| {
                let (name, component) = hire(&key, what);
                Supervised::spawn(name, component)
            });
            members.insert(key, member);
        }
    }

    pub fn dismiss(&self) {
        self.0.lock().clear();
    }

    pub fn heartbeats(&self) -> Vec<Heartbeat> {
        self.0.lock().values().map(Supervised::heartbeat).collect()
    }
}

/// Runs components. Dropping it ends them at once, as a crash would.
#[derive(Default)]
pub struct Supervisor(Mutex<Vec<Supervised>>);

impl Supervisor {
    pub fn spawn(&self, name: impl Into<String>, component: Arc<dyn Component>) -> Arc<Life> {
        let supervised = Supervised::spawn(name.into(), component);
        let life = supervised.life.clone();
        self.0.lock().push(supervised);
        life
    }

    pub fn heartbeats(&self) -> Vec<Heartbeat> {
        self.0.lock().iter().flat_map(|one| one.component.crew().unwrap_or_else(|| vec![one.heartbeat()])).collect()
    }

    /// Waits until one of the components that there are now has failed for good.
    pub async fn failure(&self) -> Error {
        let failure = |life: Arc<Life>| async move {
            life.health.until(|health| health.error.clone().filter(|_| health.state == State::Failed)).await
        };
        let lives: Vec<_> = self.0.lock().iter().map(|one| failure(one.life.clone()).boxed()).collect();
        futures::future::select_all(lives.into_iter().chain([std::future::pending().boxed()])).await.0
    }

    /// Stops the components, the last one started first, giving each a bounded time.
    pub async fn stop(&self) {
        let all = std::mem::take(&mut *self.0.lock());
        for Supervised { life, task, component } in all.into_iter().rev() {
            life.stop.cancel();
            if timeout(component.stop_time_max(), task).await.is_err() {
                tracing::warn!("{} did not stop within {:?}", life.name, component.stop_time_max());
            }
        }
    }
}

async fn supervise(life: Arc<Life>, component: Arc<dyn Component>) {
    let [mut pause, pause_max] = PAUSES;
    loop {
        let started = Instant::now();
        life.beat();
        let outcome = tokio::select! {
            biased;
            outcome = AssertUnwindSafe(component.run(&life)).catch_unwind() => outcome.unwrap_or_else(|_| Err(err!(Internal, "it panicked"))),
            () = life.silence() => Err(err!(Unavailable, "it gave no heartbeat for {SILENCE_MAX:?}")),
        };
        match outcome {
            Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid) => {
                return life.enter(State::Failed, Some(error));
            }
            Err(error) if !life.is_stopping() => {
                life.health.lock().restarts += 1;
                life.troubled(error);
            }
            _ => break,
        }
        pause = if started.elapsed() > SILENCE_MAX { PAUSES[0] } else { (pause * 2).min(pause_max) };
        if life.attend(sleep(pause)).await.is_none() {
            break;
        }
    }
    life.enter(State::Stopped, None);
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    /// Fails, panics, falls silent, waits properly for a long time, and then is damaged.
    struct Unlucky(AtomicU32);

    #[async_trait]
    impl Component for Unlucky {
        async fn run(&self, life: &Life) -> Result<()> {
            match self.0.fetch_add(1, Ordering::Relaxed) {
                0 => Err(err!(Unavailable, "away")),
                1 => panic!("on purpose"),
                2 => std::future::pending().await,
                _ => {
                    life.healthy();
                    life.attend(sleep(10 * SILENCE_MAX)).await;
                    Err(err!(Damaged, "for good"))
                }
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn restarts_all_but_the_patient_and_the_damaged() {
        let (supervisor, component) = (Supervisor::default(), Arc::new(Unlucky(AtomicU32::new(0))));
        supervisor.spawn("unlucky", component.clone());
        sleep(5 * SILENCE_MAX).await;
        let heartbeat = supervisor.heartbeats().remove(0);
        assert_eq!((heartbeat.state, heartbeat.restarts), (State::Healthy, 3));
        sleep(20 * SILENCE_MAX).await;
        let heartbeat = supervisor.heartbeats().remove(0);
        assert_eq!((heartbeat.state, heartbeat.error.as_deref()), (State::Failed, Some("for good")));
        assert_eq!(component.0.load(Ordering::Relaxed), 4);
    }
}
