//! Makes the pending calls of one service, and logs their answers.
//!
//! ```text
//! node -> the worker's queue -> attempts, so many at once -> answers -> a write to the service's stream -> node
//! ```
//!
//! No call is made before the replay has ended, so none whose answer is in the log is made again. While too many are
//! pending, the writes that lead to them wait.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, stream};
use ticklane_connectors::retry::{Retry, is_unavailable};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::{ErrorKind, Result, err};
use ticklane_dataflows::graph::{Answer, CallFailure, DynService};
use ticklane_dataflows::node::CallId;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::coordinator::{Pause, with_timeout};
use crate::proxy::{WriteRequest, Writer};
use crate::supervisor::{Component, HEARTBEAT_INTERVAL, TaskContext};
use crate::worker::{GenerationState, WorkerTask};

const RETRY: Retry = Retry::from_millis(50, 5000);
/// So many answers may wait for their write, or as many as there may be calls at once.
const WAITING_ANSWERS_MIN: usize = 1024;
/// How long calls under way get to end, and their answers to be logged, when the worker stops.
const DRAIN_TIME_MAX: Duration = Duration::from_secs(2);
const ERROR_CHARS_MAX: usize = 1000;

pub struct ServiceTask {
    service: Arc<DynService>,
    worker_task: Arc<WorkerTask>,
    writer: Arc<Writer>,
    answered: AtomicU64,
    failed_attempts: AtomicU64,
}

impl ServiceTask {
    pub fn new(service: Arc<DynService>, worker_task: Arc<WorkerTask>, writer: Arc<Writer>) -> Self {
        Self { service, worker_task, writer, answered: AtomicU64::new(0), failed_attempts: AtomicU64::new(0) }
    }

    async fn follow_generations(&self, task: &TaskContext) -> Result<()> {
        let mut last = 0;
        while let Some(generation) = task.until_stopped(self.worker_task.worker.wait_for_generation_after(last)).await {
            last = generation.number;
            let outcome = tokio::select! {
                outcome = self.serve(&generation, task) => outcome,
                never = self.pause_writes_while_full(&generation) => match never {},
                _ = async { task.until_stopped(std::future::pending::<()>()).await; sleep(DRAIN_TIME_MAX).await } => Ok(()),
            };
            if !generation.has_ended() {
                return outcome;
            }
        }
        Ok(())
    }

    /// Returns once the generation has ended or the task is to stop, and the answers so far are logged.
    async fn serve(&self, generation: &GenerationState, task: &TaskContext) -> Result<()> {
        let name = &self.service.name;
        generation.wait_until_finished(self.writer.metadata.newest_linearizable().await?.tick).await?;
        generation.rewind_calls(name);
        task.report_healthy();
        let concurrency = self.service.options.concurrency;
        let (sender, answers) = mpsc::channel(concurrency.max(WAITING_ANSWERS_MIN));
        let calls = stream::unfold((), async |()| Some((generation.take_call(name).await.ok()?, ())));
        let make_calls = async move {
            let sender = &sender;
            let call = |(id, request)| async move { _ = sender.send(self.call(id, request, task).await).await };
            tokio::select! {
                () = calls.take_until(task.stop_requested()).for_each_concurrent(concurrency, call) => Ok(()),
                _ = generation.wait_until_ended() => Ok(()),
            }
        };
        tokio::try_join!(make_calls, self.log_answers(answers, task)).map(drop)
    }

    /// Makes attempts until one succeeds, or the call is given up.
    async fn call(&self, id: CallId, request: Bytes, task: &TaskContext) -> Answer {
        let mut backoff = RETRY.backoff();
        let mut attempts = 0;
        loop {
            let CallFailure { message, is_permanent } = match self.attempt(id, request.clone()).await {
                Ok(response) => {
                    task.report_healthy();
                    return Answer::new(id, Ok(response));
                }
                Err(failure) => failure,
            };
            let message: String = message.chars().take(ERROR_CHARS_MAX).collect();
            attempts += 1;
            self.failed_attempts.fetch_add(1, Relaxed);
            if is_permanent || self.service.options.attempts_max.is_some_and(|max| attempts >= max) {
                return Answer::new(id, Err(message));
            }
            // A single failure is no outage.
            if attempts > 2 {
                task.report_error(err!(Unavailable, "{message}"));
            }
            backoff.sleep().await;
        }
    }

    async fn attempt(&self, id: CallId, request: Bytes) -> Result<Bytes, CallFailure> {
        let time_max = self.service.options.timeout;
        let attempt = AbortOnDropHandle::new(tokio::spawn(self.service.attempt(request, id)));
        let Ok(Ok(outcome)) = timeout(time_max, attempt).await else {
            return Err(CallFailure {
                message: format!("there was no answer within {time_max:?}"),
                is_permanent: false,
            });
        };
        let (response, bytes_max) = (outcome?, self.answer_bytes_max());
        if response.len() > bytes_max {
            let message = format!("the answer has {} bytes, and the log takes {bytes_max} at most", response.len());
            return Err(CallFailure { message, is_permanent: true });
        }
        Ok(response)
    }

    fn answer_bytes_max(&self) -> usize {
        self.writer.message_bytes_max().min(self.writer.settings.write_bytes_max / 2) / 2
    }

    /// Each write takes the answers that have come during the one before.
    async fn log_answers(&self, mut answers: mpsc::Receiver<Answer>, task: &TaskContext) -> Result<()> {
        while let Some(first) = answers.recv().await {
            let mut bytes = first.size_in_bytes();
            let mut batch = vec![first];
            while bytes < self.answer_bytes_max()
                && let Ok(answer) = answers.try_recv()
            {
                bytes += answer.size_in_bytes();
                batch.push(answer);
            }
            let rows = ChangeBatch::from_rows(&batch)?.rows;
            let mut backoff = Retry::BACKGROUND.backoff();
            // A node ignores a second answer, so a write whose outcome is unknown can be repeated.
            while let Err(error) = self.write(&rows).await {
                if !is_unavailable(&error) && error.kind() != ErrorKind::OutcomeUnknown {
                    return Err(error);
                }
                task.report_error(error.at("cannot log answers"));
                backoff.sleep().await;
            }
            self.answered.fetch_add(batch.len() as u64, Relaxed);
        }
        Ok(())
    }

    async fn write(&self, rows: &arrow_array::RecordBatch) -> Result<()> {
        let stream = self.writer.metadata.cached_catalog().get(&self.service.stream)?.clone();
        self.writer.write_answers(WriteRequest::put(stream, rows.clone(), None)).await.map(drop)
    }

    /// Tells the coordinator when the pending calls pass their bound, and when they are back at half of it.
    async fn pause_writes_while_full(&self, generation: &GenerationState) -> std::convert::Infallible {
        let (deps, name) = (&self.worker_task.deps, &self.service.name);
        let bytes_max = self.writer.settings.call_bytes_max;
        let mut is_paused = false;
        loop {
            let causes = is_paused.then(|| deps.plan.causes_of_calls(&self.service, &generation.catalog()));
            let pause =
                Pause { worker: deps.lease.id(), service: name.clone(), collections: causes.unwrap_or_default() };
            _ = with_timeout(deps.coordinator.pause_writes(pause)).await;
            let is_change = |bytes| if is_paused { bytes <= bytes_max / 2 } else { bytes > bytes_max };
            // It is said again and again, as a call may fail and the coordinator may change.
            match timeout(HEARTBEAT_INTERVAL, generation.wait_for_call_bytes(name, is_change)).await {
                Ok(Ok(())) => is_paused = !is_paused,
                Ok(Err(_)) => return std::future::pending().await,
                Err(_) => {}
            }
        }
    }
}

#[async_trait]
impl Component for ServiceTask {
    /// Any error may be transient, so the supervisor is to restart it.
    async fn run(&self, task: &TaskContext) -> Result<()> {
        self.follow_generations(task).await.map_err(|error| err!(Unavailable, "{error}"))
    }

    fn statistics(&self) -> String {
        let generation = self.worker_task.worker.current_generation();
        let (pending, bytes) = generation.map_or((0, 0), |generation| generation.pending_calls(&self.service.name));
        let (answered, failed) = (self.answered.load(Relaxed), self.failed_attempts.load(Relaxed));
        format!(
            "{pending} calls pending ({}); {answered} answered; {failed} attempts failed",
            indicatif::HumanBytes(bytes as u64)
        )
    }
}
