//! Looks up brokers' host names. A lookup blocks a thread, so all who want one address at the same time share one.

use std::net::SocketAddr;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use ticklane_core::{Result, err};

use super::config::Address;
use crate::kafka::SharedClients;

type Lookup = Shared<BoxFuture<'static, Result<Vec<SocketAddr>>>>;

static LOOKUPS: SharedClients<Address, Lookup> = SharedClients::new();

pub(super) async fn resolve(address: &Address) -> Result<Vec<SocketAddr>> {
    let Address { host, port } = address.clone();
    let look_up = async move {
        let found = tokio::net::lookup_host((host.as_str(), port)).await;
        found.map(Iterator::collect).map_err(|error| err!(Unavailable, "{host}: {error}"))
    };
    let lookup = LOOKUPS.get_or_create(address.clone(), || Arc::new(look_up.boxed().shared()));
    Lookup::clone(&lookup).await
}
