//! One connection to one broker, with one request in flight. After any error, or a call that was cancelled, it must be
//! dropped.
//!
//! A broker may limit how long a SASL login lasts. The connection then logs in again between two requests (KIP-368).

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{
    self, ApiKey, ApiVersionsRequest, RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslHandshakeRequest,
};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, StrBytes};
use rustls::pki_types::ServerName;
use ticklane_core::{Error, Result, bail, err};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use super::config::{Address, ClientSettings};
use super::resolver::resolve;
use super::sasl::SaslTransport;
use crate::compute::compute;
use crate::kafka::CALL_TIME_MAX;

/// How long a broker may be silent.
const SOCKET_TIMEOUT: Duration = Duration::from_secs(10);
const THROTTLE_MAX: Duration = Duration::from_secs(60);
/// A session that a broker says is longer is taken to be this long.
const SESSION_MAX: Duration = Duration::from_secs(24 * 3600);
const REPLY_BYTES_MAX: usize = 256 << 20;

/// A request of Kafka's protocol that this client makes.
pub(super) trait KafkaRequest: Encodable + HeaderVersion {
    /// Its API key.
    const KEY: i16;
    /// The first and last version in which our use of it means the same.
    const VERSIONS: [i16; 2];
    type Response: Decodable + HeaderVersion;

    /// For how long after this reply the broker reads no request, to enforce a quota.
    fn throttle_ms(_reply: &Self::Response) -> i32 {
        0
    }
}

macro_rules! requests {
    ($($key:ident $versions:expr => $request:ident, $response:ident $(, $throttle:ident)?;)+) => {
        $(impl KafkaRequest for messages::$request {
            const KEY: i16 = ApiKey::$key as i16;
            const VERSIONS: [i16; 2] = $versions;
            type Response = messages::$response;
            $(fn throttle_ms(reply: &Self::Response) -> i32 {
                reply.$throttle
            })?
        })+
    };
}

requests! {
    AddPartitionsToTxn [0, 3] => AddPartitionsToTxnRequest, AddPartitionsToTxnResponse;
    ApiVersions [0, 0] => ApiVersionsRequest, ApiVersionsResponse;
    DescribeConfigs [1, 4] => DescribeConfigsRequest, DescribeConfigsResponse;
    EndTxn [0, 3] => EndTxnRequest, EndTxnResponse;
    Fetch [10, 12] => FetchRequest, FetchResponse, throttle_time_ms;
    FindCoordinator [1, 3] => FindCoordinatorRequest, FindCoordinatorResponse;
    InitProducerId [0, 4] => InitProducerIdRequest, InitProducerIdResponse;
    ListOffsets [4, 7] => ListOffsetsRequest, ListOffsetsResponse;
    Metadata [4, 12] => MetadataRequest, MetadataResponse;
    OffsetCommit [2, 8] => OffsetCommitRequest, OffsetCommitResponse;
    Produce [3, 9] => ProduceRequest, ProduceResponse, throttle_time_ms;
    SaslAuthenticate [0, 2] => SaslAuthenticateRequest, SaslAuthenticateResponse;
    SaslHandshake [1, 1] => SaslHandshakeRequest, SaslHandshakeResponse;
}

/// Fails if a reply's error code is not 0: as `Unavailable` if the error is retriable.
pub(super) fn check_code(code: i16) -> Result<()> {
    match ResponseError::try_from_code(code) {
        None => Ok(()),
        Some(error @ ResponseError::OffsetOutOfRange) => bail!(Misplaced, "{error}"),
        Some(error) if error.is_retriable() || error == ResponseError::ConcurrentTransactions => {
            bail!(Unavailable, "{error}")
        }
        Some(error) => bail!(Invalid, "{error}"),
    }
}

/// How long a broker's `throttle_time_ms` is waited for.
pub(super) fn throttle_time(millis: i32) -> Duration {
    Duration::from_millis(millis.try_into().unwrap_or(0)).min(THROTTLE_MAX)
}

pub(super) fn kafka_string(text: &str) -> StrBytes {
    StrBytes::from_string(text.to_owned())
}

fn connection_error(error: io::Error) -> Error {
    match error.kind() {
        // This is how rustls reports a refused handshake.
        io::ErrorKind::InvalidData => err!(Invalid, "{error}"),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => err!(Unavailable, "a broker does not answer"),
        _ => err!(Unavailable, "{error}"),
    }
}

/// Bounds one operation on a socket.
async fn within<T>(time_max: Duration, operation: impl Future<Output = io::Result<T>>) -> Result<T> {
    let outcome = timeout(time_max, operation).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    outcome.map_err(connection_error)
}

/// Connects to the first of the host's IP addresses that answers.
async fn connect(address: &Address) -> Result<TcpStream> {
    let mut socket = Err(connection_error(io::ErrorKind::HostUnreachable.into()));
    for candidate in resolve(address).await? {
        socket = within(CALL_TIME_MAX, TcpStream::connect(candidate)).await;
        if socket.is_ok() {
            break;
        }
    }
    let socket = socket?;
    socket.set_nodelay(true).map_err(connection_error)?;
    Ok(socket)
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(super) struct BrokerConnection {
    settings: Arc<ClientSettings>,
    stream: Box<dyn Stream>,
    /// The header of the last request.
    header: RequestHeader,
    /// The versions of each request that the broker supports.
    versions: Vec<ApiVersion>,
    throttled_until: Instant,
    /// When to log in again, if the SASL session ends.
    renew_at: Option<Instant>,
}

impl BrokerConnection {
    /// Connects and authenticates.
    pub async fn open(settings: &Arc<ClientSettings>, address: &Address) -> Result<Self> {
        let socket = connect(address).await?;
        let (settings, address) = (settings.clone(), address.clone());
        // TLS and SCRAM take milliseconds of CPU time.
        compute(async move { Self::handshake(socket, settings, &address).await }).await
    }

    async fn handshake(socket: TcpStream, settings: Arc<ClientSettings>, address: &Address) -> Result<Self> {
        let stream: Box<dyn Stream> = match &settings.tls {
            None => Box::new(socket),
            Some(config) => {
                let name = ServerName::try_from(address.host.clone()).map_err(|error| err!(Invalid, "{error}"))?;
                Box::new(within(SOCKET_TIMEOUT, TlsConnector::from(config.clone()).connect(name, socket)).await?)
            }
        };
        let header = RequestHeader::default().with_client_id(Some(kafka_string(&settings.client_id)));
        let versions = vec![ApiVersion::default().with_api_key(ApiVersionsRequest::KEY)];
        let mut connection =
            Self { settings, stream, header, versions, throttled_until: Instant::now(), renew_at: None };
        connection.versions = connection.call_for_login(&ApiVersionsRequest::default()).await?.api_keys;
        connection.log_in().await?;
        Ok(connection)
    }

    async fn log_in(&mut self) -> Result<()> {
        let settings = self.settings.clone();
        let Some(sasl) = &settings.sasl else { return Ok(()) };
        let request = SaslHandshakeRequest::default().with_mechanism(kafka_string(sasl.mechanism()));
        check_code(self.call_for_login(&request).await?.error_code)?;
        sasl.authenticate(self).await
    }

    /// A call that needs no session.
    async fn call_for_login<R: KafkaRequest>(&mut self, request: &R) -> Result<R::Response> {
        self.write(request).await?;
        self.receive::<R>().await
    }

    /// The newest version of a request that both sides support.
    fn negotiate_version<R: KafkaRequest>(&self) -> Result<i16> {
        let [first, last] = R::VERSIONS;
        let overlaps = |api: &&ApiVersion| api.api_key == R::KEY && api.min_version <= last && first <= api.max_version;
        match self.versions.iter().find(overlaps) {
            Some(api) => Ok(api.max_version.min(last)),
            None => bail!(Invalid, "a broker has none of versions {first} to {last} of request {}", R::KEY),
        }
    }

    pub async fn send<R: KafkaRequest>(&mut self, request: &R) -> Result<()> {
        if Instant::now() < self.throttled_until {
            sleep_until(self.throttled_until).await;
        }
        if self.renew_at.is_some_and(|renew_at| renew_at <= Instant::now()) {
            // A broker refuses to renew more than once a second, or for another user. A new connection may still work.
            Box::pin(self.log_in()).await.map_err(|error| err!(Unavailable, "cannot renew a SASL session: {error}"))?;
        }
        self.write(request).await
    }

    async fn write<R: KafkaRequest>(&mut self, request: &R) -> Result<()> {
        let version = self.negotiate_version::<R>()?;
        let header = &mut self.header;
        header.request_api_key = R::KEY;
        header.request_api_version = version;
        header.correlation_id = header.correlation_id.wrapping_add(1);
        let frame = request.compute_size(version).and_then(|body_bytes| {
            let length = header.compute_size(R::header_version(version))? + body_bytes;
            let mut frame = Vec::with_capacity(4 + length);
            frame.extend(i32::try_from(length)?.to_be_bytes());
            header.encode(&mut frame, R::header_version(version))?;
            request.encode(&mut frame, version)?;
            Ok(frame)
        });
        let frame = frame.map_err(|error| err!(Invalid, "cannot encode a request: {error}"))?;
        let mut unsent = &frame[..];
        while !unsent.is_empty() {
            if within(SOCKET_TIMEOUT, self.stream.write_buf(&mut unsent)).await? == 0 {
                return Err(connection_error(io::ErrorKind::WriteZero.into()));
            }
        }
        within(SOCKET_TIMEOUT, self.stream.flush()).await
    }

    /// Reads until `bytes` has this length.
    async fn fill(&mut self, bytes: &mut Vec<u8>, length: usize) -> Result<()> {
        bytes.reserve_exact(length - bytes.len());
        while bytes.len() < length {
            let missing = length - bytes.len();
            if within(SOCKET_TIMEOUT, self.stream.read_buf(&mut bytes.limit(missing))).await? == 0 {
                bail!(Unavailable, "a broker has closed the connection");
            }
        }
        Ok(())
    }

    /// Reads the reply to the last request.
    pub async fn receive<R: KafkaRequest>(&mut self) -> Result<R::Response> {
        let mut start = Vec::new();
        self.fill(&mut start, 8).await?;
        let length = (&start[..4]).get_u32() as usize;
        let correlation_id = &start[4..];
        if !(4..=REPLY_BYTES_MAX).contains(&length) || correlation_id != self.header.correlation_id.to_be_bytes() {
            bail!(Invalid, "a reply is too large, or is not Kafka's");
        }
        let mut frame = correlation_id.to_vec();
        self.fill(&mut frame, length).await?;
        let mut frame = Bytes::from(frame);
        let version = self.header.request_api_version;
        let reply = ResponseHeader::decode(&mut frame, R::Response::header_version(version))
            .and_then(|_| R::Response::decode(&mut frame, version))
            .map_err(|error| err!(Invalid, "cannot decode a reply: {error}"))?;
        self.throttled_until = Instant::now() + throttle_time(R::throttle_ms(&reply));
        Ok(reply)
    }

    pub async fn call<R: KafkaRequest>(&mut self, request: &R) -> Result<R::Response> {
        self.send(request).await?;
        self.receive::<R>().await
    }
}

impl SaslTransport for BrokerConnection {
    async fn exchange(&mut self, message: String) -> Result<String> {
        let sent_at = Instant::now();
        let reply = self.call_for_login(&SaslAuthenticateRequest::default().with_auth_bytes(message.into())).await?;
        check_code(reply.error_code)?;
        let session = Duration::from_millis(reply.session_lifetime_ms.try_into().unwrap_or(0)).min(SESSION_MAX);
        // By then a token has been replaced, and a request still arrives in time.
        self.renew_at = (!session.is_zero()).then(|| sent_at + session * 3 / 4);
        Ok(String::from_utf8_lossy(&reply.auth_bytes).into_owned())
    }
}
