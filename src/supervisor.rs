//! One life cycle for every long-running task, and the watchdog over it.
//!
//! A component that fails, panics or stops sending heartbeats is restarted after a pause, unless its error is
//! permanent. Either way the error stays in its [`Heartbeat`], for `status` to show.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::select_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use ticklane_connectors::Signal;
use ticklane_connectors::retry::Retry;
use ticklane_core::{Error, ErrorKind, Result, err};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

/// How often a component that is only waiting shows that it is alive.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);
const SILENCE_MAX: Duration = Duration::from_secs(30);
pub const STOP_TIME_MAX: Duration = Duration::from_secs(3);
/// Startup gives up on a component that has been restarted this often.
const STARTUP_RESTARTS_MAX: u32 = 3;

/// A long-running part of a process.
#[async_trait]
pub trait Component: Send + Sync + 'static {
    /// Sets up, calls [`TaskContext::report_healthy`], and works until told to stop. It may be dropped at any await.
    async fn run(&self, task: &TaskContext) -> Result<()>;

    /// Its queue lengths and counts, as text for `status`.
    fn statistics(&self) -> String {
        String::new()
    }

    /// What it is waiting for, if that keeps ticks from committing or being processed, and for how long it has.
    fn blocked_on(&self) -> Option<(String, Duration)> {
        None
    }

    /// The heartbeats of the components that it runs, if those are to be shown in place of its own.
    fn children(&self) -> Option<Vec<Heartbeat>> {
        None
    }

    /// How long it gets to stop.
    fn stop_time_max(&self) -> Duration {
        STOP_TIME_MAX
    }
}

/// Whether an error of a component needs an operator, so that a restart would not help.
pub fn is_permanent(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Invalid)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TaskState {
    Initializing,
    Healthy,
    /// Ready, with nothing to do while another process has the job.
    Standby,
    /// It has had an error, and is retrying.
    Abnormal,
    /// It has had a permanent error.
    Failed,
    Stopped,
}

impl fmt::Display for TaskState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A component's health, as `status` reports it. The fields' names are JSON keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    pub name: String,
    pub state: TaskState,
    /// How long it has been in that state.
    pub state_for: Duration,
    /// The time since it last showed that it is alive.
    pub silent_for: Duration,
    pub restarts: u32,
    pub error: Option<String>,
    /// See [`Component::statistics`].
    pub statistics: String,
    /// See [`Component::blocked_on`].
    pub holding: Option<(String, Duration)>,
}

struct Health {
    state: TaskState,
    since: Instant,
    restarts: u32,
    error: Option<Error>,
}

impl Health {
    fn permanent_error(&self) -> Option<Error> {
        if self.state == TaskState::Failed { self.error.clone() } else { None }
    }

    /// The error that fails startup: a permanent one, or one that keeps coming back.
    fn startup_error(&self) -> Option<Error> {
        if self.restarts >= STARTUP_RESTARTS_MAX { self.error.clone() } else { self.permanent_error() }
    }
}

/// Through this a component reports its health, and learns when to stop.
pub struct TaskContext {
    name: String,
    health: Signal<Health>,
    last_heartbeat: Mutex<Instant>,
    stop: CancellationToken,
}

impl TaskContext {
    fn new(name: String) -> Self {
        let now = Instant::now();
        let health = Signal::new(Health { state: TaskState::Initializing, since: now, restarts: 0, error: None });
        Self { name, health, last_heartbeat: Mutex::new(now), stop: CancellationToken::new() }
    }

    /// Shows that the component is alive. So does every report.
    pub fn heartbeat(&self) {
        *self.last_heartbeat.lock() = Instant::now();
    }

    pub fn report_healthy(&self) {
        self.set_state(TaskState::Healthy, None);
    }

    pub fn report_standby(&self) {
        self.set_state(TaskState::Standby, None);
    }

    /// Reports an error that the component retries by itself.
    pub fn report_error(&self, error: Error) {
        self.set_state(TaskState::Abnormal, Some(error));
    }

    pub fn is_stopping(&self) -> bool {
        self.stop.is_cancelled()
    }

    /// Waits until it is time to stop.
    pub async fn stop_requested(&self) {
        self.stop.cancelled().await;
    }

    /// Runs work that may rightly take long, and sends heartbeats meanwhile. Returns `None` once it is time to stop.
    pub async fn until_stopped<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::pin!(work);
        loop {
            self.heartbeat();
            tokio::select! {
                biased;
                () = self.stop.cancelled() => return None,
                result = &mut work => return Some(result),
                () = sleep(HEARTBEAT_INTERVAL) => {}
            }
        }
    }

    /// Waits until the component is healthy. It fails if the component has failed permanently or repeatedly.
    pub async fn wait_until_healthy(&self) -> Result<()> {
        let outcome = |health: &mut Health| {
            if health.state == TaskState::Healthy { Some(Ok(())) } else { health.startup_error().map(Err) }
        };
        self.health.until(outcome).await
    }

    /// Waits until the component has failed permanently or repeatedly.
    pub async fn startup_error(&self) -> Error {
        self.health.until(|health| health.startup_error()).await
    }

    fn set_state(&self, state: TaskState, error: Option<Error>) {
        self.heartbeat();
        // Components report that they are healthy at every tick, which must wake nobody.
        if state == TaskState::Healthy && self.health.lock().state == state {
            return;
        }
        self.health.update(|health| {
            if error != health.error
                && let Some(error) = &error
            {
                tracing::warn!("{}: {error}", self.name);
            }
            if health.state != state {
                health.state = state;
                health.since = Instant::now();
            }
            health.error = error;
        });
    }

    /// Waits until there has been no heartbeat for [`SILENCE_MAX`].
    async fn heartbeat_missed(&self) {
        loop {
            let last = *self.last_heartbeat.lock();
            sleep_until(last + SILENCE_MAX).await;
            if *self.last_heartbeat.lock() == last {
                return;
            }
        }
    }
}

/// A running component. Dropping it aborts its task.
struct SupervisedTask {
    context: Arc<TaskContext>,
    component: Arc<dyn Component>,
    handle: AbortOnDropHandle<()>,
}

impl SupervisedTask {
    fn spawn(name: String, component: Arc<dyn Component>) -> Self {
        let context = Arc::new(TaskContext::new(name));
        let handle = AbortOnDropHandle::new(tokio::spawn(supervise(context.clone(), component.clone())));
        Self { context, component, handle }
    }

    fn heartbeat(&self) -> Heartbeat {
        // Before the lock is taken, as these take the component's own locks.
        let statistics = self.component.statistics();
        let holding = self.component.blocked_on();
        let health = self.context.health.lock();
        Heartbeat {
            name: self.context.name.clone(),
            state: health.state,
            state_for: health.since.elapsed(),
            silent_for: self.context.last_heartbeat.lock().elapsed(),
            restarts: health.restarts,
            error: health.error.as_ref().map(Error::to_string),
            statistics,
            holding,
        }
    }
}

/// Supervised components that come and go, each under a key. One that goes is aborted, as by a crash.
pub struct TaskSet<K>(Mutex<BTreeMap<K, SupervisedTask>>);

impl<K> Default for TaskSet<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Ord> TaskSet<K> {
    /// Keeps the tasks that are `wanted`, starts the missing ones with the name and component that `create` returns,
    /// and aborts the rest.
    pub fn reconcile<T>(
        &self,
        wanted: impl IntoIterator<Item = (K, T)>,
        create: impl Fn(&K, T) -> (String, Arc<dyn Component>),
    ) {
        let mut tasks = self.0.lock();
        let mut old = std::mem::take(&mut *tasks);
        for (key, input) in wanted {
            let task = old.remove(&key).unwrap_or_else(|| {
                let (name, component) = create(&key, input);
                SupervisedTask::spawn(name, component)
            });
            tasks.insert(key, task);
        }
    }

    pub fn abort_all(&self) {
        self.0.lock().clear();
    }

    pub fn heartbeats(&self) -> Vec<Heartbeat> {
        self.0.lock().values().map(SupervisedTask::heartbeat).collect()
    }
}

/// Runs a process's components. Dropping it aborts them, as a crash would.
#[derive(Default)]
pub struct Supervisor(Mutex<Vec<SupervisedTask>>);

impl Supervisor {
    pub fn spawn(&self, name: impl Into<String>, component: Arc<dyn Component>) -> Arc<TaskContext> {
        let task = SupervisedTask::spawn(name.into(), component);
        let context = task.context.clone();
        self.0.lock().push(task);
        context
    }

    pub fn heartbeats(&self) -> Vec<Heartbeat> {
        let tasks = self.0.lock();
        tasks.iter().flat_map(|task| task.component.children().unwrap_or_else(|| vec![task.heartbeat()])).collect()
    }

    /// Waits until one of the components spawned so far has failed permanently.
    pub async fn permanent_error(&self) -> Error {
        // `select_all` needs at least one future.
        let mut failures = vec![std::future::pending().boxed()];
        for task in self.0.lock().iter() {
            let context = task.context.clone();
            failures.push(async move { context.health.until(|health| health.permanent_error()).await }.boxed());
        }
        let (error, ..) = select_all(failures).await;
        error
    }

    /// Stops the components in the reverse order of their start, and gives each a bounded time.
    pub async fn stop(&self) {
        let tasks = std::mem::take(&mut *self.0.lock());
        for SupervisedTask { context, component, handle } in tasks.into_iter().rev() {
            context.stop.cancel();
            if timeout(component.stop_time_max(), handle).await.is_err() {
                tracing::warn!("{} did not stop within {:?}", context.name, component.stop_time_max());
            }
        }
    }
}

async fn supervise(task: Arc<TaskContext>, component: Arc<dyn Component>) {
    let mut backoff = Retry::RESTART.backoff();
    loop {
        let started = Instant::now();
        task.heartbeat();
        let outcome = tokio::select! {
            biased;
            outcome = AssertUnwindSafe(component.run(&task)).catch_unwind() => {
                outcome.unwrap_or_else(|_| Err(err!(Internal, "it panicked")))
            }
            () = task.heartbeat_missed() => Err(err!(Unavailable, "it gave no heartbeat for {SILENCE_MAX:?}")),
        };
        match outcome {
            Err(error) if is_permanent(&error) => return task.set_state(TaskState::Failed, Some(error)),
            Err(error) if !task.is_stopping() => {
                task.health.lock().restarts += 1;
                task.report_error(error);
            }
            _ => break,
        }
        if started.elapsed() > SILENCE_MAX {
            backoff.reset();
        }
        if task.until_stopped(backoff.sleep()).await.is_none() {
            break;
        }
    }
    task.set_state(TaskState::Stopped, None);
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;

    /// In successive runs it fails, panics, hangs, and then waits properly for a long time and fails permanently.
    #[derive(Default)]
    struct FailingComponent {
        runs: AtomicU32,
    }

    #[async_trait]
    impl Component for FailingComponent {
        async fn run(&self, task: &TaskContext) -> Result<()> {
            match self.runs.fetch_add(1, Ordering::Relaxed) {
                0 => Err(err!(Unavailable, "transient")),
                1 => panic!("on purpose"),
                2 => std::future::pending().await,
                _ => {
                    task.report_healthy();
                    task.until_stopped(sleep(10 * SILENCE_MAX)).await;
                    Err(err!(Damaged, "permanent"))
                }
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn restarts_after_an_error_a_panic_or_a_hang_but_not_after_a_permanent_error() {
        let supervisor = Supervisor::default();
        let component = Arc::new(FailingComponent::default());
        supervisor.spawn("failing", component.clone());
        sleep(5 * SILENCE_MAX).await;
        let heartbeat = supervisor.heartbeats().remove(0);
        assert_eq!((heartbeat.state, heartbeat.restarts), (TaskState::Healthy, 3));
        sleep(20 * SILENCE_MAX).await;
        let heartbeat = supervisor.heartbeats().remove(0);
        assert_eq!((heartbeat.state, heartbeat.error.as_deref()), (TaskState::Failed, Some("permanent")));
        assert_eq!(component.runs.load(Ordering::Relaxed), 4);
    }
}
