//! Writes captures to the store, off the dataflow threads, and hands their files in.

use std::time::Duration;

use ticklane_core::{ErrorKind, Result};
use ticklane_storage::checkpoint::{Capture, Shelf, Stamp};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::Run;
use crate::coordinator::{Coordination, ask, persist};

const PAUSE: Duration = Duration::from_millis(500);
/// If no coordinator takes a share in this time, the next checkpoint has its files.
const HAND_IN_TIME_MAX: Duration = Duration::from_secs(15);

/// Saves until the generation ends. An outage of the store is waited out.
pub(super) async fn save(
    run: &Run,
    worker: u64,
    mut shelf: Shelf,
    coordinator: &dyn Coordination,
    mut captures: mpsc::Receiver<Capture>,
) -> Result<()> {
    while let Some(capture) = captures.recv().await {
        let (tick, closes) = (capture.tick, capture.is_urgent);
        let share = loop {
            match shelf.save(&capture).await {
                Ok(share) => break share,
                Err(error) if error.kind() == ErrorKind::Damaged => return Err(error),
                Err(error) => {
                    let before = run.progress.lock().saving.replace((tick, Some(error.clone())));
                    if before.is_none_or(|(_, trouble)| trouble.is_none()) {
                        tracing::warn!("cannot write a checkpoint: {error}");
                    }
                }
            }
            sleep(PAUSE).await;
        };
        drop(capture);
        run.progress.update(|progress| progress.flushed = shelf.shards());
        // The log before a checkpoint is never replayed, so the sinks must have all that came of it.
        run.until(|progress| progress.unstored().is_none_or(|(first, _)| first > tick).then_some(())).await?;

        let stamp = Stamp { generation: run.generation, tick };
        loop {
            _ = persist(Instant::now() + HAND_IN_TIME_MAX, || ask(coordinator.saved(stamp, worker, share.clone())))
                .await;
            if !closes {
                break;
            }
            // There will be no next one, so it is repeated in case the coordinator changes.
            sleep(PAUSE).await;
        }
        run.progress.update(|progress| progress.saving = None);
    }
    Ok(())
}
