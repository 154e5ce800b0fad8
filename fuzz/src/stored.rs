//! The parsers of what Ticklane stores. Their samples come from the fixtures of format 1.

use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use futures::executor::block_on;
use tempfile::TempDir;
use ticklane_checkpoints::{Backup, Manifest};
use ticklane_connectors::log::{EmbeddedLog, Log};
use ticklane_connectors::objects;
use ticklane_core::Result;
use ticklane_core::message::{Channel, Message};
use ticklane_storage::state::format_1::{self, EncodedDelta};

use crate::Target;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1");
const LOG_FILE: &str = "00000000000000000000.log";

fn paths(pattern: &str) -> impl Iterator<Item = PathBuf> {
    glob::glob(&format!("{FIXTURE}/{pattern}")).unwrap().map(Result::unwrap).filter(|path| path.is_file())
}

/// The contents of the fixture's files that match a pattern.
pub fn fixtures(pattern: &str) -> Vec<Vec<u8>> {
    paths(pattern).map(|path| fs::read(path).unwrap()).collect()
}

fn copy_of_log() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for path in paths("data/log/*") {
        fs::copy(&path, folder.path().join(path.file_name().unwrap())).unwrap();
    }
    folder
}

/// Every message in a copy of the fixture's log, by channel.
fn read_log(folder: &Path) -> Result<Vec<Vec<Bytes>>> {
    let cluster = fs::read_to_string(format!("{FIXTURE}/data/store/identity")).unwrap();
    let log = EmbeddedLog::open(folder, u64::from_str_radix(cluster.trim(), 16).unwrap(), 1 << 20)?;
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let mut channels = Vec::new();
        for channel in (0..=8).map(Channel::from) {
            let mut cursor = log.read(channel, 0)?;
            let mut messages = Vec::new();
            for _ in 0..log.end(channel).await? {
                messages.push(cursor.next().await?.1);
            }
            channels.push(messages);
        }
        Ok(channels)
    })
}

/// A damaged log file gives an error, or a prefix of what was written.
pub fn log() -> Target {
    let folder = copy_of_log();
    let synced = fixtures("data/log/synced").remove(0);
    let written = read_log(folder.path()).unwrap();
    Target::new(fixtures("data/log/*.log"), move |bytes| {
        for file in fs::read_dir(&folder).unwrap() {
            fs::remove_file(file.unwrap().path()).unwrap();
        }
        fs::write(folder.path().join(LOG_FILE), bytes).unwrap();
        // Without the file `synced`, all damage counts as a torn tail, and the records before it are read.
        if bytes.len() % 2 == 0 {
            fs::write(folder.path().join("synced"), &synced).unwrap();
        }
        assert!(read_log(folder.path())?.iter().zip(&written).all(|(read, written)| written.starts_with(read)));
        Ok(())
    })
}

/// A message with the right checksum, so that its body is decoded.
fn with_valid_checksum(message: &[u8]) -> Bytes {
    let mut message = message.to_vec();
    if let Some((header, body)) = message.split_at_mut_checked(16) {
        let crc = crc32fast::hash(&[&*body, &header[..4], &header[8..]].concat());
        header[4..8].copy_from_slice(&crc.to_le_bytes());
    }
    message.into()
}

fn messages(messages: &[Bytes]) -> Target {
    let samples: Vec<_> = messages.iter().map(|message| message.to_vec()).collect();
    let newer = Message::decode(&with_valid_checksum(&[&[2], &samples[0][1..]].concat())).unwrap_err();
    assert!(newer.to_string().contains("format 2"), "{newer}");
    Target::new(samples, |bytes| {
        let valid = with_valid_checksum(bytes);
        assert!(valid == bytes || Message::decode(&Bytes::copy_from_slice(bytes)).is_err());
        Message::decode(&valid).map(drop)
    })
}

pub fn ticks() -> Target {
    messages(&read_log(copy_of_log().path()).unwrap()[0])
}

pub fn parts() -> Target {
    messages(&read_log(copy_of_log().path()).unwrap()[1..].concat())
}

pub fn read_manifest(bytes: &[u8]) -> Result<Option<Manifest>> {
    let store = objects::memory();
    block_on(store.put("manifests/1-1-manifest.json", Bytes::copy_from_slice(bytes)))?;
    block_on(Manifest::newest(store.as_ref()))
}

/// A checkpoint's files other than Parquet: manifests, `backup.json` and saved state. The first byte picks the parser.
pub fn manifests() -> Target {
    let backup = objects::memory();
    for path in paths("backup/**/*") {
        let name = path.strip_prefix(format!("{FIXTURE}/backup")).unwrap().to_str().unwrap();
        block_on(backup.put(name, fs::read(&path).unwrap().into())).unwrap();
    }
    let mut samples = Vec::new();
    for (parser, pattern) in [(0, "data/store/manifests/*"), (1, "backup/backup.json"), (2, "backup/state/*")] {
        samples.extend(fixtures(pattern).into_iter().map(|file| [vec![parser], file].concat()));
    }
    Target::new(samples, move |bytes| match bytes {
        [0, manifest @ ..] => read_manifest(manifest).map(drop),
        [1, json @ ..] => {
            block_on(backup.put("backup.json", Bytes::copy_from_slice(json)))?;
            block_on(Backup::read(backup.as_ref())).map(drop)
        }
        [_, state @ ..] | state @ [] => {
            format_1::records(&[EncodedDelta { bytes: Bytes::copy_from_slice(state), groups: (0..128).collect() }])
                .map(drop)
        }
    })
}
