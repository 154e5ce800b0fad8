//! The saved form of an operator's state: for each key group and key, a map of named entries. All of it is bytes.
//!
//! A [`Delta`] is a list of changes, and the state is the deltas applied in order. A change is a byte for its kind,
//! the key group, and then as many of the key, the entry's name and its value as its kind has, each after its length.
//! Numbers are LEB128.

use std::collections::BTreeSet;

use bytes::Bytes;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, bail};

// The kind of a change is also the number of its byte strings.
const CLEAR: u8 = 1;
const REMOVE: u8 = 2;
const PUT: u8 = 3;

/// The saved state of one key or instance.
#[derive(Debug, PartialEq)]
pub struct StateRecord {
    /// The key group, which alone decides which worker restores the record.
    pub group: KeyGroup,
    /// The encoded key.
    pub key: Bytes,
    /// Names and values, in the order of the names. There is at least one.
    pub entries: Vec<(Bytes, Bytes)>,
}

/// Changes to one operator's state.
#[derive(Debug, Default)]
pub struct Delta {
    bytes: Vec<u8>,
    groups: BTreeSet<usize>,
    is_whole: bool,
}

impl Delta {
    /// A delta that replaces all earlier ones, so that the operator has to write all of its state to it.
    pub fn whole() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    /// Whether it replaces all earlier deltas.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Sets an entry.
    pub fn put(&mut self, group: KeyGroup, key: &[u8], entry: &[u8], value: &[u8]) {
        self.push(group, &[key, entry, value]);
    }

    /// Removes an entry.
    pub fn remove(&mut self, group: KeyGroup, key: &[u8], entry: &[u8]) {
        self.push(group, &[key, entry]);
    }

    /// Removes all entries of a key.
    pub fn clear(&mut self, group: KeyGroup, key: &[u8]) {
        self.push(group, &[key]);
    }

    fn push(&mut self, group: KeyGroup, strings: &[&[u8]]) {
        self.groups.insert(group.index());
        self.bytes.push(strings.len() as u8);
        self.push_number(group.index());
        for string in strings {
            self.push_number(string.len());
            self.bytes.extend_from_slice(string);
        }
    }

    fn push_number(&mut self, mut number: usize) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }

    /// Adds later changes, or those of other groups.
    pub fn append(&mut self, mut other: Self) {
        self.bytes.append(&mut other.bytes);
        self.groups.append(&mut other.groups);
    }

    /// The encoded changes, and the groups that they touch.
    pub fn finish(self) -> EncodedDelta {
        EncodedDelta { bytes: self.bytes.into(), groups: self.groups }
    }
}

/// An encoded [`Delta`], as a checkpoint stores it.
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

fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let length = 1 + bytes.iter().take(9).position(|byte| byte & 0x80 == 0)?;
    Some(bytes.split_off(..length)?.iter().rev().fold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)))
}

fn take_change<'a>(layer: &'a Bytes, bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let kind = *bytes.split_off_first().filter(|kind| (CLEAR..=PUT).contains(kind))?;
    let mut change = Change { layer, kind, group: KeyGroup(take_number(bytes)?), strings: [&[]; 3] };
    for string in &mut change.strings[..kind.into()] {
        let length = take_number(bytes)?;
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

/// One layer with the effect of all these. Removals are dropped if it `is_lowest`, as they have nothing to remove.
pub fn merge(layers: &[EncodedDelta], is_lowest: bool) -> Result<EncodedDelta> {
    let mut merged = Delta::default();
    consolidate(layers, |changes| {
        for change in changes.iter().filter(|change| !(is_lowest && matches!(change.kind, CLEAR | REMOVE))) {
            merged.push(change.group, &change.strings[..change.kind.into()]);
        }
    })?;
    Ok(merged.finish())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn layers_equal_a_plain_map_however_they_are_merged() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut layers = Vec::new();
        let mut model = BTreeMap::new();
        for _ in 0..200 {
            let mut delta = Delta::default();
            for _ in 0..random.usize(..20) {
                let group = KeyGroup(random.usize(..2) * 300);
                let key = vec![random.u8(..4)];
                let entry = vec![0; random.usize(..3)];
                let value = vec![random.u8(..); random.usize(..200)];
                match random.u8(..6) {
                    0 => {
                        delta.clear(group, &key);
                        model.retain(|other: &(KeyGroup, Vec<u8>, Vec<u8>), _| (other.0, &other.1) != (group, &key));
                    }
                    1 => {
                        delta.remove(group, &key, &entry);
                        model.remove(&(group, key, entry));
                    }
                    _ => {
                        delta.put(group, &key, &entry, &value);
                        model.insert((group, key, entry), value);
                    }
                }
            }
            layers.push(delta.finish());
            if random.u8(..3) == 0 {
                let top = layers.split_off(random.usize(..layers.len()));
                layers.push(merge(&top, layers.is_empty()).unwrap());
            }
            let found = records(&layers).unwrap().into_iter().flat_map(|StateRecord { group, key, entries }| {
                entries.into_iter().map(move |(name, value)| ((group, key.to_vec(), name.to_vec()), value.to_vec()))
            });
            assert_eq!(found.collect::<Vec<_>>(), model.clone().into_iter().collect::<Vec<_>>());
        }
        let truncated = EncodedDelta { bytes: vec![PUT, 0, 5, 1].into(), groups: [0].into() };
        assert!(records(&[truncated]).is_err());
    }
}
