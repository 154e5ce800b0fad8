//! The one gRPC method between roles: a [`RpcRequest`] in, and a stream of replies out, all as MessagePack.
//!
//! A call must carry the roles' password, which takes both access to the cluster's etcd and its token to compute.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, Ready, ready};
use futures::stream::{BoxStream, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use ticklane_core::message::{from_msgpack, to_msgpack};
use ticklane_core::protocol::ProxyId;
use ticklane_core::{Result, err};
use tonic::body::Body;
use tonic::codegen::http;
use tonic::server::{NamedService, ServerStreamingService};
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};
use tonic_prost::ProstCodec;

use super::worker_calls::{Replies, WorkerCall};
use crate::coordinator::CoordinatorCall;
use crate::error_chain::transport_cause;
use crate::wire::{self, from_status, to_status};

pub const METHOD: &str = "/ticklane.Roles/Call";
/// The header that carries the password.
pub const PASSWORD_HEADER: &str = "ticklane-password";
/// Many scans share a connection, and one whose reader is slow must not use up the window of all.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

/// A request from one process to another.
#[derive(Serialize, Deserialize)]
pub enum RpcRequest {
    Coordinator(CoordinatorCall),
    /// Stays open, with no reply. When it ends, as it does with its connection, the proxy's grants are closed.
    #[serde(rename = "Lifeline")]
    KeepAlive(ProxyId),
    /// For a worker, in the generation with this number.
    Worker(u64, WorkerCall),
    /// Asks for a process's status report.
    Report,
}

/// A connection to another process, made when it is first used and again after it breaks.
#[derive(Clone)]
pub(super) struct RpcClient {
    name: String,
    channel: Channel,
    password: u128,
}

impl RpcClient {
    /// A call fails once the process has been silent for `timeout`.
    pub fn new(name: String, endpoint: Endpoint, password: u128, timeout: Duration) -> Self {
        let endpoint = endpoint
            .connect_timeout(timeout)
            .http2_keep_alive_interval(timeout)
            .keep_alive_timeout(timeout)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(wire::FRAME_BYTES);
        Self { name, channel: endpoint.connect_lazy(), password }
    }

    pub async fn send(self, message: &RpcRequest) -> Result<Replies> {
        let Self { name, channel, password } = self;
        let to_error = move |status: Status| {
            from_status(&status)
                .unwrap_or_else(|| err!(Unavailable, "cannot reach {name}: {}", transport_cause(&status)))
        };
        let mut request = Request::new(to_msgpack(message)?);
        let password =
            password.to_string().parse().map_err(|_| err!(Internal, "the password is not a valid header"))?;
        request.metadata_mut().insert(PASSWORD_HEADER, password);
        let mut client = tonic::client::Grpc::new(channel).max_decoding_message_size(wire::MESSAGE_BYTES_MAX);
        client.ready().await.map_err(|error| to_error(Status::from_error(error.into())))?;
        let method = http::uri::PathAndQuery::from_static(METHOD);
        let replies = client.server_streaming(request, method, ProstCodec::<Bytes, Bytes>::default()).await;
        Ok(replies.map_err(&to_error)?.into_inner().map_err(to_error).boxed())
    }
}

/// The server side, around a handler. The port has checked the password.
#[derive(Clone)]
pub struct RpcService(pub Arc<dyn Fn(RpcRequest) -> Replies + Send + Sync>);

impl NamedService for RpcService {
    const NAME: &str = "ticklane.Roles";
}

impl ServerStreamingService<Bytes> for RpcService {
    type Response = Bytes;
    type ResponseStream = BoxStream<'static, Result<Bytes, Status>>;
    type Future = Ready<Result<Response<Self::ResponseStream>, Status>>;

    fn call(&mut self, request: Request<Bytes>) -> Self::Future {
        ready(match from_msgpack(request.get_ref()) {
            Ok(message) => Ok(Response::new((self.0)(message).map_err(to_status).boxed())),
            Err(_) => Err(to_status(err!(Unavailable, "the call cannot be read; do all roles run one version?"))),
        })
    }
}

impl tonic::codegen::Service<http::Request<Body>> for RpcService {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let mut server = tonic::server::Grpc::new(ProstCodec::<Bytes, Bytes>::default())
            .max_decoding_message_size(wire::MESSAGE_BYTES_MAX);
        let service = self.clone();
        Box::pin(async move { Ok(server.server_streaming(service, request).await) })
    }
}
