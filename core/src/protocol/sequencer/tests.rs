//! Tests of the sequencer, on a log that commits every tick at once.

use super::*;
use crate::catalog::tests::definition;
use crate::catalog::{Alteration, CollectionId, IfExists, Kind};
use crate::message::Channel;
use crate::protocol::Bookmark;

const PROXY: ProxyId = ProxyId(1);
const SECOND: Duration = Duration::from_secs(1);

struct Fixture {
    sequencer: Sequencer,
    now: Now,
}

impl Fixture {
    /// A leading coordinator, with table 1.
    fn new() -> Self {
        let now = Now { wall_ms: 1_000_000, uptime: Duration::ZERO };
        let mut oracle = Oracle::above(Timestamp::MIN, now);
        oracle.saved(Timestamp::MAX);
        let settings = Pacing {
            idle: SECOND,
            crowded: Duration::ZERO,
            bytes_max: 400,
            checkpoint_interval: 3600 * SECOND,
            checkpoint_bytes: u64::MAX,
        };
        let sequencer = Sequencer::new(0, Epoch(1), settings, Ledger::new(Bookmark::start(0)), oracle);
        let mut this = Self { sequencer, now };
        this.sequencer.define(&Request::Create(definition(&[]), IfExists::Fail), 1, now);
        this.tick().unwrap();
        this
    }

    fn grant(&mut self) -> Timestamp {
        self.sequencer.grant(PROXY, &[SECOND], self.now).unwrap()
    }

    fn report(&mut self, time: Timestamp, advance: Option<Claim>) -> Timestamp {
        let write = Write {
            time,
            collection: CollectionId(1),
            parts: vec![(Channel::Data(0), 0)],
            claim: advance,
            bytes: 1,
            reach: None,
            reading: None,
        };
        self.sequencer.report(PROXY, time, Some((write, 0)), self.now).unwrap();
        time
    }

    fn write(&mut self, advance: Option<Claim>) -> Timestamp {
        let time = self.grant();
        self.report(time, advance)
    }

    /// The timestamps of the writes in each of the ticks that are due.
    fn ticks(&mut self) -> Vec<Vec<Timestamp>> {
        std::iter::from_fn(|| self.tick()).collect()
    }

    /// The timestamps of the writes in the next tick, if one is due.
    fn tick(&mut self) -> Option<Vec<Timestamp>> {
        let Next::Append(tick) = self.sequencer.next(self.now) else { return None };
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
    assert_eq!(fixture.sequencer.verdict(slow), None, "not failed until a tick has passed it");
    assert_eq!(fixture.tick(), Some(vec![quick]));
    assert_eq!(fixture.sequencer.verdict(slow), Some(Verdict::Failed));
}

#[test]
fn a_safe_timestamp_closes_only_its_own_proxy_s_grants() {
    let mut fixture = Fixture::new();
    fixture.grant();
    let write = fixture.write(None);
    assert!(!fixture.sequencer.release(ProxyId(2), write));
    assert_eq!(fixture.tick(), None);
    assert!(fixture.sequencer.release(PROXY, write));
    assert_eq!(fixture.tick(), Some(vec![write]));
}

#[test]
fn ticks_are_cut_by_size_and_around_ddl() {
    let mut fixture = Fixture::new();
    let writes: Vec<_> = (0..7).map(|_| fixture.write(None)).collect();
    fixture.sequencer.define(
        &Request::Drop { names: vec!["t".into()], kind: Kind::Table, if_exists: false, cascade: false },
        0,
        fixture.now,
    );
    let late = fixture.write(None);
    let ticks = fixture.ticks();
    assert_eq!(ticks, [&writes[..4], &writes[4..], &[], &[]]);
    assert!(matches!(fixture.sequencer.verdict(late), Some(Verdict::Refused(_))));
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
    fixture.sequencer.define(&Request::Alter("t".into(), partition), 2, fixture.now);
    let late = fixture.write(None);
    assert_eq!(fixture.ticks(), [vec![early], vec![], vec![]]);
    assert_eq!(fixture.sequencer.verdict(late), Some(Verdict::Outdated));
}

#[test]
fn a_barrier_waits_for_every_write_that_may_lie_before_its_offsets() {
    let mut fixture = Fixture::new();
    let quick = fixture.write(None);
    let slower = fixture.grant();
    let slow = fixture.grant();
    assert_eq!(fixture.tick(), Some(vec![quick]));
    fixture.sequencer.flag(None, fixture.now);
    let replay_point =
        |fixture: &Fixture| fixture.sequencer.committed.bookmark(fixture.sequencer.committed.chain().last());
    fixture.report(slower, None);
    assert!(fixture.tick() == Some(vec![slower]) && replay_point(&fixture).is_none());
    fixture.report(slow, None);
    assert_eq!(fixture.tick(), Some(vec![slow]));
    assert_eq!(replay_point(&fixture).unwrap().mark.replay_from, [1]);
}

#[test]
fn a_request_id_commits_once_and_then_expires() {
    let mut fixture = Fixture::new();
    let advance = Some(Claim { source: SourceId::Request { issued_ms: 1_000_000, name: "a".into() }, from: 0, to: 1 });
    let first = fixture.write(advance.clone());
    let second = fixture.write(advance.clone());
    assert_eq!(fixture.tick(), Some(vec![first]));
    assert_eq!(fixture.sequencer.verdict(second), Some(Verdict::Misplaced(1)));

    fixture.now.wall_ms += 301_000;
    for _ in 0..2 {
        let stale = fixture.write(advance.clone());
        assert_eq!(fixture.tick(), Some(vec![]));
        assert!(matches!(fixture.sequencer.verdict(stale), Some(Verdict::Refused(_))));
    }
}
