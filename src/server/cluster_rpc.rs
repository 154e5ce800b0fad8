//! Serves the calls of other processes, by passing each to the role of this process that it is for.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::{self, StreamExt, TryStreamExt};
use ticklane_core::message::to_msgpack;
use ticklane_core::protocol::ProxyId;
use ticklane_core::{Result, Timestamp, bail};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::cluster::{Replies, RpcRequest};
use crate::coordinator::{Caller, Coordination, Coordinator, CoordinatorCall, with_timeout};
use crate::roles::Roles;

impl Roles {
    /// Handles a message from another process.
    pub(super) fn handle_message(self: Arc<Self>, message: RpcRequest) -> Replies {
        let replies = async move {
            let reply = match (message, self.coordinator.clone(), &self.worker_task) {
                (RpcRequest::Report, ..) => to_msgpack(&self.report()),
                (RpcRequest::Worker(generation, call), _, Some(member)) => {
                    return call.answer(&member.worker, generation).await;
                }
                (RpcRequest::Coordinator(call), Some(coordinator), _) => {
                    call_coordinator(coordinator, call, self.proxy.settings.write_timeout).await
                }
                (RpcRequest::KeepAlive(proxy), Some(coordinator), _) => release_on_disconnect(coordinator, proxy).await,
                _ => bail!(Unavailable, "this process has another role"),
            };
            Ok(stream::iter([reply]).boxed())
        };
        stream::once(replies).try_flatten().boxed()
    }
}

/// Runs the call in a task of its own, so that a caller that disconnects cancels no write to the KV store.
async fn call_coordinator(coordinator: Arc<Coordinator>, call: CoordinatorCall, time_max: Duration) -> Result<Bytes> {
    match tokio::spawn(async move { timeout(time_max, call.answer(coordinator.as_ref())).await }).await {
        Ok(Ok(reply)) => reply,
        _ => bail!(Unavailable, "the coordinator is stuck"),
    }
}

/// Never returns. It is dropped with the proxy's connection, and then closes that proxy's grants.
async fn release_on_disconnect(coordinator: Arc<Coordinator>, proxy: ProxyId) -> Result<Bytes> {
    let (_connected, disconnected) = oneshot::channel::<()>();
    tokio::spawn(async move {
        _ = disconnected.await;
        with_timeout(coordinator.release(Caller { proxy, safe: Timestamp::MAX })).await
    });
    std::future::pending().await
}
