//! Finds the frame of each of some sorted rows. Rows with equal sort keys are *peers*, and make a *group*.

use std::ops::Range;

use ticklane_core::plan::{Frame, FrameUnit};

/// The tag of a column that is not NULL.
const VALUE_TAG: u8 = 1;

/// A sort key of one column of a fixed width: its tag, and its value as a number that ascends in the order of the rows.
///
/// The encoding only shifts and mirrors values, so two such numbers differ by as much as their values do.
pub(super) fn position(sort_key: &[u8]) -> (u8, u128) {
    let Some((&tag, value)) = sort_key.split_first() else { return (0, 0) };
    (tag, value.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)))
}

/// The sort keys of consecutive rows.
#[derive(Default)]
pub(super) struct Peers<'a> {
    /// The sort key and the first row of each group.
    groups: Vec<(&'a [u8], usize)>,
    /// The group of each row.
    group_of: Vec<usize>,
    /// Where each row's frame starts, and where it ends, if columns give that.
    edges: [Vec<usize>; 2],
}

impl<'a> Peers<'a> {
    pub fn fill(&mut self, sort_keys: impl Iterator<Item = &'a [u8]>) {
        self.groups.clear();
        self.group_of.clear();
        for (row, sort_key) in sort_keys.enumerate() {
            if self.groups.last().is_none_or(|&(last, _)| last != sort_key) {
                self.groups.push((sort_key, row));
            }
            self.group_of.push(self.groups.len() - 1);
        }
    }

    /// Finds the start, or else the end, of each row's frame, given the sort key at which it lies.
    pub fn fill_edges<'b>(&mut self, is_end: bool, sort_keys: impl Iterator<Item = &'b [u8]>) {
        let mut edges = std::mem::take(&mut self.edges[usize::from(is_end)]);
        let mut group = 0;
        edges.clear();
        for edge in sort_keys {
            while self.groups.get(group).is_some_and(|&(key, _)| key < edge || (is_end && key == edge)) {
                group += 1;
            }
            edges.push(self.start_of(group));
        }
        self.edges[usize::from(is_end)] = edges;
    }

    pub fn row_count(&self) -> usize {
        self.group_of.len()
    }

    pub fn group_count(&self) -> usize {
        self.groups.len()
    }

    pub fn group_of(&self, row: usize) -> usize {
        self.group_of[row]
    }

    /// The first row of a group, or the end of the rows if there is no such group.
    pub fn start_of(&self, group: usize) -> usize {
        self.groups.get(group).map_or(self.row_count(), |&(_, start)| start)
    }

    /// The rows in a row's frame. Neither end ever moves back from one row to the next.
    pub fn frame(&self, frame: &Frame, row: usize) -> Range<usize> {
        let start = frame.start.map_or(0, |offset| self.edge(frame.unit, row, offset, false));
        let end = frame.end.map_or(self.row_count(), |offset| self.edge(frame.unit, row, offset, true));
        start.min(end)..end
    }

    /// The first row that is at least `offset` after `row`, or for the end of a frame the first that is further.
    fn edge(&self, unit: FrameUnit, row: usize, offset: i64, is_end: bool) -> usize {
        let moved = |index: usize| (index as i64).saturating_add(offset).saturating_add(is_end.into()).max(0) as usize;
        match unit {
            FrameUnit::Rows => moved(row).min(self.row_count()),
            FrameUnit::Groups => self.start_of(moved(self.group_of[row])),
            FrameUnit::Between(_) => self.edges[usize::from(is_end)][row],
            FrameUnit::Range => {
                // NULL has a tag of its own, and so is at no distance from any value.
                let (tag, own) = position(self.groups[self.group_of[row]].0);
                let edge = if tag == VALUE_TAG { own.checked_add_signed(offset.into()) } else { Some(own) };
                let is_before = |&(sort_key, _): &(&[u8], usize)| match (position(sort_key), edge) {
                    ((other_tag, _), _) if other_tag != tag => other_tag < tag,
                    ((_, other), Some(edge)) => other < edge || (is_end && other == edge),
                    (_, None) => offset > 0,
                };
                self.start_of(self.groups.partition_point(is_before))
            }
        }
    }
}
