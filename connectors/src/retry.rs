//! Retries with exponential backoff and jitter: the one way in which Ticklane pauses after a failure.
//!
//! A [`Retry`] policy says how long the pauses are. It repeats a call until a deadline, or gives a [`Backoff`] to a
//! loop that does more between attempts or never ends. Jitter only shortens a pause, by up to half, so a policy's
//! longest pause bounds how late a recovery is noticed.
//!
//! Jitter comes from the thread's `fastrand` generator and async pauses from tokio's clock, so a simulation that calls
//! `fastrand::seed` repeats exactly.

use std::time::Duration;

use backon::{BackoffBuilder, BlockingRetryable, ExponentialBackoff, ExponentialBuilder, Retryable};
use ticklane_core::{Error, ErrorKind, Result, err};
use tokio::time::{Instant, timeout_at};

/// How much longer each pause is than the one before.
const GROWTH: f32 = 1.5;

/// A retry policy: pauses that grow from a first to a longest one.
#[derive(Clone, Copy, Debug)]
pub struct Retry {
    first_pause: Duration,
    pause_max: Duration,
}

impl Retry {
    /// A call between roles, for which a client may be waiting.
    pub const RPC: Self = Self::from_millis(20, 50);
    /// A request to Kafka, etcd or the disk that holds up ticks or a source while it fails.
    pub const SERVICE: Self = Self::from_millis(50, 100);
    /// A heartbeat, a watch, or other work for which no client waits.
    pub const BACKGROUND: Self = Self::from_millis(100, 200);
    /// An upload to the object store, whose client has retried already.
    pub const UPLOAD: Self = Self::from_millis(250, 500);
    /// The restart of a task that has failed.
    pub const RESTART: Self = Self::from_millis(50, 2000);

    /// A policy of its own, for a case that none of the named ones fits.
    pub const fn from_millis(first_pause: u64, pause_max: u64) -> Self {
        Self { first_pause: Duration::from_millis(first_pause), pause_max: Duration::from_millis(pause_max) }
    }

    /// The pauses for a loop that decides by itself what to retry, and for how long.
    pub fn backoff(self) -> Backoff {
        Backoff { policy: self, pauses: self.pauses() }
    }

    /// Repeats an idempotent call while it fails as [`ErrorKind::Unavailable`].
    ///
    /// At `deadline` the attempt in flight is cancelled, and the last error is returned.
    pub async fn call<T, F: Future<Output = Result<T>>>(self, deadline: Instant, call: impl FnMut() -> F) -> Result<T> {
        let mut last_error = None;
        let attempts = call
            .retry(self.pauses())
            .when(is_unavailable)
            .adjust(|_, pause| pause.filter(|&pause| Instant::now() + pause < deadline))
            .notify(|error, _| last_error = Some(error.clone()));
        match timeout_at(deadline, attempts).await {
            Ok(outcome) => outcome,
            Err(_) => Err(last_error
                .unwrap_or_else(|| err!(Unavailable, "there was no answer in time; `ticklane status` says why"))),
        }
    }

    /// Repeats an idempotent blocking call while it fails with an error that `is_transient`.
    ///
    /// An attempt cannot be cancelled: the first one that fails after `deadline` is the last.
    pub fn call_blocking<T, E>(
        self,
        deadline: std::time::Instant,
        is_transient: impl Fn(&E) -> bool,
        call: impl FnMut() -> Result<T, E>,
    ) -> Result<T, E> {
        call.retry(self.pauses()).when(|error| is_transient(error) && std::time::Instant::now() < deadline).call()
    }

    fn pauses(self) -> ExponentialBackoff {
        // backon's jitter lengthens a pause by up to its own length, so it is given halves.
        ExponentialBuilder::new()
            .with_min_delay(self.first_pause / 2)
            .with_max_delay(self.pause_max / 2)
            .with_factor(GROWTH)
            .with_jitter()
            .without_max_times()
            .build()
    }
}

/// Whether nothing has changed, and the same request may succeed later.
pub fn is_unavailable(error: &Error) -> bool {
    error.kind() == ErrorKind::Unavailable
}

/// The growing pauses of one retry loop.
#[derive(Debug)]
pub struct Backoff {
    policy: Retry,
    pauses: ExponentialBackoff,
}

impl Backoff {
    /// How long to pause after one more failure.
    pub fn next_pause(&mut self) -> Duration {
        self.pauses.next().unwrap_or(self.policy.pause_max)
    }

    /// Sleeps for the next pause.
    pub async fn sleep(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Blocks the thread for the next pause.
    pub fn sleep_blocking(&mut self) {
        std::thread::sleep(self.next_pause());
    }

    /// Goes back to the first pause. Call it after a success.
    pub fn reset(&mut self) {
        self.pauses = self.policy.pauses();
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::future::{pending, ready};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn take_pauses(backoff: &mut Backoff, count: usize) -> Vec<Duration> {
        (0..count).map(|_| backoff.next_pause()).collect()
    }

    #[test]
    fn pauses_grow_to_the_longest_and_start_over_after_a_reset() {
        let mut backoff = Retry::from_millis(10, 1000).backoff();
        let first = Duration::from_millis(5)..=Duration::from_millis(10);
        let pauses = take_pauses(&mut backoff, 100);
        assert!(first.contains(&pauses[0]));
        assert!(pauses[20..].iter().all(|pause| (SECOND / 2..=SECOND).contains(pause)));
        backoff.reset();
        assert!(first.contains(&backoff.next_pause()));
    }

    #[test]
    fn jitter_follows_the_seed() {
        let pauses = |seed| {
            fastrand::seed(seed);
            take_pauses(&mut Retry::RPC.backoff(), 10)
        };
        assert_eq!(pauses(1), pauses(1));
        assert_ne!(pauses(1), pauses(2));
    }

    #[tokio::test(start_paused = true)]
    async fn only_unavailable_calls_are_retried() {
        let mut outcomes = vec![Ok(()), Err(err!(Invalid, "wrong")), Err(err!(Unavailable, "busy"))];
        // Spawning shows that the future is `Send`.
        let task =
            tokio::spawn(
                async move { Retry::RPC.call(Instant::now() + SECOND, || ready(outcomes.pop().unwrap())).await },
            );
        assert_eq!(task.await.unwrap(), Err(err!(Invalid, "wrong")));
    }

    #[tokio::test(start_paused = true)]
    async fn retries_end_by_the_deadline() {
        let deadline = Instant::now() + SECOND;
        let outcome: Result<()> = Retry::RPC.call(deadline, || ready(Err(err!(Unavailable, "busy")))).await;
        assert_eq!(outcome, Err(err!(Unavailable, "busy")));
        assert!((deadline - Retry::RPC.pause_max..=deadline).contains(&Instant::now()));
    }

    #[tokio::test(start_paused = true)]
    async fn an_attempt_that_hangs_is_cancelled_and_the_last_error_is_returned() {
        let deadline = Instant::now() + SECOND;
        let has_failed = Cell::new(false);
        let call = || async { if has_failed.replace(true) { pending().await } else { Err(err!(Unavailable, "busy")) } };
        let outcome: Result<()> = Retry::RPC.call(deadline, call).await;
        assert_eq!(outcome, Err(err!(Unavailable, "busy")));
        assert_eq!(Instant::now(), deadline);
    }

    #[test]
    fn a_blocking_call_is_retried_while_its_error_is_transient_and_time_is_left() {
        let last_outcome = |time_left| {
            let mut outcomes = vec![Ok(()), Err("lasting"), Err("transient")];
            let deadline = std::time::Instant::now() + time_left;
            Retry::from_millis(1, 1).call_blocking(deadline, |&error| error == "transient", || outcomes.pop().unwrap())
        };
        assert_eq!(last_outcome(60 * SECOND), Err("lasting"));
        assert_eq!(last_outcome(Duration::ZERO), Err("transient"));
    }
}
