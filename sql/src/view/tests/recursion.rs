//! `WITH RECURSIVE` in views: exact answers, random graphs against a search, and recursions that do not end.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::answers::{check, check_errors};
use super::rig::Rig;
use super::{SeedReporter, seeds};

const CLOSURE: &str =
    "WITH RECURSIVE r (a, b) AS (SELECT a, b FROM e UNION SELECT r.a, e.b FROM r JOIN e ON r.b = e.a) SELECT * FROM r";

#[test]
fn each_kind_of_recursive_term_gives_its_known_rows() {
    let mut rig = Rig::new(2);
    rig.run("CREATE TABLE e (a INT, b INT); INSERT INTO e VALUES (1, 2), (1, 3), (2, 4), (3, 4), (4, 5)");
    let from_one = |union: &str, term: &str| {
        format!("WITH RECURSIVE r (n) AS (SELECT CAST(1 AS INT) {union} {term}) SELECT * FROM r")
    };
    let next = "SELECT b FROM r JOIN e ON a = n";
    let paths = "WITH RECURSIVE r (n, path) AS (SELECT CAST(1 AS INT), '1' UNION ALL SELECT b, path || '>' || b FROM e JOIN r ON a = n)";
    check(
        &mut rig,
        &[
            (&from_one("UNION ALL", "SELECT b FROM e LEFT SEMI JOIN r ON a = n"), &["1", "2", "3", "4", "4", "5"]),
            (&from_one("UNION", next), &["1", "2", "3", "4", "5"]),
            (&from_one("UNION ALL", next), &["1", "2", "3", "4", "4", "5", "5"]),
            (&from_one("UNION ALL", &format!("{next} GROUP BY b")), &["1", "2", "3", "4", "5"]),
            (
                &from_one("UNION ALL", &format!("{next} QUALIFY row_number() OVER (ORDER BY b DESC) = 1")),
                &["1", "3", "4", "5"],
            ),
            (&from_one("UNION", "SELECT b FROM r LEFT JOIN e ON a = n"), &["1", "2", "3", "4", "5", "NULL"]),
            (
                &from_one(
                    "UNION",
                    &format!("{next} WHERE NOT EXISTS (SELECT 1 FROM e x WHERE x.b = n + 2 AND x.a = 3)"),
                ),
                &["1", "2", "3", "4", "5"],
            ),
            (
                &from_one("UNION", "SELECT CAST(unnest([n * 2, n * 3]) AS INT) FROM r WHERE n < 3"),
                &["1", "2", "3", "4", "6"],
            ),
            (&from_one("UNION ALL", "SELECT n FROM r WHERE false"), &["1"]),
            (&format!("{paths} SELECT path FROM r WHERE n = 5"), &["1>2>4>5", "1>3>4>5"]),
            (&format!("SELECT count(*) FROM ({CLOSURE}) x JOIN ({CLOSURE}) y ON x.b = y.a"), &["7"]),
        ],
    );
    let view = |term: &str| format!("CREATE MATERIALIZED VIEW v AS {}", from_one("UNION", term));
    check_errors(
        &mut rig,
        &[
            (&from_one("UNION", "SELECT b FROM e WHERE a IN (SELECT n FROM r)"), "must read r in its FROM"),
            (&view("SELECT max(n) FROM r"), "without a plain GROUP BY"),
            (&view("SELECT b FROM e LEFT JOIN r ON a = n WHERE n IS NULL"), "side of an outer join"),
            (&view(&format!("({next} ORDER BY b LIMIT 1)")), "under a LIMIT"),
            ("CREATE MATERIALIZED VIEW v WITH (rounds_max = 0) AS SELECT 1", "rounds_max is a number"),
        ],
    );
}

#[test]
fn a_row_that_fails_in_the_recursive_term_is_a_dead_letter_until_it_is_no_longer_derived() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE e (a INT, b INT); INSERT INTO e VALUES (1, 2), (2, 0);
         CREATE MATERIALIZED VIEW v AS
         WITH RECURSIVE r (n, share) AS (SELECT 1, 1 UNION SELECT b, 10 / b FROM r JOIN e ON a = n) SELECT * FROM r",
    );
    assert_eq!((rig.rows("v"), rig.dead_letters("v").len()), (vec!["1|1".to_owned(), "2|5".to_owned()], 1));
    rig.run("DELETE FROM e WHERE a = 1");
    assert_eq!((rig.rows("v"), rig.dead_letters("v").len()), (vec!["1|1".to_owned()], 0));
}

#[test]
fn a_recursion_that_does_not_end_fails_its_view() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE e (a INT, b INT); INSERT INTO e SELECT value, value + 1 FROM range(50);
         CREATE MATERIALIZED VIEW v WITH (rounds_max = 50) AS
         WITH RECURSIVE r (n) AS (SELECT 0 UNION ALL SELECT b FROM r JOIN e ON a = n) SELECT count(*) FROM r",
    );
    assert_eq!(rig.rows("v"), ["51"]);
    assert!(rig.run("SHOW CREATE MATERIALIZED VIEW v")[0].contains("rounds_max = 50"));
    rig.run("INSERT INTO e VALUES (50, 0)");
    rig.tick();
    assert!(rig.view_failure().contains("has not ended after 50 rounds"));
}

fn closure(edges: &BTreeMap<u8, (u8, u8)>) -> Vec<String> {
    let mut pairs: BTreeSet<_> = edges.values().copied().collect();
    let mut pending: Vec<_> = pairs.iter().copied().collect();
    while let Some((from, via)) = pending.pop() {
        let further = edges.values().filter(|edge| edge.0 == via).map(|edge| (from, edge.1));
        pending.extend(further.filter(|&pair| pairs.insert(pair)));
    }
    let mut rows: Vec<_> = pairs.iter().map(|(from, to)| format!("{from}|{to}")).collect();
    rows.sort();
    rows
}

#[test]
fn the_closure_of_a_graph_with_cycles_follows_its_edges() {
    for seed in seeds(4) {
        let _reporter = SeedReporter(seed);
        let random = &mut Rng::with_seed(seed);
        let mut rig = Rig::seeded(seed, random.usize(1..=3));
        rig.run(&format!("CREATE TABLE e (id INT PRIMARY KEY, a INT, b INT); CREATE MATERIALIZED VIEW v AS {CLOSURE}"));
        let mut edges = BTreeMap::new();
        for _ in 0..30 {
            for _ in 0..random.usize(1..5) {
                let (id, edge) = (random.u8(..24), (random.u8(..12), random.u8(..12)));
                if random.u8(..3) == 0 {
                    edges.remove(&id);
                    rig.run(&format!("DELETE FROM e WHERE id = {id}"));
                } else {
                    edges.insert(id, edge);
                    rig.run(&format!("INSERT INTO e VALUES ({id}, {}, {})", edge.0, edge.1));
                }
                if random.bool() {
                    rig.tick();
                }
            }
            rig.inject_faults(random);
            assert_eq!(rig.rows("v"), closure(&edges));
        }
        rig.run("DELETE FROM e WHERE true");
        rig.checkpoint();
        assert_eq!(rig.saved_entries(), 0);
    }
}
