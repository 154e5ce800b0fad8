//! Why a client's calls fail.
//!
//! librdkafka retries a refused connection until the call times out, and tells the cause only to a callback.
//! This keeps that cause for the call's error. It also keeps the chatter out of the log, and secrets out of both.

use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};
use ticklane_core::{Error, ErrorKind, Result, err};

use super::KafkaOptions;

/// Words in the names of the settings that hold secrets.
const SECRET_WORDS: [&str; 5] = ["password", "passphrase", "secret", "key.pem", "oauthbearer.config"];

#[derive(Clone)]
pub(crate) struct ErrorContext {
    pub options: Arc<KafkaOptions>,
    trouble: Arc<Mutex<Option<Error>>>,
}

impl ErrorContext {
    pub fn new(options: Arc<KafkaOptions>) -> Self {
        Self { options, trouble: Arc::default() }
    }

    /// Starts a client that reports here.
    pub fn start<T: FromClientConfigAndContext<Self>>(&self, config: &ClientConfig) -> Result<T> {
        config.create_with_context(self.clone()).map_err(|error| match error {
            KafkaError::ClientConfig(_, _, name, _) => err!(Invalid, "Kafka's client refuses the value of {name}"),
            other => err!(Invalid, "cannot set up a Kafka client: {}", self.scrub(other)),
        })
    }

    fn scrub(&self, text: impl Display) -> String {
        let secrets =
            self.options.settings.iter().filter(|(name, _)| SECRET_WORDS.iter().any(|word| name.contains(word)));
        secrets.fold(text.to_string(), |text, (_, secret)| secret.scrub(text))
    }

    /// Notes that a call has succeeded, so that old trouble is not blamed for the next failure.
    pub fn clear(&self) {
        self.trouble.lock().take();
    }

    /// The trouble, if it is of a kind that waiting does not mend.
    pub fn refusal(&self) -> Option<Error> {
        self.trouble.lock().clone().filter(|trouble| trouble.kind() == ErrorKind::Invalid)
    }

    /// Describes a failed call.
    pub fn explain(&self, error: impl Display) -> Error {
        let brokers = &self.options.brokers;
        match self.trouble.lock().clone() {
            Some(refusal) if refusal.kind() == ErrorKind::Invalid => refusal,
            Some(trouble) => err!(Unavailable, "cannot reach Kafka at {brokers}: {error}; last seen: {trouble}"),
            None => err!(Unavailable, "cannot reach Kafka at {brokers}: {error}"),
        }
    }
}

impl ClientContext for ErrorContext {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("librdkafka: {facility}: {}", self.scrub(message));
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let (brokers, reason) = (&self.options.brokers, self.scrub(reason));
        tracing::debug!("librdkafka: {error}: {reason}");
        // A broker that goes away in the middle of a handshake has refused nothing.
        let says = |words: &[&str]| words.iter().any(|word| reason.to_lowercase().contains(word));
        let trouble = match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::AllBrokersDown) => return,
            Some(RDKafkaErrorCode::Authentication) if !says(&["transport", "timed out", "disconnect"]) => err!(
                Invalid,
                "Kafka at {brokers} refuses this user and password; check sasl.username, sasl.password and sasl.mechanism: {reason}"
            ),
            _ if says(&["certificate verify failed"]) => {
                err!(Invalid, "the certificate of Kafka at {brokers} is not trusted; check ssl.ca.location: {reason}")
            }
            _ if says(&["alert bad certificate", "alert certificate", "alert unknown ca"]) => {
                err!(Invalid, "Kafka at {brokers} refuses our certificate; check ssl.certificate.location: {reason}")
            }
            _ => err!(Unavailable, "{reason}"),
        };
        *self.trouble.lock() = Some(trouble);
    }
}

impl ConsumerContext for ErrorContext {}

impl ProducerContext for ErrorContext {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.trouble.lock().get_or_insert_with(|| err!(Unavailable, "{error}"));
        }
    }
}
