//! Calls to whichever member of etcd answers, each in bounded time.
//!
//! A member that is frozen or cut off looks just like a slow one. So an idempotent call is hedged: it never
//! gives up on a member, but asks the next one too, and takes the first answer. Any other call is sent
//! once, to a member that has just answered.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::stream::{FuturesUnordered, Stream, StreamExt};
use parking_lot::Mutex;
use ticklane_core::{Error, ErrorKind, Result, err};
use tokio::time::{Instant, sleep_until, timeout_at};
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Status, Streaming};
use tonic_prost::ProstCodec;

use super::EtcdOptions;
use super::proto::{Authenticate, Range, UnaryRequest, WATCH_PATH, WatchReply, WatchRequest};
use crate::retry::Retry;
use crate::with_causes;

const CALL_TIME_MAX: Duration = Duration::from_secs(5);
/// How often each member is asked while none answers.
const ROUND_TIME: Duration = Duration::from_secs(1);
/// How soon after a failure the next member is asked. A shorter pause would reach `HANG_UPS_MAX` sooner.
const RETRY: Retry = Retry::from_millis(100, 100);
/// One lost connection is an outage. This many in a row, each after a TLS handshake, are a refusal.
const HANG_UPS_MAX: usize = 5;
/// A page of values as large as etcd allows them.
const REPLY_BYTES_MAX: usize = 512 << 20;

struct Member {
    endpoint: Endpoint,
    /// Connected at its first use, and dropped when it may be dead.
    channel: Mutex<Option<Channel>>,
    /// How many calls in a row it has hung up on.
    hang_ups: AtomicUsize,
}

pub struct Client {
    members: Vec<Member>,
    /// The member that answered last.
    current: AtomicUsize,
    login: Option<Authenticate>,
    token: Mutex<Option<AsciiMetadataValue>>,
    /// A read of next to nothing, which only a member in touch with a majority can answer.
    probe: Range,
}

impl Client {
    pub fn new(options: &EtcdOptions, probe: Range) -> Result<Self> {
        let member = |endpoint| Member { endpoint, channel: Mutex::default(), hang_ups: AtomicUsize::new(0) };
        let members = options.resolve()?.into_iter().map(member).collect();
        let login = options.user.clone().zip(options.password.as_ref());
        let login = login.map(|(user, password)| Authenticate { user, password: password.expose().to_owned() });
        Ok(Self { members, current: AtomicUsize::new(0), login, token: Mutex::default(), probe })
    }

    /// Makes a call that is safe to repeat.
    pub async fn call_idempotent<C: UnaryRequest>(&self, call: &C) -> Result<C::Reply> {
        self.hedge(|member| self.send(member, call)).await
    }

    /// Makes a call that must not be repeated. After an error its outcome is unknown.
    pub async fn call_once<C: UnaryRequest>(&self, call: &C) -> Result<C::Reply> {
        let deadline = Instant::now() + CALL_TIME_MAX;
        let member = self.hedge(|member| async move { self.send(member, &self.probe).await.map(|_| member) }).await?;
        let reply = timeout_at(deadline.max(Instant::now() + ROUND_TIME), self.send(member, call)).await;
        reply.unwrap_or_else(|_| Err(self.timeout_error()))
    }

    /// Runs `attempt` on one member after another, without stopping the earlier ones, until one has an answer.
    pub async fn hedge<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn(usize) -> F) -> Result<T> {
        let count = self.members.len();
        let first = self.current.load(Relaxed);
        let deadline = Instant::now() + CALL_TIME_MAX;
        let mut attempts = FuturesUnordered::new();
        let mut started = 0;
        let mut next = Instant::now();
        let mut backoff = RETRY.backoff();
        // The error to report at the deadline. A refusal says more than an outage.
        let mut failure = None;
        let mut refusers = BTreeSet::new();
        loop {
            if Instant::now() >= next {
                let member = (first + started) % count;
                if started >= count {
                    // It may be only the connection that is dead.
                    self.members[member].channel.lock().take();
                }
                let answer = attempt(member);
                attempts.push(async move { (member, answer.await) });
                started += 1;
                next = Instant::now() + ROUND_TIME / count as u32;
            }
            tokio::select! {
                biased;
                Some((member, answer)) = attempts.next() => match answer {
                    Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Invalid) => {
                        // One member's bad certificate is no reason to give up on the others.
                        let is_refusal = error.kind() == ErrorKind::Invalid;
                        if is_refusal {
                            refusers.insert(member);
                        }
                        if refusers.len() == count {
                            return Err(error);
                        } else if is_refusal || refusers.is_empty() {
                            failure = Some(error);
                        }
                        next = next.min(Instant::now() + backoff.next_pause());
                    }
                    answer => {
                        self.current.store(member, Relaxed);
                        return answer;
                    }
                },
                () = sleep_until(next.min(deadline)) => {}
            }
            if Instant::now() >= deadline {
                return Err(failure.unwrap_or_else(|| self.timeout_error()));
            }
        }
    }

    /// Sends a call to one member, and waits for as long as it takes.
    pub async fn send<C: UnaryRequest>(&self, member: usize, call: &C) -> Result<C::Reply> {
        let mut reply = self.unary(member, call, self.token(member).await?).await;
        if self.login.is_some() && reply.as_ref().is_err_and(is_token_missing_or_stale) {
            // Tokens expire, and a restart forgets them. A call that was refused for that has had no effect.
            self.token.lock().take();
            reply = self.unary(member, call, self.token(member).await?).await;
        }
        let reply = reply.map_err(|status| self.classify(member, &status))?;
        self.members[member].hang_ups.store(0, Relaxed);
        Ok(reply)
    }

    /// Opens a stream of watches on one member.
    pub async fn watch(
        &self,
        member: usize,
        requests: impl Stream<Item = WatchRequest> + Send + 'static,
    ) -> Result<Streaming<WatchReply>> {
        let request = request(requests, self.token(member).await?);
        let path = PathAndQuery::from_static(WATCH_PATH);
        let replies = async { self.connect(member).await?.streaming(request, path, ProstCodec::default()).await };
        replies.await.map(tonic::Response::into_inner).map_err(|status| self.classify(member, &status))
    }

    async fn connect(&self, member: usize) -> Result<Grpc<Channel>, Status> {
        let Member { endpoint, channel, .. } = &self.members[member];
        let channel = channel.lock().get_or_insert_with(|| endpoint.connect_lazy()).clone();
        let mut grpc = Grpc::new(channel).max_decoding_message_size(REPLY_BYTES_MAX);
        grpc.ready().await.map_err(|error| Status::unavailable(with_causes(&error)))?;
        Ok(grpc)
    }

    async fn unary<C: UnaryRequest>(
        &self,
        member: usize,
        call: &C,
        token: Option<AsciiMetadataValue>,
    ) -> Result<C::Reply, Status> {
        let request = request(call.clone(), token);
        let path = PathAndQuery::from_static(C::PATH);
        Ok(self.connect(member).await?.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    /// The authentication token, if there is a user. It is fetched from `member` unless it is known.
    async fn token(&self, member: usize) -> Result<Option<AsciiMetadataValue>> {
        let known = self.token.lock().clone();
        let (Some(login), None) = (&self.login, &known) else { return Ok(known) };
        let token = match self.unary(member, login, None).await {
            Ok(reply) => reply.token,
            Err(status) if status.message().contains("authentication is not enabled") => String::new(),
            Err(status) => return Err(self.classify(member, &status)),
        };
        let mut token =
            AsciiMetadataValue::try_from(token).map_err(|_| err!(Invalid, "etcd gave a malformed token"))?;
        token.set_sensitive(true);
        Ok(Some(self.token.lock().insert(token).clone()))
    }

    fn address(&self, member: usize) -> &str {
        self.members[member].endpoint.uri().authority().map_or("", |authority| authority.as_str())
    }

    fn timeout_error(&self) -> Error {
        let addresses: Vec<_> = (0..self.members.len()).map(|member| self.address(member)).collect();
        let all = addresses.join(",");
        err!(Unavailable, "etcd at {all} did not answer within {CALL_TIME_MAX:?}; check that most of its members run")
    }

    /// Turns a status into an error, and counts hang-ups. A lost lease is `NotFound`, and a compacted revision is
    /// `Misplaced`.
    fn classify(&self, member: usize, status: &Status) -> Error {
        let address = self.address(member);
        let cause = std::error::Error::source(status).map_or_else(|| status.message().to_owned(), with_causes);
        // The HTTP/2 layer keeps a TLS alert only in its debug text.
        let mentions = |words: &str| cause.contains(words) || format!("{status:?}").contains(words);
        // In TLS 1.3 a server checks our certificate after the handshake, and its reset can overtake its alert.
        let is_tls = self.members[member].endpoint.uri().scheme_str() == Some("https");
        let hung_up =
            is_tls && ["broken pipe", "BrokenPipe", "ConnectionReset", "connection closed"].into_iter().any(mentions);
        let hang_ups = if hung_up { self.members[member].hang_ups.load(Relaxed) + 1 } else { 0 };
        self.members[member].hang_ups.store(hang_ups, Relaxed);
        match status.code() {
            _ if mentions("database space exceeded") => err!(
                Unavailable,
                "etcd at {address} is over its space quota; run `etcdctl compact REVISION`, `etcdctl defrag` and `etcdctl alarm disarm`, and give etcd --auto-compaction-retention"
            ),
            _ if mentions("invalid peer certificate") => {
                err!(Invalid, "the certificate of etcd at {address} is not trusted; check the CA file: {cause}")
            }
            _ if mentions("received fatal alert") || hang_ups >= HANG_UPS_MAX => {
                err!(Invalid, "etcd at {address} refuses our TLS; check the client certificate and key: {cause}")
            }
            _ if mentions("authentication failed") => err!(Invalid, "etcd at {address} refuses this user and password"),
            _ if is_token_missing_or_stale(status) && self.login.is_none() => {
                err!(Invalid, "etcd at {address} needs a user and password")
            }
            _ if is_token_missing_or_stale(status) => {
                err!(Unavailable, "etcd at {address} does not know its token yet: {cause}")
            }
            Code::NotFound => err!(NotFound, "etcd at {address}: {cause}"),
            Code::OutOfRange if mentions("compacted") => err!(Misplaced, "etcd at {address}: {cause}"),
            Code::PermissionDenied => {
                err!(Invalid, "etcd at {address} denies permission; let this user read and write the cluster's prefix")
            }
            code if matches!(code, Code::InvalidArgument | Code::Unimplemented) || mentions("larger than max") => {
                err!(Invalid, "etcd at {address} refuses the request: {cause}")
            }
            _ => err!(Unavailable, "cannot reach etcd at {address}: {cause}"),
        }
    }
}

fn request<T>(body: T, token: Option<AsciiMetadataValue>) -> Request<T> {
    let mut request = Request::new(body);
    // Without this, a member that is cut off from the others keeps a call or a watch waiting.
    request.metadata_mut().insert("hasleader", AsciiMetadataValue::from_static("true"));
    if let Some(token) = token.filter(|token| !token.is_empty()) {
        request.metadata_mut().insert("token", token);
    }
    request
}

fn is_token_missing_or_stale(status: &Status) -> bool {
    let signs = ["user name is empty", "revision of auth store is old", "revision in header is old"];
    status.code() == Code::Unauthenticated || signs.iter().any(|sign| status.message().contains(sign))
}
