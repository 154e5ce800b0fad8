//! Replaces views that are being read, and compares them and their readers with one-off queries.

use fastrand::Rng;

use super::rig::Rig;
use super::{SeedReporter, seeds};

/// Each is a view's versions, in order. `$s` is a stream, and `t` is a table.
const HISTORIES: &[&[&str]] = &[
    &[
        "SELECT id, v FROM t",
        "SELECT id, v * v AS v FROM t WHERE k <> 1",
        "SELECT id, v, nullif(k, 2) AS k FROM t",
        "SELECT id, min(v) OVER (PARTITION BY k) AS v, CAST(k AS BIGINT) AS k, id + 1 AS next FROM t",
    ],
    // No key, and rows that repeat.
    &[
        "SELECT k, v FROM t",
        "SELECT a.k, b.v FROM t a JOIN t b ON a.id = b.k",
        "SELECT k, v, nullif(id % 2, 0) AS odd FROM t",
        "SELECT k, v, nullif(id % 3, 0) AS odd FROM t UNION ALL SELECT CAST(1 AS INT), CAST(1 AS INT), NULL",
    ],
    &[
        "SELECT k, sum(v) AS total, max(v) AS most FROM $s GROUP BY k",
        "SELECT k, sum(v) AS total, max(v) AS most FROM $s GROUP BY k HAVING sum(v) % 3 > 0",
        "SELECT k, sum(v) * 2 AS total, max(v) AS most, sum(v) % 2 AS odd FROM $s GROUP BY k",
        "SELECT k, sum(v) AS total, max(v) AS most, sum(v) % 2 AS odd FROM $s GROUP BY k ORDER BY 2, 1 LIMIT 2",
        "SELECT k, sum(v) AS total, max(v) AS most, sum(v) % 2 AS odd FROM $s GROUP BY k ORDER BY 3, 1 LIMIT 3",
    ],
    &[
        "SELECT count(*) AS n FROM $s JOIN t USING (k)",
        "SELECT count(*) + 1 AS n FROM $s JOIN t USING (k)",
        "SELECT n FROM (SELECT count(*) + 1 AS n FROM $s JOIN t USING (k)) WHERE n % 5 IN (SELECT v FROM t)",
    ],
    &[
        "SELECT k, v FROM (SELECT k, v, row_number() OVER (PARTITION BY k ORDER BY v DESC) AS r FROM $s) WHERE r <= 2",
        "SELECT k, -v AS v FROM (SELECT k, v, row_number() OVER (PARTITION BY k ORDER BY v DESC) AS r FROM $s) WHERE r <= 2",
    ],
];

fn write_at_random(rig: &mut Rig, random: &mut Rng) {
    for _ in 0..random.usize(1..4) {
        let value = |random: &mut Rng| if random.u8(..8) == 0 { "NULL".to_owned() } else { random.u8(..5).to_string() };
        let row = format!("{}, {}", value(random), value(random));
        rig.run(&format!("INSERT INTO s VALUES ({row}); INSERT INTO all_s VALUES ({row})"));
        rig.run(&format!(
            "INSERT INTO t VALUES ({}, {row}); DELETE FROM t WHERE id = {}",
            random.u8(..12),
            random.u8(..30)
        ));
        rig.tick();
    }
    rig.inject_faults(random);
}

/// The rows that `after` has more or fewer of than `before`, whose rows may lack the last columns.
fn count_changes(before: Vec<String>, mut after: Vec<String>, added_columns: usize) -> usize {
    let mut lost = 0;
    for row in before {
        match after.iter().position(|other| *other == row.clone() + &"|NULL".repeat(added_columns)) {
            Some(index) => _ = after.swap_remove(index),
            None => lost += 1,
        }
    }
    lost + after.len()
}

#[test]
fn a_view_that_is_read_is_replaced_by_the_difference() {
    for seed in seeds(2) {
        let (_reporter, mut random) = (SeedReporter(seed), Rng::with_seed(seed));
        for versions in HISTORIES {
            let mut rig = Rig::seeded(seed, 2);
            rig.promotes_at_once = false;
            rig.run("CREATE TABLE t (id INT PRIMARY KEY, k INT, v INT); CREATE STREAM s (k INT, v INT)");
            rig.run("CREATE TABLE all_s (k INT, v INT)");
            rig.run(&format!("CREATE MATERIALIZED VIEW v AS {}", versions[0].replace("$s", "s")));
            let first = rig.catalog.get("v").unwrap().columns[0].name.clone();
            let reader = format!("SELECT {first}, count(*) FROM v GROUP BY 1");
            rig.run(&format!("CREATE MATERIALIZED VIEW reader AS {reader}"));
            let check = |rig: &mut Rig, query: &str| {
                assert_eq!(rig.rows("v"), rig.sorted(&query.replace("$s", "all_s")), "{query}");
                assert_eq!(rig.rows("reader"), rig.sorted(&reader), "{query}");
            };

            for (old, new) in versions.iter().zip(&versions[1..]) {
                write_at_random(&mut rig, &mut random);
                rig.run(&format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {}", new.replace("$s", "s")));
                write_at_random(&mut rig, &mut random);
                check(&mut rig, old);

                let (before, view) = (rig.rows("v"), rig.catalog.get("v").unwrap().clone());
                let changes = rig.running.store.subscribe(view.id, usize::MAX);
                rig.promote().unwrap();
                let after = rig.rows("v");
                let changed: usize =
                    changes.take(rig.now).unwrap().iter().flat_map(|(_, it)| it).map(|it| it.len()).sum();
                let added_columns = rig.catalog.get("v").unwrap().columns.len() - view.columns.len();
                assert_eq!(changed, count_changes(before, after, added_columns), "{new}");

                for _ in 0..2 {
                    write_at_random(&mut rig, &mut random);
                    check(&mut rig, new);
                }
                assert_eq!(rig.catalog.hidden_collections().count(), 0);
            }
        }
    }
}

#[test]
fn rows_that_are_final_stay_as_the_old_query_made_them() {
    let mut rig = Rig::new(2);
    let windows = |factor| {
        format!(
            "CREATE OR REPLACE MATERIALIZED VIEW w AS SELECT window_start, sum(v) * {factor} AS n FROM tumble(s, t, '10 s') GROUP BY 1"
        )
    };
    rig.run("CREATE STREAM s (t TIMESTAMP, v INT) WITH (event_time = 't')");
    rig.run(&windows(1));
    rig.run("CREATE MATERIALIZED VIEW a AS SELECT v FROM s; CREATE MATERIALIZED VIEW total AS SELECT sum(v) FROM a");
    rig.run("INSERT INTO s VALUES ('2024-01-01 00:00:01', 1), ('2024-01-01 00:00:11', 2)");
    rig.run(&windows(100));
    rig.run("CREATE OR REPLACE MATERIALIZED VIEW a AS SELECT v + v AS v, t FROM s");
    rig.crash(3);
    rig.run("INSERT INTO s VALUES ('2024-01-01 00:00:12', 3)");
    rig.checkpoint();
    rig.crash(1);
    assert_eq!(rig.rows("w"), ["2024-01-01T00:00:00|1", "2024-01-01T00:00:10|500"]);
    assert_eq!(rig.rows("a"), ["1|NULL", "2|NULL", "6|2024-01-01T00:00:12"]);
    assert_eq!(rig.rows("total"), ["9"]);
}

#[test]
fn what_would_harm_a_reader_is_named_before_anything_changes() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE STREAM s (k INT NOT NULL, v INT); CREATE TABLE t (k INT NOT NULL, v INT, other INT);
         CREATE MATERIALIZED VIEW v AS SELECT k, sum(v) AS n FROM s GROUP BY k;
         CREATE MATERIALIZED VIEW r AS SELECT * FROM v; INSERT INTO s VALUES (1, 101)",
    );
    for (query, expected) in [
        ("SELECT k, sum(v + 1) AS n FROM s GROUP BY k", "would lose state that only its streams can give"),
        ("SELECT k FROM t GROUP BY k", "column n would go or move"),
        ("SELECT k, avg(v) AS n FROM t GROUP BY k", "column n is BIGINT, and would be DOUBLE"),
        ("SELECT k, sum(v) AS n FROM t GROUP BY k, other", "it has one row for each (k)"),
        ("SELECT * FROM r", "by a view that reads it"),
    ] {
        let error = rig.try_run(&format!("CREATE OR REPLACE MATERIALIZED VIEW v AS {query}")).unwrap_err().to_string();
        assert!(error.contains(expected), "{query}: {error}");
        assert_eq!(rig.rows("r"), ["1|101"]);
    }
    rig.run(
        "CREATE OR REPLACE MATERIALIZED VIEW v WITH (state = 'discard') AS SELECT k, sum(v + 1) AS n FROM s GROUP BY k",
    );
    rig.run("INSERT INTO s VALUES (2, 1)");
    assert_eq!(rig.rows("r"), ["2|2"]);

    rig.run("INSERT INTO t VALUES (1, 1, NULL), (1, 1, 3)");
    rig.run("CREATE OR REPLACE MATERIALIZED VIEW v WITH (state = 'discard') AS SELECT other AS k, sum(v) AS n FROM t GROUP BY 1");
    assert_eq!(rig.rows("r"), ["3|1"]);
    assert!(rig.dead_letters("v")[0].contains("column k was created NOT NULL"));
}

#[test]
fn a_view_has_the_dead_letters_of_its_new_query() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (n INT); INSERT INTO t VALUES (0), (1), (2);
         CREATE MATERIALIZED VIEW v AS SELECT 10 / n AS q FROM t; CREATE MATERIALIZED VIEW r AS SELECT * FROM v;
         CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT 10 / (n - n / n * 2 + 1) AS q FROM t WHERE n > 0",
    );
    let letters = rig.dead_letters("v");
    assert!(matches!(&letters[..], [only] if only.contains(":1}")), "{letters:?}");
    rig.run("DELETE FROM t WHERE n = 1");
    assert_eq!((rig.rows("dead_letters"), rig.rows("r")), (vec![], vec!["10".to_owned()]));
}
