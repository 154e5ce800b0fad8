//! The context of every librdkafka client: it remembers why the client's calls fail.
//!
//! librdkafka retries a refused connection until the call times out, and tells the cause only to a callback.
//! This keeps that cause for the call's error. It also keeps librdkafka's messages at debug level, and secrets
//! out of both.

use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};
use ticklane_core::{Error, ErrorKind, Result, bail, err};

use super::oauth::{RdkafkaClient, TokenProvider};
use super::{DropInBackground, KafkaOptions};

/// Words in the names of the settings that hold secrets.
const SECRET_WORDS: [&str; 5] = ["password", "passphrase", "secret", "key.pem", "oauthbearer.config"];

#[derive(Clone)]
pub(crate) struct ErrorContext {
    pub options: Arc<KafkaOptions>,
    tokens: Option<Arc<TokenProvider>>,
    last_error: Arc<Mutex<Option<Error>>>,
}

impl ErrorContext {
    pub fn new(options: Arc<KafkaOptions>) -> Self {
        Self { tokens: options.token_provider(), options, last_error: Arc::default() }
    }

    /// Starts a client that reports to this context.
    pub fn create_client<T>(&self, config: &ClientConfig) -> Result<DropInBackground<T>>
    where
        T: FromClientConfigAndContext<Self> + RdkafkaClient,
    {
        match config.create_with_context(self.clone()) {
            Ok(client) => {
                let client = DropInBackground::new(client);
                self.tokens.iter().for_each(|tokens| tokens.subscribe(&client));
                Ok(client)
            }
            Err(KafkaError::ClientConfig(_, _, name, _)) => {
                bail!(Invalid, "Kafka's client refuses the value of {name}")
            }
            Err(other) => bail!(Invalid, "cannot set up a Kafka client: {}", self.scrub(other)),
        }
    }

    /// Removes the values of secret settings from a message of librdkafka's.
    fn scrub(&self, message: impl Display) -> String {
        let mut text = message.to_string();
        for (name, value) in &self.options.settings {
            if SECRET_WORDS.iter().any(|word| name.contains(word)) {
                text = value.scrub(text);
            }
        }
        self.tokens.iter().fold(text, |text, tokens| tokens.scrub(text))
    }

    /// Why calls fail now. A client that has no token does not even connect, and reports nothing.
    fn cause(&self) -> Option<Error> {
        self.tokens.as_ref().and_then(|tokens| tokens.outage()).or_else(|| self.last_error.lock().clone())
    }

    fn refused_login(&self, reason: &str) -> Error {
        let brokers = &self.options.brokers;
        match &self.tokens {
            Some(tokens) => Error::new(
                tokens.kind_of_refusal(),
                format!("Kafka at {brokers} refuses our token; check the settings under sasl.oauthbearer: {reason}"),
            ),
            None => err!(
                Invalid,
                "Kafka at {brokers} refuses this user and password; check sasl.username, sasl.password and sasl.mechanism: {reason}"
            ),
        }
    }

    /// Forgets the last error. Call it after a success, so that an old error is not blamed for the next failure.
    pub fn clear(&self) {
        self.last_error.lock().take();
    }

    /// Whether librdkafka has reported an error since the last success.
    pub fn has_error(&self) -> bool {
        self.last_error.lock().is_some()
    }

    /// The last error, if it is a refused login or certificate, which no retry can fix.
    pub fn refusal(&self) -> Option<Error> {
        self.cause().filter(|error| error.kind() == ErrorKind::Invalid)
    }

    /// The error of a failed call, with the cause that librdkafka reported last.
    pub fn explain(&self, error: impl Display) -> Error {
        let brokers = &self.options.brokers;
        match self.cause() {
            Some(refusal) if refusal.kind() == ErrorKind::Invalid => refusal,
            Some(last_error) => err!(Unavailable, "cannot reach Kafka at {brokers}: {error}; last seen: {last_error}"),
            None => err!(Unavailable, "cannot reach Kafka at {brokers}: {error}"),
        }
    }
}

impl ClientContext for ErrorContext {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka: {facility}: {}", self.scrub(message));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let brokers = &self.options.brokers;
        let reason = self.scrub(reason);
        tracing::debug!("librdkafka: {error}: {reason}");
        // A broker that goes away in the middle of a handshake has refused nothing.
        let mentions = |words: &[&str]| words.iter().any(|word| reason.to_lowercase().contains(word));
        let last_error = match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::AllBrokersDown) => return,
            Some(RDKafkaErrorCode::Authentication) if !mentions(&["transport", "timed out", "disconnect"]) => {
                self.refused_login(&reason)
            }
            _ if mentions(&["certificate verify failed"]) => {
                err!(Invalid, "the certificate of Kafka at {brokers} is not trusted; check ssl.ca.location: {reason}")
            }
            _ if mentions(&["alert bad certificate", "alert certificate", "alert unknown ca"]) => {
                err!(Invalid, "Kafka at {brokers} refuses our certificate; check ssl.certificate.location: {reason}")
            }
            _ => err!(Unavailable, "{reason}"),
        };
        *self.last_error.lock() = Some(last_error);
    }
}

impl ConsumerContext for ErrorContext {}

impl ProducerContext for ErrorContext {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.last_error.lock().get_or_insert_with(|| err!(Unavailable, "{error}"));
        }
    }
}
