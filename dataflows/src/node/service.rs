//! [`Service`]: something outside that a graph calls. Its answers are logged, so a replay calls nobody.

use std::error::Error;
use std::fmt;
use std::marker::PhantomData;
use std::time::Duration;

use ticklane_core::placement::KeyGroup;
use xxhash_rust::xxh3::xxh3_128;

/// Names a service, and says how it is called. [`map_async`](crate::graph::Flow::map_async) calls one for each row of a
/// flow, and [`Context::call`](super::Context::call) from a keyed node.
///
/// ```
/// # use std::time::Duration;
/// # use ticklane_dataflows::node::Service;
/// const GEOCODE: Service<String, (f64, f64)> = Service::new("geocode").concurrency(200).timeout(Duration::from_secs(2));
/// ```
pub struct Service<Request, Response> {
    pub(crate) options: ServiceOptions,
    types: PhantomData<fn(Request) -> Response>,
}

/// How a service is called.
#[derive(Clone, Copy, Debug)]
pub struct ServiceOptions {
    /// Its name within its graph.
    pub name: &'static str,
    /// The most calls that one process has under way.
    pub concurrency: usize,
    /// How long one attempt may take.
    pub timeout: Duration,
    /// How many attempts a call gets, if they are limited.
    pub attempts_max: Option<u32>,
}

impl<Request, Response> Service<Request, Response> {
    /// A service that gets 64 calls at once. An attempt has 10 s, and a call that fails is tried again until it succeeds.
    pub const fn new(name: &'static str) -> Self {
        let options = ServiceOptions { name, concurrency: 64, timeout: Duration::from_secs(10), attempts_max: None };
        Self { options, types: PhantomData }
    }

    /// Sets the most calls that each worker process has under way.
    #[must_use]
    pub const fn concurrency(mut self, calls: usize) -> Self {
        self.options.concurrency = calls;
        self
    }

    /// Sets how long one attempt may take.
    #[must_use]
    pub const fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// Gives up on a call once this many attempts have failed. The count starts anew when its worker does.
    #[must_use]
    pub const fn attempts_max(mut self, attempts: u32) -> Self {
        self.options.attempts_max = Some(attempts);
        self
    }
}

impl<Request, Response> Clone for Service<Request, Response> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Request, Response> Copy for Service<Request, Response> {}

/// Identifies one call. Every attempt has the same id, also after a crash, so its text serves as an idempotency key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub(crate) u128);

impl CallId {
    /// The top bits are the group of the key that has made the call, so that an answer can find its worker.
    const HASH_BITS: u32 = 112;

    pub(crate) fn new(group: KeyGroup, unique_bytes: &[u8]) -> Self {
        Self((group.index() as u128) << Self::HASH_BITS | xxh3_128(unique_bytes) >> (u128::BITS - Self::HASH_BITS))
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        u128::from_str_radix(text, 16).ok().map(Self)
    }

    pub(crate) fn key_group(self) -> KeyGroup {
        KeyGroup((self.0 >> Self::HASH_BITS) as usize)
    }
}

/// 32 hexadecimal digits.
impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// An error of a call that another attempt would not mend. The call is given up at once, as after a panic.
#[derive(Debug)]
pub struct Permanent(Box<dyn Error + Send + Sync>);

impl Permanent {
    /// Marks an error, or a text, as permanent.
    pub fn new(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(cause.into())
    }
}

impl fmt::Display for Permanent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Error for Permanent {}
