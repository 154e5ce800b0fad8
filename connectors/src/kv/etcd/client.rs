//! Calls to whichever member of etcd answers, each in bounded time.
//!
//! A member that is frozen or cut off looks just like a slow one. So a call that is safe to repeat never
//! gives up on a member, but asks the next one too, and takes the first answer. Any other call is sent
//! once, to a member that has just answered.

use std::collections::BTreeSet;
use std::fmt::{self, Debug};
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
use super::proto::{Authenticate, Call, Range, Token, WATCH_PATH, Watch, WatchReply};
use crate::with_causes;

const CALL_TIME_MAX: Duration = Duration::from_secs(5);
/// How often each member is asked while none answers.
const ROUND_TIME: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// One lost connection is an outage. This many in a row, each after a TLS handshake, are a refusal.
const HANG_UPS_MAX: usize = 5;
/// A page of values as large as etcd allows them.
const REPLY_BYTES_MAX: usize = 512 << 20;

impl Debug for Authenticate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Authenticate")
    }
}

impl Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Token")
    }
}

pub struct Client {
    members: Vec<(Endpoint, Mutex<Option<Channel>>)>,
    /// The member that answered last.
    current: AtomicUsize,
    /// For each member, how many calls in a row it has hung up on.
    hang_ups: Vec<AtomicUsize>,
    login: Option<Authenticate>,
    token: Mutex<Option<AsciiMetadataValue>>,
    /// A read of next to nothing, which only a member in touch with a majority can answer.
    probe: Range,
}

impl Client {
    pub fn new(options: &EtcdOptions, probe: Range) -> Result<Self> {
        let members = Vec::from_iter(options.resolve()?.into_iter().map(|endpoint| (endpoint, Mutex::default())));
        let hang_ups = members.iter().map(|_| AtomicUsize::new(0)).collect();
        let login = options.user.clone().zip(options.password.as_ref());
        let login = login.map(|(user, password)| Authenticate { user, password: password.expose().to_owned() });
        Ok(Self { members, current: AtomicUsize::new(0), hang_ups, login, token: Mutex::default(), probe })
    }

    /// Makes a call that is safe to repeat.
    pub async fn ask<C: Call>(&self, call: &C) -> Result<C::Reply> {
        self.any(|member| self.send(member, call)).await
    }

    /// Makes a call that must not be repeated. After an error its outcome is unknown.
    pub async fn tell<C: Call>(&self, call: &C) -> Result<C::Reply> {
        let deadline = Instant::now() + CALL_TIME_MAX;
        let member = self.any(|member| async move { self.send(member, &self.probe).await.map(|_| member) }).await?;
        let reply = timeout_at(deadline.max(Instant::now() + ROUND_TIME), self.send(member, call)).await;
        reply.unwrap_or_else(|_| Err(self.silence()))
    }

    /// Runs `attempt` on one member after another, without stopping the earlier ones, until one has an answer.
    pub async fn any<T, F: Future<Output = Result<T>>>(&self, attempt: impl Fn(usize) -> F) -> Result<T> {
        let (count, first, deadline) = (self.members.len(), self.current.load(Relaxed), Instant::now() + CALL_TIME_MAX);
        let (mut attempts, mut started, mut next) = (FuturesUnordered::new(), 0, Instant::now());
        let (mut failure, mut refusers) = (None, BTreeSet::new());
        loop {
            if Instant::now() >= next {
                let member = (first + started) % count;
                if started >= count {
                    // It may be only the connection that is dead.
                    self.members[member].1.lock().take();
                }
                let answer = attempt(member);
                attempts.push(async move { (member, answer.await) });
                (started, next) = (started + 1, Instant::now() + ROUND_TIME / count as u32);
            }
            tokio::select! {
                biased;
                Some((member, answer)) = attempts.next() => match answer {
                    Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Invalid) => {
                        // One member's bad certificate is no reason to give up on the others.
                        let is_refusal = error.kind() == ErrorKind::Invalid;
                        refusers.extend(is_refusal.then_some(member));
                        if refusers.len() == count {
                            return Err(error);
                        } else if is_refusal || refusers.is_empty() {
                            failure = Some(error);
                        }
                        next = next.min(Instant::now() + RETRY_PAUSE);
                    }
                    answer => {
                        self.current.store(member, Relaxed);
                        return answer;
                    }
                },
                () = sleep_until(next.min(deadline)) => {}
            }
            if Instant::now() >= deadline {
                return Err(failure.unwrap_or_else(|| self.silence()));
            }
        }
    }

    /// Sends a call to one member, and waits for as long as it takes.
    pub async fn send<C: Call>(&self, member: usize, call: &C) -> Result<C::Reply> {
        let mut reply = self.unary(member, call, self.token(member).await?).await;
        if self.login.is_some() && reply.as_ref().is_err_and(wants_token) {
            // Tokens expire, and a restart forgets them. A call that was refused for that has had no effect.
            self.token.lock().take();
            reply = self.unary(member, call, self.token(member).await?).await;
        }
        reply.inspect(|_| self.hang_ups[member].store(0, Relaxed)).map_err(|status| self.judge(member, &status))
    }

    /// Opens a stream of watches on one member.
    pub async fn watch(
        &self,
        member: usize,
        requests: impl Stream<Item = Watch> + Send + 'static,
    ) -> Result<Streaming<WatchReply>> {
        let (request, path) = (request(requests, self.token(member).await?), PathAndQuery::from_static(WATCH_PATH));
        let replies = async { self.connect(member).await?.streaming(request, path, ProstCodec::default()).await };
        replies.await.map(tonic::Response::into_inner).map_err(|status| self.judge(member, &status))
    }

    async fn connect(&self, member: usize) -> Result<Grpc<Channel>, Status> {
        let (endpoint, channel) = &self.members[member];
        let channel = channel.lock().get_or_insert_with(|| endpoint.connect_lazy()).clone();
        let mut grpc = Grpc::new(channel).max_decoding_message_size(REPLY_BYTES_MAX);
        grpc.ready().await.map_err(|error| Status::unavailable(with_causes(&error)))?;
        Ok(grpc)
    }

    async fn unary<C: Call>(
        &self,
        member: usize,
        call: &C,
        token: Option<AsciiMetadataValue>,
    ) -> Result<C::Reply, Status> {
        let (request, path) = (request(call.clone(), token), PathAndQuery::from_static(C::PATH));
        Ok(self.connect(member).await?.unary(request, path, ProstCodec::default()).await?.into_inner())
    }

    async fn token(&self, member: usize) -> Result<Option<AsciiMetadataValue>> {
        let known = self.token.lock().clone();
        let (Some(login), None) = (&self.login, &known) else { return Ok(known) };
        let token = match self.unary(member, login, None).await {
            Ok(reply) => reply.token,
            Err(status) if status.message().contains("authentication is not enabled") => String::new(),
            Err(status) => return Err(self.judge(member, &status)),
        };
        let mut token =
            AsciiMetadataValue::try_from(token).map_err(|_| err!(Invalid, "etcd gave a malformed token"))?;
        token.set_sensitive(true);
        Ok(Some(self.token.lock().insert(token).clone()))
    }

    fn address(&self, member: usize) -> &str {
        self.members[member].0.uri().authority().map_or("", |authority| authority.as_str())
    }

    fn silence(&self) -> Error {
        let all = Vec::from_iter((0..self.members.len()).map(|member| self.address(member))).join(",");
        err!(Unavailable, "etcd at {all} did not answer within {CALL_TIME_MAX:?}; check that most of its members run")
    }

    /// A lost lease is `NotFound`, and a compacted revision is `Misplaced`.
    fn judge(&self, member: usize, status: &Status) -> Error {
        let address = self.address(member);
        let cause = std::error::Error::source(status).map_or_else(|| status.message().to_owned(), with_causes);
        // The HTTP/2 layer keeps a TLS alert only in its debug text.
        let says = |words: &str| cause.contains(words) || format!("{status:?}").contains(words);
        // In TLS 1.3 a server judges our certificate after the handshake, and its reset can overtake its alert.
        let is_tls = self.members[member].0.uri().scheme_str() == Some("https");
        let hung_up =
            is_tls && ["broken pipe", "BrokenPipe", "ConnectionReset", "connection closed"].into_iter().any(says);
        let hang_ups = if hung_up { self.hang_ups[member].load(Relaxed) + 1 } else { 0 };
        self.hang_ups[member].store(hang_ups, Relaxed);
        match status.code() {
            _ if says("database space exceeded") => err!(
                Unavailable,
                "etcd at {address} is over its space quota; run `etcdctl compact REVISION`, `etcdctl defrag` and `etcdctl alarm disarm`, and give etcd --auto-compaction-retention"
            ),
            _ if says("invalid peer certificate") => {
                err!(Invalid, "the certificate of etcd at {address} is not trusted; check the CA file: {cause}")
            }
            _ if says("received fatal alert") || hang_ups >= HANG_UPS_MAX => {
                err!(Invalid, "etcd at {address} refuses our TLS; check the client certificate and key: {cause}")
            }
            _ if says("authentication failed") => err!(Invalid, "etcd at {address} refuses this user and password"),
            _ if wants_token(status) && self.login.is_none() => {
                err!(Invalid, "etcd at {address} needs a user and password")
            }
            _ if wants_token(status) => err!(Unavailable, "etcd at {address} does not know its token yet: {cause}"),
            Code::NotFound => err!(NotFound, "etcd at {address}: {cause}"),
            Code::OutOfRange if says("compacted") => err!(Misplaced, "etcd at {address}: {cause}"),
            Code::PermissionDenied => {
                err!(Invalid, "etcd at {address} denies permission; let this user read and write the cluster's prefix")
            }
            code if matches!(code, Code::InvalidArgument | Code::Unimplemented) || says("larger than max") => {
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

fn wants_token(status: &Status) -> bool {
    let signs = ["user name is empty", "revision of auth store is old", "revision in header is old"];
    status.code() == Code::Unauthenticated || signs.iter().any(|sign| status.message().contains(sign))
}
