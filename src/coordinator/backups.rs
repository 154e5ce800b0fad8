//! The coordinator's part in a backup: what it adds to a checkpoint, and keeping that checkpoint's files meanwhile.
//!
//! A hold lapses unless it is renewed, so a backup that dies leaves nothing behind. Holds are not stored: a new
//! coordinator learns of one at its next renewal.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::{Result, Timestamp, err};
use ticklane_storage::checkpoint::{File, Manifest};

use super::term::Term;

const HOLD_TIME: Duration = Duration::from_secs(30);
/// More ids than a cluster hands out in a millisecond, yet few enough to stay within 53 bits for decades.
const IDS_PER_MILLISECOND: u64 = 10_000;
/// How far the clock of a restore may be behind that of the backup's cluster.
const CLOCK_ERROR_MS: u64 = 3_600_000;

/// What a restored cluster takes over from the KV store of the one that was backed up.
#[derive(Serialize, Deserialize)]
pub struct Heritage {
    pub channels: u16,
    pub key_groups: usize,
    /// No timestamp above this, and no id from `next_id` on, had been handed out.
    pub(super) last_timestamp: Timestamp,
    next_id: u64,
    /// The meta table up to the checkpoint's tick.
    pub(super) history: Vec<(Timestamp, String, Bytes)>,
}

impl Heritage {
    /// The first id of a cluster that is restored now.
    ///
    /// Clients may hold ids from after the backup, or from an earlier restore of it. So ids move on with the clock.
    pub(super) fn first_id(&self, wall_ms: u64) -> u64 {
        let age_ms = wall_ms.saturating_sub(self.last_timestamp.millis()) + CLOCK_ERROR_MS;
        self.next_id.saturating_add(age_ms.saturating_mul(IDS_PER_MILLISECOND))
    }
}

/// The checkpoints that backups are reading, by the name of their manifest, each with when its hold lapses.
#[derive(Default)]
pub(super) struct Holds(BTreeMap<String, (Arc<Manifest>, Duration)>);

impl Holds {
    /// Takes the files that are held out of `garbage`.
    pub fn spare(&mut self, garbage: &mut Vec<String>, now: Duration) {
        self.0.retain(|_, (_, lapses)| now < *lapses);
        for (name, (manifest, _)) in &self.0 {
            let held = BTreeSet::from_iter(manifest.files.files().map(|file| &file.name).chain([name]));
            garbage.retain(|name| !held.contains(name));
        }
    }
}

impl Term {
    /// Holds the last checkpoint, and gives its manifest.
    pub(super) async fn begin_backup(&self) -> Result<(File, Heritage)> {
        // No other commits while the orders are locked, and clean-up spares the last two anyway.
        let orders = self.orders.lock().await;
        let file = orders.checkpoint.clone().ok_or_else(|| err!(Unavailable, "there is no checkpoint yet"))?;
        let manifest = self.state.lock().checkpoints.committed.clone();
        self.keep(&file, manifest.clone());
        drop(orders);

        let (history, next_id) = (self.meta.history(manifest.bookmark.tick()).await?, self.meta.next_id().await);
        let (settings, last_timestamp) = (&self.parts.settings, self.state.lock().sequencer.oracle.last());
        let (channels, key_groups) = (settings.channels, settings.key_groups);
        Ok((file, Heritage { channels, key_groups, last_timestamp, next_id, history }))
    }

    /// Renews a hold, which an earlier coordinator may have given.
    pub(super) async fn hold(&self, file: File) -> Result<()> {
        let known = self.state.lock().checkpoints.holds.0.get(&file.name).map(|(manifest, _)| manifest.clone());
        let manifest = match known {
            Some(manifest) => manifest,
            None => Arc::new(Manifest::read(self.parts.store.as_ref(), Some(&file), self.parts.cluster).await?),
        };
        self.keep(&file, manifest);
        Ok(())
    }

    fn keep(&self, file: &File, manifest: Arc<Manifest>) {
        let lapses = self.parts.clock.now().uptime + HOLD_TIME;
        self.state.lock().checkpoints.holds.0.insert(file.name.clone(), (manifest, lapses));
    }
}
