//! Mutated and random bytes give each of our parsers a value or an error: never a panic, or a huge allocation.
//!
//! Each test runs in a process of its own, under a cap on memory. A failure prints its seed, which `SEED` repeats.
//! `SEEDS` makes the search longer.

use std::collections::BTreeMap;
use std::fs;
use std::process::Command;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow_ipc::writer::{FileWriter, StreamWriter};
use bytes::Bytes;
use fastrand::Rng;
use futures::executor::block_on;
use ticklane_connectors::checkpoint::{Backup, Manifest};
use ticklane_connectors::files::{DataFile, Input, Options, columns_for};
use ticklane_connectors::log::{EmbeddedLog, Log};
use ticklane_connectors::objects;
use ticklane_dataflows::message::{Channel, Message};
use ticklane_dataflows::saved::{self, Layer};
use ticklane_dataflows::{ErrorKind, Result};
use ticklane_sql::Filter;

use crate::checkpoints::files;
use crate::compatibility::format_1;
use crate::program::Site;

const MEMORY_BYTES_MAX: usize = 512 << 20;
/// Set in the process that runs under the cap.
const CAPPED: &str = "UNDER_A_CAP";
const LOG_FILE: &str = "00000000000000000000.log";

fn mutate(samples: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let mut bytes = random.choice(samples).unwrap().clone();
    for _ in 0..1 << random.u32(..3) {
        let start = random.usize(..=bytes.len());
        let span = start..bytes.len().min(start + (1 << random.u32(..4)));
        let other = random.choice(samples).unwrap();
        let other = &other[random.usize(..other.len())..];
        match random.u8(..16) {
            0..4 => bytes[span].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
            4..6 => random.fill(&mut bytes[span]),
            // Lengths and counts at their extremes.
            6..9 => bytes[span].fill([0, 0x7f, 0xff, b'9'][random.usize(..4)]),
            9..11 => drop(bytes.drain(span)),
            11..13 => drop(bytes.splice(span, other.iter().copied().take(random.usize(..24)))),
            13 => drop(bytes.splice(span.clone(), bytes[span].repeat(1 << random.u32(..13)))),
            14 => bytes.truncate(start),
            _ => drop(bytes.splice(start.., Vec::from_iter((0..random.usize(..200)).map(|_| random.u8(..))))),
        }
    }
    bytes
}

/// Gives `parse` the samples, which it must take, and then as many mutations as `seeds` says.
fn search(seeds: u64, samples: &[Vec<u8>], mut parse: impl FnMut(&[u8]) -> Result<()>) {
    if std::env::var_os(CAPPED).is_none() {
        let mut capped = Command::new("prlimit");
        capped.arg(format!("--data={MEMORY_BYTES_MAX}")).arg("--core=0").arg(std::env::current_exe().unwrap());
        capped.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]).env(CAPPED, "1");
        // As much as the threads of a server have.
        capped.env("RUST_MIN_STACK", (32 << 20).to_string());
        // The allocator would reserve more than the cap at once.
        let output = capped.env("MIMALLOC_ARENA_RESERVE", "32MiB").env("RUST_BACKTRACE", "0").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stderr);
        let (_, last) = printed.rsplit_once("SEED=").unwrap_or_else(|| panic!("no seed was tried: {printed}"));
        return assert!(output.status.success(), "repeat it with SEED={last}");
    }
    samples.iter().for_each(|sample| parse(sample).unwrap());
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    for seed in number("SEED").map_or(0..number("SEEDS").unwrap_or(seeds), |seed| seed..seed + 1) {
        eprintln!("SEED={seed}");
        if let Err(error) = parse(&mutate(samples, &mut Rng::with_seed(seed))) {
            assert_ne!(error.kind(), ErrorKind::Internal, "{error}");
        }
    }
}

fn contents(site: &Site, folder: &str) -> Vec<Vec<u8>> {
    files(&site.path(folder)).keys().map(|path| fs::read(path).unwrap()).collect()
}

/// Every message in the fixture's log, by channel.
fn read_log(site: &Site) -> Result<Vec<Vec<Bytes>>> {
    let cluster = fs::read_to_string(site.path("data/store/identity")).unwrap();
    let log = EmbeddedLog::open(&site.path("data/log"), u64::from_str_radix(cluster.trim(), 16).unwrap(), 1 << 20)?;
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let mut channels = Vec::new();
        for channel in (0..=8).map(Channel::from) {
            let (mut cursor, mut messages) = (log.read(channel, 0)?, Vec::new());
            for _ in 0..log.end(channel).await? {
                messages.push(cursor.next().await?.1);
            }
            channels.push(messages);
        }
        Ok(channels)
    })
}

#[test]
fn a_log_file_gives_a_prefix_of_what_was_written() {
    let site = format_1();
    let (path, written) = (site.path("data/log").join(LOG_FILE), read_log(&site).unwrap());
    search(500, &[fs::read(&path).unwrap()], |bytes| {
        fs::write(&path, bytes).unwrap();
        // Without it, all damage passes for a torn tail, and the records before that are read.
        if bytes.len() % 2 == 1 {
            _ = fs::remove_file(site.path("data/log/synced"));
        }
        assert!(read_log(&site)?.iter().zip(&written).all(|(read, written)| written.starts_with(read)));
        Ok(())
    });
}

/// A message with the right checksum, so that its body is decoded.
fn resealed(message: &[u8]) -> Bytes {
    let mut message = message.to_vec();
    if let Some((header, body)) = message.split_at_mut_checked(16) {
        let crc = crc32fast::hash(&[&*body, &header[..4], &header[8..]].concat());
        header[4..8].copy_from_slice(&crc.to_le_bytes());
    }
    message.into()
}

fn search_messages(messages: &[Bytes]) {
    let samples = Vec::from_iter(messages.iter().map(|message| message.to_vec()));
    let newer = Message::decode(&resealed(&[&[2], &samples[0][1..]].concat())).unwrap_err();
    assert!(newer.to_string().contains("format 2"), "{newer}");
    search(20_000, &samples, |bytes| {
        let is_whole = Message::decode(&Bytes::copy_from_slice(bytes)).is_ok();
        assert_eq!(is_whole, samples.iter().any(|sample| sample == bytes));
        Message::decode(&resealed(bytes)).map(drop)
    });
}

#[test]
fn ticks() {
    search_messages(&read_log(&format_1()).unwrap()[0]);
}

#[test]
fn parts() {
    search_messages(&read_log(&format_1()).unwrap()[1..].concat());
}

#[test]
fn manifests() {
    let store = objects::memory();
    search(3000, &contents(&format_1(), "data/store/manifests"), |bytes| {
        block_on(store.put("manifests/1-1-manifest.json", Bytes::copy_from_slice(bytes)))?;
        block_on(Manifest::newest(store.as_ref())).map(drop)
    });
}

#[test]
fn labels_of_backups() {
    let (site, store) = (format_1(), objects::memory());
    for path in files(&site.path("backup")).keys() {
        block_on(store.put(path.rsplit_once("/backup/").unwrap().1, fs::read(path).unwrap().into())).unwrap();
    }
    search(3000, &[fs::read(site.path("backup/backup.json")).unwrap()], |bytes| {
        block_on(store.put("backup.json", Bytes::copy_from_slice(bytes)))?;
        block_on(Backup::read(store.as_ref())).map(drop)
    });
}

#[test]
fn saved_state() {
    search(5000, &contents(&format_1(), "backup/state"), |bytes| {
        saved::records(&[Layer { bytes: Bytes::copy_from_slice(bytes), groups: (0..128).collect() }]).map(drop)
    });
}

#[test]
fn milvus_filters() {
    let (site, store) = (format_1(), objects::memory());
    block_on(store.put("manifests/1-1-manifest.json", contents(&site, "backup/manifests").remove(0).into())).unwrap();
    let catalog = block_on(Manifest::newest(store.as_ref())).unwrap().unwrap().bookmark.catalog;
    let values = BTreeMap::from([("ids".to_owned(), serde_json::json!([1, 2]))]);
    let samples = [
        r#"id in [1, 2, 0x1f] and not (name like "t\%_%" or name == 'é\u00e9\ud83d\ude00')"#,
        r#"1 < stock <= 2 ** 5 % 7 - -3 * 4 / 2 && stock + 1 != 15e1 || !(id not in {ids})"#,
        r#"about["a"][0] >= .5 and json_contains_any(about["b"], [1, "x", true]) or about is not null"#,
        r#"array_length(about["c"]) == 9223372036854775807 or exists about["d"]"#,
    ];
    search(20_000, &samples.map(Vec::from), |bytes| {
        Filter::parse(&String::from_utf8_lossy(bytes), &values, catalog.get("shop.items")?).map(drop)
    });
}

/// Detects what a file is, and reads all its rows, as a load does.
fn search_files(seeds: u64, samples: &[Vec<u8>]) {
    let (site, options) = (Site::new(), Options::default());
    search(seeds, samples, |bytes| {
        let inputs = Input::find(&[site.file("file", bytes).into()])?;
        let files = [DataFile::survey(&inputs[0], &options)?];
        let columns = columns_for(&files, &[])?;
        let mut rows = files[0].read(&columns, 0)?;
        while rows.next_batch(&|_, _| Ok(None))?.is_some() {}
        Ok(())
    });
}

#[test]
fn text_files() {
    let csv = "id,name,price,day,paid\n1,Zoë,12.5,2026-01-31,true\n2,\"Lee, \"\"Al\"\"\nLee\",-1e3,,false\n";
    let samples = [
        csv.into(),
        [0xfeff].into_iter().chain(csv.encode_utf16()).flat_map(u16::to_le_bytes).collect(),
        b"Bericht\r\n\r\nTag;Betrag;Wer\r\n31.01.2026 10:15;1.234,50;M\xfcller\r\n01.02.2026 09:00;-7,25;Bo\r\n".into(),
        b"at\tshare\n2026-01-31T10:15:00.123+02:00\t12%\n2026-02-01T00:00:00Z\t7%\n".into(),
        br#"[{"id": 1, "tags": ["a", "\u00e9"], "more": {"x": null}}, {"id": 18446744073709551615, "v": 1e-3}]"#.into(),
        b"{\"id\": 1, \"day\": \"2026-01-31\"}\n{\"id\": 2, \"v\": [0.5, 1]}\n".into(),
    ];
    search_files(3000, &samples);
}

#[test]
fn parquet_and_arrow_files() {
    let columns: [(_, ArrayRef); 2] =
        [("n", Arc::new(Int64Array::from(vec![Some(1), None]))), ("s", Arc::new(StringArray::from(vec!["a", "bc"])))];
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), rows.schema_ref()).unwrap();
    file.write(&rows).and_then(|()| stream.write(&rows)).unwrap();
    let arrow = vec![file.into_inner().unwrap(), stream.into_inner().unwrap()];
    search_files(3000, &[arrow, contents(&format_1(), "backup/tables")].concat());
}
