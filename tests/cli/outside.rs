//! Calls of services, and users' sinks, through kills and outages.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;

use crate::checkpoints::file_sizes;
use crate::program::{Client, TestEnv, eventually};

crate::on_both_logs!(a_replay_calls_nobody, a_sink_that_commits_at_checkpoints_has_each_row_once);

fn with_graph(env: TestEnv, graph: &str) -> TestEnv {
    env.with_example("ledger").set("LEDGER", graph).set("TICKLANE_CHECKPOINT_INTERVAL", "1h")
}

fn insert(ids: Range<u32>, text_bytes: usize) -> String {
    format!(
        "INSERT INTO questions SELECT value, repeat('x', {text_bytes}) FROM range({}, {}) t(value)",
        ids.start, ids.end
    )
}

fn await_replies(client: &Client, count: usize) -> Vec<String> {
    eventually("the replies", || {
        Some(client.rows("SELECT id, value FROM replies ORDER BY id")).filter(|it| it.len() >= count)
    })
}

fn asked(env: &TestEnv) -> Vec<String> {
    let lines = fs::read_to_string(env.path("asked")).unwrap();
    let mut asked: Vec<_> = lines.lines().map(|line| line.rsplit_once(',').unwrap().0.to_owned()).collect();
    asked.sort_by_key(|line| line.split(',').next().unwrap().parse::<u32>().unwrap());
    asked
}

fn a_replay_calls_nobody(env: TestEnv) {
    let env = with_graph(env, "calls");
    let mut server = env.start(&["--workers", "2"]);
    for (round, workers) in [(0, "3"), (1, "1"), (2, "2")] {
        // These calls are pending in the checkpoint of round 1, and answered after it.
        env.write_file("away", "");
        server.sql(&insert(round * 300..round * 300 + 300, 1)).ok();
        if round == 1 {
            server.sql("FLUSH").ok();
        }
        fs::remove_file(env.path("away")).unwrap();
        let before = await_replies(&server, round as usize * 300 + 300);
        drop(server);
        server = env.start(&["--workers", workers]);
        assert_eq!(await_replies(&server, 0), before);
    }
    server.sql("INSERT INTO questions VALUES (-1, 'refuse'), (900, '')").ok();
    assert_eq!(await_replies(&server, 901), asked(&env));
    let letter = eventually("a dead letter", || server.rows("SELECT node, reason FROM dead_letters").pop());
    assert_eq!(letter, "calls.dice,service dice: this is refused");
}

#[test]
fn a_service_that_is_away_pauses_its_input_and_loses_nothing() {
    let env = with_graph(TestEnv::new(), "calls").capped();
    let env = env.set("TICKLANE_CALL_BYTES_MAX", "4MiB").set("TICKLANE_WRITE_TIMEOUT", "3s");
    env.write_file("away", "");
    let mut server = env.start(&[]);
    let write = |client: &Client, number: u32| client.sql(&insert(number * 100..number * 100 + 100, 10_000));
    let (written, refused) =
        (0..100).map(|number| (number, write(&server, number))).find(|(_, it)| !it.success).unwrap();
    refused.fails_with("service calls.dice has too many calls pending");
    assert!(written < 10, "{written} MB were taken");
    eventually("the error", || {
        server.status_of("calls.dice").into_iter().find(|row| row.to_string().contains("the dice are away"))
    });
    assert_eq!(server.rows("INSERT INTO other VALUES (1); FLUSH; SELECT * FROM other"), ["1"]);

    drop(server);
    server = env.start(&[]);
    fs::remove_file(env.path("away")).unwrap();
    await_replies(&server, written as usize * 100);
    write(&server, written).ok();
    assert_eq!(await_replies(&server, written as usize * 100 + 100), asked(&env));
}

#[test]
fn an_answer_that_is_too_large_for_the_log_is_a_dead_letter() {
    let env = with_graph(TestEnv::new(), "large").set("TICKLANE_WRITE_BYTES_MAX", "4MiB");
    let server = env.start(&[]);
    server.sql("INSERT INTO wanted VALUES (1, 5000000), (2, 100000)").ok();
    let letter = eventually("a dead letter", || server.rows("SELECT reason FROM dead_letters").pop());
    assert!(letter.contains("the answer has 50000") && letter.contains("the log takes"), "{letter}");
    assert_eq!(eventually("an answer", || server.rows("SELECT id, length(text) FROM repeated").pop()), "2,100000");
}

/// The ids in all committed files, in order, and the number of those files.
pub fn committed(env: &TestEnv) -> (Vec<u32>, usize) {
    let files = file_sizes(&env.path("out"));
    let text: String = files.keys().map(|path| fs::read_to_string(path).unwrap()).collect();
    let mut ids: Vec<_> = text.lines().map(|id| id.parse().unwrap()).collect();
    ids.sort_unstable();
    (ids, files.len())
}

fn a_sink_that_commits_at_checkpoints_has_each_row_once(env: TestEnv) {
    let env = with_graph(env, "files");
    let mut server = env.start(&["--workers", "2"]);
    for (round, workers) in [(0, "3"), (1, "1")] {
        for write in 0..3 {
            server.sql(&insert(round * 300 + write * 100..round * 300 + write * 100 + 100, 1)).ok();
        }
        drop(server);
        server = env.start(&["--workers", workers]);
        server.sql("FLUSH").ok();
        assert_eq!(committed(&env), ((0..round * 300 + 300).collect(), 3 * round as usize + 3));
    }
    let partitions: BTreeSet<_> = (0..3).map(|number| server.status_of(&format!("files.out/{number}")).len()).collect();
    assert_eq!(partitions, [1].into());
}

#[test]
fn a_sink_that_hangs_holds_up_no_read_and_then_catches_up() {
    let env = with_graph(TestEnv::new(), "files").capped().set("TICKLANE_SINK_BYTES_MAX", "1MiB");
    let server = env.start(&[]);
    env.write_file("stuck", "");
    for write in 0..40 {
        let script = format!("{}; SELECT count(*) FROM seen", insert(write * 100..write * 100 + 100, 10_000));
        assert_eq!(server.rows(&script), [(write * 100 + 100).to_string()]);
    }
    fs::remove_file(env.path("stuck")).unwrap();
    eventually("all rows", || (server.sql("FLUSH").success && committed(&env).0.len() >= 4000).then_some(()));
    assert_eq!(committed(&env).0, (0..4000).collect::<Vec<_>>());
}
