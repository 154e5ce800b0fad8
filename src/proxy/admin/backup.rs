//! Streams a backup to a client: a fresh checkpoint, which the coordinator pins for as long as the client is reading.
//!
//! The files pass through the proxy, so the client needs no access to the object store, and cannot ask for a file by
//! name.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use ticklane_checkpoints::{Backup, BackupStream, StoredFile};
use ticklane_connectors::objects::ObjectStore;
use ticklane_connectors::retry::Retry;
use ticklane_core::Result;
use ticklane_core::message::to_msgpack;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::Admin;
use crate::coordinator::{Coordination, with_timeout};

/// Far shorter than a pin lasts, so that a new coordinator learns of the pin before its first clean-up.
const PIN_RENEWAL_INTERVAL: Duration = Duration::from_millis(500);

impl Admin {
    /// A backup with every write that has been acknowledged.
    pub async fn backup(&self, store: Arc<dyn ObjectStore>) -> Result<BackupStream> {
        self.flush().await?;
        let (manifest, metadata) =
            Retry::RPC.call(self.metadata.read_deadline(), || self.coordinator.begin_backup()).await?;
        // In a task of its own, as the stream is not polled while the client is slow.
        let renewal = AbortOnDropHandle::new(tokio::spawn(keep_pinned(self.coordinator.clone(), manifest.clone())));
        let stream = Backup::send(store, manifest, to_msgpack(&metadata)?).await?;
        // The stream owns the renewal, which so ends with it.
        Ok(stream.inspect(move |_| _ = &renewal).boxed())
    }
}

async fn keep_pinned(coordinator: Arc<dyn Coordination>, manifest: StoredFile) {
    loop {
        sleep(PIN_RENEWAL_INTERVAL).await;
        _ = with_timeout(coordinator.renew_pin(manifest.clone())).await;
    }
}
