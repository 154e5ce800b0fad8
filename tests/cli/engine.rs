//! The real engine under seeded faults. Two servers get the same random writes, for every operator of a view and every
//! kind of node state and timer. One is left alone. The other is checkpointed, killed, stopped and rescaled.

use fastrand::Rng;

use crate::program::{Client, TestEnv, eventually};

crate::on_both_logs!(a_disturbed_server_agrees_with_an_undisturbed_one);

const ROUNDS: i64 = 30;

/// The name, the options and the query of each view. `prices` and `commands` belong to the graph `every_state`.
const VIEWS: [(&str, &str, &str); 12] = [
    (
        "grouped",
        "",
        "SELECT item, count(*), sum(units), avg(units), max(units), count(DISTINCT basket) FROM orders GROUP BY item",
    ),
    ("joined", "", "SELECT id, units * cents AS due FROM orders LEFT JOIN prices USING (item) WHERE units > 1"),
    ("largest", "", "SELECT id, units FROM orders ORDER BY units DESC, id LIMIT 5"),
    ("unpriced", "", "SELECT units FROM orders EXCEPT SELECT cents FROM prices"),
    ("unnested", "", "SELECT unnest(range(units)) AS n FROM orders UNION ALL SELECT 7"),
    ("unexpired", "", "SELECT id FROM orders WHERE expires > now()"),
    (
        "hopping",
        "",
        "SELECT window_start, count(*) FROM hop(commands, sent, INTERVAL '1 minute', INTERVAL '3 minutes') GROUP BY 1",
    ),
    (
        "closed",
        "WITH (emit = 'on_close')",
        "SELECT window_end, sum(delay) FROM tumble(commands, sent, INTERVAL '2 minutes') GROUP BY 1",
    ),
    (
        "sessions",
        "",
        "SELECT key, window_start, window_end, count(*) FROM session(commands, sent, INTERVAL '90 seconds') GROUP BY 1, 2, 3",
    ),
    (
        "nearby",
        "",
        "SELECT a.key, b.sent FROM commands a JOIN commands b ON a.key = b.key AND b.sent BETWEEN a.sent AND a.sent + INTERVAL '2 minutes'",
    ),
    ("marked", "", "SELECT id FROM orders WHERE units > 3 OR item IN (SELECT item FROM prices)"),
    ("billed", "", "SELECT count(*), sum(cents) FROM bills"),
];
const OUTPUTS_OF_NODES: [&str; 5] = ["totals", "doubled", "contents", "bills", "fired"];

fn create_views(client: &Client) {
    let mut script =
        "CREATE TABLE orders (id INT PRIMARY KEY, basket TEXT, item TEXT, units BIGINT, expires TIMESTAMP)".to_owned();
    for (name, options, query) in VIEWS {
        script += &format!("; CREATE MATERIALIZED VIEW {name} {options} AS {query}");
    }
    client.sql(&script).ok();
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
        let sent = 1_700_000_000 + 60 * round + seconds;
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
    writes.join("; ")
}

fn sorted_rows(client: &Client, query: &str) -> Vec<String> {
    let mut rows = client.rows(query);
    rows.sort();
    rows
}

fn a_disturbed_server_agrees_with_an_undisturbed_one(env: TestEnv) {
    let seed = std::env::var("ENGINE_SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut random = Rng::with_seed(seed);
    let [env, undisturbed_env] = [env, TestEnv::new()]
        .map(|env| env.with_example("ledger").set("LEDGER", "every-state").set("TICKLANE_CHECKPOINT_INTERVAL", "1h"));
    let undisturbed = undisturbed_env.start(&["--workers", "1"]);
    let mut server = env.start(&["--workers", "2"]);
    create_views(&undisturbed);
    create_views(&server);

    for round in 0..ROUNDS {
        let writes = random_writes(&mut random, round);
        undisturbed.sql(&writes).ok();
        server.sql(&writes).ok();
        let takes_checkpoint = random.bool();
        let restarts = random.bool();
        if takes_checkpoint && restarts && random.bool() {
            server.process.terminate();
        } else {
            if takes_checkpoint {
                server.sql("FLUSH").ok();
            }
            if !restarts {
                continue;
            }
            drop(server);
        }
        server = env.start(&["--workers", &random.u8(1..5).to_string()]);
    }

    for client in [&undisturbed, &server] {
        let fired = || client.rows("SELECT key FROM fired WHERE timer = 'kept'").len() as i64;
        eventually("the timers in tick time", || (fired() >= ROUNDS).then_some(()));
    }
    let collections = VIEWS.map(|(name, ..)| name).into_iter().chain(OUTPUTS_OF_NODES);
    let queries = collections.map(|name| format!("SELECT * FROM {name}"));
    for query in queries.chain(["SELECT node, input FROM dead_letters".to_owned()]) {
        let expected = sorted_rows(&undisturbed, &query);
        assert!(!expected.is_empty(), "seed {seed} gives no rows for {query}");
        assert_eq!(sorted_rows(&server, &query), expected, "seed {seed}: {query}");
    }
}
