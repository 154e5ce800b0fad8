//! The files of sorted runs. Their checksums are made right again, or hardly any input would get past those.

use std::sync::Arc;

use bytes::Bytes;
use ticklane_core::placement::KeyGroup;
use ticklane_storage::run::{Delta, RunFile, RunKind, RunRef, Runs, SortedRun};
use ticklane_storage::{Access, Cache, CacheLimits};

use crate::Target;

const CRC_BYTES: usize = 4;

/// Where each block of an intact file ends.
fn block_ends(file: &[u8]) -> Vec<usize> {
    let mut ends = Vec::new();
    let mut crc = crc32fast::Hasher::new();
    let mut offset = 0;
    while offset < file.len() {
        crc.update(&file[offset..=offset]);
        offset += 1;
        if file[offset..].starts_with(&crc.clone().finalize().to_le_bytes()) {
            offset += CRC_BYTES;
            ends.push(offset);
            crc.reset();
        }
    }
    ends
}

pub fn runs() -> Target {
    let cache = Cache::in_memory(CacheLimits::of(0));
    let mut delta = Delta::default();
    delta.clear(KeyGroup(0), b"gone");
    for number in 0..24_u8 {
        delta.put(KeyGroup(number.into()), &[number / 2], &[number], &[number; 200]);
    }
    let written = Runs::new(&cache, RunKind::State, Arc::new((0..24).collect()), &[]);
    written.add(delta);
    let sample = written.snapshot()[0].sorted(&cache).clone();
    let file = &sample.files[0].bytes;
    let intact = file.read(0..file.size(), Access::Point).unwrap().to_vec();
    let ends = block_ends(&intact);
    assert_eq!(ends.len(), 4, "two data blocks, an index page and the footer");

    Target::new(vec![intact], move |bytes| {
        let mut bytes = bytes.to_vec();
        for (start, &end) in [0].into_iter().chain(ends.iter().copied()).zip(&ends) {
            if let Some((block, crc)) = bytes.get_mut(start..end).and_then(<[u8]>::split_last_chunk_mut::<CRC_BYTES>) {
                *crc = crc32fast::hash(block).to_le_bytes();
            }
        }
        let files = vec![RunFile::new(Arc::new(Bytes::from(bytes)), sample.files[0].layout.clone())];
        let run = RunRef::new(SortedRun { files, ..sample.clone() }, (0..24).collect(), Bytes::new());
        let runs = Runs::new(&cache, RunKind::State, Arc::new((0..24).collect()), &[run.clone(), run]).snapshot();
        for number in [0, 11, 23] {
            runs.reader().get(KeyGroup(number), &[number as u8 / 2])?;
            runs.reader().read_entries(KeyGroup(number), &[number as u8 / 2], &[9], |_, _| true)?;
        }
        runs.scan(|_| Ok(()))
    })
}
