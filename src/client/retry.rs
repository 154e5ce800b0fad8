//! Repeats a request whose outcome is unknown. Every attempt has the same request id, so each write commits once.

use std::time::Duration;

use futures::stream::{self, StreamExt, TryStreamExt};
use ticklane_connectors::retry::{Backoff, Retry, is_unavailable};
use ticklane_core::{Error, ErrorKind, Result};
use tokio::time::{Instant, timeout_at};

use super::{FlightClient, ResultItem, ResultStream};
use crate::settings::Settings;
use crate::wire;

/// A request is not repeated once it is this old. Servers remember its id for longer.
const REQUEST_AGE_MAX: Duration = Duration::from_secs(180);

/// The server's clock, which request ids must go by.
#[derive(Clone, Copy)]
pub struct ServerClock {
    unix_ms: u64,
    read_at: Instant,
}

impl ServerClock {
    pub(super) fn new(unix_ms: u64) -> Self {
        Self { unix_ms, read_at: Instant::now() }
    }

    /// Whether it may have drifted.
    pub fn is_stale(self) -> bool {
        self.read_at.elapsed() > REQUEST_AGE_MAX
    }
}

/// The attempts of one request.
pub struct Attempts {
    /// The connection of the current attempt.
    pub client: FlightClient,
    settings: Settings,
    /// `None` if the server is of a release that cannot resume a request.
    id: Option<String>,
    started: Instant,
    /// The first error that left the outcome unknown, and until when the request is repeated.
    failure: Option<(Error, Instant)>,
    backoff: Backoff,
}

impl Attempts {
    pub fn new(client: FlightClient, clock: Option<ServerClock>, settings: &Settings) -> Self {
        let now_ms = clock.map(|clock| clock.unix_ms + clock.read_at.elapsed().as_millis() as u64);
        let id = now_ms.map(|now_ms| format!("{now_ms}-{:032x}", fastrand::u128(..)));
        let backoff = Retry::BACKGROUND.backoff();
        Self { client, settings: settings.clone(), id, started: Instant::now(), failure: None, backoff }
    }

    /// The client for the next attempt, which leaves out the statements that have been `answered`.
    pub fn next(&self, answered: usize) -> FlightClient {
        let Some(id) = &self.id else { return self.client.clone() };
        let attempt = if self.failure.is_some() { answered.to_string() } else { wire::FIRST_ATTEMPT.to_owned() };
        self.client.with_headers([(wire::REQUEST_ID, id.clone()), (wire::RESUME_AT, attempt)])
    }

    /// Connects anew if the request is to be repeated after this error. Otherwise it returns the error to report.
    pub async fn recover(&mut self, error: Error) -> Result<()> {
        let is_unknown = error.kind() == ErrorKind::OutcomeUnknown;
        if self.id.is_none() || (self.failure.is_none() && !is_unknown) {
            return Err(error);
        }
        let is_transient = is_unknown || is_unavailable(&error);
        let limit = (Instant::now() + self.settings.client_retry_timeout).min(self.started + REQUEST_AGE_MAX);
        let (first, deadline) = self.failure.get_or_insert((error.clone(), limit)).clone();
        if !is_transient {
            return Err(Error::new(first.kind(), format!("{first}; it was not repeated: {error}")));
        }
        while Instant::now() < deadline {
            self.backoff.sleep().await;
            if let Ok(Ok(client)) = timeout_at(deadline, FlightClient::connect(&self.settings)).await {
                self.client = client;
                return Ok(());
            }
        }
        Err(first)
    }

    /// Runs a request that has one answer.
    pub async fn call<T, F: Future<Output = Result<T>>>(&mut self, call: impl Fn(FlightClient) -> F) -> Result<T> {
        loop {
            match call(self.next(0)).await {
                Err(error) => self.recover(error).await?,
                answer => return answer,
            }
        }
    }

    /// Runs a script. After a failure it resumes at the first statement without an answer, unless that is amid rows.
    pub fn script(self, script: &str) -> ResultStream {
        let run = ScriptRun { attempts: self, script: script.to_owned(), items: None, answered: 0, is_in_query: false };
        stream::try_unfold(run, async |mut run| Ok(run.next().await?.map(|item| (item, run)))).boxed()
    }
}

struct ScriptRun {
    attempts: Attempts,
    script: String,
    items: Option<ResultStream>,
    answered: usize,
    is_in_query: bool,
}

impl ScriptRun {
    async fn next(&mut self) -> Result<Option<ResultItem>> {
        loop {
            match self.try_next().await {
                Ok(item) => {
                    self.answered += usize::from(matches!(item, Some(ResultItem::Schema(_) | ResultItem::Notice(_))));
                    self.is_in_query = !matches!(item, Some(ResultItem::Notice(_)));
                    return Ok(item);
                }
                Err(error) if self.is_in_query => return Err(error),
                Err(error) => self.attempts.recover(error).await?,
            }
        }
    }

    async fn try_next(&mut self) -> Result<Option<ResultItem>> {
        let mut items = match self.items.take() {
            Some(items) => items,
            None => self.attempts.next(self.answered).script(&self.script).await?,
        };
        let item = items.try_next().await?;
        self.items = Some(items);
        Ok(item)
    }
}

/// Connects, and runs a script with safe retries.
pub async fn run_script(settings: &Settings, script: &str) -> Result<ResultStream> {
    let client = FlightClient::connect(settings).await?;
    let clock = client.clock().await?;
    Ok(Attempts::new(client, clock, settings).script(script))
}
