//! Exact answers of the SQL that is planned onto other operators, and of the functions that we add.

use ticklane_dataflows::function::SqlFunction;

use super::answers::{check, check_errors};
use super::rig::Rig;
use crate::Sql;

fn rig() -> Rig {
    let mut rig = Rig::new(2);
    rig.run(
        r#"CREATE TABLE t (id INT PRIMARY KEY, g TEXT, n INT, list INT[], doc JSON); CREATE TABLE empty (n INT);
           INSERT INTO t VALUES (1, 'a', 10, [1, 2], '[{"x": 1}, {"x": 2}]'), (2, 'a', 10, [], '[]'),
               (3, 'b', 30, NULL, NULL), (4, NULL, NULL, [NULL], '[{}]')"#,
    );
    rig
}

#[test]
fn grouping_sets_tell_their_nulls_from_those_of_rows() {
    check(
        &mut rig(),
        &[
            (
                "SELECT g, grouping(g), sum(n) FROM t GROUP BY ROLLUP (g)",
                &["NULL|0|NULL", "NULL|1|50", "a|0|20", "b|0|30"],
            ),
            ("SELECT grouping(n, g), count(*) FROM t WHERE id < 3 GROUP BY CUBE (g, n)", &["0|2", "1|2", "2|2", "3|2"]),
            ("SELECT g, n FROM t WHERE id = 1 GROUP BY g, GROUPING SETS ((n), (n), ())", &["a|10", "a|10", "a|NULL"]),
            ("SELECT n, count(*) FROM empty GROUP BY ROLLUP (n)", &["NULL|0"]),
            ("SELECT n FROM empty GROUP BY ROLLUP (n)", &["NULL"]),
            ("SELECT n + 1, count(DISTINCT g) FROM t GROUP BY ROLLUP (n + 1) HAVING grouping(n + 1) = 1", &["NULL|2"]),
        ],
    );
}

#[test]
fn distinct_on_keeps_the_first_row_of_each_group() {
    let mut rig = rig();
    check(
        &mut rig,
        &[
            ("SELECT DISTINCT ON (g) g, id FROM t ORDER BY g, id DESC", &["NULL|4", "a|2", "b|3"]),
            ("SELECT DISTINCT ON (n) id FROM t", &["1", "3", "4"]),
            ("SELECT DISTINCT ON (id % 2) id AS last FROM t ORDER BY id % 2, last DESC LIMIT 1", &["4"]),
            ("SELECT DISTINCT ON (count(*)) g FROM t GROUP BY g ORDER BY count(*), g", &["a", "b"]),
        ],
    );
    assert_eq!(rig.run("SELECT DISTINCT ON (g) id FROM t ORDER BY g DESC, id"), ["4", "3", "1"]);
}

#[test]
fn intersect_all_and_except_all_count_copies() {
    check(
        &mut rig(),
        &[
            ("SELECT n FROM t EXCEPT ALL VALUES (10), (30), (30)", &["10", "NULL"]),
            ("SELECT n FROM t INTERSECT ALL VALUES (10), (10), (10), (NULL)", &["10", "10", "NULL"]),
            ("SELECT g, n FROM t EXCEPT ALL SELECT g, n FROM t WHERE id > 1", &["a|10"]),
            ("SELECT n FROM t EXCEPT ALL SELECT n FROM empty EXCEPT ALL SELECT 10 ORDER BY n LIMIT 2", &["10", "30"]),
            ("SELECT DISTINCT n FROM t EXCEPT ALL SELECT 10", &["30", "NULL"]),
            ("SELECT n FROM t EXCEPT SELECT 10", &["30", "NULL"]),
        ],
    );
}

#[test]
fn a_scalar_subquery_can_have_any_correlation() {
    let mut rig = rig();
    check(
        &mut rig,
        &[
            ("SELECT (SELECT n FROM t WHERE id > 2 AND g = 'b') AS a, (SELECT n FROM empty) AS b", &["30|NULL"]),
            ("SELECT id, (SELECT y.g FROM t y WHERE y.id = x.id + 1) FROM t x", &["1|a", "2|b", "3|NULL", "4|NULL"]),
            ("SELECT id, (SELECT y.id FROM t y WHERE y.n = x.n) FROM t x WHERE id > 2", &["3|3", "4|NULL"]),
            ("SELECT id, (SELECT count(*) FROM t y WHERE y.n < x.n) FROM t x", &["1|0", "2|0", "3|2", "4|0"]),
            (
                "SELECT id, (SELECT count(*) FROM t y WHERE y.n < x.n OR x.n IS NULL) FROM t x",
                &["1|0", "2|0", "3|2", "4|4"],
            ),
            ("SELECT id FROM t x WHERE n <= (SELECT sum(n) FROM t y WHERE y.id < x.id AND y.g = x.g)", &["2"]),
            (
                "SELECT id, (SELECT y.id FROM t y WHERE y.g = x.g ORDER BY y.n, y.id DESC LIMIT 1) FROM t x",
                &["1|2", "2|2", "3|3", "4|NULL"],
            ),
            (
                "SELECT id, (SELECT y.id + x.id FROM t y WHERE y.id < x.id ORDER BY y.id LIMIT 1 OFFSET 1) FROM t x",
                &["1|NULL", "2|NULL", "3|5", "4|6"],
            ),
            ("SELECT id, (SELECT DISTINCT n FROM t y WHERE y.g = x.g) FROM t x", &["1|10", "2|10", "3|30", "4|NULL"]),
            ("SELECT id, (SELECT g FROM t y WHERE y.g = x.g GROUP BY g) FROM t x", &["1|a", "2|a", "3|b", "4|NULL"]),
            ("SELECT id FROM t ORDER BY (SELECT max(n) FROM t) - n LIMIT 1", &["3"]),
            ("SELECT id FROM t x ORDER BY (SELECT count(*) FROM t y WHERE y.id > x.id) LIMIT 1", &["4"]),
            ("SELECT sum(id + (SELECT min(n) FROM t)) OVER (ORDER BY id) FROM t", &["11", "23", "36", "50"]),
            ("SELECT count(*) FROM t GROUP BY n > (SELECT min(n) FROM t)", &["1", "1", "2"]),
            ("SELECT sum((SELECT max(y.id) FROM t y WHERE y.id < x.id)) FROM t x, t z WHERE x.id = z.id", &["6"]),
        ],
    );
    let ambiguous = "SELECT id, (SELECT y.id FROM t y WHERE y.g = x.g) AS other FROM t x";
    check_errors(&mut rig, &[(ambiguous, "gives more than one row")]);
    rig.run(&format!("CREATE MATERIALIZED VIEW v AS {ambiguous}"));
    assert_eq!((rig.rows("v"), rig.dead_letters("v").len()), (vec!["3|3".to_owned(), "4|NULL".to_owned()], 2));
    rig.run("DELETE FROM t WHERE id = 1");
    assert_eq!((rig.rows("v").len(), rig.dead_letters("v").len()), (3, 0));
}

#[test]
fn unnest_can_be_joined_to_the_rows_that_have_the_lists() {
    let mut rig = rig();
    check(
        &mut rig,
        &[
            ("SELECT id, item FROM t CROSS JOIN UNNEST(list) AS u (item)", &["1|1", "1|2", "4|NULL"]),
            ("SELECT t.n AS own, u.n FROM t, unnest(t.list) u (n) WHERE u.n > 1", &["10|2"]),
            ("SELECT id, item FROM t JOIN UNNEST(list) u (item) ON item = id", &["1|1"]),
            (
                "SELECT id, item FROM t LEFT JOIN UNNEST(list) u (item) ON true",
                &["1|1", "1|2", "2|NULL", "3|NULL", "4|NULL"],
            ),
            ("SELECT id, line->>'x' FROM t, UNNEST(CAST(doc AS JSON[])) u (line)", &["1|1", "1|2", "4|NULL"]),
            ("SELECT a, b FROM t, UNNEST(list) u (a), UNNEST(range(a)) w (b)", &["1|0", "2|0", "2|1"]),
            ("SELECT a, b FROM t, UNNEST(list, [g]) u (a, b) WHERE id = 1", &["1|a", "2|NULL"]),
            ("SELECT count(*) FROM t, UNNEST(list)", &["3"]),
            (
                "SELECT id, item FROM t LEFT JOIN UNNEST(list) u (item) ON item = id",
                &["1|1", "2|NULL", "3|NULL", "4|NULL"],
            ),
        ],
    );
}

#[test]
fn hashes_and_the_functions_of_flink_give_their_known_values() {
    let mut rig = rig();
    check(
        &mut rig,
        &[
            ("SELECT md5(g) FROM t WHERE id IN (1, 4)", &["0cc175b9c0f1b6a831c399e269772661", "NULL"]),
            ("SELECT sha1(X'616263')", &["a9993e364706816aba3e25717850c26c9cd0d89d"]),
            ("SELECT sha256('abc')", &["ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"]),
            ("SELECT left(sha224(''), 8), left(sha384(''), 8), left(sha512(''), 8)", &["d14a028c|38b060a7|cf83e135"]),
            ("SELECT mod(n, 7), mod(-7, 2), mod(7.5, 2) FROM t WHERE id = 1", &["3|-1|1.5"]),
            (
                "SELECT year(ts), quarter(ts), month(ts), week(ts), day(ts), hour(ts), minute(ts), second(ts)
             FROM (VALUES (TIMESTAMP '2024-05-15 10:30:07.5')) v (ts)",
                &["2024|2|5|20|15|10|30|7"],
            ),
            (
                "SELECT regexp_extract('k=12&', 'k=(\\d+)', 1), regexp_extract('k=12&', '\\d+'), regexp_extract('', 'k')",
                &["12|12|NULL"],
            ),
            ("SELECT split_index('a//c', '/', id - 2) FROM t", &["", "NULL", "a", "c"]),
            ("SELECT split_index('a', '/', 1), split_index('ab', '', 0), split_index(NULL, '/', 0)", &["NULL|ab|NULL"]),
        ],
    );
    check_errors(
        &mut rig,
        &[
            ("SELECT regexp_extract(g, 'a', 1) FROM t", "has no group 1"),
            ("SELECT regexp_extract(g, '(') FROM t", "unclosed group"),
            ("SELECT md5(n) FROM t", "md5(INT)"),
            ("SELECT mod(1)", "mod takes two numbers"),
        ],
    );
}

#[test]
fn a_program_keeps_its_own_function_of_such_a_name() {
    let functions = [(|n: i64| n / 60).into_function("hour"), (|n: i64| n + 1).into_function("md5")];
    crate::check_functions(&functions).unwrap();
    let mut rig = Rig::with(Sql::new(&functions), 1);
    rig.run("CREATE TABLE t (n BIGINT); INSERT INTO t VALUES (120)");
    check(&mut rig, &[("SELECT hour(n), md5(n) FROM t", &["2|121"])]);
}

#[test]
fn aggregates_that_depend_on_order_give_their_known_values() {
    let mut rig = rig();
    check(
        &mut rig,
        &[
            (
                "SELECT array_agg(n ORDER BY id DESC), array_agg(DISTINCT n ORDER BY n DESC) FROM t",
                &["[NULL, 30, 10, 10]|[NULL, 30, 10]"],
            ),
            (
                "SELECT array_agg(-id ORDER BY n) FILTER (WHERE id < 4), array_agg(list ORDER BY id) FILTER (WHERE id < 3) FROM t",
                &["[-2, -1, -3]|[[1, 2], []]"],
            ),
            ("SELECT string_agg(g, '+' ORDER BY id DESC), string_agg(DISTINCT g, '' ORDER BY g) FROM t", &["b+a+a|ab"]),
            (
                "SELECT string_agg(g, '' ORDER BY id > 1), string_agg(concat(5 - id), '' ORDER BY id > 1) FROM t",
                &["aab|4123"],
            ),
            ("SELECT g, string_agg(g, ',' ORDER BY id) FROM t GROUP BY g", &["NULL|NULL", "a|a,a", "b|b"]),
            (
                "SELECT median(id), median(n), median(DISTINCT n), median(CAST(id + 0 AS DECIMAL(5, 2))) FROM t",
                &["2.5|10.0|20.0|2.50"],
            ),
            (
                "SELECT percentile_cont(0.25) WITHIN GROUP (ORDER BY id DESC), quantile_cont(id, 0.25) FROM t",
                &["3.25|1.75"],
            ),
            (
                "SELECT arg_min(id, n), arg_max(id, n), arg_max(g, id), arg_max(id, n) FILTER (WHERE g = 'a') FROM t",
                &["1|3|b|1"],
            ),
            ("SELECT first_value(n ORDER BY id DESC), last_value(id ORDER BY n NULLS FIRST) FROM t", &["NULL|3"]),
            ("SELECT array_agg(-id ORDER BY n)[2] FROM t", &["-1"]),
            ("SELECT array_agg(n), median(n), arg_min(n, n) FROM empty", &["NULL|NULL|NULL"]),
        ],
    );
    rig.run("CREATE MATERIALIZED VIEW unordered AS SELECT array_agg(-id) FROM t");
    assert_eq!(rig.rows("unordered"), ["[-4, -3, -2, -1]"]);
}

#[test]
fn a_group_whose_list_is_too_large_is_a_dead_letter() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (n BIGINT); INSERT INTO t SELECT value % 10 FROM range(3000);
         CREATE MATERIALIZED VIEW v AS SELECT median(x.n) FROM t x, t y",
    );
    assert_eq!(
        (rig.rows("v").len(), rig.dead_letters("v")),
        (0, vec!["the values of a group take over 64 MiB|{}".to_owned()])
    );
    rig.run("DELETE FROM t WHERE n > 0");
    assert_eq!((rig.rows("v"), rig.dead_letters("v").len()), (vec!["0.0".to_owned()], 0));
}

#[test]
fn a_limit_on_one_row_needs_no_order() {
    let query = "SELECT * FROM (SELECT count(*) AS a FROM t) x, (SELECT max(n) AS b FROM t) y LIMIT 100";
    check(&mut rig(), &[(query, &["4|30"])]);
}
