//! One connection to one broker, with one request under way. After any error it must be dropped.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use kafka_protocol::ResponseError;
use kafka_protocol::messages::api_versions_response::ApiVersion;
use kafka_protocol::messages::{
    self, ApiKey, ApiVersionsRequest, RequestHeader, ResponseHeader, SaslAuthenticateRequest, SaslHandshakeRequest,
};
use kafka_protocol::protocol::{Decodable, Encodable, HeaderVersion, StrBytes};
use rustls::pki_types::ServerName;
use ticklane_core::{Error, Result, bail, err};

use super::config::{Address, ClientSettings};
use crate::topic::CALL_TIME_MAX;

/// How long a broker may be silent.
const SILENCE_MAX: Duration = Duration::from_secs(10);
const THROTTLE_MAX: Duration = Duration::from_secs(60);
const REPLY_BYTES_MAX: usize = 256 << 20;

/// A request that we make.
pub(super) trait Call: Encodable + HeaderVersion {
    const KEY: i16;
    /// The first and last version in which our use of it means the same.
    const SPOKEN: [i16; 2];
    type Response: Decodable + HeaderVersion;

    /// For how long after this reply a quota has the broker read nothing.
    fn throttle_ms(_reply: &Self::Response) -> i32 {
        0
    }
}

macro_rules! calls {
    ($($key:ident $versions:expr => $request:ident, $response:ident $(, $throttle:ident)?;)+) => {
        $(impl Call for messages::$request {
            const KEY: i16 = ApiKey::$key as i16;
            const SPOKEN: [i16; 2] = $versions;
            type Response = messages::$response;
            $(fn throttle_ms(reply: &Self::Response) -> i32 {
                reply.$throttle
            })?
        })+
    };
}

calls! {
    AddPartitionsToTxn [0, 3] => AddPartitionsToTxnRequest, AddPartitionsToTxnResponse;
    ApiVersions [0, 0] => ApiVersionsRequest, ApiVersionsResponse;
    EndTxn [0, 3] => EndTxnRequest, EndTxnResponse;
    Fetch [10, 12] => FetchRequest, FetchResponse, throttle_time_ms;
    FindCoordinator [1, 3] => FindCoordinatorRequest, FindCoordinatorResponse;
    InitProducerId [0, 4] => InitProducerIdRequest, InitProducerIdResponse;
    Metadata [4, 12] => MetadataRequest, MetadataResponse;
    Produce [3, 9] => ProduceRequest, ProduceResponse, throttle_time_ms;
    SaslAuthenticate [0, 2] => SaslAuthenticateRequest, SaslAuthenticateResponse;
    SaslHandshake [1, 1] => SaslHandshakeRequest, SaslHandshakeResponse;
}

/// Fails if a code in a reply is an error: as `Unavailable` if it may pass.
pub(super) fn check(code: i16) -> Result<()> {
    match ResponseError::try_from_code(code) {
        None => Ok(()),
        Some(error @ ResponseError::OffsetOutOfRange) => bail!(Misplaced, "{error}"),
        Some(error) if error.is_retriable() || error == ResponseError::ConcurrentTransactions => {
            bail!(Unavailable, "{error}")
        }
        Some(error) => bail!(Invalid, "{error}"),
    }
}

pub(super) fn text(text: &str) -> StrBytes {
    StrBytes::from_string(text.to_owned())
}

fn broken(error: io::Error) -> Error {
    match error.kind() {
        // This is how TLS refuses.
        io::ErrorKind::InvalidData => err!(Invalid, "{error}"),
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => err!(Unavailable, "a broker does not answer"),
        _ => err!(Unavailable, "{error}"),
    }
}

fn connect(address: &Address) -> io::Result<TcpStream> {
    let mut socket = Err(io::ErrorKind::HostUnreachable.into());
    for address in address.to_socket_addrs()? {
        socket = socket.or_else(|_| TcpStream::connect_timeout(&address, CALL_TIME_MAX));
    }
    let socket = socket?;
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(SILENCE_MAX))?;
    socket.set_write_timeout(Some(SILENCE_MAX))?;
    Ok(socket)
}

trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub(super) struct BrokerConnection {
    stream: Box<dyn Stream>,
    /// That of the last request.
    header: RequestHeader,
    versions: Vec<ApiVersion>,
    throttled_until: Instant,
}

impl BrokerConnection {
    /// Connects and logs in.
    pub fn open(access: &ClientSettings, address: &Address) -> Result<Self> {
        let socket = connect(address).map_err(broken)?;
        let stream: Box<dyn Stream> = match &access.tls {
            None => Box::new(socket),
            Some(config) => {
                let name = ServerName::try_from(address.0.clone()).map_err(|error| err!(Invalid, "{error}"))?;
                let session = rustls::ClientConnection::new(Arc::clone(config), name);
                Box::new(rustls::StreamOwned::new(session.map_err(|error| err!(Invalid, "{error}"))?, socket))
            }
        };
        let header = RequestHeader::default().with_client_id(Some(text(&access.client_id)));
        let versions = vec![ApiVersion::default().with_api_key(ApiVersionsRequest::KEY)];
        let mut link = Self { stream, header, versions, throttled_until: Instant::now() };
        link.versions = link.call(&ApiVersionsRequest::default())?.api_keys;
        if let Some(login) = &access.login {
            check(link.call(&SaslHandshakeRequest::default().with_mechanism(text(&login.mechanism)))?.error_code)?;
            login.run(|message| {
                let reply = link.call(&SaslAuthenticateRequest::default().with_auth_bytes(message.into()))?;
                check(reply.error_code).map(|()| String::from_utf8_lossy(&reply.auth_bytes).into_owned())
            })?;
        }
        Ok(link)
    }

    pub fn send<R: Call>(&mut self, request: &R) -> Result<()> {
        let [first, last] = R::SPOKEN;
        let is_shared =
            |its: &&ApiVersion| its.api_key == R::KEY && its.min_version <= last && first <= its.max_version;
        let Some(version) = self.versions.iter().find(is_shared).map(|its| its.max_version.min(last)) else {
            bail!(Invalid, "a broker has none of versions {first} to {last} of request {}", R::KEY)
        };
        let header = &mut self.header;
        (header.request_api_key, header.request_api_version) = (R::KEY, version);
        header.correlation_id = header.correlation_id.wrapping_add(1);
        let frame = request.compute_size(version).and_then(|body| {
            let length = header.compute_size(R::header_version(version))? + body;
            let mut frame = Vec::with_capacity(4 + length);
            frame.extend(i32::try_from(length)?.to_be_bytes());
            header.encode(&mut frame, R::header_version(version))?;
            request.encode(&mut frame, version).map(|()| frame)
        });
        let frame = frame.map_err(|error| err!(Invalid, "cannot encode a request: {error}"))?;
        std::thread::sleep(self.throttled_until.saturating_duration_since(Instant::now()));
        self.stream.write_all(&frame).and_then(|()| self.stream.flush()).map_err(broken)
    }

    /// The reply to what was sent last.
    pub fn receive<R: Call>(&mut self) -> Result<R::Response> {
        let mut start = [0; 8];
        self.stream.read_exact(&mut start).map_err(broken)?;
        let (length, number) = (u64::from_be_bytes(start) as usize >> 32, &start[4..]);
        if !(4..=REPLY_BYTES_MAX).contains(&length) || number != self.header.correlation_id.to_be_bytes() {
            bail!(Invalid, "a reply is too large, or is not Kafka's");
        }
        let mut frame = Vec::with_capacity(length);
        frame.extend(number);
        (&mut self.stream).take(length as u64 - 4).read_to_end(&mut frame).map_err(broken)?;
        if frame.len() < length {
            return Err(broken(io::ErrorKind::UnexpectedEof.into()));
        }
        let (mut frame, version) = (Bytes::from(frame), self.header.request_api_version);
        let reply = ResponseHeader::decode(&mut frame, R::Response::header_version(version))
            .and_then(|_| R::Response::decode(&mut frame, version))
            .map_err(|error| err!(Invalid, "cannot decode a reply: {error}"))?;
        let throttle = Duration::from_millis(R::throttle_ms(&reply).try_into().unwrap_or(0));
        self.throttled_until = Instant::now() + throttle.min(THROTTLE_MAX);
        Ok(reply)
    }

    pub fn call<R: Call>(&mut self, request: &R) -> Result<R::Response> {
        self.send(request).and_then(|()| self.receive::<R>())
    }
}
