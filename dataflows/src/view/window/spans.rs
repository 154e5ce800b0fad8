//! Finds the span of rows that has to be evaluated for a change, and collects spans so that many are evaluated at once.

use std::iter::from_fn;
use std::ops::Range;

use ticklane_core::codec::Encoded;
use ticklane_core::plan::{Frame, FrameUnit, WindowCall};
use ticklane_core::{Result, bail};
use ticklane_storage::state::Slot;

use super::frames::position;
use super::totals::{Counts, Row};
use crate::view::emit::{BATCH_BYTES_MAX, BATCH_ROWS_MAX};
use crate::view::multisets::Multisets;
use crate::view::sorted_entry::sort_key_of;

/// Equal rows are kept once, but evaluated one by one. This bounds what that adds to a span.
const COPIES_MAX: usize = 1 << 24;

/// How far frames reach from their rows in one direction. A row is within reach if it is so by any of these measures.
#[derive(Clone, Copy, Default)]
struct Reach {
    rows: u64,
    /// 0 reaches the row's own peers.
    groups: Option<u64>,
    distance: Option<u64>,
}

impl Reach {
    const UNBOUNDED: Self = Self { rows: u64::MAX, groups: None, distance: None };

    fn extend(&mut self, unit: FrameUnit, offset: u64) {
        match unit {
            FrameUnit::Rows => self.rows = self.rows.max(offset),
            FrameUnit::Groups => self.groups = self.groups.max(Some(offset)),
            FrameUnit::Between(_) if offset == i64::MAX as u64 => self.rows = u64::MAX,
            FrameUnit::Range | FrameUnit::Between(_) => self.distance = self.distance.max(Some(offset)),
        }
    }
}

/// What the functions need around a change.
#[derive(Default)]
pub(super) struct Extent {
    back: Reach,
    forward: Reach,
    /// Whether some result depends on all rows before its own, so that a span goes on to the end of its partition.
    pub has_totals: bool,
    /// How many of a partition's first rows can be a later row's result. They are put before each span.
    first_rows: u64,
    /// Whether a result can be the last row before a frame's end, however far back that is.
    has_last: bool,
}

impl Extent {
    pub fn of(calls: &[WindowCall]) -> Self {
        let mut extent = Self::default();
        for call in calls {
            let frame = call.frame();
            match *call {
                WindowCall::First { number, .. } if frame.start.is_none() => {
                    extent.first_rows = extent.first_rows.max(number)
                }
                WindowCall::Last { .. } if frame.start.is_none() => extent.has_last = true,
                _ => {}
            }
            extent.add(&frame);
        }
        extent
    }

    /// Appends the rows that no span can have if no sort key changes below `earliest`. Returns how many rows and groups go.
    pub fn find_unneeded<'a>(
        &self,
        rows: &'a Multisets,
        slot: Slot,
        earliest: &'a [u8],
        into: &mut Vec<Row<'a>>,
    ) -> Counts {
        let mut walk = Walk::new(earliest, [self.forward, self.back]);
        // The first row beyond reach stays too. `last_value` can need it, and it keeps the partition with its totals.
        let Some((kept, _)) = rows.before(slot, earliest).find(|&(entry, count)| !walk.step(entry, count)) else {
            return Counts::default();
        };
        let (mut dropped, mut first_rows, mut last) = (Counts::default(), 0, None);
        for (entry, count) in rows.iter(slot).take_while(|&(entry, _)| entry < kept) {
            let sort_key = sort_key_of(entry);
            let starts_group = last.replace(sort_key) != Some(sort_key);
            if first_rows < self.first_rows {
                first_rows += count as u64;
                continue;
            }
            dropped.rows += count as u64;
            dropped.groups += u64::from(starts_group && sort_key != sort_key_of(kept));
            into.push((slot, entry, count));
        }
        dropped
    }

    fn add(&mut self, frame: &Frame) {
        self.has_totals |= frame.start.is_none();
        if frame.end.is_none() {
            self.forward = Reach::UNBOUNDED;
        }
        for offset in [frame.start, frame.end].into_iter().flatten() {
            // An edge that is computed also depends on those of the rows just before.
            let back = if matches!(frame.unit, FrameUnit::Between(_)) { offset } else { offset.min(0) };
            self.back.extend(frame.unit, back.unsigned_abs());
            self.forward.extend(frame.unit, offset.max(0) as u64);
        }
    }
}

/// Goes outward from a change: over the rows whose frames reach it, and then over those that their frames reach.
struct Walk<'a> {
    reaches: [Reach; 2],
    stage: usize,
    /// The sort keys of the row that this stage started from, and of the last row so far.
    origin: &'a [u8],
    last: &'a [u8],
    /// The rows and the boundaries between groups that this stage has passed.
    rows: u64,
    groups: u64,
}

impl<'a> Walk<'a> {
    fn new(origin: &'a [u8], reaches: [Reach; 2]) -> Self {
        Self { reaches, stage: 0, origin, last: origin, rows: 0, groups: 0 }
    }

    /// Steps onto the next entry, if that belongs to the span.
    fn step(&mut self, entry: &'a [u8], count: i64) -> bool {
        let sort_key = sort_key_of(entry);
        let is_new_group = sort_key != self.last;
        while let Some(reach) = self.reaches.get(self.stage) {
            let groups = self.groups + u64::from(is_new_group);
            let is_near = |distance: u64| {
                let [(tag, origin), (other_tag, other)] = [self.origin, sort_key].map(position);
                tag == other_tag && origin.abs_diff(other) <= distance.into()
            };
            if self.rows < reach.rows || reach.groups >= Some(groups) || reach.distance.is_some_and(is_near) {
                (self.rows, self.groups, self.last) = (self.rows.saturating_add(count as u64), groups, sort_key);
                return true;
            }
            (self.stage, self.origin, self.rows, self.groups) = (self.stage + 1, self.last, 0, 0);
        }
        false
    }
}

pub(super) struct Span {
    pub slot: Slot,
    pub entries: Range<usize>,
    /// Its rows before the change, and after it.
    pub rows: [Range<usize>; 2],
}

/// Some spans, end to end.
#[derive(Default)]
pub(super) struct Spans {
    pub list: Vec<Span>,
    pub entries: Encoded,
    /// How many copies each entry has before the change, and after it.
    pub counts: Vec<[usize; 2]>,
    /// The entry of each row.
    pub rows: Vec<u32>,
}

impl Spans {
    pub fn is_full(&self) -> bool {
        self.rows.len() >= 2 * BATCH_ROWS_MAX || self.entries.bytes.len() >= BATCH_BYTES_MAX
    }

    /// Adds the span around the first of a partition's sorted changes. Returns how many of them it covers.
    pub fn add(&mut self, rows: &Multisets, slot: Slot, changes: &[(&[u8], i64)], extent: &Extent) -> Result<usize> {
        let start = self.counts.len();
        let first = changes[0].0;
        let mut walk = Walk::new(sort_key_of(first), [extent.forward, extent.back]);
        let mut earlier = rows.before(slot, first).peekable();
        let mut before: Vec<_> = from_fn(|| earlier.next_if(|&(entry, count)| walk.step(entry, count))).collect();
        before.extend(earlier.next().filter(|_| extent.has_last));
        let lowest = before.last().map_or(first, |&(entry, _)| entry);
        let mut first_rows = 0;
        for (entry, count) in rows.iter(slot) {
            if first_rows >= extent.first_rows || entry >= lowest {
                break;
            }
            first_rows += count as u64;
            self.push(entry, count, 0)?;
        }
        before.into_iter().rev().try_for_each(|(entry, count)| self.push(entry, count, 0))?;

        let reaches = [if extent.has_totals { Reach::UNBOUNDED } else { extent.back }, extent.forward];
        let mut walk = Walk::new(sort_key_of(first), reaches);
        let mut after = rows.starting_at(slot, first).peekable();
        let mut covered = 0;
        loop {
            let change =
                changes.get(covered).filter(|(changed, _)| after.peek().is_none_or(|(next, _)| changed <= next));
            if let Some(&(entry, diff)) = change {
                let count = after.next_if(|&(next, _)| next == entry).map_or(0, |(_, count)| count);
                self.push(entry, count, diff)?;
                walk = Walk::new(sort_key_of(entry), reaches);
                covered += 1;
            } else if let Some((entry, count)) = after.next().filter(|&(entry, count)| walk.step(entry, count)) {
                self.push(entry, count, 0)?;
            } else {
                break;
            }
        }
        self.end_span(slot, start)?;
        Ok(covered)
    }

    /// Adds a span in which all rows of a partition are new.
    pub fn add_new_partition(&mut self, rows: &Multisets, slot: Slot) -> Result<()> {
        let start = self.counts.len();
        rows.iter(slot).try_for_each(|(entry, count)| self.push(entry, 0, count))?;
        self.end_span(slot, start)
    }

    fn push(&mut self, entry: &[u8], count: i64, diff: i64) -> Result<()> {
        let (Ok(old), Ok(new)) = (usize::try_from(count), usize::try_from(count.saturating_add(diff))) else {
            bail!(Internal, "a window function has lost a row that it never had")
        };
        self.entries.push(entry);
        self.counts.push([old, new]);
        Ok(())
    }

    fn end_span(&mut self, slot: Slot, start: usize) -> Result<()> {
        let entries = start..self.counts.len();
        let copies = self.counts[start..].iter().fold(0_usize, |sum, [old, new]| sum.saturating_add(*old.max(new)));
        if copies > entries.len() + COPIES_MAX {
            bail!(Invalid, "a window function has over {COPIES_MAX} copies of equal rows in one partition");
        }
        let rows = [0, 1].map(|version| {
            let first = self.rows.len();
            for entry in entries.clone() {
                self.rows.extend(std::iter::repeat_n(entry as u32, self.counts[entry][version]));
            }
            first..self.rows.len()
        });
        self.list.push(Span { slot, entries, rows });
        Ok(())
    }
}
