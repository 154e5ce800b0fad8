//! The proxy's side of the commit protocol: get a grant, append the parts, report them, and learn the outcome.

use std::time::Duration;

use futures::future::try_join_all;
use ticklane_connectors::retry::Retry;
use ticklane_core::message::{Channel, Offset, UnstampedPart, Write};
use ticklane_core::protocol::CommitOutcome;
use ticklane_core::{ErrorKind, Result, Timestamp, bail, err};
use tokio::time::Instant;

use super::split::PreparedWrite;
use super::{Receipt, Writer, nothing_written, outcome_unknown};
use crate::coordinator::with_timeout;

/// A large write asks for a grant long enough to append it at this rate, rather than fail once to learn so.
const BYTES_PER_SECOND_MIN: f64 = 32e6;

impl Writer {
    /// Returns `None` if the collection has changed since the write was checked. Nothing was written then.
    pub(super) async fn commit(&self, mut write: PreparedWrite, deadline: Instant) -> Result<Option<Receipt>> {
        let collection = write.collection.clone();
        let bytes: usize = write.parts.iter().map(UnstampedPart::size_in_bytes).sum();
        let mut timeout = self.settings.grant_timeout + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND_MIN);
        let bytes = bytes + write.in_place_bytes;
        let mut backoff = Retry::RPC.backoff();
        loop {
            let grant =
                Retry::RPC.call(deadline, || self.timestamps.allocate(timeout)).await.map_err(nothing_written)?;
            let time = grant.time;
            let max_event_time = match (&collection.event_time, &write.event_times) {
                (Some(event_time), Some(times)) => Some(event_time.max_event_time(times, time)?),
                _ => None,
            };
            let appended = self.append_parts(&mut write, time).await;
            let logged = appended.clone().ok().map(|parts| Write {
                time,
                collection: collection.id,
                parts,
                advance: write.advance.clone(),
                bytes: bytes as u64,
                max_event_time,
                source_progress: write.progress.clone(),
            });
            let outcome = self.report(time, logged.map(|write| (write, collection.revision)), deadline).await;

            let cause = match (outcome, appended) {
                (Ok(CommitOutcome::Committed(tick)), _) => {
                    self.backlog.lock().add(tick, bytes);
                    return Ok(Some(Receipt { time, tick }));
                }
                // A write that was never reported cannot commit, whatever became of its parts.
                (_, Err(error)) if error.kind() != ErrorKind::Unavailable => return Err(nothing_written(error)),
                (_, Err(error)) => error,
                (Ok(CommitOutcome::Failed), _) => {
                    err!(Unavailable, "the log did not take the write within {timeout:?}")
                }
                (Ok(CommitOutcome::Misplaced(position)), _) => {
                    bail!(Misplaced, "its source is at position {position}, so nothing was written")
                }
                (Ok(CommitOutcome::Outdated), _) => return Ok(None),
                (Ok(CommitOutcome::Rejected(error)), _) => return Err(error.at(&collection)),
                (Ok(CommitOutcome::Unknown | CommitOutcome::NoOp), _) => {
                    return Err(outcome_unknown("its tick is no longer known"));
                }
                (Err(error), _) => return Err(outcome_unknown(error)),
            };
            drop(grant);
            backoff.sleep().await;
            if Instant::now() >= deadline {
                return Err(nothing_written(cause));
            }
            timeout = (timeout * 2).min(self.settings.write_timeout);
        }
    }

    async fn append_parts(&self, write: &mut PreparedWrite, time: Timestamp) -> Result<Vec<(Channel, Offset)>> {
        let mut appends = Vec::with_capacity(write.parts.len());
        for part in &mut write.parts {
            let channel = write.collection.channel(part.shard.into(), self.settings.channels);
            let message = part.stamp(time);
            appends.push(async move { Ok((channel, self.log.append(channel, message).await?)) });
        }
        try_join_all(appends).await
    }

    /// Repeats the report until some coordinator gives the outcome. A timeout or an error proves nothing.
    pub(super) async fn report(
        &self,
        time: Timestamp,
        write: Option<(Write, u32)>,
        deadline: Instant,
    ) -> Result<CommitOutcome> {
        let report = || with_timeout(self.coordinator.report(self.timestamps.caller(), time, write.clone()));
        Retry::RPC.call(deadline, report).await
    }
}
