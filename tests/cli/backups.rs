//! `backup`, `restore` and `verify` of a data folder. `cluster::backups` has the moves to and from a cluster.

use std::fs;
use std::process::Command;
use std::sync::RwLock;

use arrow_flight::Action;
use arrow_flight::flight_service_client::FlightServiceClient;
use futures::{StreamExt, TryStreamExt};
use ticklane_checkpoints::Backup;
use ticklane_connectors::objects::{self, S3Options};
use tonic::transport::Endpoint;

use crate::checkpoints::file_sizes;
use crate::crashes::Traffic;
use crate::program::{Client, Output, TestEnv, eventually};

const SUMS: &str = "SELECT write % 3 AS third, count(*) AS n, sum(write) AS total FROM ledger GROUP BY write % 3";

fn sorted(client: &Client, query: &str) -> Vec<String> {
    let mut rows = client.rows(query);
    rows.sort();
    rows
}

/// What a restore of the `ledger` program must hold. That is read from the original, whose rows carry their ticks.
pub struct BackupExpectation {
    tick: u64,
    counts: Vec<String>,
}

impl BackupExpectation {
    /// Takes a backup while others write. `backup` runs the command.
    pub fn of_backup(client: &Client, backup: impl FnOnce() -> Output) -> Self {
        client.sql(&format!("CREATE MATERIALIZED VIEW IF NOT EXISTS sums AS {SUMS}")).ok();
        let traffic = Traffic::with_node();
        let mut tick = 0;
        traffic.during(&RwLock::new(vec![client.clone()]), || {
            traffic.await_progress();
            tick = backup().ok().json()[0]["timestamp"].as_u64().unwrap();
            traffic.await_progress();
        });
        let later = client.rows(&format!("SELECT * FROM counts WHERE tick > {tick} AND write >= 0"));
        assert!(!later.is_empty(), "nothing was written after the backup");
        Self { tick, counts: sorted(client, &format!("SELECT * FROM counts WHERE tick <= {tick}")) }
    }

    /// Checks a system that has been restored, and then that its nodes and views continue from there.
    pub fn assert_restored(&self, client: &Client) {
        let tick = self.tick;
        let same = |a: &str, b: &str| assert_eq!(sorted(client, a), sorted(client, b), "{a}");
        // Timers that were set at the tick have fired since.
        assert_eq!(sorted(client, &format!("SELECT * FROM counts WHERE tick <= {tick} OR write >= 0")), self.counts);
        for write in [1_000_000, 1_000_001] {
            same("SELECT write, \"row\" FROM ledger", "SELECT write, \"row\" FROM counts WHERE write >= 0");
            same("SELECT * FROM sums", SUMS);
            // A key's numbers have no gap and no repeat only if the node's state was that of exactly that tick.
            same(
                "SELECT max(number) AS a, count(DISTINCT number) AS b FROM counts WHERE write >= 0 GROUP BY \"row\" % 7",
                "SELECT count(*) AS a, count(*) AS b FROM ledger GROUP BY \"row\" % 7",
            );
            eventually("each key's last timer", || {
                let last = "SELECT max(tick) FILTER (WHERE write < 0) >= max(tick) FROM counts GROUP BY \"row\" % 7";
                (client.rows(last) == ["true"; 7]).then_some(())
            });
            client.sql(&format!("INSERT INTO ledger SELECT {write}, value, '' FROM range(20)")).ok();
        }
    }
}

/// The path of the largest file under a folder.
fn largest(env: &TestEnv, folder: &str) -> String {
    file_sizes(&env.path(folder)).into_iter().max_by_key(|(_, bytes)| *bytes).unwrap().0
}

/// Runs `check` while one bit of a file is flipped. `position` picks the byte.
fn with_flipped_bit(path: &str, position: impl FnOnce(&[u8]) -> usize, check: impl FnOnce()) {
    let intact = fs::read(path).unwrap();
    let mut damaged = intact.clone();
    damaged[position(&intact)] ^= 1;
    fs::write(path, damaged).unwrap();
    check();
    fs::write(path, intact).unwrap();
}

fn back_up(env: &TestEnv, client: &Client) -> Output {
    env.run(&["backup", "backup", "--server", &client.0, "--format", "json"])
}

fn a_backup_under_load_restores_to_exactly_its_tick(target: TestEnv) {
    let env = TestEnv::new().with_example("ledger").set("TICKLANE_CHECKPOINT_INTERVAL", "100ms");
    let server = env.start(&["--workers", "2"]);
    let expectation = BackupExpectation::of_backup(&server, || back_up(&env, &server));

    // Any program can restore, but only one with the graph can run.
    target.run(&["restore", env.path("backup").to_str().unwrap()]).ok();
    target.run(&["verify"]).ok();
    target.run(&["run"]).fails_with("graph ledger, which this program does not have");
    let target = target.with_example("ledger");
    let restored = target.start(&["--workers", "3"]);
    expectation.assert_restored(&restored);
    let ledger = "SELECT * FROM ledger";
    let before = sorted(&restored, ledger);
    drop(restored);
    assert_eq!(sorted(&target.start(&[]), ledger), before);
}

crate::on_both_logs!(a_backup_under_load_restores_to_exactly_its_tick);

#[test]
fn a_restore_keeps_positions_and_history_and_reuses_no_id_or_timestamp() {
    let env = TestEnv::new();
    let allocate = |client: &Client, what: &str| -> u64 {
        client.rows(&format!("ALLOCATE {what}"))[0].split_once(',').unwrap().1.parse().unwrap()
    };
    let server = env.start(&[]);
    let file = env.write_file("rows.csv", "n\n1\n2\n3\n");
    server.run(&["load", "t", &file]).ok();
    server.sql("CREATE TABLE gone (n INT)").ok();
    let then = allocate(&server, "1 TIMESTAMPS");
    server.sql("DROP TABLE gone; FLUSH; DELETE FROM t WHERE n = 1").ok();
    back_up(&env, &server).ok();
    server.sql("CREATE TABLE late (n INT)").ok();
    let mut allocated = (allocate(&server, "1000000 IDS"), allocate(&server, "1 TIMESTAMPS"));

    for data in ["first", "second"] {
        env.run(&["restore", "backup", "--data", data]).ok();
        let restored = env.start(&["--data", data]);
        assert!(restored.run(&["load", "t", &file]).ok().stderr.contains("already loaded"));
        let tables = restored.sql(&format!("SHOW TABLES AS OF {then}")).ok().stdout;
        assert!(tables.contains("gone"), "{tables}");
        restored.sql("CREATE TABLE late (s TEXT); CREATE TABLE gone (s TEXT); DELETE FROM t WHERE n = 2").ok();
        let new = (allocate(&restored, "1 IDS"), allocate(&restored, "1 TIMESTAMPS"));
        assert!(new.0 > allocated.0 && new.1 > allocated.1, "{new:?} after {allocated:?}");
        allocated = new;
        drop(restored);

        let ddl = tokio::runtime::Runtime::new().unwrap().block_on(async {
            let mut reader = ticklane::Reader::folder(env.path(data)).await.unwrap();
            let mut ddl = Vec::new();
            while let Some(pack) = reader.next().await.unwrap() {
                ddl.extend(pack.ddl().map(|ddl| format!("{ddl:?}")));
            }
            ddl
        });
        assert_eq!(ddl, ["Created(\"late\")", "Created(\"gone\")"]);
        // The new deletes must count against the old segments.
        env.start(&["--data", data]).process.terminate();
        assert_eq!(env.start(&["--data", data]).rows("SELECT * FROM t"), ["3"]);
    }
}

#[test]
fn garbage_collection_keeps_the_files_of_a_slow_backup() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (v DOUBLE) WITH (shards = 1)").ok();
    for _ in 0..3 {
        server.sql("INSERT INTO t SELECT random() FROM range(100000); FLUSH").ok();
    }
    // These come after `t`, and are not read before the client has taken its files.
    server.sql("CREATE TABLE u (n BIGINT PRIMARY KEY) WITH (shards = 16); INSERT INTO u SELECT * FROM range(500)").ok();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let endpoint = Endpoint::from_shared(format!("http://{}", server.0)).unwrap();
        let mut client =
            FlightServiceClient::new(endpoint.initial_stream_window_size(1 << 16).connect().await.unwrap());
        let results = client.do_action(Action::new("ticklane/backup", "")).await.unwrap().into_inner();
        server.sql("DROP TABLE t; DROP TABLE u; FLUSH").ok();
        for round in 0..3 {
            server.sql(&format!("CREATE TABLE t{round} (n INT); FLUSH")).ok();
        }

        let pieces = results.map_ok(|result| result.body).map_err(|status| panic!("{status}")).boxed();
        let store = objects::open(env.path("backup").to_str().unwrap(), &S3Options::default()).unwrap();
        Backup::receive(pieces, store.as_ref()).await.unwrap();
    });
    env.run(&["restore", "backup", "--data", "copy"]).ok();
    let counts = "SELECT (SELECT count(*) FROM t) AS t, count(*) AS u FROM u";
    assert_eq!(env.start(&["--data", "copy"]).rows(counts), ["300000,500"]);
}

#[test]
fn an_interrupted_backup_or_restore_is_detected_and_nothing_is_overwritten() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    env.run(&["backup", "earlier", "--server", &server.0]).ok();
    server.sql("CREATE TABLE t (a DOUBLE, b DOUBLE) WITH (shards = 1)").ok();
    server.sql("INSERT INTO t SELECT random(), random() FROM range(400000)").ok();
    // The segment does not fit under this limit, and every other file does.
    let run_until_size_limit = |arguments: &[&str]| {
        let mut command = Command::new("prlimit");
        command.args(["--fsize=5000000", "--core=0"]).arg(&env.program).args(arguments).current_dir(&env.folder);
        assert!(!Output::of(&mut command, b"").success);
    };
    run_until_size_limit(&["backup", "half", "--server", &server.0]);
    env.run(&["verify", "half"]).fails_with("no whole backup");
    env.run(&["restore", "half", "--data", "copy"]).fails_with("one that was cut off");
    back_up(&env, &server).ok();
    back_up(&env, &server).fails_with("backup is not empty");

    env.run(&["restore", "backup"]).fails_with("it is locked");
    drop(server);
    env.run(&["restore", "backup"]).fails_with("data folder ticklane-data: it is not empty");
    env.run(&["restore", "backup", "--data", "copy", "--store", "earlier"]).fails_with("store earlier is not empty");
    env.run(&["restore", "nowhere", "--data", "copy"]).fails_with("no such folder");
    let config = env.write_file("a.yaml", "key_groups: 16");
    env.run(&["restore", "backup", "--data", "copy", "--config", &config]).fails_with("key_groups at 128");

    run_until_size_limit(&["restore", "backup", "--data", "copy"]);
    env.run(&["run", "--data", "copy"]).fails_with("a restore into it has not finished");
    env.run(&["verify", "copy"]).fails_with("a restore into it has not finished");
    env.run(&["restore", "earlier", "--data", "copy"]).fails_with("unfinished restore of another backup");
    env.run(&["restore", "backup", "--data", "copy"]).ok();
    env.run(&["restore", "backup", "--data", "copy"]).fails_with("it is not empty");
    assert_eq!(env.start(&["--data", "copy"]).rows("SELECT count(*) FROM t"), ["400000"]);
}

#[test]
fn verify_names_damage_wherever_it_is() {
    let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    let server = env.start(&[]);
    server.sql("CREATE TABLE valuable (s TEXT); INSERT INTO valuable VALUES ('flushed')").ok();
    back_up(&env, &server).ok();
    server.sql("INSERT INTO valuable VALUES ('precious')").ok();
    env.run(&["verify"]).fails_with("it is locked");
    env.run(&["verify", "ticklane-data/store"]).ok();
    drop(server);
    let assert_all_intact =
        || ["backup", "ticklane-data", "ticklane-data/store"].map(|location| env.run(&["verify", location]).ok());
    assert_all_intact();

    let middle = |bytes: &[u8]| bytes.len() / 2;
    for (location, store) in
        [("backup", "backup"), ("ticklane-data", "ticklane-data/store"), ("ticklane-data/store", "ticklane-data/store")]
    {
        let segment = largest(&env, &format!("{store}/tables"));
        let problems = || {
            let output = env.run(&["verify", location, "--format", "csv"]);
            let problem = output.stdout.lines().nth(1).unwrap().split_once(',').unwrap();
            assert!(!output.success && segment.ends_with(problem.0), "{output:?}");
            problem.1.to_owned()
        };
        with_flipped_bit(&segment, middle, || {
            assert_eq!(problems(), "wrong checksum");
            fs::write(&segment, "short").unwrap();
            assert_eq!(problems(), "wrong size");
            fs::remove_file(&segment).unwrap();
            assert_eq!(problems(), "missing");
            // Listing a store removes its empty folders.
            fs::create_dir_all(std::path::Path::new(&segment).parent().unwrap()).unwrap();
        });
    }
    for path in file_sizes(&env.path("backup")).into_keys().filter(|path| !path.ends_with("backup.json")) {
        with_flipped_bit(&path, middle, || {
            assert!(!env.run(&["verify", "backup"]).success, "{path}");
            env.run(&["restore", "backup", "--data", "copy"]).fails_with(path.split_once("/backup/").unwrap().1);
            assert!(!env.path("copy").exists());
        });
    }
    let position_of =
        |text: &'static [u8]| move |bytes: &[u8]| bytes.windows(text.len()).rposition(|it| it == text).unwrap();
    with_flipped_bit(&largest(&env, "ticklane-data/log"), position_of(b"precious"), || {
        env.run(&["verify"]).fails_with("the log is damaged");
    });
    // Freed pages keep old copies of a value, so each copy is damaged, to be sure of the one that is in use.
    let kv_path = env.path("ticklane-data/kv.redb");
    let intact = fs::read(&kv_path).unwrap();
    let mut damaged = intact.clone();
    for (position, _) in intact.windows(8).enumerate().filter(|(_, bytes)| bytes == b"valuable") {
        damaged[position] ^= 1;
    }
    fs::write(&kv_path, damaged).unwrap();
    env.run(&["verify"]).fails_with("kv.redb is damaged");
    fs::write(&kv_path, intact).unwrap();
    assert_all_intact();
}

#[test]
fn a_running_folder_leaves_its_store_alone_once_a_copy_has_taken_it_over() {
    let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "1h").set("TICKLANE_FLUSH_TIMEOUT", "5s");
    let start = |data: &str| env.start(&["--data", data, "--store", "store"]);
    let original = start("original");
    original.sql("CREATE TABLE t (n INT); INSERT INTO t VALUES (1)").ok();
    original.process.signal("STOP");
    let copied = std::process::Command::new("cp").args(["-r", "original", "copy"]).current_dir(&env.folder).status();
    original.process.signal("CONT");
    assert!(copied.unwrap().success());
    // On another machine, the copy would not find the original at its path.
    std::fs::remove_file(env.path("copy/location")).unwrap();

    let copy = start("copy");
    copy.sql("INSERT INTO t VALUES (2); FLUSH").ok();
    original.sql("INSERT INTO t VALUES (30); FLUSH").fails_with("flush.timeout");
    assert!(original.run(&["status"]).stdout.contains("a copy of this data folder has taken over its store"));
    drop((original, copy));
    assert_eq!(start("copy").rows("SELECT sum(n) FROM t"), ["3"]);
}
