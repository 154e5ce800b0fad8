//! The coordinator's part in a backup: what it adds to a checkpoint, and the pins that keep that checkpoint's files.
//!
//! A pin expires unless it is renewed, so a backup that dies leaves nothing behind. Pins are not stored: a new
//! coordinator learns of one at its next renewal.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_checkpoints::{Manifest, StoredFile};
use ticklane_core::Timestamp;

const PIN_TIME: Duration = Duration::from_secs(30);
/// More ids than a cluster allocates in a millisecond, yet few enough to stay within 53 bits for decades.
const IDS_PER_MILLISECOND: u64 = 10_000;
/// How far the clock of a restore may be behind that of the backup's cluster.
const CLOCK_ERROR_MS: u64 = 3_600_000;

/// What a restored cluster takes over from the KV store of the one that was backed up. It is stored in the backup.
#[derive(Serialize, Deserialize)]
pub struct BackupMetadata {
    /// The setting `channels`. A restore starts an empty log, and so need not match it.
    pub channels: u16,
    /// The setting `key_groups`, which a restore must match.
    pub key_groups: usize,
    /// No timestamp above this had been allocated.
    pub(super) last_timestamp: Timestamp,
    /// No id from this on had been allocated.
    pub(super) next_id: u64,
    /// The versions of the meta table up to the checkpoint's tick: each with its tick, key and value.
    pub(super) history: Vec<(Timestamp, String, Bytes)>,
}

impl BackupMetadata {
    /// The first id of a cluster that is restored now.
    ///
    /// Clients may hold ids from after the backup, or from an earlier restore of it. So ids advance with the clock.
    pub(super) fn first_id(&self, wall_ms: u64) -> u64 {
        let age_ms = wall_ms.saturating_sub(self.last_timestamp.millis()) + CLOCK_ERROR_MS;
        self.next_id.saturating_add(age_ms.saturating_mul(IDS_PER_MILLISECOND))
    }
}

struct Pin {
    manifest: Arc<Manifest>,
    /// As uptime.
    expires_at: Duration,
}

/// The checkpoints that backups are reading, by the file name of their manifest.
#[derive(Default)]
pub(super) struct BackupPins(BTreeMap<String, Pin>);

impl BackupPins {
    pub fn pin(&mut self, file: &StoredFile, manifest: Arc<Manifest>, now: Duration) {
        self.0.insert(file.name.clone(), Pin { manifest, expires_at: now + PIN_TIME });
    }

    pub fn manifest(&self, file: &StoredFile) -> Option<Arc<Manifest>> {
        self.0.get(&file.name).map(|pin| pin.manifest.clone())
    }

    /// Removes the pinned files from `garbage`.
    pub fn exclude_pinned(&mut self, garbage: &mut Vec<String>, now: Duration) {
        self.0.retain(|_, pin| now < pin.expires_at);
        for (manifest_name, pin) in &self.0 {
            let pinned: BTreeSet<_> =
                pin.manifest.files.files().map(|file| &file.name).chain([manifest_name]).collect();
            garbage.retain(|name| !pinned.contains(name));
        }
    }
}
