//! The workloads on views. Each view has an `id` for each group, and is checked against sums computed here.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, TimestampMicrosecondArray};
use ticklane_core::Result;

use super::job::{Job, WRITERS, Workload, integers};

const BATCH_ROWS: usize = 20_000;
const GROUPS: usize = 1000;
const FACTS: usize = 1_000_000;
const DIMENSIONS: usize = 100_000;
const SINGLE_CHANGES: usize = 2000;
const WINDOW_ROWS: usize = 10_000;
const WINDOWS_KEPT: usize = 10;
/// The few open windows need far less state than this, however many windows have closed.
const WINDOW_STATE_BYTES_MAX: u64 = 4 << 20;

/// The value that is checked for each group: its count and its sum, folded into one number.
const VALUE: &str = "n * 1000003 + total";

/// One row of the table of facts.
struct Fact {
    id: usize,
    key: usize,
    value: i64,
}

/// Adds one row to a group's expected [`VALUE`].
fn add(expected: &mut Option<i64>, value: i64) {
    *expected.get_or_insert(0) += 1_000_003 + value;
}

/// A job that writes to `@input` and reads `@view`. In the SQL, `@` stands for a prefix of names.
fn job(workload: Workload, create: &str, drop: &str) -> Job {
    let prefix = format!("bench_{workload}_{:08x}_", fastrand::u32(..));
    Job {
        workload,
        setup_sql: create.replace('@', &prefix),
        teardown_sql: drop.replace('@', &prefix),
        input: format!("{prefix}input"),
        output: format!("{prefix}view"),
        value: VALUE,
        preload: Arc::default(),
        writers: Arc::default(),
        expected: Arc::default(),
        state_bytes_max: None,
    }
}

/// Upserts into a table of facts, under a view that groups them: by their own key, or by that of a joined table.
pub fn over_facts(workload: Workload, rows: Option<usize>) -> Result<Job> {
    let (from, keys) = match workload {
        Workload::Group => ("k AS id, count(*) AS n, sum(v) AS total FROM @input GROUP BY k", GROUPS),
        Workload::Join => {
            ("g AS id, count(*) AS n, sum(v) AS total FROM @input JOIN @groups USING (k) GROUP BY g", DIMENSIONS)
        }
        _ => (
            "g AS id, count(*) AS n, sum(v) + max(v) AS total FROM @input JOIN @groups USING (k) GROUP BY g",
            DIMENSIONS,
        ),
    };
    let create = format!(
        "CREATE TABLE @input (id BIGINT PRIMARY KEY, k BIGINT NOT NULL, v BIGINT);
         CREATE TABLE @groups (k BIGINT PRIMARY KEY, g BIGINT NOT NULL);
         INSERT INTO @groups SELECT value, value % {GROUPS} FROM range({keys});
         CREATE MATERIALIZED VIEW @view AS SELECT {from}"
    );
    let rows = rows.unwrap_or(match workload {
        Workload::Group => 20_000_000,
        Workload::Join => 5_000_000,
        _ => FACTS,
    });
    let mut random = fastrand::Rng::with_seed(1);
    let mut table = vec![None; if workload == Workload::Change { rows } else { FACTS }];
    // Applies upserts to the model, and returns them as a batch.
    let mut upsert = |facts: Vec<Fact>| {
        for fact in &facts {
            table[fact.id] = Some((fact.key, fact.value));
        }
        RecordBatch::try_from_iter([
            ("id", integers(facts.iter().map(|fact| fact.id as i64))),
            ("k", integers(facts.iter().map(|fact| fact.key as i64))),
            ("v", integers(facts.iter().map(|fact| fact.value))),
        ])
    };

    let is_preload = workload == Workload::Change;
    let mut preload = Vec::new();
    let mut writers = vec![Vec::new(); WRITERS];
    for (number, start) in (0..rows).step_by(BATCH_ROWS).enumerate() {
        let writer = number % WRITERS;
        let fact = |row| Fact {
            id: if is_preload { row } else { random.usize(..FACTS / WRITERS) * WRITERS + writer },
            key: random.usize(..keys),
            value: random.i64(0..1 << 30),
        };
        let batch = upsert((start..rows.min(start + BATCH_ROWS)).map(fact).collect())?;
        if is_preload {
            preload.push(batch);
        } else {
            writers[writer].push(batch);
        }
    }
    if workload == Workload::Change {
        // The read after each change is of the group that it joins.
        let fact = |number| Fact {
            id: random.usize(..rows),
            key: random.usize(..keys / GROUPS) * GROUPS + number % GROUPS,
            value: random.i64(0..1 << 30),
        };
        let changes = (0..SINGLE_CHANGES.min(rows)).map(fact).map(|fact| upsert(vec![fact]));
        writers = vec![changes.collect::<Result<_, _>>()?];
    }

    let mut expected = vec![None; GROUPS];
    let mut highest = vec![0; GROUPS];
    for (key, value) in table.into_iter().flatten() {
        add(&mut expected[key % GROUPS], value);
        highest[key % GROUPS] = value.max(highest[key % GROUPS]);
    }
    if workload == Workload::Change {
        for (value, highest) in expected.iter_mut().zip(highest) {
            if let Some(value) = value {
                *value += highest;
            }
        }
    }
    let job = job(workload, &create, "DROP TABLE @input, @groups CASCADE");
    Ok(Job { preload: preload.into(), writers: writers.into(), expected: expected.into(), ..job })
}

/// A stream in order of time, under a view of windows of one second that keeps only the last few.
pub fn over_windows(rows: Option<usize>) -> Result<Job> {
    let create = format!(
        "CREATE STREAM @input (k BIGINT NOT NULL, v BIGINT, t TIMESTAMP) WITH (event_time = 't');
         CREATE MATERIALIZED VIEW @view WITH (emit = 'on_close', retention = '{WINDOWS_KEPT} seconds') AS
         SELECT to_unixtime(window_start) * {GROUPS} + k AS id, window_start, count(*) AS n, sum(v) AS total
         FROM tumble(@input, t, '1 second') GROUP BY k, window_start"
    );
    let rows = rows.unwrap_or(20_000_000);
    let mut random = fastrand::Rng::with_seed(1);
    let open_window = (rows - 1) / WINDOW_ROWS;
    let mut expected = vec![None; (open_window + 1) * GROUPS];
    let mut batches = Vec::new();
    for start in (0..rows).step_by(BATCH_ROWS) {
        let numbers = start..rows.min(start + BATCH_ROWS);
        let facts: Vec<_> = numbers.clone().map(|_| (random.usize(..GROUPS), random.i64(0..1 << 30))).collect();
        for (window, &(key, value)) in numbers.clone().map(|row| row / WINDOW_ROWS).zip(&facts) {
            if (open_window.saturating_sub(WINDOWS_KEPT)..open_window).contains(&window) {
                add(&mut expected[window * GROUPS + key], value);
            }
        }
        let times = numbers.map(|row| (row * (1_000_000 / WINDOW_ROWS)) as i64);
        batches.push(RecordBatch::try_from_iter([
            ("k", integers(facts.iter().map(|fact| fact.0 as i64))),
            ("v", integers(facts.iter().map(|fact| fact.1))),
            ("t", Arc::new(TimestampMicrosecondArray::from_iter_values(times)) as ArrayRef),
        ])?);
    }
    let job = job(Workload::Window, &create, "DROP STREAM @input CASCADE");
    let state_bytes_max = Some(WINDOW_STATE_BYTES_MAX);
    Ok(Job { writers: [batches].into(), expected: expected.into(), state_bytes_max, ..job })
}
