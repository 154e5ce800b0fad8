//! Watches that a topic which is read in place keeps the records that a restart would need.

use std::sync::Arc;
use std::time::Duration;

use indicatif::HumanBytes;
use parking_lot::Mutex;
use ticklane_connectors::topic::TopicSettings;
use ticklane_core::catalog::CollectionId;
use ticklane_core::{Result, err};
use tokio::time::Instant;

use super::monitor::TopicMonitor;
use crate::worker::{GenerationState, ReplayNeed};

const SETTINGS_INTERVAL: Duration = Duration::from_secs(30);

/// What a source that is read in place has beside any other.
pub(super) struct InPlaceContext {
    pub generation: Arc<GenerationState>,
    /// The topic's settings, and when they were read.
    settings: Mutex<Option<(TopicSettings, Instant)>>,
}

impl InPlaceContext {
    pub fn new(generation: Arc<GenerationState>) -> Self {
        Self { generation, settings: Mutex::default() }
    }

    /// Reads the topic's settings if that is due. It fails for good if the topic has become compacted.
    pub async fn check_settings_if_due(&self, monitor: &mut TopicMonitor) -> Result<()> {
        if self.settings.lock().as_ref().is_some_and(|(_, read_at)| read_at.elapsed() < SETTINGS_INTERVAL) {
            return Ok(());
        }
        let settings = monitor.settings().await?;
        settings.check_replayable(monitor.topic()).map_err(|error| err!(Damaged, "{error}"))?;
        *self.settings.lock() = Some((settings, Instant::now()));
        Ok(())
    }

    /// Says so if the records since the last checkpoint have used up half of the topic's retention.
    pub fn retention_warning(&self, stream: CollectionId, partitions: usize, now_ms: u64) -> Option<String> {
        let ReplayNeed { oldest_ms, bytes } = self.generation.replay_need(stream);
        let settings = self.settings.lock();
        let (settings, _) = settings.as_ref()?;
        let age = Duration::from_secs(oldest_ms.map_or(0, |oldest| now_ms.saturating_sub(oldest.max(0) as u64) / 1000));
        if let Some(retention) = settings.retention_time().filter(|&retention| !age.is_zero() && age >= retention / 2) {
            let [age, retention] = [age, retention].map(humantime::format_duration);
            return Some(format!(
                "a restart would need records that are {age} old, and the topic keeps them for {retention}"
            ));
        }
        let bytes = bytes / partitions as u64;
        let retention = settings.retention_bytes().filter(|&retention| bytes > retention / 2)?;
        let [bytes, retention] = [bytes, retention].map(HumanBytes);
        Some(format!("a restart would need {bytes} of each partition, and the topic keeps {retention}"))
    }
}
