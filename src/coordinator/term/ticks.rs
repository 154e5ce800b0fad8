//! Appends ticks: the I/O around the [`Sequencer`].
//!
//! One tick is in flight at a time. An append whose outcome is unknown is repeated with the same bytes. A tick is taken
//! as committed only once the channel has been read, without a gap, up to the tick's offset.

use std::time::Duration;

use ticklane_connectors::log::Log;
use ticklane_connectors::retry::Retry;
use ticklane_core::message::{Channel, Offset, Tick};
use ticklane_core::protocol::{ClockReading, NextAction, Sequencer, TickChain};
use ticklane_core::{ErrorKind, Result, bail, err};
use tokio::time::timeout;

use super::{Term, stepped_down};
use crate::supervisor::{HEARTBEAT_INTERVAL, TaskContext};

const READ_TIME_MAX: Duration = Duration::from_secs(10);

impl Term {
    /// Runs for as long as the term lasts.
    pub(super) async fn append_ticks(&self, task: &TaskContext) -> Result<()> {
        loop {
            task.heartbeat();
            let now = self.deps.clock.now();
            let next = {
                let mut state = self.state.lock();
                let next = state.sequencer.next(now);
                state.appending_since = matches!(next, NextAction::Append(_)).then_some(now.uptime);
                next
            };
            match next {
                NextAction::Append(tick) => self.commit_tick(&tick, task).await?,
                NextAction::SaveBound => {
                    _ = self.with_timestamps(|sequencer, now| sequencer.oracle.grant(1, now)).await?
                }
                NextAction::Wait(until) => {
                    _ = timeout((until - now.uptime).min(HEARTBEAT_INTERVAL), self.wake_ticker.notified()).await;
                }
            }
        }
    }

    async fn commit_tick(&self, tick: &Tick, task: &TaskContext) -> Result<()> {
        let message = tick.encode()?;
        let mut backoff = Retry::SERVICE.backoff();
        let offset = loop {
            match self.deps.log.append(Channel::Ticks, message.clone()).await {
                Ok(offset) => break offset,
                Err(error) if task.is_stopping() || error.kind() == ErrorKind::Invalid => return Err(error),
                Err(error) => task.report_error(error),
            }
            backoff.sleep().await;
        };
        let expected = self.state.lock().sequencer.committed().chain().next_offset();
        if offset < expected {
            bail!(Damaged, "the log has lost its end: a tick landed at offset {offset}, which had been used before");
        }
        // What lies between is an earlier attempt of this coordinator, or the tick of another.
        read_ticks(self.deps.log.as_ref(), task, expected, offset, |at, earlier| self.observe(at, earlier)).await?;
        self.observe(offset, tick)?;
        let is_leading = self.state.update(|state| {
            state.appending_since = None;
            state.appends_finished += 1;
            state.sequencer.is_leading()
        });
        if is_leading {
            task.report_healthy();
        }
        Ok(())
    }

    fn observe(&self, offset: Offset, tick: &Tick) -> Result<()> {
        let mut state = self.state.lock();
        let is_first_of_term = !state.sequencer.is_leading();
        let is_committed = state.sequencer.observe(offset, tick)?;
        // The first tick of a term is recorded too, so that a log which loses it is noticed.
        if is_committed && (is_first_of_term || !tick.edits.is_empty()) {
            state.unapplied.push_back((tick.time, tick.edits.clone()));
        }
        Ok(())
    }

    /// Applies the ticks' edits to the meta table, without delaying the ticks. Runs for as long as the term lasts.
    pub(super) async fn update_meta_table(&self) -> Result<()> {
        loop {
            let (tick, edits) = self.state.until(|state| state.unapplied.front().cloned()).await;
            self.meta.apply(tick, &edits).await?;
            self.state.update(|state| state.unapplied.pop_front());
        }
    }

    /// Runs `allocate`, which returns `None` if the oracle has too few timestamps below its saved bound. A higher bound
    /// is then saved, and it runs again.
    pub async fn with_timestamps<T>(
        &self,
        mut allocate: impl FnMut(&mut Sequencer, ClockReading) -> Option<T>,
    ) -> Result<T> {
        let mut bound_guard = None;
        loop {
            let bound = {
                let mut state = self.state.lock();
                let now = self.deps.clock.now();
                if state.has_ended {
                    return Err(stepped_down());
                }
                if let Some(allocated) = allocate(&mut state.sequencer, now) {
                    return Ok(allocated);
                }
                state.sequencer.oracle.next_bound(now)
            };
            if bound_guard.is_none() {
                // Whoever has the lock may be saving a bound that is high enough for this call too.
                bound_guard = Some(self.bound_lock.lock().await);
            } else {
                self.meta.save_bound(bound).await?;
                self.state.lock().sequencer.oracle.bound_saved(bound);
            }
        }
    }
}

/// Reads the tick channel from the offset `from` up to `end`, and passes each tick to `observe`.
pub(super) async fn read_ticks(
    log: &dyn Log,
    task: &TaskContext,
    from: Offset,
    end: Offset,
    mut observe: impl FnMut(Offset, &Tick) -> Result<()>,
) -> Result<()> {
    if from >= end {
        return Ok(());
    }
    let mut cursor = log.read(Channel::Ticks, from)?;
    for _ in from..end {
        let (offset, bytes) = timeout(READ_TIME_MAX, cursor.next())
            .await
            .map_err(|_| err!(Unavailable, "{} gave nothing for {READ_TIME_MAX:?}", Channel::Ticks))??;
        observe(offset, &TickChain::decode(offset, &bytes)?)?;
        task.heartbeat();
    }
    Ok(())
}
