//! The real engine under seeded faults. Two servers get the same random writes, for every operator of a view and every
//! kind of node state and timer. One is left alone. The other is checkpointed, killed, stopped, rescaled and upgraded,
//! and loses the files of its state. At every other start it has no cache, so that nearly every access reads a file.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::checkpoints::file_sizes;
use crate::outside::committed;
use crate::program::{Client, Server, TestEnv, eventually};
use crate::state::metric;

crate::on_both_logs!(a_disturbed_server_agrees_with_an_undisturbed_one);

const ROUNDS: i64 = 30;
/// The event time of the first round, in Unix seconds. Each round has a minute.
const START_S: i64 = 1_700_000_000;
/// The variables of a server that is to be disturbed. Only the test takes checkpoints.
pub const VARIABLES: [(&str, &str); 4] =
    [("LEDGER", "every-state"), ("JOBS", "1"), ("LIFE_CYCLE", "1"), ("TICKLANE_CHECKPOINT_INTERVAL", "1h")];

const VIEWS: &str = include_str!("../ledger/views.sql");
const OUTPUTS_OF_NODES: [&str; 8] =
    ["totals", "doubled", "contents", "bills", "fired", "plain_visits", "listed_visits", "batch_visits"];

/// What is compared of the graph `jobs`.
const RESULTS_OF_JOBS: [&str; 16] = [
    "job_timely",
    "job_windows",
    "job_sessions",
    "job_alone",
    "job_overdue",
    "job_periods",
    "job_squares",
    "job_firsts",
    "job_pairs",
    "job_late",
    "job_lines",
    "job_unpriced",
    "job_answers",
    "job_numbers",
    "(SELECT item, cents FROM wider) AS narrow",
    "node_state('jobs.till')",
];

/// Waits until the graph `jobs` has all rows of its source, and the answers to its calls for so many items.
pub fn await_jobs(client: &Client, items: i64) {
    let counts = "SELECT (SELECT count(*) FROM job_numbers), (SELECT count(*) FROM job_answers),
        (SELECT count(*) FROM job_lines WHERE key LIKE 'check%')";
    let expected = [30, items, items];
    let is_done = |row: &String| row.split(',').zip(expected).all(|(count, min)| count.parse::<i64>().unwrap() >= min);
    eventually("the jobs", || client.rows(counts).pop().filter(is_done));
}

/// A query of each view that a script creates, and of each result of the graphs.
pub fn result_queries(script: &str) -> Vec<String> {
    let views = script.split("CREATE MATERIALIZED VIEW ").skip(1).filter_map(|rest| rest.split(' ').next());
    let queries = views.chain(OUTPUTS_OF_NODES).chain(RESULTS_OF_JOBS).map(|name| format!("SELECT * FROM {name}"));
    queries.chain(["SELECT node, input FROM dead_letters".to_owned()]).collect()
}

/// Some writes, whose effect does not depend on the time at which they are made. Each has a tick of its own.
fn random_writes(random: &mut Rng, round: i64) -> String {
    let mut writes = Vec::new();
    for _ in 0..3 {
        let id = random.u8(..20);
        let item = format!("'item {}'", random.u8(..5));
        let units = random.u8(..6);
        let purchase = format!("'basket {}', {item}, {units}", random.u8(..6));
        let expires = ["'2001-01-01'", "'2200-01-01'"][random.usize(..2)];
        writes.push(format!("INSERT INTO items (basket, item, units) VALUES ({purchase})"));
        writes.push(match random.u8(..7) {
            0 => format!("DELETE FROM orders WHERE id % 7 = {id}"),
            1 => format!("UPDATE orders SET units = {units} WHERE item = {item}"),
            2 => format!("INSERT INTO prices VALUES ({item}, {id})"),
            3 if units < 2 => format!("DELETE FROM prices WHERE item = {item}"),
            _ => format!("INSERT INTO orders VALUES ({id}, {purchase}, {expires})"),
        });
    }

    let mut commands = Vec::new();
    let mut command = |key: &str, action: &str, timer: &str, delay: u8, seconds: i64| {
        let sent = START_S + 60 * round + seconds;
        commands.push(format!("('{key}', '{action}', '{timer}', {delay}, to_timestamp({sent}))"));
    };
    for _ in 0..3 {
        let actions =
            ["set event timer", "set event timer", "set event timer", "cancel event timer", "forget key", "fail"];
        let action = actions[random.usize(..actions.len())];
        // Some of them are late.
        command(
            &format!("key {}", random.u8(..4)),
            action,
            ["", "a", "b"][random.usize(..3)],
            random.u8(1..5),
            random.i64(-30..60),
        );
    }
    // Each round leaves one timer in tick time, on a key of its own, which fires once whenever that is.
    for (action, timer) in [("set timer", "kept"), ("set timer", "cancelled"), ("cancel timer", "cancelled")] {
        command(&format!("round {round}"), action, timer, 1, 59);
    }
    writes.push(format!("INSERT INTO commands VALUES {}", commands.join(", ")));
    writes.push(format!("INSERT INTO visits VALUES ('regular {}'), ('round {round}')", random.u8(..3)));
    writes.join("; ")
}

pub fn sorted_rows(client: &Client, query: &str) -> Vec<String> {
    let mut rows = client.rows(query);
    rows.sort();
    rows
}

/// A server or a cluster that the test disturbs. It serves again when a call returns.
pub trait Disturbed {
    fn client(&self) -> Client;

    fn env(&self) -> &TestEnv;

    /// The folder of its store.
    fn store(&self) -> PathBuf;

    /// Kills or stops workers, and goes on with another number of them.
    fn restart(&mut self, random: &mut Rng);

    /// Makes sure that the workers have read all their files of state, and so have copies of them.
    fn read_all_state(&mut self, _random: &mut Rng) {}

    /// Stops all workers cleanly, and starts workers that have version 2 of the graph `life_cycle`.
    fn upgrade(&mut self);
}

/// Removes or damages every file of state. Each worker then has only its own copies.
fn lose_state_files(store: &Path, random: &mut Rng) {
    for path in file_sizes(&store.join("state")).keys() {
        // Clean-up may have removed it.
        _ = if random.bool() { fs::remove_file(path) } else { fs::write(path, "damaged") };
    }
}

/// Waits until the keys of `recent_visits` have expired, and has each visitor come again.
fn revisit_after_expiry(client: &Client) {
    let sent = START_S + 60 * ROUNDS;
    client.sql(&format!("INSERT INTO commands VALUES ('last', 'set timer', 'last', 4, to_timestamp({sent}))")).ok();
    eventually("the last timer", || client.rows("SELECT key FROM fired WHERE timer = 'last'").pop());
    client.sql("INSERT INTO visits SELECT visitor FROM plain_visits").ok();
    assert_eq!(client.rows("SELECT DISTINCT visits FROM recent_visits"), ["1"]);
    assert_eq!(client.rows("SELECT DISTINCT visits FROM plain_visits WHERE visitor LIKE 'round%'"), ["2"]);
}

/// Sends the same writes to `disturbed`, which has [`VARIABLES`], and to a server that is left alone. After a round of
/// writes it restarts with this chance.
pub fn compare_with_undisturbed(disturbed: &mut impl Disturbed, restart_chance: f64) {
    let seed = std::env::var("ENGINE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    let undisturbed_env = with_variables(TestEnv::new()).set("LIFE_CYCLE", "2");
    let undisturbed = undisturbed_env.start(&["--workers", "1"]);
    undisturbed.sql(VIEWS).ok();
    disturbed.client().sql(VIEWS).ok();

    let upgrade_round = random.i64(5..ROUNDS - 5);
    let loss_rounds = [random.i64(5..ROUNDS / 2), random.i64(ROUNDS / 2..ROUNDS - 5)];
    for round in 0..ROUNDS {
        let writes = random_writes(&mut random, round);
        undisturbed.sql(&writes).ok();
        disturbed.client().sql(&writes).ok();
        if round == upgrade_round {
            disturbed.upgrade();
        }
        if random.bool() {
            disturbed.client().sql("FLUSH").ok();
        }
        let loses_files = loss_rounds.contains(&round);
        if loses_files {
            disturbed.read_all_state(&mut random);
            lose_state_files(&disturbed.store(), &mut random);
            disturbed.client().sql("FLUSH").ok();
        }
        if loses_files || random.f64() < restart_chance {
            disturbed.restart(&mut random);
        }
    }

    let (env, disturbed) = (disturbed.env(), disturbed.client());
    disturbed.sql("FLUSH").ok();
    undisturbed.sql("FLUSH").ok();
    let (in_files, _) = committed(env);
    assert_eq!((in_files.len() as i64, in_files), (3 * ROUNDS, committed(&undisturbed_env).0), "seed {seed}");
    std::thread::scope(|scope| {
        for client in [&undisturbed.client, &disturbed] {
            scope.spawn(|| revisit_after_expiry(client));
            await_jobs(client, 3 * ROUNDS);
        }
    });
    for query in result_queries(VIEWS) {
        let expected = sorted_rows(&undisturbed, &query);
        assert!(!expected.is_empty(), "seed {seed} gives no rows for {query}");
        assert_eq!(sorted_rows(&disturbed, &query), expected, "seed {seed}: {query}");
    }
    assert_eq!(disturbed.rows("SELECT count(*) FROM dead_letters WHERE node = 'source numbers'"), ["30"]);
    assert_eq!(disturbed.rows("SELECT count(*) FROM fired WHERE timer = 'kept'"), [ROUNDS.to_string()]);
    assert_eq!(metric(&undisturbed, "node_counter_total{node=\"jobs.till\",name=\"items\""), 3.0 * ROUNDS as f64);
}

pub fn with_variables(env: TestEnv) -> TestEnv {
    VARIABLES.into_iter().fold(env.with_example("ledger"), |env, (name, value)| env.set(name, value))
}

struct OneProcess {
    /// `None` only while it restarts.
    server: Option<Server>,
    env: TestEnv,
    has_cache: bool,
}

impl Disturbed for OneProcess {
    fn client(&self) -> Client {
        self.server.as_ref().unwrap().client.clone()
    }

    fn env(&self) -> &TestEnv {
        &self.env
    }

    fn store(&self) -> PathBuf {
        self.env.path("ticklane-data/store")
    }

    fn restart(&mut self, random: &mut Rng) {
        let server = self.server.take().unwrap();
        if random.u8(..4) == 0 {
            server.process.terminate();
        } else {
            drop(server);
        }
        self.has_cache = !self.has_cache;
        self.env.variables.push(("TICKLANE_CACHE_BYTES_MAX", if self.has_cache { "1GiB" } else { "0" }.to_owned()));
        self.server = Some(self.env.start(&["--workers", &random.u8(1..5).to_string()]));
    }

    fn read_all_state(&mut self, random: &mut Rng) {
        if !self.has_cache {
            self.restart(random);
        }
    }

    fn upgrade(&mut self) {
        self.server.take().unwrap().process.terminate();
        self.env.variables.push(("LIFE_CYCLE", "2".to_owned()));
        self.server = Some(self.env.start(&["--workers", "3"]));
    }
}

fn a_disturbed_server_agrees_with_an_undisturbed_one(env: TestEnv) {
    let env = with_variables(env);
    compare_with_undisturbed(
        &mut OneProcess { server: Some(env.start(&["--workers", "2"])), env, has_cache: true },
        0.5,
    );
}
