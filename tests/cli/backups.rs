//! `backup`, `restore` and `verify` of a data folder. `cluster::backups` has the moves to and from a cluster.

use std::fs;
use std::process::Command;
use std::sync::RwLock;

use arrow_flight::Action;
use arrow_flight::flight_service_client::FlightServiceClient;
use futures::{StreamExt, TryStreamExt};
use ticklane_connectors::objects::{self, S3Options};
use ticklane_storage::checkpoint::Backup;
use tonic::transport::Endpoint;

use crate::checkpoints::files;
use crate::crashes::Traffic;
use crate::program::{Client, Output, Site, eventually};

const SUMS: &str = "SELECT write % 3 AS third, count(*) AS n, sum(write) AS total FROM ledger GROUP BY write % 3";

fn sorted(client: &Client, query: &str) -> Vec<String> {
    let mut rows = client.rows(query);
    rows.sort();
    rows
}

/// What a system of the `ledger` program had at the tick of a backup, told by the ticks that its rows carry.
pub struct Witness {
    tick: u64,
    counts: Vec<String>,
}

impl Witness {
    /// Takes a backup while others write. `backup` runs the command.
    pub fn of_backup(client: &Client, backup: impl FnOnce() -> Output) -> Self {
        client.sql(&format!("CREATE MATERIALIZED VIEW IF NOT EXISTS sums AS {SUMS}")).ok();
        let (traffic, mut tick) = (Traffic::through_node(), 0);
        traffic.during(&RwLock::new(vec![client.clone()]), || {
            traffic.await_progress();
            tick = backup().ok().json()[0]["timestamp"].as_u64().unwrap();
            traffic.await_progress();
        });
        let later = client.rows(&format!("SELECT * FROM counts WHERE tick > {tick} AND write >= 0"));
        assert!(!later.is_empty(), "nothing was written after the backup");
        Self { tick, counts: sorted(client, &format!("SELECT * FROM counts WHERE tick <= {tick}")) }
    }

    /// Checks a system that has been restored, and then that its nodes and views go on from there.
    pub fn assert_restored(&self, client: &Client) {
        let (tick, same) = (self.tick, |a: &str, b: &str| assert_eq!(sorted(client, a), sorted(client, b), "{a}"));
        // Timers that were set at the tick have fired since.
        assert_eq!(sorted(client, &format!("SELECT * FROM counts WHERE tick <= {tick} OR write >= 0")), self.counts);
        for write in [1_000_000, 1_000_001] {
            same("SELECT write, \"row\" FROM ledger", "SELECT write, \"row\" FROM counts WHERE write >= 0");
            same("SELECT * FROM sums", SUMS);
            // A key's numbers have no gap and no repeat only if the node's state was that of the very tick.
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
fn largest(site: &Site, folder: &str) -> String {
    files(&site.path(folder)).into_iter().max_by_key(|(_, bytes)| *bytes).unwrap().0
}

/// Runs `check` while one bit of a file is flipped.
fn with_flipped_bit(path: &str, place: impl FnOnce(&[u8]) -> usize, check: impl FnOnce()) {
    let whole = fs::read(path).unwrap();
    let mut damaged = whole.clone();
    damaged[place(&whole)] ^= 1;
    fs::write(path, damaged).unwrap();
    check();
    fs::write(path, whole).unwrap();
}

fn back_up(site: &Site, client: &Client) -> Output {
    site.run(&["backup", "backup", "--server", &client.0, "--format", "json"])
}

fn a_backup_under_load_restores_to_exactly_its_tick(target: Site) {
    let site = Site::new().running("ledger").set("TICKLANE_CHECKPOINT_INTERVAL", "100ms");
    let server = site.start(&["--workers", "2"]);
    let witness = Witness::of_backup(&server, || back_up(&site, &server));

    // Any program can restore, but only one with the graph can run.
    target.run(&["restore", site.path("backup").to_str().unwrap()]).ok();
    target.run(&["verify"]).ok();
    target.run(&["run"]).fails_with("graph ledger, which this program does not have");
    let target = target.running("ledger");
    let restored = target.start(&["--workers", "3"]);
    witness.assert_restored(&restored);
    let ledger = "SELECT * FROM ledger";
    let before = sorted(&restored, ledger);
    drop(restored);
    assert_eq!(sorted(&target.start(&[]), ledger), before);
}

crate::on_both_logs!(a_backup_under_load_restores_to_exactly_its_tick);

#[test]
fn a_restore_keeps_positions_and_history_and_reuses_no_id_or_timestamp() {
    let (site, allocate) = (Site::new(), |client: &Client, what: &str| -> u64 {
        client.rows(&format!("ALLOCATE {what}"))[0].split_once(',').unwrap().1.parse().unwrap()
    });
    let (server, file) = (site.start(&[]), site.file("rows.csv", "n\n1\n2\n3\n"));
    server.run(&["load", "t", &file]).ok();
    server.sql("CREATE TABLE gone (n INT)").ok();
    let then = allocate(&server, "1 TIMESTAMPS");
    server.sql("DROP TABLE gone; FLUSH; DELETE FROM t WHERE n = 1").ok();
    back_up(&site, &server).ok();
    server.sql("CREATE TABLE late (n INT)").ok();
    let mut handed_out = (allocate(&server, "1000000 IDS"), allocate(&server, "1 TIMESTAMPS"));

    for data in ["first", "second"] {
        site.run(&["restore", "backup", "--data", data]).ok();
        let restored = site.start(&["--data", data]);
        assert!(restored.run(&["load", "t", &file]).ok().stderr.contains("already loaded"));
        let tables = restored.sql(&format!("SHOW TABLES AS OF {then}")).ok().stdout;
        assert!(tables.contains("gone"), "{tables}");
        restored.sql("CREATE TABLE late (s TEXT); CREATE TABLE gone (s TEXT); DELETE FROM t WHERE n = 2").ok();
        let new = (allocate(&restored, "1 IDS"), allocate(&restored, "1 TIMESTAMPS"));
        assert!(new.0 > handed_out.0 && new.1 > handed_out.1, "{new:?} after {handed_out:?}");
        handed_out = new;
        drop(restored);

        let ddl = tokio::runtime::Runtime::new().unwrap().block_on(async {
            let (mut reader, mut ddl) = (ticklane::Reader::folder(site.path(data)).await.unwrap(), Vec::new());
            while let Some(pack) = reader.next().await.unwrap() {
                ddl.extend(pack.ddl().map(|ddl| format!("{ddl:?}")));
            }
            ddl
        });
        assert_eq!(ddl, ["Created(\"late\")", "Created(\"gone\")"]);
        // The new deletes must count against the old segments.
        site.start(&["--data", data]).process.terminate();
        assert_eq!(site.start(&["--data", data]).rows("SELECT * FROM t"), ["3"]);
    }
}

#[test]
fn clean_up_spares_a_backup_that_is_read_slowly() {
    let site = Site::new();
    let server = site.start(&[]);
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
        (0..3).for_each(|round| _ = server.sql(&format!("CREATE TABLE t{round} (n INT); FLUSH")).ok());

        let pieces = results.map_ok(|result| result.body).map_err(|status| panic!("{status}")).boxed();
        let store = objects::open(site.path("backup").to_str().unwrap(), &S3Options::default()).unwrap();
        Backup::receive(pieces, store.as_ref()).await.unwrap();
    });
    site.run(&["restore", "backup", "--data", "copy"]).ok();
    let counts = "SELECT (SELECT count(*) FROM t) AS t, count(*) AS u FROM u";
    assert_eq!(site.start(&["--data", "copy"]).rows(counts), ["300000,500"]);
}

#[test]
fn what_is_cut_off_does_not_pass_for_whole_and_nothing_is_overwritten() {
    let site = Site::new();
    let server = site.start(&[]);
    site.run(&["backup", "earlier", "--server", &server.0]).ok();
    server.sql("CREATE TABLE t (a DOUBLE, b DOUBLE) WITH (shards = 1)").ok();
    server.sql("INSERT INTO t SELECT random(), random() FROM range(400000)").ok();
    // The segment does not fit under this limit, and all else does.
    let cut_off = |arguments: &[&str]| {
        let mut command = Command::new("prlimit");
        command.args(["--fsize=5000000", "--core=0"]).arg(&site.program).args(arguments).current_dir(&site.folder);
        assert!(!Output::of(&mut command, b"").success);
    };
    cut_off(&["backup", "half", "--server", &server.0]);
    site.run(&["verify", "half"]).fails_with("no whole backup");
    site.run(&["restore", "half", "--data", "copy"]).fails_with("one that was cut off");
    back_up(&site, &server).ok();
    back_up(&site, &server).fails_with("backup is not empty");

    site.run(&["restore", "backup"]).fails_with("it is locked");
    drop(server);
    site.run(&["restore", "backup"]).fails_with("data folder ticklane-data: it is not empty");
    site.run(&["restore", "backup", "--data", "copy", "--store", "earlier"]).fails_with("store earlier is not empty");
    site.run(&["restore", "nowhere", "--data", "copy"]).fails_with("no such folder");
    let config = site.file("a.yaml", "key_groups: 16");
    site.run(&["restore", "backup", "--data", "copy", "--config", &config]).fails_with("key_groups at 128");

    cut_off(&["restore", "backup", "--data", "copy"]);
    site.run(&["run", "--data", "copy"]).fails_with("a restore into it has not finished");
    site.run(&["verify", "copy"]).fails_with("a restore into it has not finished");
    site.run(&["restore", "earlier", "--data", "copy"]).fails_with("unfinished restore of another backup");
    site.run(&["restore", "backup", "--data", "copy"]).ok();
    site.run(&["restore", "backup", "--data", "copy"]).fails_with("it is not empty");
    assert_eq!(site.start(&["--data", "copy"]).rows("SELECT count(*) FROM t"), ["400000"]);
}

#[test]
fn verify_names_damage_wherever_it_is() {
    let site = Site::new().set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    let server = site.start(&[]);
    server.sql("CREATE TABLE valuable (s TEXT); INSERT INTO valuable VALUES ('flushed')").ok();
    back_up(&site, &server).ok();
    server.sql("INSERT INTO valuable VALUES ('precious')").ok();
    site.run(&["verify"]).fails_with("it is locked");
    site.run(&["verify", "ticklane-data/store"]).ok();
    drop(server);
    let all_sound =
        || ["backup", "ticklane-data", "ticklane-data/store"].map(|place| site.run(&["verify", place]).ok());
    all_sound();

    let middle = |bytes: &[u8]| bytes.len() / 2;
    for (place, store) in
        [("backup", "backup"), ("ticklane-data", "ticklane-data/store"), ("ticklane-data/store", "ticklane-data/store")]
    {
        let segment = largest(&site, &format!("{store}/tables"));
        let problems = || {
            let output = site.run(&["verify", place, "--format", "csv"]);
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
            // Listing a store sweeps its empty folders away.
            fs::create_dir_all(std::path::Path::new(&segment).parent().unwrap()).unwrap();
        });
    }
    for path in files(&site.path("backup")).into_keys().filter(|path| !path.ends_with("backup.json")) {
        with_flipped_bit(&path, middle, || {
            assert!(!site.run(&["verify", "backup"]).success, "{path}");
            site.run(&["restore", "backup", "--data", "copy"]).fails_with(path.split_once("/backup/").unwrap().1);
            assert!(!site.path("copy").exists());
        });
    }
    let of = |text: &'static [u8]| move |bytes: &[u8]| bytes.windows(text.len()).rposition(|it| it == text).unwrap();
    with_flipped_bit(&largest(&site, "ticklane-data/log"), of(b"precious"), || {
        site.run(&["verify"]).fails_with("the log is damaged");
    });
    with_flipped_bit(site.path("ticklane-data/kv.redb").to_str().unwrap(), of(b"valuable"), || {
        site.run(&["verify"]).fails_with("kv.redb is damaged");
    });
    all_sound();
}
