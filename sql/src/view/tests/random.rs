//! Random tables, queries and changes. At every tick each view must equal its query run once.
//!
//! Every query gives the columns `a BIGINT, b BIGINT, f DOUBLE, s TEXT`, so that any can be put inside any other.

use std::collections::HashMap;

use fastrand::Rng;
use ticklane_core::{Result, Timestamp};

use super::rig::Rig;
use super::{SeedReporter, seeds};

const COLUMNS: &str = "a BIGINT, b BIGINT, f DOUBLE, s TEXT";
const VIEWS: usize = 5;

/// In a template, `$1` and `$2` stand for queries, and `‹x¦y›` for either of x and y.
const TEMPLATES: &[&str] = &[
    "SELECT ‹a¦b¦a % 2¦coalesce(a, 1)› AS a, ‹b¦a + b¦a * 2¦10 / b› AS b, ‹f¦f * 2¦-f› AS f, ‹s¦upper(s)¦s || 'x'› AS s FROM $1 x",
    "SELECT * FROM $1 x WHERE ‹a > 0¦b IS NULL OR s = 'a'¦f BETWEEN -1 AND 1¦s LIKE 'a%'¦a IN (1, 2, NULL)¦b / a = 1›",
    "SELECT a, unnest(‹[a, b]¦CASE WHEN a > 0 THEN [b] END¦range(b % 3)›) AS b, f, s FROM $1 x",
    "SELECT ‹DISTINCT a, b, f, s¦DISTINCT a, a AS b, 1.5 AS f, s› FROM $1 x",
    "SELECT a, $B AS b, $F AS f, $S AS s FROM $1 x GROUP BY a ‹¦HAVING count(*) > 1¦HAVING min(b) = 1›",
    "SELECT count(a) AS a, $B AS b, ‹f¦$F› AS f, s FROM $1 x GROUP BY f, s",
    "SELECT count(*) AS a, $B AS b, $F AS f, $S AS s FROM $1 x",
    "SELECT x.a, y.b, x.f, y.s FROM $1 x ‹¦LEFT¦RIGHT¦FULL› JOIN $2 y ON $ON",
    "SELECT y.a, x.b, y.f, x.s FROM $1 x ‹¦LEFT¦RIGHT¦FULL› JOIN $1 y ON $ON",
    "SELECT x.a, y.b, z.f, z.s FROM $1 x ‹¦LEFT› JOIN $2 y ON x.a = y.a ‹¦LEFT¦FULL› JOIN t0 z ON y.b = z.b",
    "SELECT x.a, y.b, x.f, x.s FROM $1 x CROSS JOIN (SELECT * FROM $2 y ORDER BY a, b LIMIT 2) y",
    "SELECT * FROM $1 x WHERE ‹¦b = 1 OR› ‹¦NOT› EXISTS (SELECT 1 FROM $2 y WHERE ‹$ON¦y.a = 1›)",
    "SELECT * FROM $1 x WHERE ‹¦b = 1 OR› a ‹¦NOT› IN (SELECT b FROM $2 y ‹¦WHERE y.s = x.s¦WHERE b IS NOT NULL›)",
    "SELECT a, (SELECT ‹count(*)¦max(b)› FROM $2 y ‹¦WHERE y.a = x.a›) AS b, f, s FROM $1 x",
    "SELECT * FROM $1 x WHERE b ‹=¦>=› (SELECT ‹max¦min›(b) FROM $2 y ‹¦WHERE y.s = x.s›)",
    "SELECT * FROM $1 x ‹UNION ALL¦UNION¦INTERSECT¦EXCEPT› SELECT * FROM $2 y",
    "SELECT a, b % 2 AS b, 0.5 AS f, s FROM $1 x ‹INTERSECT¦EXCEPT› ALL SELECT ‹a¦1›, b % 2, 0.5, s FROM $2 y",
    "SELECT a, ‹$B¦CAST(grouping(s, a) AS BIGINT)› AS b, $F AS f, s FROM $1 x GROUP BY ‹ROLLUP (a, s)¦CUBE (s, a)¦GROUPING SETS ((a), (s), (a))›",
    "SELECT DISTINCT ON (a) a, b, f, s FROM $1 x ‹¦ORDER BY a, $ORDER›",
    "SELECT a, item AS b, f, s FROM $1 x ‹CROSS JOIN $ITEMS¦LEFT JOIN $ITEMS ON true¦JOIN $ITEMS ON item > a›",
    "SELECT a, (SELECT ‹count(*)¦max(y.b)› FROM $2 y WHERE ‹y.a < x.a¦y.s = x.s AND y.f >= x.f¦y.a = x.a OR x.b IS NULL›) AS b, f, s FROM $1 x",
    "SELECT a, (SELECT y.b FROM $2 y WHERE ‹y.a = x.a¦y.s > x.s› ORDER BY y.f DESC, y.b LIMIT 1) AS b, f, s FROM $1 x",
    "SELECT * FROM $1 x ‹¦LEFT¦RIGHT¦FULL› JOIN (SELECT DISTINCT a FROM $2 z) w USING (a)",
    "WITH c AS $1 SELECT x.a, y.b, y.f, x.s FROM c x JOIN c y ON x.a = y.a UNION ALL VALUES (1, 1, 0.5, 'a')",
    "SELECT x.a, y.b, y.f, y.s FROM $1 x ASOF JOIN $2 y MATCH_CONDITION (‹x.b $ASOF y.b¦x.f $ASOF y.f¦x.s $ASOF y.s›) ‹¦ON x.a = y.a¦ON x.s = y.s AND x.a = y.b›",
    "WITH RECURSIVE r AS (SELECT * FROM $1 x UNION SELECT r.a, y.b, ‹r¦y›.f, y.s FROM r ‹¦LEFT› JOIN (SELECT * FROM $2 z) y ON r.b = y.a ‹¦AND y.f >= r.f›) SELECT * FROM r",
    "SELECT * FROM $1 x ORDER BY $ORDER ‹LIMIT 1¦LIMIT 3¦LIMIT 2 OFFSET 1¦OFFSET 2›",
    "SELECT a, b, f, s FROM $1 x QUALIFY $RANK OVER (PARTITION BY ‹a¦s¦a, f› ORDER BY $ORDER) ‹= 1¦= 2¦< 3›",
    "SELECT a, CAST(n AS BIGINT) AS b, f, s FROM (SELECT *, $RANK OVER (‹¦PARTITION BY s› ORDER BY $ORDER) n FROM $1 x) WHERE 3 >= n",
    "SELECT a, ‹lag(b)¦lead(b, 2, 7)¦last_value(b)¦sum(b)› OVER (‹¦PARTITION BY f› ORDER BY $ORDER) AS b, f, s FROM $1 x",
    "SELECT CAST($RANK OVER (PARTITION BY a ORDER BY $ORDER) AS BIGINT) AS a, b, ‹avg¦sum›(f) OVER (‹PARTITION BY s¦ORDER BY b ROWS 1 PRECEDING›) AS f, s FROM $1 x",
];

/// What the other `$` names in a template stand for.
const FRAGMENTS: &[(&str, &str)] = &[
    (
        "$B",
        "‹count(*)¦count(DISTINCT s)¦CAST(approx_distinct(f) AS BIGINT)¦sum(b)¦sum(DISTINCT b)¦min(b)¦max(b)¦count(*) FILTER (WHERE f = 0)¦sum(b) FILTER (WHERE s = 'a')¦arg_max(b, s)¦last_value(b ORDER BY s DESC)¦array_agg(b ORDER BY s NULLS FIRST)[2]›",
    ),
    (
        "$F",
        "‹sum(f)¦avg(f)¦avg(b)¦avg(DISTINCT f)¦max(f)¦var_samp(f)¦stddev_pop(b)¦median(b)¦percentile_cont(b, 0.3)¦CAST(avg(TRY_CAST(f AS DECIMAL(12, 3))) AS DOUBLE)›",
    ),
    ("$S", "‹min(s)¦max(s)¦max(s) FILTER (WHERE b = 1)¦arg_min(s, b)¦string_agg(s, ',' ORDER BY b DESC)›"),
    (
        "$ON",
        "‹x.a = y.a¦x.a = y.b AND x.s = y.s¦x.f = y.f¦x.a = y.a AND x.b != y.b¦x.a IS NOT DISTINCT FROM y.a¦x.a % 2 = y.b AND y.s = 'a'¦x.a BETWEEN y.b AND 1¦x.a BETWEEN y.a AND y.b¦x.s = y.s AND x.f < y.f¦x.s > y.s AND y.a <= x.f›",
    ),
    ("$ASOF", "‹>=¦>¦<¦<=›"),
    ("$ORDER", "‹b¦b DESC¦s DESC NULLS LAST, a¦f NULLS FIRST¦a % 2, s›"),
    ("$ITEMS", "UNNEST(‹[x.a, x.b]¦range(x.b % 3)›) u (item)"),
    ("$RANK", "‹row_number¦rank¦dense_rank›()"),
];

fn one_of<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// Picks one alternative of each `‹x¦y›`, innermost first.
pub(super) fn choose(random: &mut Rng, text: &str) -> String {
    let mut text = text.to_owned();
    while let Some(start) = text.rfind('‹') {
        let end = start + text[start..].find('›').unwrap();
        let choices: Vec<_> = text[start + '‹'.len_utf8()..end].split('¦').collect();
        let choice = one_of(random, &choices).to_owned();
        text.replace_range(start..end + '›'.len_utf8(), &choice);
    }
    text
}

fn query(random: &mut Rng, template: usize, sources: &[String], depth: usize) -> String {
    let template =
        FRAGMENTS.iter().fold(TEMPLATES[template % TEMPLATES.len()].to_owned(), |template, (name, fragment)| {
            template.replace(name, fragment)
        });
    let mut inner = || match random.usize(..=depth) {
        0 => format!("(SELECT a, b, f, s FROM {})", sources[random.usize(..sources.len())]),
        _ => {
            let template = random.usize(..);
            format!("({})", query(random, template, sources, depth - 1))
        }
    };
    let first = inner();
    let second = inner();
    choose(random, &template).replace("$1", &first).replace("$2", &second)
}

fn row(random: &mut Rng, is_extreme: bool) -> String {
    let [integer, float] = if is_extreme && random.u8(..6) == 0 {
        [
            "‹9223372036854775807¦-9223372036854775807¦4611686018427387904¦1›",
            "‹1.7e308¦-1.7e308¦5e-324¦1e100¦'NaN'¦'inf'¦-0.0›",
        ]
    } else {
        ["‹NULL¦0¦1¦1¦2¦3¦-1›", "‹NULL¦0.0¦0.1¦0.1¦-2.5¦1e16›"]
    };
    choose(
        random,
        &format!("{integer}, {integer}, {float}, ‹NULL¦''¦'a'¦'a'¦'ab'¦'a text too long to be kept inline'›"),
    )
}

fn change(random: &mut Rng, is_extreme: bool) -> String {
    let table = random.usize(..3);
    let count = 1 << random.usize(..3);
    let rows: Vec<_> = (0..count).map(|_| format!("({}, {})", random.u8(..12), row(random, is_extreme))).collect();
    let rows = rows.join(", ");
    let filter = choose(random, "‹id = 3¦id % 3 = 1¦a = 1¦s IS NULL¦true›");
    match random.u8(..8) {
        0 => format!("DELETE FROM t{table} WHERE {filter}"),
        1 => format!("UPDATE t{table} SET {} WHERE {filter}", choose(random, "‹a = b¦b = 2, s = 'a'¦f = NULL›")),
        // The table `mirror` has all that the stream has had.
        2 | 3 => format!("INSERT INTO stream VALUES {rows}; INSERT INTO mirror VALUES {rows}"),
        _ => format!("INSERT INTO t{table} VALUES {rows}"),
    }
}

/// How many comparisons had rows, and how many were skipped for dead letters.
#[derive(Default)]
struct Coverage {
    rows: usize,
    skipped: usize,
}

/// The answer of each view's query at each tick. A replayed tick must give the same again.
type Answers = HashMap<(Timestamp, String), Result<Vec<String>>>;

/// Compares every view at every tick that the rig has fed since the last call.
fn compare(rig: &mut Rig, views: &[(String, String)], answers: &mut Answers, coverage: &mut Coverage) {
    rig.wait_until_idle();
    for past in rig.history.replace(Vec::new()).unwrap_or_default() {
        for (name, query) in views.iter().filter(|(name, _)| past.catalog.get(name).is_ok()) {
            // A query run once may never look at a row that fails, say because the other side of a join is empty.
            if !past.dead_letters(name).is_empty() {
                coverage.skipped += 1;
                continue;
            }
            let run = || rig.query_at(&past, &query.replace("FROM stream", "FROM mirror"));
            match answers.entry((past.tick(), name.clone())).or_insert_with(run) {
                Ok(expected) => {
                    assert_eq!(&past.rows(name), expected, "at tick {}: {query}", past.tick());
                    coverage.rows += usize::from(!expected.is_empty());
                }
                Err(error) => panic!("the query fails, but the view has no dead letter: {error}\n{query}"),
            }
        }
    }
}

fn run_seed(seed: u64, coverage: &mut Coverage) {
    let _reporter = SeedReporter(seed);
    let random = &mut Rng::with_seed(seed);
    let mut rig = Rig::seeded(seed, random.usize(1..=3));
    let is_extreme = seed.is_multiple_of(3);
    for table in 0..3 {
        rig.run(&choose(
            random,
            &format!("CREATE TABLE t{table} (id INT ‹PRIMARY KEY¦›, {COLUMNS}) WITH (shards = ‹1¦3›)"),
        ));
    }
    rig.run(&format!("CREATE STREAM stream (id INT, {COLUMNS}); CREATE TABLE mirror (id INT, {COLUMNS})"));

    let mut sources = ["t0", "t1", "t2", "stream", "stream"].map(String::from).to_vec();
    let mut views = Vec::new();
    let mut answers = Answers::new();
    rig.history = Some(Vec::new());
    for step in 0..10 {
        while views.len() < VIEWS.min(3 + step / 3) {
            let name = format!("v{}", views.len());
            let depth = random.usize(..3);
            // The outermost templates take turns, so that a few seeds cover them all.
            let query = query(random, seed as usize * VIEWS + views.len(), &sources, depth);
            rig.run(&format!("CREATE MATERIALIZED VIEW {name} AS {query}"));
            sources.push(name.clone());
            views.push((name, query));
        }
        // A later view would miss what the stream has had.
        sources.retain(|source| source != "stream");
        for _ in 0..random.usize(2..7) {
            rig.run(&change(random, is_extreme));
            // Several ticks are then in flight at once.
            if random.u8(..4) == 0 {
                rig.tick();
            }
        }
        rig.inject_faults(random);
        compare(&mut rig, &views, &mut answers, coverage);
    }

    // Rows and dead letters alike must depend only on what the tables hold, not on how it got there.
    for (name, query) in views.iter().filter(|(_, query)| !query.contains("FROM stream")) {
        rig.run(&format!("CREATE OR REPLACE MATERIALIZED VIEW twin AS {query}"));
        assert_eq!((rig.rows(name), rig.dead_letters(name)), (rig.rows("twin"), rig.dead_letters("twin")), "{query}");
    }
}

#[test]
fn every_view_equals_its_query_run_once() {
    let mut coverage = Coverage::default();
    for seed in seeds(7) {
        run_seed(seed, &mut coverage);
    }
    eprintln!("{} comparisons had rows, and {} were skipped for dead letters", coverage.rows, coverage.skipped);
    assert!(coverage.rows > coverage.skipped, "most comparisons must have something to compare");
}
