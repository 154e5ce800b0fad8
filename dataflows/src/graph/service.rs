//! Users' services with their types erased, and what passes between a calling node and the engine's host.
//!
//! ```text
//! node -> CallChanges -> host -> the user's code -> Answer -> a write to the service's stream -> node
//! ```
//!
//! A call is pending in its node's state until the first answer with its id has been logged.

use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use ticklane_core::batch::Row;
use ticklane_core::catalog::check_name;
use ticklane_core::{Result, bail};

use crate::node::{self, CallId, Permanent, Service, ServiceOptions};
use crate::operator::{decode_row, encode_row};
use crate::panics::catch_panic_async;

/// A row of a service's stream. These columns are a stored format.
#[derive(Clone, Serialize, Deserialize)]
pub struct Answer {
    /// The call's id.
    pub id: String,
    /// The encoded response, unless the call was given up.
    pub response: Option<Bytes>,
    /// Why it was given up.
    pub error: Option<String>,
}

impl Answer {
    /// The end of a call.
    pub fn new(id: CallId, outcome: Result<Bytes, String>) -> Self {
        Self { id: id.to_string(), error: outcome.as_ref().err().cloned(), response: outcome.ok() }
    }

    /// About what it takes in the log.
    pub fn size_in_bytes(&self) -> usize {
        self.id.len() + self.response.as_ref().map_or(0, Bytes::len) + self.error.as_ref().map_or(0, String::len) + 16
    }
}

/// Why an attempt has failed.
pub struct CallFailure {
    /// The error, with its causes.
    pub message: String,
    /// Whether the call is to be given up at once.
    pub is_permanent: bool,
}

impl CallFailure {
    fn permanent(cause: impl ToString) -> Self {
        Self { message: cause.to_string(), is_permanent: true }
    }

    fn of(error: &(dyn std::error::Error + 'static)) -> Self {
        // An HTTP client says what has happened only in the causes.
        let causes: Vec<_> =
            std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect();
        Self { message: causes.join(": "), is_permanent: error.is::<Permanent>() }
    }
}

/// How one worker's pending calls of a service have changed.
#[derive(Default)]
pub struct CallChanges {
    /// The new calls, with their encoded requests. A restored call is new too.
    pub started: Vec<(CallId, Bytes)>,
    /// The calls whose answers have been logged.
    pub ended: Vec<CallId>,
}

type Attempt = dyn Fn(Bytes, CallId) -> BoxFuture<'static, Result<Bytes, CallFailure>> + Send + Sync;

/// A service of any type.
pub struct DynService {
    /// Its name, with its graph's.
    pub name: String,
    /// The name of the stream of its answers.
    pub stream: String,
    /// How it is called.
    pub options: ServiceOptions,
    attempt: Box<Attempt>,
}

impl DynService {
    pub(super) fn new<Request: Row, Response: Row, F>(
        graph: &str,
        Service { options, .. }: Service<Request, Response>,
        call: impl Fn(Request, CallId) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = node::Result<Response>> + Send + 'static,
    {
        let call = Arc::new(call);
        let attempt = move |request: Bytes, id| {
            let call = call.clone();
            let attempt = async move {
                let request = decode_row(&request).map_err(CallFailure::permanent)?;
                let outcome = catch_panic_async(async move { call(request, id).await }).await;
                let response = outcome.map_err(CallFailure::permanent)?.map_err(|error| CallFailure::of(&*error))?;
                encode_row(&response).map(Bytes::from).map_err(CallFailure::permanent)
            };
            attempt.boxed()
        };
        let name = format!("{graph}.{}", options.name);
        Self { stream: format!("{}_answers", name.replace('.', "_")), name, options, attempt: Box::new(attempt) }
    }

    pub(super) fn check(&self) -> Result<()> {
        let ServiceOptions { name, concurrency, timeout, attempts_max } = self.options;
        if concurrency == 0 || timeout.is_zero() || attempts_max == Some(0) {
            bail!(Invalid, "service {name} needs a concurrency, a timeout and a number of attempts above zero");
        }
        check_name(name)
    }

    /// One attempt of a call. It has no timeout.
    pub fn attempt(&self, request: Bytes, id: CallId) -> BoxFuture<'static, Result<Bytes, CallFailure>> {
        (self.attempt)(request, id)
    }
}
