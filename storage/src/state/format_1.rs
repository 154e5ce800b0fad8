//! Reads state of format 1, whose files are lists of changes in no order. It is loaded whole, and saved again as runs.
//!
//! The state is the files applied in order. A change is a byte for its kind, the key group, and then as many of the key,
//! the entry's name and its value as its kind has, each after its length. Numbers are LEB128.

use std::collections::BTreeSet;

use bytes::Bytes;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, bail};

use crate::run::{StateRecord, read_number};

// The kind of a change is also the number of its byte strings. Between these two is the removal of an entry.
const CLEAR: u8 = 1;
const PUT: u8 = 3;

/// One file of changes.
#[derive(Clone, Debug)]
pub struct EncodedDelta {
    /// The changes.
    pub bytes: Bytes,
    /// The numbers of the key groups to read. Changes to other groups are skipped.
    pub groups: BTreeSet<usize>,
}

#[derive(Clone, Copy)]
struct Change<'a> {
    layer: &'a Bytes,
    kind: u8,
    group: KeyGroup,
    /// The key, the entry's name and its value. Those that its kind lacks are empty.
    strings: [&'a [u8]; 3],
}

impl<'a> Change<'a> {
    fn group_and_key(&self) -> (KeyGroup, &'a [u8]) {
        (self.group, self.strings[0])
    }

    /// What it changes within its key. A clearing sorts before all entries.
    fn entry(&self) -> (bool, &'a [u8]) {
        (self.kind != CLEAR, self.strings[1])
    }
}

fn take_change<'a>(layer: &'a Bytes, bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let kind = *bytes.split_off_first().filter(|kind| (CLEAR..=PUT).contains(kind))?;
    let mut change = Change { layer, kind, group: KeyGroup(read_number(bytes)? as usize), strings: [&[]; 3] };
    for string in &mut change.strings[..kind.into()] {
        let length = read_number(bytes)? as usize;
        *string = bytes.split_off(..length)?;
    }
    Some(change)
}

/// Calls `visit` for each key with the changes that still matter: its last clearing, and each entry's last since.
fn consolidate<'a>(layers: &'a [EncodedDelta], mut visit: impl FnMut(&[Change<'a>])) -> Result<()> {
    let mut changes = Vec::new();
    for layer in layers {
        let mut rest = &layer.bytes[..];
        while !rest.is_empty() {
            let Some(change) = take_change(&layer.bytes, &mut rest) else {
                bail!(Damaged, "saved state cannot be read at byte {}", layer.bytes.len() - rest.len())
            };
            if layer.groups.contains(&change.group.index()) {
                changes.push(change);
            }
        }
    }
    // Stable sorts keep the later change behind the earlier.
    changes.sort_by_key(Change::group_and_key);
    let mut latest = Vec::new();
    for of_key in changes.chunk_by(|a, b| a.group_and_key() == b.group_and_key()) {
        let last_clear = of_key.iter().rposition(|change| change.kind == CLEAR).unwrap_or(0);
        latest.clear();
        latest.extend(of_key[last_clear..].iter().rev());
        latest.sort_by_key(Change::entry);
        latest.dedup_by_key(|change| change.entry());
        visit(&latest);
    }
    Ok(())
}

/// The state that the layers add up to, by group and key.
pub fn records(layers: &[EncodedDelta]) -> Result<Vec<StateRecord>> {
    let mut records = Vec::new();
    consolidate(layers, |changes| {
        let bytes_of = |change: &Change<'_>, string: usize| change.layer.slice_ref(change.strings[string]);
        let puts = changes.iter().filter(|change| change.kind == PUT);
        let entries: Vec<_> = puts.map(|put| (bytes_of(put, 1), bytes_of(put, 2))).collect();
        if !entries.is_empty() {
            records.push(StateRecord { group: changes[0].group, key: bytes_of(&changes[0], 0), entries });
        }
    })?;
    Ok(records)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_changes_win_in_the_groups_that_are_read() {
        let layer = |changes: &[&[u8]], groups: &[usize]| EncodedDelta {
            bytes: changes.concat().into(),
            groups: groups.iter().copied().collect(),
        };
        let put = |group, key, name, value| [PUT, group, 1, key, 1, name, 1, value];
        let older = layer(&[&put(0, 1, 1, 10), &put(0, 1, 2, 20), &put(0, 2, 1, 30), &put(1, 3, 1, 40)], &[0]);
        let newer = layer(&[&[2, 0, 1, 1, 1, 1], &put(0, 1, 2, 21), &[CLEAR, 0, 1, 2], &put(0, 2, 5, 50)], &[0, 1]);
        let record = |key, name, value| StateRecord {
            group: KeyGroup(0),
            key: vec![key].into(),
            entries: vec![(vec![name].into(), vec![value].into())],
        };
        assert_eq!(records(&[older, newer]).unwrap(), [record(1, 2, 21), record(2, 5, 50)]);
        assert!(records(&[layer(&[&[PUT, 0, 5, 1]], &[0])]).is_err());
    }
}
