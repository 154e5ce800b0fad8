//! Keeps a live token for all clients with the same settings, for as long as there is such a client.
//!
//! It has a thread of its own, as its clients run on several runtimes, or block their threads.

use std::sync::{Arc, Weak};
use std::time::Duration;

use ticklane_core::{Error, ErrorKind, Result, err};
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::settings::{Method, OauthSettings};
use super::subscriber::{RdkafkaClient, set_token};
use super::token::Token;
use super::{client_credentials, msk_iam};
use crate::kafka::{CALL_TIME_MAX, DropInBackground, SharedClients};
use crate::retry::Retry;
use crate::{Signal, aws};

const REQUEST_TIME_MAX: Duration = Duration::from_secs(15);
const RETRY: Retry = Retry::from_millis(250, 5000);
/// An endpoint may give the same token until that expires.
const RENEW_INTERVAL_MIN: Duration = Duration::from_secs(1);

static PROVIDERS: SharedClients<OauthSettings, TokenProvider> = SharedClients::new();

#[derive(Default)]
struct State {
    token: Option<Token>,
    /// Whether the first token has become due for renewal.
    has_aged: bool,
    /// Why the last request for a token has failed, if it has.
    failure: Option<Error>,
    subscribers: Vec<Weak<dyn RdkafkaClient>>,
}

impl State {
    fn live_token(&self) -> Option<&Token> {
        self.token.as_ref().filter(|token| token.is_live())
    }

    /// The error of a client that has no live token. Once there has been one, the settings are known to be right.
    fn cause(&self) -> Error {
        let waiting = err!(Unavailable, "its source has not answered yet");
        let cause = self.failure.as_ref().unwrap_or(&waiting);
        let kind = if self.token.is_none() { cause.kind() } else { ErrorKind::Unavailable };
        Error::new(kind, format!("there is no token for Kafka: {cause}"))
    }
}

pub(crate) struct TokenProvider {
    state: Arc<Signal<State>>,
    extensions: Vec<(String, String)>,
    _stop_renewal: DropGuard,
}

impl TokenProvider {
    /// The provider for these settings. A new one asks for its first token at once.
    pub fn shared(settings: OauthSettings) -> Arc<Self> {
        PROVIDERS.get_or_create(settings.clone(), || Arc::new(Self::start(settings)))
    }

    fn start(settings: OauthSettings) -> Self {
        let (state, stop) = (Arc::<Signal<State>>::default(), CancellationToken::new());
        let extensions = settings.extensions.clone();
        let renewal = stop.clone().run_until_cancelled_owned(renew(settings, state.clone()));
        let started = tokio::runtime::Builder::new_current_thread().enable_all().build().and_then(|runtime| {
            std::thread::Builder::new().name("kafka-tokens".into()).spawn(move || runtime.block_on(renewal))
        });
        if let Err(error) = started {
            state.lock().failure = Some(err!(Unavailable, "cannot start a thread: {error}"));
        }
        Self { state, extensions, _stop_renewal: stop.drop_guard() }
    }

    /// Gives a librdkafka client the token, and each later one.
    pub fn subscribe<T: RdkafkaClient>(&self, client: &DropInBackground<T>) {
        let mut state = self.state.lock();
        if let Some(token) = state.live_token() {
            set_token(&**client, token, &self.extensions);
        }
        state.subscribers.retain(|subscriber| subscriber.strong_count() > 0);
        state.subscribers.push(client.downgrade());
    }

    /// The message with which a client logs in (RFC 7628). It waits a bounded time for a token.
    pub async fn initial_response(&self) -> Result<String> {
        let is_settled = |state: &mut State| (state.live_token().is_some() || state.failure.is_some()).then_some(());
        _ = timeout(CALL_TIME_MAX, self.state.until(is_settled)).await;
        let state = self.state.lock();
        // `Invalid` would have the caller turn to librdkafka, which has no token either.
        let token = state.live_token().ok_or_else(|| err!(Unavailable, "{}", state.cause()))?;
        let extensions: String = self.extensions.iter().map(|(name, value)| format!("{name}={value}\x01")).collect();
        Ok(format!("n,,\x01auth=Bearer {}\x01{extensions}\x01", token.value.expose()))
    }

    /// Why there is no live token, if there is none.
    pub fn outage(&self) -> Option<Error> {
        let state = self.state.lock();
        state.live_token().is_none().then(|| state.cause())
    }

    /// What it means that a broker refuses a login: wrong settings if that was with the first token, while it was new.
    ///
    /// Any other may have expired on its way, or be signed with a key that the broker has yet to fetch.
    pub fn kind_of_refusal(&self) -> ErrorKind {
        let state = self.state.lock();
        if state.live_token().is_some() && !state.has_aged { ErrorKind::Invalid } else { ErrorKind::Unavailable }
    }

    /// Removes the token from a message of a broker's.
    pub fn scrub(&self, message: String) -> String {
        self.state.lock().token.iter().fold(message, |message, token| token.value.scrub(message))
    }
}

async fn renew(settings: OauthSettings, state: Arc<Signal<State>>) {
    // Kept from one token to the next, as it caches the credentials of a role.
    let mut aws_credentials = None;
    let mut backoff = RETRY.backoff();
    loop {
        let request = async {
            match &settings.method {
                Method::Oidc(client) => client_credentials::request_token(client).await,
                Method::MskIam { region } => {
                    let credentials = aws_credentials.take().map_or_else(|| aws::credential_chain(region), Ok)?;
                    msk_iam::sign_token(aws_credentials.insert(credentials), region).await
                }
            }
        };
        let outcome = timeout(REQUEST_TIME_MAX, request).await;
        match outcome.unwrap_or_else(|_| Err(err!(Unavailable, "its source is silent for {REQUEST_TIME_MAX:?}"))) {
            Ok(token) => {
                let pause = token.renew_after.max(RENEW_INTERVAL_MIN);
                state.update(|state| {
                    for client in state.subscribers.iter().filter_map(Weak::upgrade) {
                        set_token(&*client, &token, &settings.extensions);
                    }
                    state.token = Some(token);
                    state.failure = None;
                });
                backoff.reset();
                sleep(pause).await;
                state.lock().has_aged = true;
            }
            Err(error) => {
                state.update(|state| {
                    // While the old token lasts, nothing else shows this.
                    if state.failure.replace(error.clone()).is_none() && state.token.is_some() {
                        tracing::warn!("cannot renew the token for Kafka: {error}");
                    }
                });
                backoff.sleep().await;
            }
        }
    }
}
