//! Tests of the sequencer, on a log that commits every tick at once.

use super::*;
use crate::catalog::tests::definition;
use crate::catalog::{Alteration, CollectionId, CollectionKind, IfExists};
use crate::message::Channel;
use crate::protocol::ReplayPoint;

const PROXY: ProxyId = ProxyId(1);
const SECOND: Duration = Duration::from_secs(1);

struct Fixture {
    sequencer: Sequencer,
    now: ClockReading,
}

impl Fixture {
    /// A leading coordinator, with table 1.
    fn new() -> Self {
        let now = ClockReading { wall_ms: 1_000_000, uptime: Duration::ZERO };
        let mut oracle = TimestampOracle::starting_above(Timestamp::MIN, now);
        oracle.bound_saved(Timestamp::MAX);
        let settings = TickSettings {
            idle_interval: SECOND,
            busy_interval: Duration::ZERO,
            bytes_max: 400,
            checkpoint_interval: 3600 * SECOND,
            checkpoint_bytes: u64::MAX,
        };
        let sequencer = Sequencer::new(0, Epoch(1), settings, CommittedState::new(ReplayPoint::start(0)), oracle);
        let mut this = Self { sequencer, now };
        this.sequencer.submit_ddl(&DdlRequest::Create(definition(&[]), IfExists::Fail), 1, now);
        this.tick().unwrap();
        this
    }

    fn grant(&mut self) -> Timestamp {
        self.sequencer.grant(PROXY, &[SECOND], self.now).unwrap()
    }

    fn report(&mut self, time: Timestamp, advance: Option<PositionAdvance>) -> Timestamp {
        let write = Write {
            time,
            collection: CollectionId(1),
            parts: vec![(Channel::Data(0), 0)],
            advance,
            bytes: 1,
            max_event_time: None,
            source_progress: None,
        };
        self.sequencer.report(PROXY, time, Some((write, 0)), self.now).unwrap();
        time
    }

    fn write(&mut self, advance: Option<PositionAdvance>) -> Timestamp {
        let time = self.grant();
        self.report(time, advance)
    }

    /// The timestamps of the writes in each of the ticks that are due.
    fn ticks(&mut self) -> Vec<Vec<Timestamp>> {
        std::iter::from_fn(|| self.tick()).collect()
    }

    /// The timestamps of the writes in the next tick, if one is due.
    fn tick(&mut self) -> Option<Vec<Timestamp>> {
        let NextAction::Append(tick) = self.sequencer.next(self.now) else { return None };
        assert!(tick.encode().unwrap().len() <= self.sequencer.settings.bytes_max);
        assert_eq!(self.sequencer.observe(self.sequencer.committed.chain().next_offset(), &tick), Ok(true));
        Some(tick.writes.iter().map(|write| write.time).collect())
    }
}

#[test]
fn an_open_grant_holds_time_until_its_deadline_and_then_cannot_commit() {
    let mut fixture = Fixture::new();
    let slow = fixture.grant();
    let quick = fixture.write(None);
    assert_eq!(fixture.tick(), None);
    fixture.now.uptime += SECOND;
    fixture.report(slow, None);
    assert_eq!(fixture.sequencer.outcome(slow), None, "not failed until a tick has passed it");
    assert_eq!(fixture.tick(), Some(vec![quick]));
    assert_eq!(fixture.sequencer.outcome(slow), Some(CommitOutcome::Failed));
}

#[test]
fn a_safe_timestamp_closes_only_its_own_proxy_s_grants() {
    let mut fixture = Fixture::new();
    fixture.grant();
    let write = fixture.write(None);
    assert!(!fixture.sequencer.close_grants_below(ProxyId(2), write));
    assert_eq!(fixture.tick(), None);
    assert!(fixture.sequencer.close_grants_below(PROXY, write));
    assert_eq!(fixture.tick(), Some(vec![write]));
}

#[test]
fn ticks_are_cut_by_size_and_around_ddl() {
    let mut fixture = Fixture::new();
    let writes: Vec<_> = (0..7).map(|_| fixture.write(None)).collect();
    fixture.sequencer.submit_ddl(
        &DdlRequest::Drop { names: vec!["t".into()], kind: CollectionKind::Table, if_exists: false, cascade: false },
        0,
        fixture.now,
    );
    let late = fixture.write(None);
    let ticks = fixture.ticks();
    assert_eq!(ticks, [&writes[..4], &writes[4..], &[], &[]]);
    assert!(matches!(fixture.sequencer.outcome(late), Some(CommitOutcome::Rejected(_))));
}

#[test]
fn writes_that_have_piled_up_are_spread_over_ticks() {
    let mut fixture = Fixture::new();
    let writes = [3, 1, 1, 1].map(|halves| {
        let time = fixture.write(None);
        let Some(Pending::Write(write, _)) = fixture.sequencer.pending.get_mut(&time) else { unreachable!() };
        write.bytes = halves * PARTS_BYTES_MAX / 2;
        time
    });
    let ticks = fixture.ticks();
    assert_eq!(ticks, [&writes[..1], &writes[1..3], &writes[3..]]);
}

#[test]
fn a_write_that_was_checked_before_its_table_changed_does_not_commit() {
    let mut fixture = Fixture::new();
    fixture.sequencer.settings.bytes_max = 4000;
    let early = fixture.write(None);
    let partition = Alteration::CreatePartition("p".into(), IfExists::Fail);
    fixture.sequencer.submit_ddl(&DdlRequest::Alter("t".into(), partition), 2, fixture.now);
    let late = fixture.write(None);
    assert_eq!(fixture.ticks(), [vec![early], vec![], vec![]]);
    assert_eq!(fixture.sequencer.outcome(late), Some(CommitOutcome::Outdated));
}

#[test]
fn a_barrier_waits_for_every_write_that_may_lie_before_its_offsets() {
    let mut fixture = Fixture::new();
    let quick = fixture.write(None);
    let slower = fixture.grant();
    let slow = fixture.grant();
    assert_eq!(fixture.tick(), Some(vec![quick]));
    fixture.sequencer.request_checkpoint(None, fixture.now);
    let replay_point =
        |fixture: &Fixture| fixture.sequencer.committed.replay_point(fixture.sequencer.committed.chain().last());
    fixture.report(slower, None);
    assert!(fixture.tick() == Some(vec![slower]) && replay_point(&fixture).is_none());
    fixture.report(slow, None);
    assert_eq!(fixture.tick(), Some(vec![slow]));
    assert_eq!(replay_point(&fixture).unwrap().barrier.replay_from, [1]);
}

#[test]
fn a_request_id_commits_once_and_then_expires() {
    let mut fixture = Fixture::new();
    let advance =
        Some(PositionAdvance { source: SourceId::Request { issued_ms: 1_000_000, name: "a".into() }, from: 0, to: 1 });
    let first = fixture.write(advance.clone());
    let second = fixture.write(advance.clone());
    assert_eq!(fixture.tick(), Some(vec![first]));
    assert_eq!(fixture.sequencer.outcome(second), Some(CommitOutcome::Misplaced(1)));

    fixture.now.wall_ms += 301_000;
    for _ in 0..2 {
        let stale = fixture.write(advance.clone());
        assert_eq!(fixture.tick(), Some(vec![]));
        assert!(matches!(fixture.sequencer.outcome(stale), Some(CommitOutcome::Rejected(_))));
    }
}
