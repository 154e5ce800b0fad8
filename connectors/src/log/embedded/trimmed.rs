//! What has been trimmed from the embedded log, so that a trimmed file is not mistaken for a lost one.
//!
//! The file `trimmed` is replaced, durably, before any file of the log is deleted. It holds 64-bit
//! little-endian numbers: a version, a count of channels, each channel with its first offset, the two ends
//! of each gap, and a CRC-32 of all that.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;

use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Result, err};

use crate::io_error;

const NAME: &str = "trimmed";
const VERSION: u64 = 1;

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Trimmed {
    /// The first offset of each channel that has been trimmed.
    pub starts: BTreeMap<Channel, Offset>,
    /// The positions whose files may be gone, in order and never touching. One quiet channel can keep an
    /// old file, so there may be several.
    gaps: Vec<Range<u64>>,
}

impl Trimmed {
    pub fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(NAME);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            bytes => Self::decode(&bytes.map_err(io_error("read", &path))?).ok_or_else(|| {
                err!(Damaged, "{} is damaged or of a newer format; restore the folder from a backup", path.display())
            }),
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let numbers: Vec<_> = bytes.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        let [_version, channels, rest @ .., _crc] = &numbers[..] else { return None };
        let (starts, gaps) = rest.as_chunks().0.split_at_checked(*channels as usize)?;
        let starts = starts.iter().map(|&[channel, start]| (Channel::from(channel as u16), start)).collect();
        let trimmed = Self { starts, gaps: gaps.iter().map(|&[from, to]| from..to).collect() };
        // Encoding again checks the version, the length and the CRC.
        (trimmed.encode() == bytes).then_some(trimmed)
    }

    fn encode(&self) -> Vec<u8> {
        let starts = self.starts.iter().map(|(&channel, &start)| [u16::from(channel).into(), start]);
        let gaps = self.gaps.iter().map(|gap| [gap.start, gap.end]);
        let pairs = [[VERSION, self.starts.len() as u64]].into_iter().chain(starts).chain(gaps);
        let mut bytes: Vec<_> = pairs.flatten().flat_map(u64::to_le_bytes).collect();
        bytes.extend(u64::from(crc32fast::hash(&bytes)).to_le_bytes());
        bytes
    }

    pub fn save(&self, folder: &Path) -> Result<()> {
        let path = folder.join(NAME);
        let new = path.with_extension("new");
        let save = || {
            let mut file = File::create(&new)?;
            file.write_all(&self.encode())?;
            file.sync_data()?;
            fs::rename(&new, &path)?;
            File::open(folder)?.sync_all()
        };
        save().map_err(io_error("write", &path))
    }

    pub fn add_gap(&mut self, gap: Range<u64>) {
        self.gaps.push(gap);
        self.gaps.sort_unstable_by_key(|gap| gap.start);
        let mut merged: Vec<Range<u64>> = Vec::new();
        for gap in self.gaps.drain(..) {
            match merged.last_mut() {
                Some(last) if gap.start <= last.end => last.end = last.end.max(gap.end),
                _ => merged.push(gap),
            }
        }
        self.gaps = merged;
    }

    /// The first position from this one on that is in no gap.
    pub fn skip(&self, position: u64) -> u64 {
        self.gaps.iter().find(|gap| gap.contains(&position)).map_or(position, |gap| gap.end)
    }

    /// Where the last gap ends. A file starts there.
    pub fn end(&self) -> Option<u64> {
        self.gaps.last().map(|gap| gap.end)
    }
}
