//! The coordinator's decisions: which grants are open, when to tick, and what the tick commits.
//!
//! A tick never passes an open grant, and only the report of an open grant can commit. So once a tick
//! has passed a timestamp, nothing can arrive below it.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Ledger, Now, Oracle, REQUEST_ID_LIFETIME, Verdict};
use crate::catalog::Request;
use crate::message::{Claim, Epoch, Mark, Offset, SourceId, Tick, Write};
use crate::{Result, Timestamp, bail, err};

/// A tick of this many writes means that many compete, and that waiting will gather more.
const BUSY_TICK_WRITES_MIN: usize = 16;
/// A forgotten refusal reads as a plain failure, and the retry is refused anew.
const REJECTIONS_MAX: usize = 4096;
const TICK_OVERHEAD_BYTES: usize = 128;
/// A worker holds a tick's parts at once, so what has piled up in a stall takes many ticks. One write may be larger.
const PARTS_BYTES_MAX: u64 = 16 << 20;
/// A definition also goes into the meta table, and etcd takes 1.5 MiB at once.
const DEFINITION_BYTES_MAX: usize = 1 << 20;
/// With no writes, checkpoints are this many times rarer. They go on so that the ticks can be trimmed.
const IDLE_CHECKPOINT_FACTOR: u32 = 30;

/// Names one life of one proxy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ProxyId(pub u64);

/// How ticks are spaced and sized.
#[derive(Clone, Copy, Debug)]
pub struct Pacing {
    /// The time between ticks when nothing is written.
    pub idle: Duration,
    /// The least time between ticks while many writes compete.
    pub crowded: Duration,
    /// The largest message that the tick channel takes.
    pub bytes_max: usize,
    /// The time between checkpoints while anything changes.
    pub checkpoint_interval: Duration,
    /// How much may be written before the next checkpoint is due, whatever the time.
    pub checkpoint_bytes: u64,
}

/// An open grant. The lowest one holds time back.
#[derive(Clone, Copy, Debug)]
pub struct OpenGrant {
    /// The proxy that has it.
    pub proxy: ProxyId,
    /// When it was granted, as uptime.
    pub since: Duration,
    deadline: Duration,
}

/// What the coordinator should do next.
#[derive(Debug)]
pub enum Next {
    /// Append this tick, and [`observe`](Sequencer::observe) the channel up to where it lands.
    Append(Tick),
    /// Save a higher bound for the oracle.
    SaveBound,
    /// Ask again at this uptime, or as soon as anything is reported.
    Wait(Duration),
}

#[derive(Debug)]
enum Pending {
    /// With the revision of its collection that it was checked against.
    Write(Write, u32),
    Ddl {
        request: Request,
        first_id: u64,
    },
    /// Nothing to commit, but someone waits to see a tick pass.
    Empty,
}

/// One coordinator's state during one epoch.
#[derive(Debug)]
pub struct Sequencer {
    cluster: u64,
    epoch: Epoch,
    pacing: Pacing,
    /// What has counted so far.
    ledger: Ledger,
    /// The source of timestamps.
    pub oracle: Oracle,
    grants: BTreeMap<Timestamp, OpenGrant>,
    pending: BTreeMap<Timestamp, Pending>,
    /// The tick in flight and its refusals, which hold only if it counts.
    flight: (Timestamp, Vec<(Timestamp, Verdict)>),
    rejections: BTreeMap<Timestamp, Verdict>,
    is_leading: bool,
    ticked_at: Duration,
    crowded: bool,
    /// A flag for the first tick at or after this timestamp.
    mark: Option<(Timestamp, Mark)>,
    /// When the last flag was made, as uptime.
    barrier_requested_at: Option<Duration>,
}

impl Sequencer {
    /// The state of a coordinator that has won `epoch` and read the log into `ledger`.
    pub fn new(cluster: u64, epoch: Epoch, pacing: Pacing, ledger: Ledger, mut oracle: Oracle) -> Self {
        oracle.skip_to(ledger.chain().last());
        Self {
            cluster,
            epoch,
            pacing,
            ledger,
            oracle,
            grants: BTreeMap::new(),
            pending: BTreeMap::new(),
            flight: (Timestamp::MIN, Vec::new()),
            rejections: BTreeMap::new(),
            is_leading: false,
            ticked_at: Duration::ZERO,
            crowded: false,
            mark: None,
            barrier_requested_at: None,
        }
    }

    /// What has counted so far.
    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// Whether a tick of this epoch has counted. Until then an earlier coordinator may still commit.
    pub fn is_leading(&self) -> bool {
        self.is_leading
    }

    /// The grant that holds time back, if any.
    pub fn holder(&self) -> Option<OpenGrant> {
        self.grants.values().next().copied()
    }

    /// How many grants are open, and how many requests wait for a tick.
    pub fn queue_lengths(&self) -> (usize, usize) {
        (self.grants.len(), self.pending.len())
    }

    /// Opens one grant for each of `patiences`, and gives the first timestamp; the others follow it.
    ///
    /// `None` means that the oracle needs a higher bound.
    pub fn grant(&mut self, proxy: ProxyId, timeouts: &[Duration], now: Now) -> Option<Timestamp> {
        let first = self.oracle.grant(timeouts.len() as u32, now)?;
        for (step, timeout) in (0..).zip(timeouts) {
            self.grants
                .insert(first.step(step), OpenGrant { proxy, since: now.uptime, deadline: now.uptime + *timeout });
        }
        Some(first)
    }

    /// Closes a proxy's grants below its safe timestamp, and says whether there were any.
    pub fn release(&mut self, proxy: ProxyId, safe: Timestamp) -> bool {
        self.grants.extract_if(..safe, |_, holder| holder.proxy == proxy).count() > 0
    }

    /// Closes the grant of `time`. Its write, if it has one, commits only if the grant was still open,
    /// and its collection still has the revision that comes with it.
    pub fn report(&mut self, proxy: ProxyId, time: Timestamp, write: Option<(Write, u32)>, now: Now) -> Result<()> {
        if time > self.oracle.last() {
            bail!(Unavailable, "timestamp {time} comes from a newer coordinator");
        }
        let holder = self.grants.extract_if(time..=time, |_, holder| holder.proxy == proxy).next();
        if let Some((write, revision)) = write
            && holder.is_some_and(|(_, holder)| now.uptime < holder.deadline)
        {
            self.pending.insert(time, Pending::Write(write, revision));
        } else {
            self.hasten(time);
        }
        Ok(())
    }

    /// Has a tick pass `time` soon, or the last timestamp handed out if that is earlier, and gives which.
    pub fn hasten(&mut self, time: Timestamp) -> Timestamp {
        let time = time.min(self.oracle.last());
        if time > self.ledger.chain().last() {
            self.pending.entry(time).or_insert(Pending::Empty);
        }
        time
    }

    /// Stamps a DDL request and queues it in one step, so that no tick can slip past it.
    pub fn define(&mut self, request: &Request, first_id: u64, now: Now) -> Option<Timestamp> {
        let time = self.oracle.grant(1, now)?;
        self.pending.insert(time, Pending::Ddl { request: request.clone(), first_id });
        Some(time)
    }

    /// What became of the request with this timestamp, or `None` until a tick has passed it.
    pub fn verdict(&self, time: Timestamp) -> Option<Verdict> {
        self.rejections.get(&time).cloned().or_else(|| self.ledger.verdict(time))
    }

    /// Asks for a checkpoint, perhaps as the last of a generation. The coordinator must be leading.
    pub fn flag(&mut self, closes: Option<u64>, now: Now) {
        let closes = closes.or(self.mark.as_ref().and_then(|(_, mark)| mark.closes));
        // Whatever lies before these offsets is in the log already, and so has a timestamp already.
        let mark = Mark { replay_from: self.ledger.end_offsets.clone(), closes };
        (self.mark, self.barrier_requested_at) = (Some((self.oracle.last(), mark)), Some(now.uptime));
    }

    /// Learns that the checkpoint of `tick` has committed.
    pub fn checkpointed(&mut self, tick: Timestamp) {
        self.ledger.checkpointed(tick);
    }

    /// Closes the grants of proxies that are gone, and says whether there were any.
    pub fn release_unless(&mut self, is_live: impl Fn(ProxyId) -> bool) -> bool {
        self.grants.extract_if(.., |_, holder| !is_live(holder.proxy)).count() > 0
    }

    fn is_checkpoint_due(&mut self, now: Now) -> bool {
        let factor = if self.ledger.has_changed() { 1 } else { IDLE_CHECKPOINT_FACTOR };
        now.uptime >= *self.barrier_requested_at.get_or_insert(now.uptime) + self.pacing.checkpoint_interval * factor
            || self.ledger.bytes_since_barrier >= self.pacing.checkpoint_bytes
    }

    /// Decides what to do, given that no tick is in flight.
    pub fn next(&mut self, now: Now) -> Next {
        while self.holder().is_some_and(|holder| holder.deadline <= now.uptime) {
            self.grants.pop_first();
        }
        if self.is_leading && self.mark.is_none() && self.is_checkpoint_due(now) {
            self.flag(None, now);
        }
        let ceiling = self.grants.keys().next().map(|open| open.step(-1));
        let deadline = self.holder().map_or(Duration::MAX, |holder| holder.deadline);
        if ceiling.is_some_and(|ceiling| ceiling <= self.ledger.chain().last()) {
            return Next::Wait(deadline);
        }
        let mut work = self.pending.keys().next().into_iter().chain(self.mark.as_ref().map(|(from, _)| from));
        let has_work = work.any(|&first| ceiling.is_none_or(|ceiling| first <= ceiling));
        let due = match (has_work, self.crowded) {
            _ if !self.is_leading => Duration::ZERO,
            (true, false) => Duration::ZERO,
            (true, true) => self.ticked_at + self.pacing.crowded,
            (false, _) => self.ticked_at + self.pacing.idle,
        };
        if now.uptime < due {
            return Next::Wait(due.min(deadline));
        }
        let Some(ceiling) = ceiling.or_else(|| self.oracle.grant(1, now)) else { return Next::SaveBound };
        let tick = self.build(ceiling);
        (self.ticked_at, self.crowded) = (now.uptime, tick.writes.len() >= BUSY_TICK_WRITES_MIN);
        Next::Append(tick)
    }

    /// Builds the tick that closes as much as it can up to `ceiling`.
    fn build(&mut self, ceiling: Timestamp) -> Tick {
        let previous = self.ledger.chain().last();
        let mut tick = Tick { time: ceiling, cluster: self.cluster, epoch: self.epoch, previous, ..Tick::default() };
        let (mut rejections, mut moved, mut parts_bytes) = (Vec::new(), BTreeMap::new(), 0);
        let mark_bytes = self.mark.as_ref().map_or(0, |(_, mark)| 9 * mark.replay_from.len());
        let mut room = self
            .pacing
            .bytes_max
            .saturating_sub(TICK_OVERHEAD_BYTES + mark_bytes + self.ledger.progress.max_encoded_bytes());
        while let Some(next) = self.pending.first_entry().filter(|next| *next.key() <= ceiling) {
            let time = *next.key();
            let fits = match next.get() {
                Pending::Write(write, _) => write.max_encoded_bytes() <= room,
                Pending::Ddl { .. } => false,
                Pending::Empty => true,
            };
            if (!fits || parts_bytes >= PARTS_BYTES_MAX) && !tick.writes.is_empty() {
                tick.time = time.step(-1);
                break;
            }
            match next.remove() {
                Pending::Empty => {}
                Pending::Write(..) if !fits => rejections.push((time, Verdict::Refused(too_large("write")))),
                Pending::Write(write, revision) => match self.check_write(&write, revision, &moved) {
                    Some(verdict) => rejections.push((time, verdict)),
                    None => {
                        moved.extend(
                            write.position_advances(self.ledger.catalog()).map(|claim| (claim.source, claim.to)),
                        );
                        room -= write.max_encoded_bytes();
                        parts_bytes += write.bytes;
                        tick.writes.push(write);
                    }
                },
                Pending::Ddl { request, first_id } => {
                    tick.time = time;
                    if let Err(verdict) = self.add_edits(&mut tick, &request, first_id) {
                        tick.edits.clear();
                        rejections.push((time, verdict));
                    }
                    break;
                }
            }
        }
        tick.watermarks = self.ledger.progress.watermarks(&tick.writes, self.ledger.catalog());
        // A tick with DDL may have no room, and any later one serves as well.
        tick.mark = self.mark.take_if(|(from, _)| *from <= tick.time && tick.edits.is_empty()).map(|(_, mark)| mark);
        self.flight = (tick.time, rejections);
        tick
    }

    fn add_edits(&self, tick: &mut Tick, request: &Request, first_id: u64) -> Result<(), Verdict> {
        tick.edits = self.ledger.catalog().plan(request, first_id, tick.time).map_err(Verdict::Refused)?;
        if tick.encode().map_err(Verdict::Refused)?.len() + self.ledger.progress.max_encoded_bytes()
            > self.pacing.bytes_max.min(DEFINITION_BYTES_MAX)
        {
            return Err(Verdict::Refused(too_large("definition")));
        }
        if tick.edits.is_empty() { Err(Verdict::Needless) } else { Ok(()) }
    }

    /// Why `write` cannot commit, given the sources that its tick has `moved` so far.
    fn check_write(&self, write: &Write, revision: u32, moved: &BTreeMap<SourceId, u64>) -> Option<Verdict> {
        let Some(collection) = self.ledger.catalog().by_id(write.collection) else {
            return Some(Verdict::Refused(err!(NotFound, "it was dropped during the write, so nothing was written")));
        };
        if collection.revision != revision
            || (write.reading.is_some() && self.ledger.catalog().idleness(collection).is_some())
        {
            return Some(Verdict::Outdated);
        }
        if let Some(Claim { source: SourceId::Request { issued_ms, .. }, .. }) = write.claim
            && issued_ms.abs_diff(write.time.millis()) > REQUEST_ID_LIFETIME.as_millis() as u64
        {
            return Some(Verdict::Refused(err!(
                Invalid,
                "the request id's time is over {} s from the server's ({} ms), so a retry cannot be told from a first try; \
                 this try wrote nothing",
                REQUEST_ID_LIFETIME.as_secs(),
                write.time.millis()
            )));
        }
        write.position_advances(self.ledger.catalog()).find_map(|claim| {
            let position = moved.get(&claim.source).copied().unwrap_or_else(|| self.ledger.position(&claim.source));
            (position != claim.from).then_some(Verdict::Misplaced(position))
        })
    }

    /// Takes the next record of the tick channel, and says whether it counted.
    ///
    /// It fails if there is a gap, or if the record shows that this coordinator has been deposed.
    pub fn observe(&mut self, offset: Offset, tick: &Tick) -> Result<bool> {
        let is_committed = self.ledger.observe(offset, tick)?;
        if self.ledger.highest_epoch() > self.epoch {
            bail!(Unavailable, "the coordinator of epoch {} has taken over", self.ledger.highest_epoch().0);
        }
        if is_committed {
            if (tick.epoch, tick.time) == (self.epoch, self.flight.0) {
                self.is_leading = true;
                self.rejections.extend(self.flight.1.drain(..));
            }
            while self.rejections.len() > REJECTIONS_MAX {
                self.rejections.pop_first();
            }
            self.oracle.skip_to(tick.time);
            self.pending.extract_if(..=tick.time, |_, _| true).for_each(drop);
        }
        Ok(is_committed)
    }
}

fn too_large(what: &str) -> crate::Error {
    err!(Invalid, "the {what} is too large for one tick (setting log.message_bytes_max)")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::tests::definition;
    use crate::catalog::{Alteration, CollectionId, IfExists, Kind};
    use crate::message::Channel;
    use crate::protocol::Bookmark;

    const PROXY: ProxyId = ProxyId(1);
    const SECOND: Duration = Duration::from_secs(1);

    struct Fixture(Sequencer, Now);

    impl Fixture {
        /// A leading coordinator, with table 1.
        fn new() -> Self {
            let now = Now { wall_ms: 1_000_000, uptime: Duration::ZERO };
            let mut oracle = Oracle::above(Timestamp::MIN, now);
            oracle.saved(Timestamp::MAX);
            let pacing = Pacing {
                idle: SECOND,
                crowded: Duration::ZERO,
                bytes_max: 400,
                checkpoint_interval: 3600 * SECOND,
                checkpoint_bytes: u64::MAX,
            };
            let mut this = Self(Sequencer::new(0, Epoch(1), pacing, Ledger::new(Bookmark::start(0)), oracle), now);
            this.0.define(&Request::Create(definition(&[]), IfExists::Fail), 1, now);
            this.tick().unwrap();
            this
        }

        fn grant(&mut self) -> Timestamp {
            self.0.grant(PROXY, &[SECOND], self.1).unwrap()
        }

        fn report(&mut self, time: Timestamp, claim: Option<Claim>) -> Timestamp {
            let write = Write {
                time,
                collection: CollectionId(1),
                parts: vec![(Channel::Data(0), 0)],
                claim,
                bytes: 1,
                reach: None,
                reading: None,
            };
            self.0.report(PROXY, time, Some((write, 0)), self.1).unwrap();
            time
        }

        fn write(&mut self, claim: Option<Claim>) -> Timestamp {
            let time = self.grant();
            self.report(time, claim)
        }

        /// The timestamps of the writes in the next tick, if one is due.
        fn tick(&mut self) -> Option<Vec<Timestamp>> {
            let Next::Append(tick) = self.0.next(self.1) else { return None };
            assert!(tick.encode().unwrap().len() <= self.0.pacing.bytes_max);
            assert_eq!(self.0.observe(self.0.ledger.chain().next_offset(), &tick), Ok(true));
            Some(tick.writes.iter().map(|write| write.time).collect())
        }
    }

    #[test]
    fn an_open_grant_holds_time_until_its_deadline_and_then_cannot_commit() {
        let mut fixture = Fixture::new();
        let slow = fixture.grant();
        let quick = fixture.write(None);
        assert_eq!(fixture.tick(), None);
        fixture.1.uptime += SECOND;
        fixture.report(slow, None);
        assert_eq!(fixture.0.verdict(slow), None, "not failed until a tick has passed it");
        assert_eq!(fixture.tick(), Some(vec![quick]));
        assert_eq!(fixture.0.verdict(slow), Some(Verdict::Failed));
    }

    #[test]
    fn a_safe_timestamp_closes_only_its_own_proxy_s_grants() {
        let mut fixture = Fixture::new();
        fixture.grant();
        let write = fixture.write(None);
        assert!(!fixture.0.release(ProxyId(2), write));
        assert_eq!(fixture.tick(), None);
        assert!(fixture.0.release(PROXY, write));
        assert_eq!(fixture.tick(), Some(vec![write]));
    }

    #[test]
    fn ticks_are_cut_by_size_and_around_ddl() {
        let mut fixture = Fixture::new();
        let writes: Vec<_> = (0..7).map(|_| fixture.write(None)).collect();
        fixture.0.define(
            &Request::Drop { names: vec!["t".into()], kind: Kind::Table, if_exists: false, cascade: false },
            0,
            fixture.1,
        );
        let late = fixture.write(None);
        let ticks: Vec<_> = std::iter::from_fn(|| fixture.tick()).collect();
        assert_eq!(ticks, [&writes[..4], &writes[4..], &[], &[]]);
        assert!(matches!(fixture.0.verdict(late), Some(Verdict::Refused(_))));
    }

    #[test]
    fn writes_that_have_piled_up_are_spread_over_ticks() {
        let mut fixture = Fixture::new();
        let writes = [3, 1, 1, 1].map(|halves| {
            let time = fixture.write(None);
            let Some(Pending::Write(write, _)) = fixture.0.pending.get_mut(&time) else { unreachable!() };
            write.bytes = halves * PARTS_BYTES_MAX / 2;
            time
        });
        let ticks: Vec<_> = std::iter::from_fn(|| fixture.tick()).collect();
        assert_eq!(ticks, [&writes[..1], &writes[1..3], &writes[3..]]);
    }

    #[test]
    fn a_write_that_was_checked_before_its_table_changed_does_not_commit() {
        let mut fixture = Fixture::new();
        fixture.0.pacing.bytes_max = 4000;
        let early = fixture.write(None);
        let partition = Alteration::CreatePartition("p".into(), IfExists::Fail);
        fixture.0.define(&Request::Alter("t".into(), partition), 2, fixture.1);
        let late = fixture.write(None);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| fixture.tick())), [vec![early], vec![], vec![]]);
        assert_eq!(fixture.0.verdict(late), Some(Verdict::Outdated));
    }

    #[test]
    fn a_flag_waits_for_every_write_that_may_lie_before_its_offsets() {
        let mut fixture = Fixture::new();
        let (quick, slower, slow) = (fixture.write(None), fixture.grant(), fixture.grant());
        assert_eq!(fixture.tick(), Some(vec![quick]));
        fixture.0.flag(None, fixture.1);
        let flagged = |fixture: &Fixture| fixture.0.ledger.bookmark(fixture.0.ledger.chain().last());
        fixture.report(slower, None);
        assert!(fixture.tick() == Some(vec![slower]) && flagged(&fixture).is_none());
        fixture.report(slow, None);
        assert_eq!(fixture.tick(), Some(vec![slow]));
        assert_eq!(flagged(&fixture).unwrap().mark.replay_from, [1]);
    }

    #[test]
    fn a_request_id_counts_once_and_then_expires() {
        let mut fixture = Fixture::new();
        let claim =
            Some(Claim { source: SourceId::Request { issued_ms: 1_000_000, name: "a".into() }, from: 0, to: 1 });
        let (first, second) = (fixture.write(claim.clone()), fixture.write(claim.clone()));
        assert_eq!(fixture.tick(), Some(vec![first]));
        assert_eq!(fixture.0.verdict(second), Some(Verdict::Misplaced(1)));

        fixture.1.wall_ms += 301_000;
        for _ in 0..2 {
            let stale = fixture.write(claim.clone());
            assert_eq!(fixture.tick(), Some(vec![]));
            assert!(matches!(fixture.0.verdict(stale), Some(Verdict::Refused(_))));
        }
    }
}
