//! Every function that is registered for queries works in a view, and gives the same results there.

use std::collections::BTreeSet;

use datafusion::logical_expr::Volatility;

use super::rig::Rig;
use crate::query::{MemoryLimits, Session};

/// A function is called with the first of these that a query takes.
#[rustfmt::skip]
const ARGUMENTS: [&str; 41] = [
    "n", "x", "s", "list", "at", "flag", "doc", "",
    "n, 2", "x, 0.5", "x, n", "s, 'a'", "s, 2", "list, 2", "list, list", "list, ','", "2, list", "doc, doc", "v, v",
    "'year', at", "at, '%Y'", "INTERVAL '1 day', at", "s, 'hex'", "'61', 'hex'", "s, 'Utf8'", "{a: n}, 'a'", "MAP {'a': n}",
    "MAP {'a': n}, 'a'", "[list]", "n, 1, 2", "s, 'a', 'b'", "s, 'a', 1", "list, 1, 2", "list, 1, 2, 1", "x, n, 0.5",
    "CAST(n AS TEXT)", "'10:00:0' || n", "2", "at, 1000", "at, 1000, 2000", "'UTC', at",
];

/// Those that a view refuses, which docs/views.md lists.
const REFUSED: [&str; 4] = ["approx_percentile_cont_with_weight", "current_date", "current_time", "now"];
/// `grouping` has tests of its own, and a view stores no nanoseconds. The others need unions or files, which no query has.
const NOT_CALLED: [&str; 6] =
    ["grouping", "to_timestamp_nanos", "union_extract", "union_tag", "file_row_index", "input_file_name"];

/// For each function, the queries that may call it. `$` stands for its arguments.
fn queries() -> Vec<(String, String)> {
    let state = Session::new(&[], MemoryLimits::default()).state;
    let mut queries = BTreeSet::new();
    let mut add = |name: &str, query: &str| _ = queries.insert((name.to_owned(), query.replace('#', name)));
    for function in state.scalar_functions().values().filter(|it| it.signature().volatility != Volatility::Volatile) {
        add(function.name(), r##"SELECT id, "#"($) AS result FROM t"##);
    }
    let over = "SELECT id, #($) OVER (ORDER BY n ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING) AS result FROM t";
    for function in state.aggregate_functions().values() {
        let name = function.name();
        let order =
            if name.ends_with("_value") && name != "any_value" || name.ends_with("_agg") { " ORDER BY n" } else { "" };
        add(name, &format!("SELECT flag, #(${order}) AS result FROM t GROUP BY flag"));
        if !name.starts_with("arg_") && !REFUSED.contains(&name) {
            add(name, over);
        }
    }
    state.window_functions().values().for_each(|function| add(function.name(), over));
    state
        .table_functions()
        .keys()
        .for_each(|name| add(name, "SELECT id, value AS result FROM t JOIN #(1, 3) ON value = n"));
    // A name with a space in it is one that only the planner uses.
    queries.retain(|(name, _)| !name.contains(' ') && !NOT_CALLED.contains(&name.as_str()));
    queries.into_iter().collect()
}

#[test]
fn every_function_of_queries_works_in_a_view() {
    let mut rig = Rig::new(1);
    rig.run(
        "CREATE TABLE t (id INT PRIMARY KEY, n BIGINT, x DOUBLE, s TEXT, list BIGINT[], at TIMESTAMP, flag BOOLEAN, doc JSON,
                         v VECTOR(2));
         INSERT INTO t VALUES (1, 1, 0.5, 'a b', [1, 2], '2024-02-29 10:00:00', true, '[1]', [1, 0]),
                              (2, 3, 0.25, 'banana', [2, 2], '1999-12-31 23:59:59', true, '2', [1, 1]),
                              (3, 2, 0.75, 'Ab', [3, 1], '2030-01-01 00:00:00', false, '\"a\"', [0, 2])",
    );
    let mut wrong = Vec::new();
    for (name, query) in queries() {
        let mut calls = ARGUMENTS.iter().map(|arguments| query.replace('$', arguments));
        let Some((query, mut expected)) = calls.find_map(|call| rig.try_run(&call).ok().map(|rows| (call, rows)))
        else {
            wrong.push(format!("{query}\n  takes none of the arguments; add some that it does"));
            continue;
        };
        expected.sort();
        let of_view = rig.try_run(&format!("CREATE MATERIALIZED VIEW v AS {query}")).map(|_| rig.rows("v"));
        rig.run("DROP MATERIALIZED VIEW IF EXISTS v");
        let is_right =
            if REFUSED.contains(&name.as_str()) { of_view.is_err() } else { of_view.as_ref().ok() == Some(&expected) };
        if !is_right {
            wrong.push(format!("{query}\n  the view gives {of_view:?}, and the query {expected:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
