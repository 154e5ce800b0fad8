//! The saved state of nodes: for each key group and key, a map of named entries. All of it is bytes.
//!
//! A [`Delta`] is a run of changes, and the state is the deltas applied in order. A change is a byte for
//! its kind, the group, and then the key, entry and value as far as its kind has them, each after its
//! length. Numbers are LEB128.

use std::collections::BTreeSet;

use bytes::Bytes;
use ticklane_core::{Result, bail};

const CLEAR: u8 = 1;
const REMOVE: u8 = 2;
const PUT: u8 = 3;

/// The saved state of one key or instance.
#[derive(Debug, PartialEq)]
pub struct Record {
    /// It alone decides which worker gets the record: the one with this number, modulo their count.
    pub group: usize,
    /// The encoded key.
    pub key: Bytes,
    /// Names and values, in the order of the names. There is at least one.
    pub entries: Vec<(Bytes, Bytes)>,
}

/// Changes to one node's state.
#[derive(Debug, Default)]
pub struct Delta {
    bytes: Vec<u8>,
    groups: BTreeSet<usize>,
}

impl Delta {
    /// Sets an entry.
    pub fn put(&mut self, group: usize, key: &[u8], entry: &[u8], value: &[u8]) {
        self.push(group, &[key, entry, value]);
    }

    /// Removes an entry.
    pub fn remove(&mut self, group: usize, key: &[u8], entry: &[u8]) {
        self.push(group, &[key, entry]);
    }

    /// Removes all entries of a key.
    pub fn clear(&mut self, group: usize, key: &[u8]) {
        self.push(group, &[key]);
    }

    /// A change's kind is the number of its strings.
    fn push(&mut self, group: usize, strings: &[&[u8]]) {
        self.groups.insert(group);
        self.bytes.push(strings.len() as u8);
        self.push_number(group);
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
    pub fn finish(self) -> Layer {
        Layer { bytes: self.bytes.into(), groups: self.groups }
    }
}

/// An encoded [`Delta`], of which only some groups may count.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Layer {
    pub bytes: Bytes,
    pub groups: BTreeSet<usize>,
}

#[derive(Clone, Copy)]
struct Change<'a> {
    layer: &'a Bytes,
    kind: u8,
    group: usize,
    strings: [&'a [u8]; 3],
}

fn take_number(bytes: &mut &[u8]) -> Option<usize> {
    let length = 1 + bytes.iter().take(9).position(|byte| byte & 0x80 == 0)?;
    Some(bytes.split_off(..length)?.iter().rev().fold(0, |number, byte| number << 7 | usize::from(byte & 0x7f)))
}

fn take_change<'a>(layer: &'a Bytes, bytes: &mut &'a [u8]) -> Option<Change<'a>> {
    let kind = *bytes.split_off_first().filter(|kind| (CLEAR..=PUT).contains(kind))?;
    let mut change = Change { layer, kind, group: take_number(bytes)?, strings: [&[]; 3] };
    for string in &mut change.strings[..kind.into()] {
        let length = take_number(bytes)?;
        *string = bytes.split_off(..length)?;
    }
    Some(change)
}

/// Calls `visit` for each key with the changes that still matter: its last clearing, and each entry's last since.
fn settle<'a>(layers: &'a [Layer], mut visit: impl FnMut(&[Change<'a>])) -> Result<()> {
    let mut changes = Vec::new();
    for layer in layers {
        let mut rest = &layer.bytes[..];
        while !rest.is_empty() {
            let Some(change) = take_change(&layer.bytes, &mut rest) else {
                bail!(Damaged, "saved state cannot be read at byte {}", layer.bytes.len() - rest.len())
            };
            changes.extend(layer.groups.contains(&change.group).then_some(change));
        }
    }
    // Stable sorts keep the later change behind the earlier.
    changes.sort_by_key(|change| (change.group, change.strings[0]));
    let mut last = Vec::new();
    for of_key in changes.chunk_by(|a, b| (a.group, a.strings[0]) == (b.group, b.strings[0])) {
        last.clear();
        last.extend(of_key[of_key.iter().rposition(|change| change.kind == CLEAR).unwrap_or(0)..].iter().rev());
        let place = |change: &Change<'a>| (change.kind != CLEAR, change.strings[1]);
        last.sort_by_key(place);
        last.dedup_by_key(|change| place(change));
        visit(&last);
    }
    Ok(())
}

/// The state that the layers add up to, by group and key.
pub fn records(layers: &[Layer]) -> Result<Vec<Record>> {
    let mut records = Vec::new();
    settle(layers, |changes| {
        let share = |change: &Change<'_>, string: usize| change.layer.slice_ref(change.strings[string]);
        let puts = changes.iter().filter(|change| change.kind == PUT);
        let entries: Vec<_> = puts.map(|put| (share(put, 1), share(put, 2))).collect();
        if !entries.is_empty() {
            records.push(Record { group: changes[0].group, key: share(&changes[0], 0), entries });
        }
    })?;
    Ok(records)
}

/// One layer that does what all these do. Removals are kept only if there are layers below.
pub fn merge(layers: &[Layer], is_lowest: bool) -> Result<Layer> {
    let mut merged = Delta::default();
    settle(layers, |changes| {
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
        let (mut layers, mut model) = (Vec::new(), BTreeMap::new());
        for _ in 0..200 {
            let mut delta = Delta::default();
            for _ in 0..random.usize(..20) {
                let (group, key, entry) = (random.usize(..2) * 300, vec![random.u8(..4)], vec![0; random.usize(..3)]);
                let value = vec![random.u8(..); random.usize(..200)];
                match random.u8(..6) {
                    0 => {
                        delta.clear(group, &key);
                        model.retain(|other: &(usize, Vec<u8>, Vec<u8>), _| (other.0, &other.1) != (group, &key));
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
            let found = records(&layers).unwrap().into_iter().flat_map(|Record { group, key, entries }| {
                entries.into_iter().map(move |(name, value)| ((group, key.to_vec(), name.to_vec()), value.to_vec()))
            });
            assert_eq!(Vec::from_iter(found), Vec::from_iter(model.clone()));
        }
        let cut = Layer { bytes: vec![PUT, 0, 5, 1].into(), groups: [0].into() };
        assert!(records(&[cut]).is_err());
    }
}
