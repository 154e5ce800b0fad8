//! The Milvus gRPC service. It translates each method into calls of the proxy, and has no state of its own.
//!
//! An error is a normal reply with a failure status in it, as clients expect. A method that is not in the table below
//! gets UNIMPLEMENTED. Clients retry neither, so they never repeat a write whose outcome is unknown.

mod codec;
mod collections;
mod columns;
mod context;
mod databases;
mod error;
mod indexes;
mod options;
mod partitions;
mod properties;
mod reads;
mod schema;
mod system;
mod writes;

#[allow(clippy::enum_variant_names)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/milvus.rs"));
}

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::BoxFuture;
use prost::Message;
use tonic::body::Body;
use tonic::codegen::http;
use tonic::server::{Grpc, NamedService, UnaryService};
use tonic::{Request, Response, Status};

use self::codec::RawCodec;
use self::context::RequestContext;
use self::error::MilvusResult;
use self::proto::*;
use crate::access::Access;
use crate::roles::Roles;
use crate::wire;

/// A method's reply. Each is a status, or has a field for one.
trait Reply: Default {
    fn encode_with(self, status: proto::Status) -> Vec<u8>;
}

impl Reply for () {
    fn encode_with(self, status: proto::Status) -> Vec<u8> {
        status.encode_to_vec()
    }
}

macro_rules! replies {
    ($($reply:ty),+) => {$(
        impl Reply for $reply {
            fn encode_with(mut self, status: proto::Status) -> Vec<u8> {
                self.status = Some(status);
                self.encode_to_vec()
            }
        }
    )+};
}

replies! {
    AliasReply, AliasesReply, BoolReply, CollectionReply, CompactionReply, CompactionStateReply, ComponentsReply, ConnectReply, DatabaseReply, DatabasesReply,
    FlushReply, HealthReply, IndexProgressReply, IndexStateReply, IndexesReply, LinkReply, ListReply, LoadProgressReply,
    LoadStateReply, LoadedSegmentsReply, MetricsReply, QueryReply, ReplicasReply, SearchReply, StatisticsReply, StoredSegmentsReply,
    TimestampReply, VersionReply, WriteReply
}

fn encode<R: Reply>(result: MilvusResult<R>) -> Vec<u8> {
    match result {
        Ok(reply) => reply.encode_with(proto::Status::default()),
        Err(error) => R::default().encode_with(error.into()),
    }
}

/// Defines `dispatch`, which decodes a request and passes it to its method of [`RequestContext`].
///
/// Each method is listed with the least [`Access`] that it needs.
macro_rules! methods {
    ($($needs:ident $($name:ident)|+ => $handler:ident,)+) => {
        fn dispatch(
            context: RequestContext,
            access: Access,
            method: &str,
            body: Bytes,
        ) -> Result<BoxFuture<'static, Vec<u8>>, Status> {
            let malformed = |error| Status::invalid_argument(format!("the request of {method} is malformed: {error}"));
            let check = |needs| if needs == Access::Read { Ok(()) } else { access.check_full(method) };
            match method {
                $($(stringify!($name))|+ => {
                    let request = Message::decode(body).map_err(malformed)?;
                    let allowed = check(Access::$needs);
                    Ok(Box::pin(async move {
                        encode(match allowed {
                            Ok(()) => context.$handler(request).await,
                            Err(error) => Err(error.into()),
                        })
                    }))
                })+
                _ => Err(Status::unimplemented(format!("Ticklane does not serve {method}; see docs/milvus.md"))),
            }
        }
    };
}

methods! {
    Read Connect => connect,
    Read GetVersion => version,
    Read CheckHealth => health,
    Read GetComponentStates => components,
    Read GetMetrics => metrics,
    Read RegisterLink => link,
    Full AllocTimestamp => timestamp,

    Full CreateDatabase => create_database,
    Full DropDatabase => drop_database,
    Full AlterDatabase => alter_database,
    Read DescribeDatabase => describe_database,
    Read ListDatabases => list_databases,
    Full CreateAlias => create_alias,
    Full AlterAlias => move_alias,
    Full DropAlias => drop_alias,
    Read DescribeAlias => describe_alias,
    Read ListAliases => list_aliases,

    Full CreateCollection => create_collection,
    Full DropCollection => drop_collection,
    Read HasCollection => has_collection,
    Read DescribeCollection => describe_collection,
    Read ShowCollections => list_collections,
    Full AlterCollection => alter_collection,
    Full AddCollectionField => add_field,
    Read GetCollectionStatistics => collection_statistics,

    Full CreatePartition => create_partition,
    Full DropPartition => drop_partition,
    Read HasPartition => has_partition,
    Read ShowPartitions => list_partitions,
    Read GetPartitionStatistics => partition_statistics,
    Full LoadCollection => load_collection,
    Full ReleaseCollection => release_collection,
    Full LoadPartitions => load_partitions,
    Full ReleasePartitions => release_partitions,
    Read GetLoadingProgress => load_progress,
    Read GetLoadState => load_state,
    Read GetReplicas => replicas,

    Full CreateIndex => create_index,
    Full AlterIndex => alter_index,
    Full DropIndex => drop_index,
    Read DescribeIndex | GetIndexStatistics => describe_indexes,
    Read GetIndexState => index_state,
    Read GetIndexBuildProgress => index_progress,
    Full Flush => flush,
    Full ManualCompaction => compact,
    // These start the flush that they are asked about.
    Full GetCompactionState | GetCompactionStateWithPlans => compaction_state,
    Full GetFlushState => flush_state,
    Read GetPersistentSegmentInfo => stored_segments,
    Read GetQuerySegmentInfo => loaded_segments,

    Full Insert => insert,
    Full Upsert => upsert,
    Full Delete => delete,
    Read Query => query,
    Read Search => search,
}

/// Adapts [`dispatch`] to tonic, for one request.
struct Dispatcher {
    roles: Arc<Roles>,
    uri: http::Uri,
}

impl UnaryService<Bytes> for Dispatcher {
    type Response = Vec<u8>;
    type Future = BoxFuture<'static, Result<Response<Vec<u8>>, Status>>;

    fn call(&mut self, request: Request<Bytes>) -> Self::Future {
        let context = RequestContext::new(self.roles.clone(), &self.uri, request.metadata());
        let access = request.extensions().get().copied().unwrap_or_default();
        let method = self.uri.path().rsplit('/').next().unwrap_or_default();
        let reply = dispatch(context, access, method, request.into_inner());
        Box::pin(async move { Ok(Response::new(reply?.await)) })
    }
}

/// The service, under its own name or under that of the gateway, which clients ask for a proxy.
#[derive(Clone)]
pub(super) struct Service<const IS_GATEWAY: bool>(pub Arc<Roles>);

impl<const IS_GATEWAY: bool> NamedService for Service<IS_GATEWAY> {
    const NAME: &str =
        if IS_GATEWAY { "milvus.proto.milvus.ProxyService" } else { "milvus.proto.milvus.MilvusService" };
}

impl<const IS_GATEWAY: bool> tonic::codegen::Service<http::Request<Body>> for Service<IS_GATEWAY> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let dispatcher = Dispatcher { roles: self.0.clone(), uri: request.uri().clone() };
        let mut server = Grpc::new(RawCodec).max_decoding_message_size(wire::MESSAGE_BYTES_MAX);
        Box::pin(async move { Ok(server.unary(dispatcher, request).await) })
    }
}
