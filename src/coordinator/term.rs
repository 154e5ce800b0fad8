//! One coordinator's time in office: the I/O around its [`Sequencer`].
//!
//! One tick is in flight at a time. An append whose outcome is unknown is repeated with the same bytes,
//! and a tick is taken to count only once the channel is known, without a gap, up to where it landed.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ticklane_connectors::Signal;
use ticklane_core::catalog::{Catalog, Edit};
use ticklane_core::message::{Channel, Offset, Tick};
use ticklane_core::protocol::{Chain, Ledger, Muster, Next, Now, Oracle, Sequencer};
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail, err};
use ticklane_storage::checkpoint::Manifest;
use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

use super::checkpoints::Checkpoints;
use super::meta::Meta;
use super::{Orders, Parts};
use crate::supervisor::{BEAT_INTERVAL, Life};

const RESEND_PAUSE: Duration = Duration::from_millis(100);
const READ_TIME_MAX: Duration = Duration::from_secs(10);

pub(super) struct State {
    pub sequencer: Sequencer,
    /// When the tick in flight was sent, as uptime.
    pub appending_since: Option<Duration>,
    /// How many appends have come to an end.
    pub appends: u64,
    /// Ticks that the meta table does not have yet.
    pub unsaved: VecDeque<(Timestamp, Vec<Edit>)>,
    pub muster: Muster,
    /// The workers that are out of memory, and what each says of it.
    pub full: BTreeMap<u64, Error>,
    pub checkpoints: Checkpoints,
    pub ended: bool,
}

pub(super) struct Term {
    pub parts: Parts,
    pub meta: Meta,
    /// As the KV store has them. It is locked across each write of them.
    pub orders: Mutex<Orders>,
    pub state: Signal<State>,
    /// Tells the ticker that it may have work.
    pub wake: Notify,
    /// The same, for the forming of generations.
    pub mustered: Notify,
    /// DDL runs one request at a time.
    pub ddl_turn: Mutex<()>,
    bound_turn: Mutex<()>,
}

/// Reads the tick channel from `from` up to `end`, and gives each record to `observe`.
async fn read_ticks(
    parts: &Parts,
    life: &Life,
    from: Offset,
    end: Offset,
    mut observe: impl FnMut(Offset, &Tick) -> Result<()>,
) -> Result<()> {
    if from >= end {
        return Ok(());
    }
    let mut cursor = parts.log.read(Channel::Ticks, from)?;
    for _ in from..end {
        let read = timeout(READ_TIME_MAX, cursor.next()).await;
        let (offset, bytes) =
            read.map_err(|_| err!(Unavailable, "{} gave nothing for {READ_TIME_MAX:?}", Channel::Ticks))??;
        observe(offset, &Chain::decode(offset, &bytes)?)?;
        life.beat();
    }
    Ok(())
}

impl Term {
    /// Takes an epoch, and catches up with the log.
    pub async fn begin(parts: &Parts, life: &Life) -> Result<Self> {
        let meta = Meta::elect(parts.kv.clone(), parts.lease.condition()).await?;
        let (bound, applied, orders) = (meta.bound().await?, meta.applied().await?, meta.orders().await?);
        let manifest = Manifest::read(parts.store.as_ref(), orders.checkpoint.as_ref(), parts.cluster).await?;
        let (mut ledger, mut unsaved) = (Ledger::new(manifest.bookmark.clone()), VecDeque::new());
        let start = ledger.chain().next_offset();
        let end = parts.log.end(Channel::Ticks).await?;
        let observe = |offset, tick: &Tick| {
            if ledger.observe(offset, tick)? && tick.time > applied && !tick.edits.is_empty() {
                unsaved.push_back((tick.time, tick.edits.clone()));
            }
            Ok(())
        };
        read_ticks(parts, life, start, end, observe).await?;
        if ledger.chain().last() < applied || end < start {
            bail!(
                Damaged,
                "the log has lost its end: it had reached tick {}, but now has only {end} ticks; restore it from a backup",
                applied.max(manifest.bookmark.tick())
            );
        }
        let ids = |catalog: &Catalog| Vec::from_iter(catalog.collections().map(|collection| collection.id));
        if unsaved.is_empty() && ids(&meta.catalog(applied).await?) != ids(ledger.catalog()) {
            bail!(Damaged, "the meta table and the log disagree on what exists; restore both from one backup");
        }
        let now = parts.clock.now();
        let (mut muster, last) =
            (Muster::new(orders.generation.clone(), parts.settle, now.uptime), orders.generation.number);
        // Its workers may not have heard that their last checkpoint has committed.
        if manifest.bookmark.mark.closes == Some(last) {
            muster.end(last, err!(Unavailable, "a worker has left"), now.uptime);
        }
        let state = State {
            sequencer: Sequencer::new(parts.cluster, meta.epoch, parts.pacing(), ledger, Oracle::above(bound, now)),
            appending_since: None,
            appends: 0,
            unsaved,
            muster,
            full: BTreeMap::new(),
            checkpoints: Checkpoints::new(manifest),
            ended: false,
        };
        Ok(Self {
            parts: parts.clone(),
            meta,
            orders: Mutex::new(orders),
            state: Signal::new(state),
            mustered: Notify::new(),
            wake: Notify::new(),
            ddl_turn: Mutex::new(()),
            bound_turn: Mutex::new(()),
        })
    }

    /// Ticks until it is told to stop or deposed.
    pub async fn serve(&self, life: &Life) -> Result<()> {
        tokio::select! {
            biased;
            failed = self.tick(life) => failed?,
            failed = self.follow_ticks() => failed?,
            failed = self.form_generations() => failed?,
            failed = self.commit_checkpoints() => failed?,
            () = self.parts.lease.lost() => bail!(Unavailable, "its lease has run out"),
            () = self.drain(life) => {}
        }
        // With no timestamps left unused, the next start need not jump ahead.
        let _turn = self.bound_turn.lock().await;
        let last = self.state.update(|state| {
            state.ended = true;
            state.sequencer.oracle.retire()
        });
        self.meta.save_bound(last).await
    }

    async fn tick(&self, life: &Life) -> Result<()> {
        loop {
            life.beat();
            let now = self.parts.clock.now();
            let next = {
                let mut state = self.state.lock();
                let next = state.sequencer.next(now);
                state.appending_since = matches!(next, Next::Append(_)).then_some(now.uptime);
                next
            };
            match next {
                Next::Append(tick) => self.commit(&tick, life).await?,
                Next::SaveBound => self.stamp(|sequencer, now| sequencer.oracle.grant(1, now)).await.map(drop)?,
                Next::Wait(until) => _ = timeout((until - now.uptime).min(BEAT_INTERVAL), self.wake.notified()).await,
            }
        }
    }

    async fn commit(&self, tick: &Tick, life: &Life) -> Result<()> {
        let message = tick.encode()?;
        let landed = loop {
            match self.parts.log.append(Channel::Ticks, message.clone()).await {
                Ok(offset) => break offset,
                Err(error) if life.is_stopping() || error.kind() == ErrorKind::Invalid => return Err(error),
                Err(error) => life.troubled(error),
            }
            sleep(RESEND_PAUSE).await;
        };
        let expected = self.state.lock().sequencer.ledger().chain().next_offset();
        if landed < expected {
            bail!(Damaged, "the log has lost its end: a tick landed at offset {landed}, which had been used before");
        }
        read_ticks(&self.parts, life, expected, landed, |offset, earlier| self.observe(offset, earlier)).await?;
        self.observe(landed, tick)?;
        let leading = self.state.update(|state| {
            (state.appending_since, state.appends) = (None, state.appends + 1);
            state.sequencer.is_leading()
        });
        if leading {
            life.healthy();
        }
        Ok(())
    }

    fn observe(&self, offset: Offset, tick: &Tick) -> Result<()> {
        let mut state = self.state.lock();
        let was_leading = state.sequencer.is_leading();
        // The first tick of a term is recorded too, so that a log which loses it is noticed.
        if state.sequencer.observe(offset, tick)? && (!tick.edits.is_empty() || !was_leading) {
            state.unsaved.push_back((tick.time, tick.edits.clone()));
        }
        Ok(())
    }

    /// Keeps the meta table in step with the ticks, without holding them up.
    async fn follow_ticks(&self) -> Result<()> {
        loop {
            let (tick, edits) = self.state.until(|state| state.unsaved.front().cloned()).await;
            self.meta.apply(tick, &edits).await?;
            self.state.update(|state| state.unsaved.pop_front());
        }
    }

    /// Runs `take`, which needs timestamps, first saving a higher bound for the oracle if it must.
    pub async fn stamp<T>(&self, mut take: impl FnMut(&mut Sequencer, Now) -> Option<T>) -> Result<T> {
        let mut turn = None;
        loop {
            let bound = {
                let (mut state, now) = (self.state.lock(), self.parts.clock.now());
                if state.ended {
                    return Err(ended());
                }
                if let Some(taken) = take(&mut state.sequencer, now) {
                    return Ok(taken);
                }
                state.sequencer.oracle.next_bound(now)
            };
            if turn.is_none() {
                // Whoever has the turn may be saving a bound that serves us too.
                turn = Some(self.bound_turn.lock().await);
            } else {
                self.meta.save_bound(bound).await?;
                self.state.lock().sequencer.oracle.saved(bound);
            }
        }
    }

    /// Waits until `check` gives an answer, or the term ends.
    pub async fn until<T>(&self, mut check: impl FnMut(&State) -> Option<T>) -> Result<T> {
        self.state.until(|state| if state.ended { Some(Err(ended())) } else { check(state).map(Ok) }).await
    }
}

fn ended() -> Error {
    err!(Unavailable, "the coordinator has stepped down")
}
