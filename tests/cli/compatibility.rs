//! What earlier versions have stored must open, and what a later one has stored is refused by its format.
//!
//! `tests/fixtures/make` made the fixtures, but for two that servers left when they stopped. They are never made again:
//! a test that fails here has found a break.
//! Opening is not enough, so each test goes on with writes whose results depend on the stored state.

mod engine;
mod kafka;
mod nodes;
mod views;

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use ticklane_connectors::kv::{FileKv, Kv, Txn};

use crate::checkpoints::file_sizes;
use crate::program::{Client, Output, TestEnv};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

/// Unpacks an archive of a fixture, such as `format-1-views/data`, into a folder.
fn extract(archive: &str, folder: &Path) {
    let mut tar = Command::new("tar");
    tar.arg("-xzf").arg(format!("{FIXTURES}/{archive}.tar.gz")).arg("-C").arg(folder);
    Output::of(&mut tar, b"").ok();
}

/// Puts a fixture's data folder at `data` in the site.
fn copy_data_folder(site: &TestEnv, fixture: &str) {
    extract(&format!("{fixture}/data"), site.folder.path());
    site.run(&["verify", "data"]).ok();
}

/// Restores a fixture's backup to `data` in the site.
fn restore_backup(site: &TestEnv, fixture: &str) {
    extract(&format!("{fixture}/backup"), site.folder.path());
    site.run(&["restore", "backup", "--data", "data"]).ok();
}

/// Shortens a CSV field: empty text loses its quotes, and the fixtures' event times, all of one day, become `HH:MM`.
fn shorten(field: &str) -> &str {
    match field.strip_prefix("2026-01-31") {
        Some(time) => &time[1..6],
        None => field.trim_matches('"'),
    }
}

/// The rows of a collection or a subquery, as sorted lines of shortened CSV.
#[track_caller]
fn sorted_rows(client: &Client, collection: &str) -> Vec<String> {
    let mut rows = client.rows(&format!("SELECT * FROM {collection}"));
    for row in &mut rows {
        *row = row.split(',').map(shorten).collect::<Vec<_>>().join(",");
    }
    rows.sort();
    rows
}

/// A site with a copy of the data folder `data` and the backup `backup` of format 1.
fn format_1() -> TestEnv {
    let site = TestEnv::new();
    let fixture = Path::new(FIXTURES).join("format-1");
    for path in file_sizes(&fixture).keys() {
        let copy = site.folder.path().join(Path::new(path).strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(path, copy).unwrap();
    }
    site.set("TICKLANE_SHARDS", "1")
}

/// Checks rows, definitions and positions, and that the state of nodes and views goes on.
fn assert_checkpoint_was_restored(client: &Client) {
    let items = "SELECT id, name, price, about ->> 'hot' AS hot FROM shop.goods ORDER BY l2_distance(taste, [1, 0])";
    assert_eq!(client.rows(items), ["1,tea,2.50,true", "2,jam,4.00,"]);
    assert_eq!(client.rows("SHOW INDEXES FROM shop.items").len(), 1);
    let load = Output::of(&mut client.command(&["load", "loaded", "-"]), b"n\n1\n2\n").ok();
    assert!(load.stderr.contains("already loaded"), "{load:?}");

    client.sql("INSERT INTO ledger VALUES (1, 7, ''); INSERT INTO sales VALUES (1, '2026-01-31 11:30:00')").ok();
    assert_eq!(client.rows("SELECT number FROM counts WHERE \"row\" = 7"), ["3"]);
    assert_eq!(client.rows("SELECT * FROM spent ORDER BY name"), ["jam,4.00", "tea,5.00"]);
    assert_eq!(client.rows("SELECT n FROM hourly"), ["2"]);
}

#[test]
fn a_data_folder_of_format_1_opens() {
    let site = format_1().with_example("ledger");
    site.run(&["verify", "data"]).ok();
    let server = site.start(&["--data", "data"]);
    assert_checkpoint_was_restored(&server);
    assert_eq!(server.rows("SELECT stock, s FROM shop.items, late ORDER BY id"), ["6,logged", "7,logged"]);
}

#[test]
fn a_backup_of_format_1_restores() {
    let site = format_1().with_example("ledger");
    site.run(&["restore", "backup"]).ok();
    let server = site.start(&[]);
    assert_checkpoint_was_restored(&server);
    assert_eq!(server.rows("SELECT stock FROM shop.items"), ["7", "7"]);
}

fn with_format(format: u32, json: &[u8]) -> String {
    let mut fields: Value = serde_json::from_slice(json).unwrap();
    fields["format"] = format.into();
    fields.to_string()
}

#[test]
fn a_newer_format_is_refused_by_name() {
    const REFUSAL: &str = "has format 2, and this Ticklane reads format 1";
    let assert_refused = |file: &str, change: fn(&[u8]) -> Vec<u8>, arguments: &[&str], refusal: &str| {
        let site = format_1();
        let path = file_sizes(&site.path(file)).pop_last().map_or(site.path(file), |(path, _)| path.into());
        let newer = change(&fs::read(&path).unwrap());
        fs::write(&path, &newer).unwrap();
        site.run(arguments).fails_with(&format!("{} {refusal}", path.file_name().unwrap().display()));
        assert_eq!(fs::read(&path).unwrap(), newer);
    };
    assert_refused("backup/backup.json", |json| with_format(2, json).into(), &["restore", "backup"], REFUSAL);
    let of_manifest = "has format 3, and this Ticklane reads format 2";
    assert_refused("data/store/manifests", |json| with_format(3, json).into(), &["verify", "data/store"], of_manifest);
    let log = "data/log/00000000000000000000.log";
    assert_refused(log, |bytes| [&bytes[..4], &[2], &bytes[5..]].concat(), &["run", "--data", "data"], REFUSAL);

    let site = format_1();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let kv = FileKv::open(&site.path("data/kv.redb")).await.unwrap();
        let identity = with_format(2, &kv.get("identity").await.unwrap().unwrap());
        kv.commit(Txn::default().put("identity", identity)).await.unwrap();
    });
    site.run(&["run", "--data", "data"]).fails_with(&format!("data folder data: it {REFUSAL}"));
}

/// The release that wrote these folders could not start on them: a view overflowed an array, or never finished a tick.
#[test]
fn folders_whose_logs_stopped_a_worker_open_with_all_their_rows() {
    let overflow = "SELECT (SELECT sum(id) FROM other) AS a, (SELECT count(*) FROM docs) AS b, count(*) FROM v";
    for (fixture, query, answer) in
        [("format-1-overflow", overflow, "3,1,10000"), ("format-1-slow", "SELECT count(*) FROM a", "1001")]
    {
        let env = TestEnv::new();
        copy_data_folder(&env, fixture);
        assert_eq!(env.start(&["--data", "data"]).rows(query), [answer]);
    }
}
