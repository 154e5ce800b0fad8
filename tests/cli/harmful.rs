//! A seeded search for statements that end a server, or silence its health check.
//!
//! Each seed makes one harmful statement: a large fan-out, a huge value, a slow join or deep nesting, as a query, a view, an
//! `INSERT … SELECT` or an `UPDATE`. It may fail, but it must be answered, and the server must go on serving.

use std::ops::Range;
use std::str::FromStr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::program::{Client, Server, TIMEOUT, TestEnv};
use crate::requests::{nested, with_chain};

const SEEDS: u64 = 24;
const RESIDENT_MIB_MAX: usize = 2048;
const HEALTH_INTERVAL: Duration = Duration::from_millis(50);

/// Every relation has the columns `id`, `n` and `s`, so that any can be the input of any other.
const SETUP: &str = "
    CREATE TABLE narrow (id BIGINT PRIMARY KEY, n BIGINT, s TEXT);
    INSERT INTO narrow SELECT value, value % 100, 'x' || value FROM range(20000);
    CREATE TABLE wide (id BIGINT PRIMARY KEY, n BIGINT, s TEXT);
    INSERT INTO wide SELECT value, value * 1000, repeat('xy', value * 5000) FROM range(30);
    CREATE TABLE other (id BIGINT PRIMARY KEY)";
const CREATE_TARGET: &str = "CREATE TABLE target (id BIGINT PRIMARY KEY, n BIGINT, s TEXT)";
const CLEAN_UP: &str = "
    DROP MATERIALIZED VIEW IF EXISTS v; DROP TABLE IF EXISTS target;
    INSERT INTO other VALUES (1); SELECT count(*) FROM other";

/// In a template, `#` is a size, `$` is a text, and `@` is a relation.
const TEXTS: &[&str] = &[
    "repeat($, #)",
    "repeat($, n)",
    "repeat('x', #)",
    "lpad($, #, 'ab')",
    "replace($, 'x', $)",
    "regexp_replace($, '', $, 'g')",
    r"regexp_replace($, '(.+)', '\1\1\1\1\1\1\1\1')",
    "concat($, $, $)",
    "concat_ws($, s, s, s, s)",
    "($ || $)",
    "upper($)",
    "encode(CAST($ AS BYTEA), 'hex')",
    "array_to_string(range(#), $)",
    "array_to_string(array_repeat($, #), s)",
    "array_to_string(string_to_array($, 'x'), $)",
    "CAST([$, $] AS TEXT)",
    "CASE WHEN n > 1 THEN $ ELSE $ END",
    "coalesce($, s)",
];
const RELATIONS: &[&str] = &[
    "SELECT id, n, $ AS s FROM @",
    "SELECT id, n, s FROM @ WHERE length($) > 1",
    "SELECT id, unnest(range(#)) AS n, s FROM @",
    "SELECT id, n, unnest(array_repeat(s, #)) AS s FROM @",
    "SELECT l.id, r.n, l.s FROM @ l, @ r",
    "SELECT l.id, r.n, r.s FROM @ l JOIN @ r ON l.n % 2 = r.n % 2",
    "SELECT l.id, r.n, r.s FROM @ l JOIN @ r ON l.id + r.id = -1",
    "SELECT l.id, r.n, r.s FROM @ l LEFT JOIN @ r ON l.id BETWEEN r.id - # AND r.id",
    "SELECT DISTINCT id, n, $ AS s FROM @",
    "SELECT id, count(*) AS n, max($) AS s FROM @ GROUP BY id",
    "SELECT id, n, s FROM @ ORDER BY s, id LIMIT #",
    "SELECT id, n, s FROM @ UNION ALL SELECT id, n, s FROM @",
];
/// Mostly what a view cannot have.
const QUERY_RELATIONS: &[&str] = &[
    "SELECT value AS id, value AS n, 'x' AS s FROM range(# * #)",
    "SELECT n AS id, n, string_agg(s, ',') AS s FROM @ GROUP BY n",
    "SELECT id, n, string_agg(s, ',') OVER (ORDER BY id) AS s FROM @",
    "SELECT id, CAST(cardinality(array_agg(s) OVER ()) AS BIGINT) AS n, s FROM @",
    "SELECT id, n, max(s) OVER () AS s FROM @",
    "SELECT id, n, first_value(s) OVER (ORDER BY id DESC) AS s FROM @",
    "SELECT id, n, lead(s, #) OVER () AS s FROM @",
    "SELECT id, n, s FROM @ ORDER BY s",
    "WITH RECURSIVE r AS (SELECT id, n, s FROM @ UNION ALL SELECT id, n, s || s FROM r) SELECT * FROM r",
];
/// Steps of a chain of `WITH` clauses.
const STEPS: &[&str] = &[
    "SELECT id, n + 1 AS n, s FROM previous",
    "SELECT id, n + n AS n, s || s AS s FROM previous WHERE n >= 0",
    "SELECT * FROM previous UNION ALL SELECT * FROM previous",
    "SELECT l.* FROM previous l JOIN previous r ON l.n = r.n",
];
/// Calls that are nested in themselves.
const CALLS: &[&str] = &[
    "coalesce(@, s)",
    "replace(@, 'x', 'xxxx')",
    "encode(CAST(@ AS BYTEA), 'hex')",
    "CAST([@, s] AS TEXT)",
    "CAST(@ BETWEEN s AND 'z' AS TEXT)",
    "CASE WHEN @ = s THEN 'a' ELSE s END",
    "nullif(@, 'a')",
];

struct Generator {
    random: Rng,
    is_view: bool,
}

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.random.usize(..choices.len())]
    }

    /// From 1 to 900 million, with each magnitude as likely.
    fn size(&mut self) -> u64 {
        self.random.u64(1..10) * 10_u64.pow(self.random.u32(..9))
    }

    fn fill(&mut self, template: &str, depth: usize) -> String {
        let piece = |sign| match sign {
            '#' => self.size().to_string(),
            '$' => self.text(depth),
            '@' => format!("({})", self.relation(depth)),
            other => other.to_string(),
        };
        template.chars().map(piece).collect()
    }

    fn text(&mut self, depth: usize) -> String {
        match self.random.usize(..12) {
            0 => nested(self.pick(CALLS), "s", self.random.usize(2..40)),
            1..5 => "s".to_owned(),
            _ if depth == 0 => "s".to_owned(),
            _ => {
                let template = self.pick(TEXTS);
                self.fill(template, depth - 1)
            }
        }
    }

    fn relation(&mut self, depth: usize) -> String {
        if depth == 0 || self.random.usize(..4) == 0 {
            return format!("SELECT * FROM {}", self.pick(&["narrow", "wide"]));
        }
        let templates = if !self.is_view && self.random.usize(..3) == 0 { QUERY_RELATIONS } else { RELATIONS };
        let template = self.pick(templates);
        self.fill(template, depth - 1)
    }

    fn query(&mut self) -> String {
        if self.random.usize(..8) == 0 {
            let length = [3, 6, 30, 100, 10_000][self.random.usize(..5)];
            return with_chain(&self.relation(1), self.pick(STEPS), length);
        }
        let template = self.pick(RELATIONS);
        self.fill(template, 2)
    }

    /// A script, and how many clients send it at once.
    fn script(seed: u64) -> (String, usize) {
        let mut this = Self { random: Rng::with_seed(seed), is_view: false };
        let clients = [1, 1, 2, 8][this.random.usize(..4)];
        match this.random.usize(..8) {
            0 | 1 => (this.query(), clients),
            2 => (format!("SELECT sum(length(s)) FROM ({})", this.query()), clients),
            3 => {
                let columns = (0..this.random.usize(2..200)).map(|number| format!("{} AS c{number}", this.text(1)));
                let columns = columns.collect::<Vec<_>>().join(", ");
                let query = format!("SELECT {columns} FROM ({})", this.relation(1));
                if this.random.usize(..4) == 0 { (as_view(&query), 1) } else { (query, clients) }
            }
            4 => (format!("INSERT INTO target SELECT * FROM ({})", this.query()), clients),
            5 | 6 => {
                this.is_view = true;
                (as_view(&this.query()), 1)
            }
            _ => {
                let table = this.pick(&["narrow", "wide"]);
                let change = this.pick(&["s = $", "n = length($)", "n = 0 WHERE length($) > 1"]);
                (format!("INSERT INTO target SELECT * FROM {table}; UPDATE target SET {}", this.fill(change, 2)), 1)
            }
        }
    }
}

fn as_view(query: &str) -> String {
    format!("CREATE MATERIALIZED VIEW v AS {query}; SELECT count(*) FROM v")
}

fn variable<T: FromStr>(name: &str) -> Option<T> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} cannot be {text:?}")))
}

/// Sends a script, and then repeats the clean-up until the server does it. Returns the script's answer.
fn send(client: &Client, script: &str, clients: usize) -> Result<String, String> {
    let post = |script| client.post("/sql?format=csv", script).map_err(|error| format!("there is no answer: {error}"));
    post(CREATE_TARGET)?;
    let answers = std::thread::scope(|scope| {
        let sent: Vec<_> = (0..clients).map(|_| scope.spawn(|| post(script))).collect();
        sent.into_iter().map(|request| request.join().unwrap()).collect::<Result<Vec<_>, _>>()
    })?;
    let start = Instant::now();
    while let (400.., error) = post(CLEAN_UP)? {
        if start.elapsed() > TIMEOUT {
            return Err(format!("other tables are not served: {error}"));
        }
        std::thread::sleep(HEALTH_INTERVAL);
    }
    Ok(match &answers[0] {
        (200, _) => "ran".to_owned(),
        (_, error) => format!("{:.100}", error.trim()),
    })
}

/// Does the same, and checks the server's health meanwhile. Also returns the longest that a check took.
fn try_script(server: &Server, script: &str, clients: usize) -> Result<(String, Duration), String> {
    let client = &server.client;
    let (sending, has_ended) = mpsc::channel::<()>();
    let check_health = move || {
        let mut longest = Duration::ZERO;
        while has_ended.recv_timeout(HEALTH_INTERVAL) == Err(RecvTimeoutError::Timeout) {
            let start = Instant::now();
            client.get("/healthz").map_err(|error| format!("the health check has no answer: {error}"))?;
            longest = longest.max(start.elapsed());
        }
        Ok::<_, String>(longest)
    };
    std::thread::scope(|scope| {
        let health = scope.spawn(check_health);
        let answer = send(client, script, clients);
        drop(sending);
        Ok((answer?, health.join().unwrap()?))
    })
}

/// The seeds to try, and for how long.
fn seeds() -> (Range<u64>, Duration) {
    let first = variable("SEED");
    if let Some(minutes) = variable::<u64>("SEARCH_MINUTES") {
        return (first.unwrap_or_else(|| fastrand::u32(..).into())..u64::MAX, Duration::from_secs(60 * minutes));
    }
    let count = variable("SEEDS").unwrap_or(if first.is_some() { 1 } else { SEEDS });
    let first = first.unwrap_or(0);
    (first..first + count, Duration::MAX)
}

#[test]
fn no_statement_ends_the_server_or_silences_it() {
    let silence_max = variable("SILENCE_MS_MAX").map_or(TIMEOUT, Duration::from_millis);
    let mut env = TestEnv::new();
    if let Some(program) = variable::<String>("TICKLANE") {
        env.program = std::path::absolute(program).unwrap();
    }
    let mut env = env.capped();
    env.start(&[]).sql(SETUP).ok();
    for timeout in ["TICKLANE_QUERY_TIMEOUT", "TICKLANE_VIEW_TICK_TIMEOUT", "TICKLANE_READ_TIMEOUT"] {
        env = env.set(timeout, "3s");
    }
    let server = env.start(&[]);

    let (seeds, time_max) = seeds();
    let start = Instant::now();
    for seed in seeds.take_while(|_| start.elapsed() < time_max) {
        let (script, clients) = Generator::script(seed);
        println!("seed {seed}: {script:.300}");
        let outcome = try_script(&server, &script, clients);
        let failure = match outcome.map(|(answer, silence)| (answer, silence, server.process.peak_resident_mib())) {
            Ok((_, silence, _)) if silence > silence_max => format!("the health check took {silence:?}"),
            Ok((_, _, peak)) if peak > RESIDENT_MIB_MAX => format!("the server took {peak} MiB"),
            Ok((answer, silence, peak)) => {
                println!("  {:.0?} in, peak {peak} MiB, silent for {silence:.0?}: {answer}", start.elapsed());
                continue;
            }
            Err(failure) => failure,
        };
        panic!("SEED={seed}: {failure}, after {clients} at once of:\n{script:.4000}");
    }
}
