//! Sends a backup to a client: a fresh checkpoint, which the coordinator holds for as long as the client is reading.
//!
//! The files pass through the proxy, so the client needs no access to the store, and cannot ask for any by name.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use ticklane_connectors::objects::Objects;
use ticklane_core::Result;
use ticklane_core::message::packed;
use ticklane_storage::checkpoint::{Backup, Pieces};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::Proxy;
use crate::coordinator::{ask, persist};

/// Far less than a hold lasts, so that a new coordinator hears of it before its first clean-up.
const RENEWAL_PAUSE: Duration = Duration::from_millis(500);

impl Proxy {
    /// A backup with every write that has been acknowledged.
    pub async fn backup(&self, store: Arc<dyn Objects>) -> Result<Pieces> {
        self.flush().await?;
        let (manifest, heritage) = persist(self.read_deadline(), || self.coordinator.begin_backup()).await?;
        let (coordinator, held) = (self.coordinator.clone(), manifest.clone());
        // In a task of its own, as the pieces are not polled while the client is slow.
        let renewing = AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                sleep(RENEWAL_PAUSE).await;
                _ = ask(coordinator.hold(held.clone())).await;
            }
        }));
        let pieces = Backup::send(store, manifest, packed(&heritage)?).await?;
        Ok(pieces.inspect(move |_| _ = &renewing).boxed())
    }
}
