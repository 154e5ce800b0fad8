//! Checkpoints in one process: what they keep, what they free, upgrades, and the memory budget.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use crate::program::{TestEnv, eventually};

/// The sizes of the files under a folder, by path.
pub fn file_sizes(folder: &Path) -> BTreeMap<String, u64> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_file() => {
                found.insert(entry.path().to_str().unwrap().to_owned(), metadata.len());
            }
            _ => found.extend(file_sizes(&entry.path())),
        }
    }
    found
}

/// Deletes and upserts before, during and after merges, against a plain map.
fn deleted_rows_stay_gone_through_merges_and_restarts(env: TestEnv) {
    let env = env.set("TICKLANE_CHECKPOINT_INTERVAL", "20ms");
    let mut server = env.start(&[]);
    let mut model = BTreeMap::new();
    let mut random = fastrand::Rng::with_seed(1);
    server.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, round BIGINT) WITH (shards = 2)").ok();
    for round in 0..48 {
        let first = random.i64(0..2000);
        let divisor = random.i64(2..40);
        let last = first + if round == 0 { 3000 } else { random.i64(0..200) };
        model.retain(|id, _| id % (divisor * 3) != round % divisor);
        model.extend((first..=last).map(|id| (id, round)));
        let delete = format!("DELETE FROM t WHERE id % {} = {}", divisor * 3, round % divisor);
        server
            .sql(&format!("{delete}; INSERT INTO t SELECT value, {round} FROM generate_series({first}, {last})"))
            .ok();
        if round % 12 != 5 {
            server.await_checkpoint();
        }
        if round % 6 == 5 {
            drop(server);
            server = env.start(&["--workers", &(1 + round % 4).to_string()]);
            let expected: Vec<_> = model.iter().map(|(id, round)| format!("{id},{round}")).collect();
            assert_eq!(server.rows("SELECT * FROM t ORDER BY id"), expected, "round {round}");
        }
    }
    let store = || file_sizes(&env.path("ticklane-data/store/tables"));
    assert!(store().len() < 50, "files are not merged and removed: {:#?}", store());
    server.sql("DROP TABLE t").ok();
    eventually("the table's files to go", || store().is_empty().then_some(()));
}

crate::on_both_logs!(deleted_rows_stay_gone_through_merges_and_restarts);

/// Flips a bit in the first file of a folder of the store, and removes the second.
fn damage_files(env: &TestEnv, folder: &str) {
    let files = file_sizes(&env.path("ticklane-data/store"));
    let mut paths = files.keys().filter(|path| path.contains(folder));
    let flipped = paths.next().unwrap();
    let mut bytes = fs::read(flipped).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(flipped, bytes).unwrap();
    if let Some(removed) = paths.next() {
        fs::remove_file(removed).unwrap();
    }
}

#[test]
fn a_damaged_file_of_rows_is_written_again() {
    for (folder, is_killed) in [("/rows/", true), ("/deletes/", true), ("/rows/", false), ("/deletes/", false)] {
        let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
        let server = env.start(&[]);
        let script = "
            CREATE TABLE other (n INT); CREATE TABLE t (id BIGINT PRIMARY KEY) WITH (shards = 3);
            INSERT INTO t SELECT value FROM range(10000); FLUSH; DELETE FROM t WHERE id % 10 = 0; FLUSH";
        server.sql(script).ok();
        damage_files(&env, folder);
        // The damaged table does not change again.
        if is_killed {
            server.sql("INSERT INTO other VALUES (1); FLUSH").ok();
            drop(server);
        } else {
            server.process.terminate();
        }
        env.run(&["verify"]).ok();
        let server = env.start(&["--workers", "3"]);
        assert_eq!(server.rows("SELECT count(*), sum(id) FROM t"), ["9000,45000000"], "{folder} {is_killed}");
    }
}

#[test]
fn a_damaged_file_of_state_is_written_again() {
    for is_killed in [true, false] {
        let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
        let server = env.start(&[]);
        let script = "
            CREATE TABLE t (id BIGINT PRIMARY KEY);
            CREATE MATERIALIZED VIEW v AS SELECT id % 3 AS rest, count(DISTINCT id) AS n FROM t GROUP BY id % 3;
            INSERT INTO t SELECT value FROM range(9); FLUSH; DELETE FROM t WHERE id = 0; FLUSH";
        server.sql(script).ok();
        damage_files(&env, "/state/");
        // Nothing is written in between.
        if is_killed {
            server.sql("FLUSH").ok();
            server.process.await_text("has been written again from the worker's copy");
            drop(server);
        } else {
            server.process.terminate();
        }
        env.run(&["verify"]).ok();
        let server = env.start(&["--workers", "3"]);
        let script = "INSERT INTO t SELECT value FROM range(4, 11); SELECT n FROM v ORDER BY rest";
        assert_eq!(server.rows(script), ["3", "4", "3"], "{is_killed}");
    }
}

#[test]
fn a_damaged_file_of_state_heals_with_no_further_write_or_flush() {
    // An idle server takes a checkpoint every 30 intervals.
    let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "50ms");
    let server = env.start(&[]);
    let script =
        "CREATE STREAM s (n INT); CREATE MATERIALIZED VIEW v AS SELECT sum(n) FROM s; INSERT INTO s VALUES (5); FLUSH";
    server.sql(script).ok();
    damage_files(&env, "/state/");
    server.process.await_text("has been written again from the worker's copy");
    server.await_checkpoint();
    drop(server);
    assert_eq!(env.start(&[]).rows("INSERT INTO s VALUES (2); SELECT * FROM v"), ["7"]);
}

#[test]
fn a_checkpoint_writes_what_changed_and_the_log_is_trimmed_behind_it() {
    let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "50ms");
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (id BIGINT PRIMARY KEY, v DOUBLE)").ok();
    server.sql("INSERT INTO t SELECT value, random() FROM generate_series(1, 300000)").ok();
    server.await_checkpoint();
    let before = file_sizes(&env.path("ticklane-data/store/tables"));
    server.sql("UPDATE t SET v = 2 WHERE id IN (1, 2, 3); DELETE FROM t WHERE id = 4").ok();
    server.await_checkpoint();
    let after = file_sizes(&env.path("ticklane-data/store/tables"));
    let new: u64 = after.iter().filter(|(name, _)| !before.contains_key(*name)).map(|(_, bytes)| bytes).sum();
    assert!(new > 0 && new * 100 < before.values().sum(), "{new} bytes for 4 rows, after {before:#?}");
    eventually("a short log", || {
        (file_sizes(&env.path("ticklane-data/log")).values().sum::<u64>() < 1 << 20).then_some(())
    });
    server.process.terminate();

    let (path, _) = after.iter().max_by_key(|(_, bytes)| **bytes).unwrap();
    let intact = fs::read(path).unwrap();
    fs::write(path, &intact[1..]).unwrap();
    env.run(&["run"]).fails_with(&format!("{} is damaged", path.split_once("store/").unwrap().1));
    fs::write(path, intact).unwrap();
    env.run(&["run", "--store", "elsewhere"]).fails_with("is not the one that it has used");
    env.run(&["run", "--data", "other", "--store", "ticklane-data/store"]).fails_with("belongs to another cluster");
    assert_eq!(env.start(&[]).rows("SELECT count(*), count(*) FILTER (WHERE v = 2) FROM t"), ["299999,3"]);
}

#[test]
fn a_graph_is_upgraded_from_a_clean_stop_and_drops_nothing_without_consent() {
    let mut env = TestEnv::new().with_example("ledger");
    let mut writes = 0..;
    // Starts a server and writes one row. Returns the number that the node gave that row, and the server.
    let mut write_one = |env: &TestEnv| {
        let server = env.start(&[]);
        let write = writes.next().unwrap();
        let script =
            format!("INSERT INTO ledger VALUES ({write}, 0, ''); SELECT number FROM counts WHERE write = {write}");
        (server.rows(&script).concat(), server)
    };
    assert_eq!(write_one(&env).0, "1");
    env = env.set("LEDGER", "2");
    env.run(&["run"]).fails_with("version 1 of graph ledger");
    env = env.set("LEDGER", "1");
    for (next, expected) in [("2", "2"), ("3", "103"), ("3", "4")] {
        let (found, server) = write_one(&env);
        assert_eq!(found, expected, "before version {next}");
        server.process.terminate();
        env = env.set("LEDGER", next);
    }
    let (found, server) = write_one(&env);
    assert_eq!((found, server.rows("SELECT max(number) FROM recounts")), ("5".to_owned(), vec!["2".to_owned()]));
    server.process.terminate();

    env = env.set("LEDGER", "4");
    env.run(&["run"]).fails_with("view recounts would be dropped");
    env = env.set("TICKLANE_GRAPH_ALLOW_CHANGES", "true");
    let (found, server) = write_one(&env);
    assert_eq!(found, "6");
    server.sql("SELECT * FROM recounts").fails_with("does not exist");
    server.process.terminate();

    env = env.set("TICKLANE_GRAPH_ALLOW_CHANGES", "false").set("LEDGER", "1");
    env.run(&["run"]).fails_with("node ledger.number: cannot migrate state from version 2 to 1: there is no way back");
    assert_eq!(write_one(&env.set("LEDGER", "4")).0, "7", "a start that failed changes nothing");
}

#[test]
fn state_of_a_batch_node_is_refused_at_the_memory_budget_while_reads_deletes_and_drops_work() {
    let env = TestEnv::new().with_example("ledger").set("LEDGER", "texts").set("TICKLANE_MEMORY_BUDGET", "48MiB");
    let server = env.start(&[]);
    server.sql("CREATE TABLE small (s TEXT); INSERT INTO small VALUES ('s')").ok();
    // A checkpoint measures the state.
    let insert = |n: usize| {
        server.sql(&format!("FLUSH; INSERT INTO large SELECT {n}, repeat('x', 10000) FROM generate_series(1, 400)"))
    };
    let (written, rejection) =
        (0..20).map(|n| (n, insert(n))).find(|(_, output)| !output.success).expect("no write was refused");
    assert!(written >= 8, "refused after only {written} writes of 4 MB");
    rejection.fails_with("(setting memory.budget), and the largest holders are node texts.keep (");
    assert_eq!(server.rows("SELECT count(*) FROM large"), [(written * 400).to_string()]);
    server.sql("DROP TABLE small; DELETE FROM large WHERE n > 1").ok();
    eventually("room for a write", || insert(0).success.then_some(()));
}
