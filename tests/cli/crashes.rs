//! `kill -9` at random moments, with another worker count at each restart.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use crate::program::{Client, TestEnv, eventually};

const WRITERS: usize = 3;
/// Enough to reach every shard.
const ROWS: usize = 40;

/// Writers and readers that check each other. A write that is applied twice shows: the table has no
/// key, or else its changes are counted by the `ledger` program.
#[derive(Default)]
pub struct Traffic {
    /// For each write that was begun: whether it was acknowledged or seen by a read, and so must never be lost.
    is_durable: Mutex<Vec<bool>>,
    stop: AtomicBool,
    /// Whether the server is the `ledger` program, whose node's output is checked too.
    with_node: bool,
}

impl Traffic {
    pub const CREATE: &str = "CREATE TABLE ledger (write BIGINT, filler TEXT)";

    pub fn with_node() -> Self {
        Self { with_node: true, ..Self::default() }
    }

    /// Returns whether the write was acknowledged.
    pub fn write(&self, client: &Client) -> bool {
        let number = {
            let mut is_durable = self.is_durable.lock().unwrap();
            is_durable.push(false);
            is_durable.len() - 1
        };
        let rest = if self.with_node { "value, 'x'" } else { "repeat('x', 8000)" };
        let insert = format!("INSERT INTO ledger SELECT {number}, {rest} FROM generate_series(1, {ROWS})");
        let acknowledged = client.sql(&insert).success;
        self.is_durable.lock().unwrap()[number] |= acknowledged;
        acknowledged
    }

    /// Checks that no write is lost, torn or repeated. Returns whether the read was answered.
    pub fn read(&self, client: &Client) -> bool {
        let before = self.is_durable.lock().unwrap().clone();
        let both = "(SELECT write FROM ledger UNION ALL SELECT write FROM counts WHERE write >= 0)";
        let (source, expected) = if self.with_node { (both, 2 * ROWS) } else { ("ledger", ROWS) };
        let output = client.sql(&format!("SELECT write, count(*) FROM {source} GROUP BY write"));
        let pairs = output.stdout.lines().skip(1).filter(|_| output.success).map(|line| line.split_once(',').unwrap());
        let found: BTreeMap<usize, usize> =
            pairs.map(|(write, rows)| (write.parse().unwrap(), rows.parse().unwrap())).collect();
        for (&write, &rows) in &found {
            assert_eq!(rows, expected, "write {write} is torn or repeated");
            self.is_durable.lock().unwrap()[write] = true;
        }
        let lost = (0..before.len()).find(|write| before[*write] && !found.contains_key(write));
        assert!(!output.success || lost.is_none(), "write {lost:?} was durable before this read, which lacks it");
        output.success
    }

    /// Waits until some more writes have gone through.
    pub fn await_progress(&self) {
        let begun = self.is_durable.lock().unwrap().len();
        eventually("new writes", || {
            (self.is_durable.lock().unwrap()[begun..].iter().filter(|is_durable| **is_durable).count() >= 3)
                .then_some(())
        });
    }

    /// Writes and reads for as long as `inject_faults` runs. Each request goes to one of `clients`.
    pub fn during(&self, clients: &RwLock<Vec<Client>>, inject_faults: impl FnOnce()) {
        self.stop.store(false, Relaxed);
        std::thread::scope(|scope| {
            for number in 0..WRITERS + 1 {
                scope.spawn(move || {
                    while !self.stop.load(Relaxed) {
                        let client = fastrand::choice(clients.read().unwrap().iter()).unwrap().clone();
                        _ = if number < WRITERS { self.write(&client) } else { self.read(&client) };
                        std::thread::sleep(Duration::from_millis(if self.with_node { 200 } else { 10 }));
                    }
                });
            }
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(inject_faults));
            self.stop.store(true, Relaxed);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        });
    }
}

/// The first kills come before any checkpoint, and the others at any point of one.
fn no_write_is_lost_torn_or_unseen(mut env: TestEnv) {
    let mut server = Some(env.start(&[]));
    let traffic = Traffic::default();
    let client = server.as_ref().unwrap().client.clone();
    client.sql(Traffic::CREATE).ok();
    traffic.during(&RwLock::new(vec![client.clone()]), || {
        for round in 0..10 {
            traffic.await_progress();
            // On a slow machine, no run between two kills would last for a whole checkpoint.
            if round == 5 {
                eventually("a checkpoint", || client.checkpoint());
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(0..300)));
            drop(server.take());
            // The port stays the same, so that clients also meet a server that is still starting.
            if round == 1 {
                env.variables.push(("TICKLANE_CHECKPOINT_INTERVAL", "50ms".to_owned()));
            }
            server = Some(env.start(&["--workers", &(1 + round % 3).to_string(), "--listen", &client.0]));
        }
    });
    assert!(traffic.read(&client));
    assert!(client.checkpoint().is_some());
}

fn checkout_emits_each_basket_once_even_if_killed_before_its_timer(env: TestEnv) {
    let env = env.with_example("checkout").set("TICKLANE_CHECKPOINT_INTERVAL", "100ms");
    let mut expected = Vec::new();
    for round in 1..=4 {
        let server = env.start(&["--workers", &round.to_string()]);
        server
            .sql(&format!("INSERT INTO purchases VALUES ('c{round}', 100), ('d{round}', 5), ('c{round}', {round})"))
            .ok();
        expected.extend([format!("c{round},10{round}"), format!("d{round},5")]);
        if round == 2 {
            server.await_checkpoint();
        }
        if round == 3 {
            eventually("a basket", || server.rows("SELECT * FROM baskets").contains(&"d3,5".to_owned()).then_some(()));
        }
    }
    expected.sort();
    for _ in 0..2 {
        let server = env.start(&["--workers", "2"]);
        let baskets = || server.rows("SELECT * FROM baskets ORDER BY customer");
        assert_eq!(
            eventually("the last baskets", || Some(baskets()).filter(|rows| rows.contains(&expected[7]))),
            expected
        );
    }
}

crate::on_both_logs!(no_write_is_lost_torn_or_unseen, checkout_emits_each_basket_once_even_if_killed_before_its_timer);
