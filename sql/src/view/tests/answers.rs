//! Exact answers, each of a query and of a view of it. The two share their expressions, so agreeing proves too little.

use super::rig::Rig;

/// Checks the sorted rows of each query, and of a view of it.
#[track_caller]
pub(super) fn check(rig: &mut Rig, cases: &[(&str, &[&str])]) {
    let mut wrong = Vec::new();
    for (query, expected) in cases {
        let view = format!("CREATE OR REPLACE MATERIALIZED VIEW checked AS {query}");
        let of_view = rig.try_run(&view).map(|_| [rig.rows("checked"), rig.dead_letters("checked")].concat());
        for (kind, mut rows) in [("query", rig.try_run(query)), ("view", of_view)] {
            rows.iter_mut().for_each(|rows| rows.sort());
            if !rows.as_ref().is_ok_and(|rows| rows == expected) {
                wrong.push(format!("{query}\n  the {kind} gives {rows:?}, not {expected:?}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// Checks that each statement fails with a short error that has the given text.
#[track_caller]
pub(super) fn check_errors(rig: &mut Rig, cases: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for (statement, expected) in cases {
        let outcome = rig.try_run(statement).map_err(|error| error.to_string());
        if !outcome.as_ref().is_err_and(|error| error.contains(expected) && error.len() < 200) {
            wrong.push(format!("{statement}\n  gives {outcome:?}, not {expected:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn the_column_of_using_comes_from_the_side_that_has_the_row() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE sold (sku INT, n INT); CREATE TABLE returned (sku BIGINT, m INT); CREATE TABLE lost (l INT, sku INT);
         INSERT INTO sold VALUES (1, 5), (3, 6); INSERT INTO returned VALUES (2, 7), (3, 8);
         INSERT INTO lost VALUES (9, 2), (0, 4)",
    );
    let full: &[&str] = &["1|5|NULL", "2|NULL|7", "3|6|8"];
    check(
        &mut rig,
        &[
            ("SELECT * FROM sold JOIN returned USING (sku)", &["3|6|8"]),
            ("SELECT * FROM sold LEFT JOIN returned USING (sku)", &["1|5|NULL", "3|6|8"]),
            ("SELECT * FROM returned LEFT JOIN sold USING (sku)", &["2|7|NULL", "3|8|6"]),
            ("SELECT sku, m FROM sold RIGHT JOIN returned USING (sku)", &["2|7", "3|8"]),
            ("SELECT * FROM sold FULL JOIN returned USING (sku)", full),
            ("SELECT * FROM sold NATURAL FULL JOIN returned", full),
            ("SELECT * FROM (SELECT * FROM sold FULL JOIN returned USING (sku)) x WHERE sku > 0", full),
            ("SELECT * FROM (sold FULL JOIN returned USING (sku)) ORDER BY sku", full),
            ("SELECT * FROM sold FULL JOIN returned USING (sku) WHERE sku = 2", &["2|NULL|7"]),
            (
                "SELECT sku, s.sku AS s, r.sku AS r FROM sold s FULL JOIN returned r USING (sku)",
                &["1|1|NULL", "2|NULL|2", "3|3|3"],
            ),
            ("SELECT n FROM sold NATURAL JOIN returned WHERE sku = 3 AND m = 8", &["6"]),
            (
                "SELECT l FROM lost WHERE EXISTS (SELECT 1 FROM sold JOIN returned USING (sku) WHERE sku = 3)",
                &["0", "9"],
            ),
            ("SELECT sku + 1 AS sku FROM sold FULL JOIN returned USING (sku) GROUP BY 1 HAVING max(m) > 7", &["4"]),
            ("SELECT s.* FROM sold s FULL JOIN returned r USING (sku)", &["1|5", "3|6", "NULL|NULL"]),
            ("SELECT sku, count(*) FROM sold FULL JOIN returned USING (sku) GROUP BY sku", &["1|1", "2|1", "3|1"]),
            ("SELECT sku FROM sold LEFT JOIN returned USING (sku) GROUP BY sold.sku", &["1", "3"]),
            (
                "SELECT * FROM sold FULL JOIN returned USING (sku) FULL JOIN lost USING (sku)",
                &["1|5|NULL|NULL", "2|NULL|7|9", "3|6|8|NULL", "4|NULL|NULL|0"],
            ),
            ("SELECT sku, l FROM sold RIGHT JOIN returned USING (sku) JOIN lost USING (sku)", &["2|9"]),
            (
                "SELECT * FROM lost LEFT JOIN (sold FULL JOIN returned USING (sku)) USING (sku)",
                &["0|4|NULL|NULL", "9|2|NULL|7"],
            ),
            ("SELECT l FROM lost WHERE sku IN (SELECT sku FROM sold RIGHT JOIN returned USING (sku))", &["9"]),
        ],
    );
    assert_eq!(
        rig.sorted("SELECT DISTINCT s.sku, r.sku FROM sold s LEFT JOIN returned r USING (sku)"),
        ["1|NULL", "3|3"]
    );
    check_errors(&mut rig, &[("SELECT l FROM sold JOIN returned USING (sku), lost WHERE sku = 1", "Ambiguous")]);
    let as_of = "SELECT * FROM sold ASOF JOIN returned MATCH_CONDITION (n <= m) USING (sku)";
    assert_eq!(rig.sorted(as_of), ["1|5|NULL", "3|6|8"]);
}

#[test]
fn times_work_from_the_year_1_to_9999() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (id INT, ts TIMESTAMP, tz TIMESTAMPTZ, d DATE);
         INSERT INTO t VALUES (1, '0001-01-01 00:00:01', '0001-01-01 00:00:01', '0001-01-01'),
             (2, '2024-05-15 10:30:00', '2024-05-15 10:30:00', '2024-05-15'),
             (3, '9999-12-31 23:59:59', '9999-12-31 23:59:59', '9999-12-31')",
    );
    let months: &[&str] = &["0001-01-01T00:00:00", "2024-05-01T00:00:00", "9999-12-01T00:00:00"];
    let days: &[&str] = &["0001-01-01T00:00:00", "2024-05-15T00:00:00", "9999-12-31T00:00:00"];
    check(
        &mut rig,
        &[
            ("SELECT id FROM t WHERE ts > now()", &["3"]),
            ("SELECT id FROM t WHERE tz > now() - INTERVAL '1 day'", &["3"]),
            ("SELECT id FROM t WHERE d < now()", &["1", "2"]),
            ("SELECT id FROM t WHERE ts = '9999-12-31 23:59:59' AND tz = '9999-12-31 23:59:59'", &["3"]),
            ("SELECT id FROM t WHERE ts IN ('9999-12-31 23:59:59', '0001-01-01 00:00:01')", &["1", "3"]),
            ("SELECT id FROM t WHERE ts BETWEEN '2000-01-01' AND '9999-12-31 23:59:59' AND d < ts", &["2", "3"]),
            ("SELECT id FROM t WHERE ts > to_timestamp('9000-01-01 00:00:00') AND ts > to_timestamp(id)", &["3"]),
            ("SELECT id FROM t WHERE date_trunc('year', ts) = '9999-01-01'", &["3"]),
            ("SELECT date_trunc('month', ts) FROM t", months),
            ("SELECT date_trunc('month', d) FROM t", months),
            ("SELECT date_bin(INTERVAL '1 month', ts) FROM t", months),
            ("SELECT date_bin(INTERVAL '1 day', ts, '2001-01-01') FROM t", days),
            ("SELECT coalesce(d, ts) FROM t", days),
            ("SELECT d FROM t UNION SELECT ts FROM t WHERE false", days),
            (
                "SELECT date_trunc('week', tz) FROM t",
                &["0001-01-01T00:00:00Z", "2024-05-13T00:00:00Z", "9999-12-27T00:00:00Z"],
            ),
            ("SELECT d + TIME '01:00:00' FROM t WHERE id = 2", &["2024-05-15T01:00:00"]),
            ("SELECT extract(epoch FROM ts - d) FROM t", &["1.0", "37800.0", "86399.0"]),
        ],
    );
    assert_eq!(rig.run("DELETE FROM t WHERE ts > now() OR ts = '0001-01-01 00:00:01'; SELECT id FROM t"), ["2"]);
}

#[test]
fn a_literal_beside_a_decimal_is_a_decimal() {
    let mut rig = Rig::new(1);
    rig.run("CREATE TABLE t (price DECIMAL(10, 2), f DOUBLE); INSERT INTO t VALUES (1.15, 1.15)");
    check(
        &mut rig,
        &[
            (
                "SELECT round(price * 1.1, 2) AS a, round(price * (1 + 0.1), 2) AS b, price - 0.05 AS c FROM t",
                &["1.27|1.27|1.10"],
            ),
            ("SELECT p * 1.1 FROM (SELECT coalesce(price, 0.0) * 1.0 AS p FROM t)", &["1.2650"]),
            ("SELECT sum(CASE WHEN f > 0 THEN price ELSE 0.0 END) * 1.1 FROM t", &["1.265"]),
            ("VALUES (1.5 * CAST(1 AS DECIMAL(3, 1))), (2)", &["1.5", "2.0"]),
            ("SELECT (SELECT max(price * 1.1) FROM t) * -1.1", &["-1.3915"]),
            (
                "SELECT price FROM t WHERE price + 0.15 = 1.3 AND price BETWEEN 1.1 AND 1.15 AND price IN (1.15, 2.5)",
                &["1.15"],
            ),
            ("SELECT f * 2.0 AS a, 0.1 + 0.2 AS b, price * 1e300 > 1 AS c FROM t", &["2.3|0.30000000000000004|true"]),
        ],
    );
    assert_eq!(rig.run("UPDATE t SET price = round(price * 1.1, 2); SELECT price FROM t"), ["1.27"]);
}

#[test]
fn text_is_cast_to_nested_types_as_json() {
    let mut rig = Rig::new(1);
    rig.run(
        r#"CREATE TABLE t (doc JSON, s TEXT, list BIGINT[], p STRUCT<x INT, y DOUBLE>);
           INSERT INTO t (doc, s) VALUES ('{"lines": [{"n": 1}, "two"]}', '[1, 2.0]'), ('{}', '[1.5]')"#,
    );
    check(
        &mut rig,
        &[
            ("SELECT unnest(CAST('[1, 2]' AS TEXT[]))", &["1", "2"]),
            ("SELECT unnest(CAST(doc->'lines' AS JSON[])) FROM t", &[r#""two""#, r#"{"n": 1}"#]),
            ("SELECT TRY_CAST(s AS BIGINT[]) FROM t", &["NULL", "[1, 2]"]),
            (
                r#"SELECT '{"x": 1, "y": 1.5}'::STRUCT<x INT, y DOUBLE> AS p, '[1, 2]'::VECTOR(2) AS v"#,
                &["{x: 1, y: 1.5}|[1.0, 2.0]"],
            ),
            ("SELECT CAST([1, 2] AS TEXT[])", &["[1, 2]"]),
        ],
    );
    check_errors(
        &mut rig,
        &[
            ("SELECT CAST(s AS BIGINT[]) FROM t", r#""[1.5]" is not a valid BIGINT[]"#),
            ("SELECT CAST(doc AS JSON[]) FROM t", "is not a valid JSON[]"),
            ("INSERT INTO t (list) VALUES ('[1.5]')", r#""[1.5]" is not a valid BIGINT[]"#),
            (r#"INSERT INTO t (p) VALUES ('{"x": 1e-1}')"#, "is not a valid STRUCT"),
        ],
    );
}

#[test]
fn a_condition_does_not_fail_on_rows_that_another_leaves_out() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE facts (kind TEXT, v TEXT, d INT);
         INSERT INTO facts VALUES ('age', '30', 1), ('age', '5', 0), ('age', '40', 2), ('name', 'Ada', 0), (NULL, '?', 0)",
    );
    let ages =
        |filter: &str| format!("SELECT n FROM (SELECT CAST(v AS INT) AS n FROM facts WHERE {filter}) x WHERE n > 10");
    for filter in ["kind = 'age'", "lower(kind) = 'age'", "kind || '' = 'age'", "v ~ '^[0-9]+$'"] {
        check(&mut rig, &[(&ages(filter), &["30", "40"]), (&(ages(filter) + " AND n < 35"), &["30"])]);
    }
    rig.run("CREATE TABLE numeric (kind TEXT); INSERT INTO numeric VALUES ('age')");
    check(
        &mut rig,
        &[
            (&ages("kind IN (SELECT kind FROM numeric)"), &["30", "40"]),
            (&ages("true").replace("facts", "facts JOIN numeric USING (kind)"), &["30", "40"]),
        ],
    );
    check(&mut rig, &[("SELECT v FROM facts WHERE abs(d) > 0 AND 2 / d = 1", &["40"])]);
    rig.run("DELETE FROM facts WHERE kind = 'age' AND CAST(v AS INT) > 10");
    assert_eq!((rig.rows("facts").len(), rig.rows("dead_letters").len()), (3, 0));
}

#[test]
fn zeros_of_either_sign_are_one_value() {
    let mut rig = Rig::new(2);
    rig.run("CREATE TABLE t (id INT, f DOUBLE); INSERT INTO t VALUES (1, 0.0), (2, -0.0), (3, 1)");
    check(
        &mut rig,
        &[
            ("SELECT count(DISTINCT f) FROM t", &["2"]),
            ("SELECT count(DISTINCT f), count(*) FROM t GROUP BY id > 0", &["2|3"]),
            ("SELECT DISTINCT [f], {x: f} FROM t WHERE id < 3", &["[0.0]|{x: 0.0}"]),
            ("SELECT count(DISTINCT [f]) FROM t", &["2"]),
            ("SELECT count(*) FROM (SELECT [f] AS l FROM t) x JOIN (SELECT [f] AS l FROM t) y USING (l)", &["5"]),
            ("SELECT min(f), max(f) FROM t WHERE id < 3", &["-0.0|0.0"]),
            ("SELECT f, count(*) FROM t GROUP BY f", &["0.0|2", "1.0|1"]),
            (
                "SELECT arg_min(id, f), first_value(id ORDER BY f, id), array_agg(id ORDER BY f, id) FROM t",
                &["1|1|[1, 2, 3]"],
            ),
            ("SELECT id FROM t ORDER BY f, id LIMIT 1", &["2"]),
            ("SELECT id FROM t QUALIFY rank() OVER (ORDER BY f) = 1", &["1", "2"]),
            ("SELECT id FROM t QUALIFY row_number() OVER (PARTITION BY f ORDER BY id) = 1", &["1", "3"]),
            ("SELECT count(*) FROM t x JOIN t y ON x.f = y.f", &["5"]),
            ("SELECT id FROM t WHERE f IN (0.0, 5, 6, 7, 8)", &["1", "2"]),
        ],
    );
}

#[test]
fn items_of_one_name_are_told_apart() {
    let mut rig = Rig::new(1);
    rig.run("CREATE TABLE a (n INT); CREATE TABLE b (n INT); INSERT INTO a VALUES (7)");
    check(
        &mut rig,
        &[
            ("SELECT (SELECT count(*) FROM a), (SELECT count(*) FROM b)", &["1|0"]),
            ("SELECT n, n, 1, 1, CAST(n AS TEXT) FROM a ORDER BY n", &["7|7|1|1|7"]),
        ],
    );
}

#[test]
fn subqueries_nest_50_deep() {
    let run = || {
        let mut rig = Rig::new(1);
        let nested = |depth: usize| format!("{}SELECT 1 AS n{}", "SELECT n FROM (".repeat(depth), ")".repeat(depth));
        check(&mut rig, &[(&nested(50), &["1"])]);
        check_errors(&mut rig, &[(&nested(51), "nested too deeply, with over 50 brackets")]);
        let in_expressions = |depth: usize| format!("{}SELECT 1{}", "SELECT (".repeat(depth), ")".repeat(depth));
        assert_eq!(rig.run(&in_expressions(8)), ["1"]);
        check_errors(&mut rig, &[(&in_expressions(50), "over 16 subqueries in each other's expressions")]);
    };
    // The server's threads have a stack of this size.
    std::thread::Builder::new().stack_size(32 << 20).spawn(run).unwrap().join().unwrap();
}

#[test]
fn errors_are_short_and_in_the_words_of_sql() {
    let mut rig = Rig::new(1);
    rig.run("CREATE TABLE t (name TEXT, n INT, ts TIMESTAMP)");
    check_errors(
        &mut rig,
        &[
            ("SELECT name + 1 FROM t", r#""name" + 1: + cannot take TEXT and BIGINT"#),
            ("UPDATE t SET n = ts * n", "ts * t.n: * cannot take TIMESTAMP and INT"),
            ("SELECT sum(name) FROM t", "there is no sum(TEXT)"),
            ("SELECT n FROM t WHERE sqrt(ts) > 1", "there is no sqrt(TIMESTAMP)"),
            ("SELECT n FROM t WHERE ts = true", "TIMESTAMP = BOOLEAN"),
            ("SELECT date_format(ts, 'yyyy-MM-dd') FROM t", "as in '%Y-%m-%d %H:%M:%S'"),
            ("SELECT to_char(ts, 'YYYY') FROM t", "the format 'YYYY' has no field"),
            ("SELECT * FROM t MATCH_RECOGNIZE (PATTERN (a) DEFINE a AS n > 0)", "MATCH_RECOGNIZE is not supported"),
            ("SELECT * FROM t PIVOT (sum(n) FOR name IN ('a'))", "PIVOT is not supported"),
            ("SELECT name COLLATE de FROM t", "not supported: Collate"),
        ],
    );
}

#[test]
fn a_count_beyond_64_bits_is_an_error() {
    let mut rig = Rig::new(1);
    rig.run("CREATE TABLE t (n INT); INSERT INTO t SELECT 1 FROM range(10000)");
    rig.run("CREATE MATERIALIZED VIEW fits AS SELECT count(*) FROM t a, t b, t c, t d");
    assert_eq!(rig.rows("fits"), ["10000000000000000"]);
    rig.run("CREATE MATERIALIZED VIEW wraps AS SELECT count(*) FROM t a, t b, t c, t d, t e");
    assert!(rig.view_failure().contains("more rows than a BIGINT can count"));
}

#[test]
fn every_nan_is_one_value_above_all_numbers() {
    let mut rig = Rig::new(2);
    rig.run("CREATE TABLE t (k INT, x DOUBLE); INSERT INTO t VALUES (1, 'NaN'), (2, 'Infinity'), (3, 1), (4, 'NaN')");
    check(
        &mut rig,
        &[
            ("SELECT k FROM t WHERE -x > 0", &["1", "4"]),
            ("SELECT x * 0 AS y, count(*) FROM t GROUP BY 1", &["0.0|1", "NaN|3"]),
            ("SELECT k FROM t ORDER BY x - x, k LIMIT 2", &["1", "3"]),
            ("SELECT max(asin(x)) AS a, min(x) AS b FROM t", &["NaN|1.0"]),
        ],
    );
}

#[test]
fn booleans_are_aggregated_over_a_sliding_frame() {
    let mut rig = Rig::new(1);
    rig.run("CREATE TABLE t (k INT); INSERT INTO t VALUES (1), (2), (3), (4)");
    let query =
        "SELECT k, bool_or(k = 2) OVER w, bool_and(k > 1) OVER w FROM t WINDOW w AS (ORDER BY k ROWS 1 PRECEDING)";
    check(&mut rig, &[(query, &["1|false|false", "2|true|false", "3|true|true", "4|false|true"])]);
}

#[test]
fn a_row_that_fails_under_rollup_is_one_dead_letter_and_in_no_set() {
    let mut rig = Rig::new(2);
    rig.run(
        "CREATE TABLE t (k TEXT, s TEXT); INSERT INTO t VALUES ('1', 'a'), ('b', '9'), ('2', '5');
         CREATE MATERIALIZED VIEW v AS SELECT CAST(k AS INT), max(CAST(s AS INT)) FROM t GROUP BY ROLLUP (CAST(k AS INT))",
    );
    assert_eq!((rig.rows("v"), rig.dead_letters("v").len()), (vec!["2|5".to_owned(), "NULL|5".to_owned()], 2));
}

#[test]
fn percentiles_have_all_their_digits_and_take_infinities() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (k INT, x DOUBLE);
         INSERT INTO t VALUES (1, -2), (1, 2), (2, 'Infinity'), (2, 'Infinity'), (3, '-Infinity'), (3, -1), (4, NULL)",
    );
    let query = "SELECT k, percentile_cont(0.9) WITHIN GROUP (ORDER BY x DESC) AS p, median(x) AS m FROM t GROUP BY k";
    check(&mut rig, &[(query, &["1|-1.6|0.0", "2|inf|inf", "3|-inf|-inf", "4|NULL|NULL"])]);
    assert_eq!(
        rig.run("SELECT median(k) OVER (ORDER BY k ROWS 1 PRECEDING) FROM t WHERE k > 2"),
        ["3.0", "3.0", "3.5"]
    );
}

#[test]
fn a_range_offset_may_be_larger_or_finer_than_its_column() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (id INT, n TINYINT, m DECIMAL(4, 2), d DATE);
         INSERT INTO t VALUES (1, -100, 0.01, '2024-01-01'), (2, 120, 0.02, '2024-01-02'), (3, NULL, NULL, NULL)",
    );
    for (window, expected) in [
        ("n RANGE 200 PRECEDING", ["1|1", "2|1", "3|1"]),
        ("n RANGE BETWEEN CURRENT ROW AND 50 FOLLOWING", ["1|1", "2|1", "3|1"]),
        ("m RANGE 0.005 PRECEDING", ["1|1", "2|1", "3|1"]),
        ("m RANGE 100 PRECEDING", ["1|1", "2|2", "3|1"]),
        ("d RANGE BETWEEN INTERVAL '12 hours' FOLLOWING AND INTERVAL '36 hours' FOLLOWING", ["1|1", "2|0", "3|1"]),
    ] {
        check(&mut rig, &[(&format!("SELECT id, count(*) OVER (ORDER BY {window}) AS c FROM t"), &expected)]);
    }
}

#[test]
fn text_is_cast_to_a_uuid_in_lists_tuples_and_as_of_joins() {
    let mut rig = Rig::new(1);
    let text = "'A0EEBC999C0B4EF8BB6D6BB9BD380A11'";
    rig.run(&format!(
        "CREATE TABLE u (id UUID, n INT); INSERT INTO u VALUES ({text}, 1); CREATE TABLE t (s TEXT); INSERT INTO t VALUES ({text})"
    ));
    for rest in [
        format!("WHERE id = ANY([{text}])"),
        format!("WHERE NOT (id <> ALL([{text}]))"),
        format!("WHERE (id, n) = ({text}, 1)"),
        format!("WHERE (id, n) IN (({text}, 1), ({text}, 2))"),
        "WHERE id = ANY(SELECT s FROM t)".to_owned(),
        "ASOF JOIN t MATCH_CONDITION (id <= s) WHERE s IS NOT NULL".to_owned(),
    ] {
        check(&mut rig, &[(&format!("SELECT n FROM u {rest}"), &["1"])]);
    }
}
