//! A view of the keys under a prefix that follows etcd.
//!
//! Whatever breaks a watch, be it compaction, a lost leader or silence, has one remedy: list again, replace
//! the whole view, and watch from the listing's revision. The view may lag, but it never goes back.

use std::time::Duration;

use futures::channel::mpsc;
use ticklane_core::{Result, bail, err};
use tokio::time::timeout;
use tonic::Streaming;

use super::proto::{Range, WatchCreate, WatchReply, WatchRequest};
use super::{Entries, EtcdKv};
use crate::retry::{Retry, is_unavailable};

/// How long a watch may be quiet before etcd is asked for a progress notification, and how long that may take.
/// HTTP/2 pings will not do: etcd hangs up on a client that sends them this often.
const QUIET_TIME_MAX: Duration = Duration::from_millis(1500);

impl EtcdKv {
    /// Calls `check` with the entries under `prefix`, now and after each change, until it has an answer.
    ///
    /// Outages are waited out.
    pub(crate) async fn watch_until<T>(&self, prefix: &str, mut check: impl FnMut(&Entries) -> Option<T>) -> Result<T> {
        let mut backoff = Retry::BACKGROUND.backoff();
        loop {
            match self.list_and_watch(prefix, &mut check).await {
                Err(error) if is_unavailable(&error) => tracing::debug!("listing {prefix} again: {error}"),
                outcome => return outcome,
            }
            backoff.sleep().await;
        }
    }

    async fn list_and_watch<T>(&self, prefix: &str, check: &mut impl FnMut(&Entries) -> Option<T>) -> Result<T> {
        let (mut entries, revision) = self.snapshot(prefix).await?;
        if let Some(answer) = check(&entries) {
            return Ok(answer);
        }
        // Not from the revision after: newer etcds send no progress notification for a watch that starts in the
        // future. Seeing the listing's last change again does no harm.
        let open = |member| async move {
            let Range { key, end, .. } = self.range(prefix);
            let (mut requests, queued) = mpsc::channel(1);
            _ = requests.try_send(WatchRequest { create: Some(WatchCreate { key, end, revision }), progress: None });
            Ok((requests, self.client.watch(member, queued).await?))
        };
        let (mut requests, mut replies) = self.client.hedge(open).await?;
        loop {
            let events = next_reply(&mut requests, &mut replies).await?.events;
            if events.is_empty() {
                continue;
            }
            for event in events {
                let name = self.name(&event.entry.key);
                if event.is_delete {
                    entries.remove(&name);
                } else {
                    entries.insert(name, event.entry.value);
                }
            }
            if let Some(answer) = check(&entries) {
                return Ok(answer);
            }
        }
    }
}

async fn next_reply(
    requests: &mut mpsc::Sender<WatchRequest>,
    replies: &mut Streaming<WatchReply>,
) -> Result<WatchReply> {
    let mut reply = timeout(QUIET_TIME_MAX, replies.message()).await;
    if reply.is_err() {
        _ = requests.try_send(WatchRequest { create: None, progress: Some(()) });
        reply = timeout(QUIET_TIME_MAX, replies.message()).await;
    }
    match reply.map_err(|_| err!(Unavailable, "the watch has gone silent"))? {
        Ok(Some(reply)) if reply.compact_revision > 0 => bail!(Unavailable, "the watch fell behind a compaction"),
        Ok(Some(reply)) if reply.canceled => bail!(Unavailable, "the watch was cancelled: {}", reply.cancel_reason),
        Ok(Some(reply)) => Ok(reply),
        Ok(None) => bail!(Unavailable, "the watch has ended"),
        Err(status) => bail!(Unavailable, "the watch broke: {}", status.message()),
    }
}
