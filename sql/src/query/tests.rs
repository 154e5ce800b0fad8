//! A point lookup, and an aggregate that is split, must return exactly what DataFusion returns for the same query.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, Int64Array, NullArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use ticklane_core::Result;

use super::point_lookup::PointLookup;
use super::{Planner, Session};
use crate::parse::{Body, parse};
use crate::view::tests::rig::{Rig, texts};
use crate::{Context, Rows};

const SETUP: &str = r#"
    CREATE TABLE t (id BIGINT PRIMARY KEY, "A" TEXT, a INT NOT NULL, j JSON, v VECTOR(2), t STRUCT<a INT>, "@x" INT);
    INSERT INTO t VALUES (7, 'x', 1, '{}', [1, 2], {a: 5}, 1), (-1, NULL, 2, NULL, NULL, NULL, 2),
        (-9223372036854775808, '', 3, '1', [0, 0], {a: 6}, 3);
    CREATE TABLE small (id TINYINT PRIMARY KEY, a INT); INSERT INTO small VALUES (7, 1), (-1, 2), (44, 3);
    CREATE TABLE huge (id BIGINT UNSIGNED PRIMARY KEY, a INT);
    INSERT INTO huge VALUES (7, 1), (18446744073709551615, 2);
    CREATE TABLE named (id TEXT PRIMARY KEY, a INT);
    INSERT INTO named VALUES ('7', 1), ('07', 2), ('', 3), ('it''s', 4);
    CREATE TABLE pairs (id INT, k TEXT, a INT, PRIMARY KEY (k, id));
    INSERT INTO pairs VALUES (7, 'x', 1), (7, 'y', 2), (8, 'x', 3), (8, 'z', 4);
    CREATE TABLE keyless (id INT, a INT); INSERT INTO keyless VALUES (7, 1), (7, 2);
    CREATE STREAM s (id INT, a INT);
    CREATE MATERIALIZED VIEW sums AS SELECT id, sum(a) AS a FROM t GROUP BY id;
    CREATE DATABASE d; CREATE TABLE d.t (id INT PRIMARY KEY, a INT); INSERT INTO d.t VALUES (7, 9);
    CREATE ALIAS other FOR t"#;

/// Queries that must be point lookups.
const LOOKUPS: &[&str] = &[
    "SELECT * FROM t WHERE id = 7",
    "SELECT t.* FROM t WHERE t.id = 7",
    r#"SELECT A, "A", j, v, t FROM T WHERE ID IN (7, -1, 7, 8, NULL)"#,
    r#"SELECT j AS "Doc", a AS id, a AS Again, id AS a FROM t WHERE 7 = id"#,
    "SELECT t.a, t.j AS t_j FROM t WHERE (t.id = $1)",
    "SELECT x.*, a AS b FROM t AS x WHERE x.id = 7 OR (id IN (-1) OR id = $1)",
    "SELECT t.a FROM d.t WHERE t.id = 7",
    "SELECT other.a FROM other WHERE id = 7",
    "SELECT * FROM sums WHERE id = 7",
    "SELECT * FROM named WHERE id IN ('it''s', '', $3)",
    "SELECT a FROM pairs WHERE id IN (7, 8) AND k IN ('x', 'y')",
    "SELECT a FROM pairs WHERE (k = 'z' AND (id = 8))",
];

/// Queries that are invalid, or do more than fetch rows by key.
const OTHERS: &[&str] = &[
    "SELECT a, a FROM t WHERE id = 7",
    "SELECT *, id FROM t WHERE id = 7",
    "SELECT a AS j, j FROM t WHERE id = 7",
    "SELECT missing FROM t WHERE id = 7",
    "SELECT @x FROM t WHERE id = 7",
    "SELECT t.a FROM t x WHERE id = 7",
    "SELECT x.* FROM t WHERE id = 7",
    "SELECT * FROM t x (a, b, c, d, e, f, id) WHERE id = 7",
    "SELECT * EXCEPT (a) FROM t WHERE id = 7",
    "SELECT * REPLACE (1 AS a) FROM t WHERE id = 7",
    "SELECT DISTINCT k FROM pairs WHERE id IN (7, 8) AND k = 'x'",
    "SELECT a + 1 FROM t WHERE id = 7",
    "SELECT a INTO u FROM t WHERE id = 7",
    "SELECT a FROM t WHERE id = 7 LIMIT 0",
    "SELECT a FROM t WHERE id = 7 ORDER BY a",
    "SELECT a FROM t WHERE id = 7 GROUP BY a",
    "SELECT a FROM t WHERE id = 7 HAVING false",
    "SELECT a FROM t WHERE id = 7 |> LIMIT 0",
    "SELECT a FROM t WHERE id = 7 AND a = 2",
    "SELECT a FROM t WHERE id = 7 AND id = 8",
    "SELECT a FROM t WHERE id = 7 OR a = 2",
    "SELECT a FROM t WHERE id NOT IN (7)",
    "SELECT t.a FROM t, small WHERE t.id = 7",
    "SELECT t.a FROM t JOIN small ON true WHERE t.id = 7",
    "SELECT a FROM pairs WHERE id = 7",
    "SELECT a FROM pairs WHERE id = 7 AND id = 8",
    "SELECT a FROM pairs WHERE id = 7 OR k = 'x'",
    "SELECT a FROM keyless WHERE id = 7",
    "SELECT a FROM s WHERE id = 7",
    "SELECT a FROM missing WHERE id = 7",
    "WITH t AS (SELECT 7 AS id) SELECT * FROM t WHERE id = 7",
    "EXPLAIN SELECT a FROM t WHERE id = 7",
];

const CONSTANTS: &str =
    "7 07 -1 300 7.0 7e0 7L -9223372036854775808 18446744073709551615 '7' '' NULL true $1 $2 $3 $4 $5";

struct Comparison {
    session: Session,
    context: Context,
    /// Keeps the tables alive.
    _rig: Rig,
    runtime: tokio::runtime::Runtime,
}

impl Comparison {
    fn new() -> Self {
        let mut rig = Rig::new(1);
        rig.run(SETUP);
        let parameters: [(&str, ArrayRef); 4] = [
            ("1", Arc::new(Int64Array::from(vec![7]))),
            ("2", Arc::new(Int32Array::from(vec![-1]))),
            ("3", Arc::new(StringArray::from(vec!["07"]))),
            ("4", Arc::new(NullArray::new(1))),
        ];
        let parameters = Some(RecordBatch::try_from_iter(parameters).unwrap());
        let context = Context { parameters, ..rig.newest().context() };
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        Self { session: Session::new(&[], Default::default()), context, _rig: rig, runtime }
    }

    fn collect(&self, rows: impl Future<Output = Result<Rows>>) -> (SchemaRef, Vec<String>) {
        let Rows { schema, batches } = self.runtime.block_on(rows).unwrap();
        let batches: Vec<_> = self.runtime.block_on(batches.try_collect()).unwrap();
        assert!(batches.iter().all(|batch| batch.schema() == schema));
        let mut rows: Vec<_> = batches.iter().flat_map(texts).collect();
        rows.sort();
        (schema, rows)
    }

    /// Whether a query is a point lookup. If so, it is run both ways, and both must succeed and agree.
    fn check(&self, text: &str) -> bool {
        let statement = parse(text).unwrap().remove(0);
        let Body::Query(query) = &*statement.body else { panic!("this is no query: {text}") };
        if PointLookup::of(query, &self.context).is_none() {
            return false;
        }
        let planner = Planner::new(&self.session, &self.context);
        eprintln!("{text}");
        let expected = self.collect(planner.run_on_datafusion(query));
        assert_eq!(self.collect(planner.run(query)), expected);
        assert_eq!(planner.describe(query).unwrap(), expected.0);
        true
    }
}

#[test]
fn point_lookups_equal_the_planned_queries() {
    let comparison = Comparison::new();
    for query in LOOKUPS {
        assert!(comparison.check(query), "this must be a point lookup: {query}");
    }
    for query in OTHERS {
        assert!(!comparison.check(query), "this must be left to DataFusion: {query}");
    }
    let mut lookups = 0;
    for table in ["t", "small", "huge", "named"] {
        for constant in CONSTANTS.split(' ') {
            for filter in
                [format!("id = {constant}"), format!("id IN ({constant}, 7)"), format!("id IN ('', {constant})")]
            {
                lookups += usize::from(comparison.check(&format!("SELECT * FROM {table} WHERE {filter}")));
            }
        }
    }
    assert!(lookups >= 40, "only {lookups} of the queries were point lookups");
}

#[test]
fn an_aggregate_that_the_workers_start_equals_a_whole_one() {
    const SPLIT: &[&str] = &[
        "SELECT count(*), count(s), sum(n), avg(f), min(s), max(at), stddev(f), bool_and(n > 0), sum(d), avg(d) FROM t",
        "SELECT count(*), sum(n), min(s) FROM t WHERE n > 1000000",
        "SELECT s, n % 3, count(*), sum(n * 2), sum(n * 2 + 1) FILTER (WHERE f > 9) FROM t AS x GROUP BY 1, 2",
        "SELECT id, s, max(f) FROM t WHERE id % 50 = 0 GROUP BY id, s",
        "SELECT DISTINCT s, f > 3 FROM t",
        "SELECT c, count(*) FROM (SELECT n + 1 AS m, count(*) AS c FROM t GROUP BY 1) GROUP BY c HAVING sum(m) > 0",
        "SELECT id FROM t WHERE f > (SELECT avg(f) FROM t) AND n IN (SELECT max(n) FROM t GROUP BY s)",
        "SELECT a.s, a.n, b.n FROM (SELECT s, sum(n) AS n FROM t GROUP BY s) a JOIN t b ON a.n % 100 = b.id",
        "SELECT count(*), max(k) FROM empty",
        "SELECT (SELECT max(n) FROM t) AS a, (SELECT max(n) FROM t WHERE id < 3) AS b",
        "SELECT (SELECT count(*) FROM t) AS a, (SELECT count(*) FROM empty) AS b",
    ];
    const WHOLE: &[&str] = &[
        "SELECT count(DISTINCT s), sum(n) FROM t",
        "SELECT s, median(n) FROM t GROUP BY s",
        "SELECT s, count(*) FROM t GROUP BY ROLLUP (s)",
        "SELECT sum(length(repeat(s, n % 5 + 5))) FROM t",
        "SELECT sum(n) FROM t WHERE id IN (1, 2)",
        "SELECT count(*) FROM (SELECT * FROM t LIMIT 7)",
    ];
    let [mut local, mut remote] = [1, 3].map(Rig::new);
    for rig in [&mut local, &mut remote] {
        rig.run(
            "CREATE TABLE t (id INT PRIMARY KEY, n BIGINT, f DOUBLE, s TEXT, d DECIMAL(10, 2), at TIMESTAMPTZ);
             CREATE TABLE empty (k INT);
             INSERT INTO t SELECT value, nullif(value * 7 % 23, 4) - 3, value / 7.0 + pow(-10.0, value % 30),
                 nullif(chr(CAST(97 + value % 5 AS INT)), 'c'), value / 8.0, to_timestamp(value) FROM range(500)",
        );
    }
    for query in SPLIT.iter().chain(WHOLE) {
        assert_eq!(remote.sorted(query), local.sorted(query), "{query}");
        let context = remote.newest().context();
        let session = Session::new(&[], Default::default());
        let (planner, statement) = (Planner::new(&session, &context), parse(query).unwrap().remove(0));
        let Body::Query(parsed) = &*statement.body else { panic!("this is no query: {query}") };
        let plan = planner.optimize(&planner.logical_plan(parsed).unwrap()).unwrap();
        assert_eq!(super::partial::push_down(plan.clone()).unwrap() != plan, SPLIT.contains(query), "{query}");
    }
    for rig in [&mut local, &mut remote] {
        let error = rig.try_run("SELECT sum(CAST(id AS BIGINT) + 9223372036854770000) FROM t").unwrap_err();
        assert!(error.to_string().contains("a sum"), "{error}");
    }
}

#[test]
fn two_series_in_one_query_keep_their_own_bounds() {
    let mut rig = Rig::new(1);
    for (function, counts) in [("range(", "SELECT 3, 5"), ("generate_series(0, ", "SELECT 4, 6")] {
        let query =
            format!("SELECT (SELECT count(*) FROM {function}3)) AS a, (SELECT count(*) FROM {function}5)) AS b");
        assert_eq!(rig.sorted(&query), rig.sorted(counts), "{query}");
    }
}
