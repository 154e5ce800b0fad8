//! A view of the keys under a prefix that follows etcd.
//!
//! Whatever breaks a watch, be it compaction, a lost leader or silence, has one remedy: list again, replace
//! the whole view, and watch from the listing's revision. The view may lag, but it never goes back.

use std::time::Duration;

use futures::channel::mpsc;
use ticklane_core::{ErrorKind, Result, bail, err};
use tokio::time::{sleep, timeout};
use tonic::Streaming;

use super::proto::{Range, Watch, WatchFrom, WatchReply};
use super::{Entries, EtcdKv};

/// How long a watch may be quiet before etcd is asked for a sign of life, and how long that may take.
/// HTTP/2 pings will not do: etcd hangs up on a client that sends them this often.
const QUIET_TIME_MAX: Duration = Duration::from_millis(1500);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

impl EtcdKv {
    /// Shows `look` the entries under `prefix`, now and after each change, until it has an answer. Outages are waited out.
    pub(crate) async fn follow<T>(&self, prefix: &str, mut look: impl FnMut(&Entries) -> Option<T>) -> Result<T> {
        loop {
            match self.follow_once(prefix, &mut look).await {
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    tracing::debug!("listing {prefix} again: {error}")
                }
                outcome => return outcome,
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn follow_once<T>(&self, prefix: &str, look: &mut impl FnMut(&Entries) -> Option<T>) -> Result<T> {
        let (mut entries, revision) = self.snapshot(prefix).await?;
        if let Some(answer) = look(&entries) {
            return Ok(answer);
        }
        // Not from the revision after: newer etcds give no sign of life for a watch that starts in the
        // future. Seeing the listing's last change again does no harm.
        let open = |member| async move {
            let (Range { key, end, .. }, (mut requests, queued)) = (self.range(prefix), mpsc::channel(1));
            _ = requests.try_send(Watch { create: Some(WatchFrom { key, end, revision }), progress: None });
            Ok((requests, self.client.watch(member, queued).await?))
        };
        let (mut requests, mut replies) = self.client.any(open).await?;
        loop {
            let events = next(&mut requests, &mut replies).await?.events;
            if events.is_empty() {
                continue;
            }
            for event in events {
                let name = self.name(&event.entry.key);
                _ = if event.is_delete { entries.remove(&name) } else { entries.insert(name, event.entry.value) };
            }
            if let Some(answer) = look(&entries) {
                return Ok(answer);
            }
        }
    }
}

async fn next(requests: &mut mpsc::Sender<Watch>, replies: &mut Streaming<WatchReply>) -> Result<WatchReply> {
    let mut reply = timeout(QUIET_TIME_MAX, replies.message()).await;
    if reply.is_err() {
        _ = requests.try_send(Watch { create: None, progress: Some(()) });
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
