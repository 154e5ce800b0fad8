//! A lane's own objects, whose names are its progress. None is ever changed, so a late write of a replaced worker undoes nothing.
//!
//! | name | says |
//! | --- | --- |
//! | `rolled-LAST-TIMELINE` | The rows up to tick `LAST` are in files. |
//! | `staged-AFTER-FIRST-LAST-TIMELINE` | It has the rows that follow tick `AFTER`: those of the ticks from `FIRST` to `LAST`. |
//! | `upload-…` | It is a file on its way into a folder. |

use std::collections::BTreeMap;

use arrow_array::RecordBatch;
use bytes::Bytes;
use ticklane_core::message::{from_msgpack, to_msgpack};
use ticklane_core::schema::Column;
use ticklane_core::{Result, Timestamp, bail, ipc};

use crate::objects::ObjectStore;
use crate::topic::LaneProgress;

/// The ticks of a staged object.
#[derive(Clone, Copy)]
pub(super) struct StagedTicks {
    pub after: Timestamp,
    pub first: Timestamp,
    pub last: Timestamp,
}

#[derive(Clone, Copy)]
pub(super) enum Entry {
    Rolled(Timestamp),
    Staged(StagedTicks),
}

impl Entry {
    pub fn name(self, lane: &str, timeline: Option<u64>) -> String {
        let timeline = timeline.map_or("none".to_owned(), |id| id.to_string());
        match self {
            Self::Rolled(last) => format!("{lane}/rolled-{}-{timeline}", u64::from(last)),
            Self::Staged(StagedTicks { after, first, last }) => {
                let [after, first, last] = [after, first, last].map(u64::from);
                format!("{lane}/staged-{after}-{first}-{last}-{timeline}")
            }
        }
    }

    /// The entry and the timeline in an object's name.
    fn parse(name: &str) -> Option<(Self, Option<u64>)> {
        let words: Vec<_> = name.rsplit('/').next()?.split('-').collect();
        let tick = |word: &str| word.parse::<u64>().ok().map(Timestamp::from);
        let entry = match words[..] {
            ["rolled", last, _] => Self::Rolled(tick(last)?),
            ["staged", after, first, last, _] => {
                Self::Staged(StagedTicks { after: tick(after)?, first: tick(first)?, last: tick(last)? })
            }
            _ => return None,
        };
        Some((entry, words.last()?.parse().ok()))
    }

    fn last_tick(self) -> Timestamp {
        match self {
            Self::Rolled(last) | Self::Staged(StagedTicks { last, .. }) => last,
        }
    }
}

/// A lane's objects at one time.
pub struct Listing {
    entries: Vec<(String, Entry, Option<u64>)>,
    uploads: Vec<String>,
}

impl Listing {
    pub(super) async fn read(state: &dyn ObjectStore, lane: &str) -> Result<Self> {
        Ok(Self::of(state.list(lane).await?))
    }

    fn of(names: Vec<String>) -> Self {
        let mut listing = Self { entries: Vec::new(), uploads: Vec::new() };
        for name in names {
            match Entry::parse(&name) {
                Some((entry, timeline)) => listing.entries.push((name, entry, timeline)),
                None if name.contains("/upload-") => listing.uploads.push(name),
                None => {}
            }
        }
        listing
    }

    /// The last tick of each object, and who has written it.
    pub fn progress(&self) -> Vec<LaneProgress> {
        self.entries
            .iter()
            .map(|&(_, entry, timeline)| LaneProgress { last_tick: entry.last_tick(), timeline })
            .collect()
    }

    /// The last tick whose rows are in files.
    pub(super) fn rolled(&self) -> Timestamp {
        let rolled = self.entries.iter().filter(|(_, entry, _)| matches!(entry, Entry::Rolled(_)));
        rolled.map(|(_, entry, _)| entry.last_tick()).max().unwrap_or_default()
    }

    /// Objects that have each staged row once, in order. Those of two workers may overlap, so not all are needed.
    pub(super) fn staged(&self) -> Result<Vec<(&str, StagedTicks)>> {
        let rolled = self.rolled();
        let mut by_last: Vec<_> = self.entries.iter().filter(|(_, entry, _)| entry.last_tick() > rolled).collect();
        by_last.sort_by_key(|(_, entry, _)| entry.last_tick());
        // For each tick that a chain of objects leads to, the last object of such a chain.
        let mut reached = BTreeMap::new();
        for (name, entry, _) in &by_last {
            if let Entry::Staged(ticks) = *entry
                && (ticks.after == rolled || reached.contains_key(&ticks.after))
            {
                reached.insert(ticks.last, (name.as_str(), ticks));
            }
        }
        let Some((name, newest, _)) = by_last.last() else { return Ok(Vec::new()) };
        let Some(&end) = reached.get(&newest.last_tick()) else {
            bail!(Damaged, "staged rows before those of {name} are missing; drop the sink, and create it again");
        };
        let mut chain: Vec<_> =
            std::iter::successors(Some(end), |(_, ticks)| reached.get(&ticks.after).copied()).collect();
        chain.reverse();
        Ok(chain)
    }

    /// The objects that nothing needs once the rows up to `rolled` are in files.
    pub(super) fn obsolete(&self, rolled: Timestamp) -> impl Iterator<Item = &String> {
        let is_obsolete = move |entry: &Entry| match *entry {
            Entry::Rolled(last) => last < rolled,
            Entry::Staged(ticks) => ticks.last <= rolled,
        };
        self.entries.iter().filter(move |(_, entry, _)| is_obsolete(entry)).map(|(name, ..)| name).chain(&self.uploads)
    }
}

/// A staged object: the columns and an Arrow stream in MessagePack, and then the CRC-32C of that.
pub(super) fn encode_staged(columns: &[Column], rows: &RecordBatch) -> Result<Bytes> {
    let mut stream = Vec::new();
    ipc::write(rows, &mut stream)?;
    let mut bytes = Vec::from(to_msgpack(&(columns, Bytes::from(stream)))?);
    bytes.extend(crc32c::crc32c(&bytes).to_le_bytes());
    Ok(bytes.into())
}

pub(super) fn decode_staged(bytes: &[u8]) -> Result<(Vec<Column>, RecordBatch)> {
    let is_whole = |(body, checksum): &(&[u8], &[u8; 4])| crc32c::crc32c(body) == u32::from_le_bytes(**checksum);
    let Some((body, _)) = bytes.split_last_chunk().filter(is_whole) else {
        bail!(Damaged, "its checksum is wrong; drop the sink, and create it again");
    };
    let (columns, stream) = from_msgpack(body)?;
    Ok((columns, ipc::read(stream)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain(names: &str) -> Result<String> {
        let listing = Listing::of(names.split(' ').map(|name| format!("lane/{name}-none")).collect());
        let lasts: Vec<_> = listing.staged()?.iter().map(|(_, ticks)| u64::from(ticks.last).to_string()).collect();
        Ok(lasts.join(" "))
    }

    #[test]
    fn overlapping_objects_give_each_row_once_and_a_gap_is_an_error() {
        assert_eq!(chain("rolled-5 rolled-10 staged-5-6-9").unwrap(), "");
        assert_eq!(chain("rolled-10 staged-10-11-20 staged-10-11-15 staged-15-16-30").unwrap(), "15 30");
        assert_eq!(chain("rolled-10 staged-10-11-40 staged-10-11-15 staged-15-16-30").unwrap(), "40");
        assert!(chain("rolled-10 staged-15-16-30").unwrap_err().to_string().contains("missing"));
    }
}
