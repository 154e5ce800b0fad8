//! Reads of a node's state. Nodes keep no old versions, so one process holds back ticks while all take their snapshots.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use ticklane_connectors::blocking;
use ticklane_core::{Result, Timestamp, err};
use ticklane_dataflows::node_state::{StateScan, StateSnapshot};
use ticklane_sql::ScanPartition;
use tokio::sync::{OwnedMutexGuard, mpsc};
use tokio::time::timeout;

use super::generation::GenerationState;

/// The longest that a read of state may hold back ticks.
pub const HOLD_TIME_MAX: Duration = Duration::from_secs(5);

/// While it lives, no process can run a tick after `tick`.
pub struct TickHold {
    pub tick: Timestamp,
    _guard: OwnedMutexGuard<()>,
}

impl GenerationState {
    /// Holds back ticks, once `earliest` has finished.
    pub async fn hold_ticks(&self, earliest: Timestamp) -> Result<TickHold> {
        let hold = async {
            self.wait_until_finished(earliest).await?;
            let guard = self.feed_lock.clone().lock_owned().await;
            Ok(TickHold { tick: self.progress.lock().fed_tick, _guard: guard })
        };
        timeout(self.settings.read_timeout, hold).await.unwrap_or_else(|_| Err(behind()))
    }

    /// This process's part of a node's state, as of the tick of a hold.
    pub async fn read_node_state(&self, tick: Timestamp, scan: StateScan) -> Result<Vec<ScanPartition>> {
        timeout(HOLD_TIME_MAX / 2, self.wait_until_finished(tick)).await.unwrap_or_else(|_| Err(behind()))?;
        let engine = self.engine.get().and_then(std::sync::Weak::upgrade).ok_or_else(behind)?;
        let StateScan { node, keys } = scan;
        let parts = blocking(move || engine.snapshot_state(&node)).await?;
        // The hold may have run out meanwhile.
        if self.tables.finished_up_to() > tick {
            return Err(behind());
        }
        let keys: Option<Arc<[String]>> = keys.map(Into::into);
        Ok(parts.into_iter().map(|part| scan_partition(part, keys.clone())).collect())
    }
}

fn behind() -> ticklane_core::Error {
    err!(Unavailable, "the workers are behind; `ticklane status` says what holds back ticks")
}

fn scan_partition(part: StateSnapshot, keys: Option<Arc<[String]>>) -> ScanPartition {
    Box::new(move || {
        let (part, keys) = (part.clone(), keys.clone());
        let (sender, mut batches) = mpsc::channel(1);
        tokio::task::spawn_blocking(move || {
            let send = |rows| sender.blocking_send(Ok(rows)).map_err(|_| err!(Unavailable, "the query has ended"));
            if let Err(error) = part.read(keys.as_deref(), send) {
                _ = sender.blocking_send(Err(error));
            }
        });
        futures::stream::poll_fn(move |cx| batches.poll_recv(cx)).boxed()
    })
}
