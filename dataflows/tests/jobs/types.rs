//! Rust's common types as columns: the SQL type that each gets, and that its values come back.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use rust_decimal::Decimal;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use ticklane_core::batch::RowType;
use ticklane_dataflows::graph::Graph;
use ticklane_dataflows::harness::Harness;
use ticklane_dataflows::node::Batch;
use uuid::Uuid;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct One<T> {
    value: T,
}

/// The columns of a row type, after these rows have passed through a keyed node and an output unchanged.
#[track_caller]
fn columns<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + 'static>(rows: Vec<T>) -> String {
    let graph = Graph::new("test");
    let input = graph.read::<T>("input");
    input.append_to("copied");
    input.key_by(|row| format!("{row:?}")).deduplicate("through", std::time::Duration::ZERO).append_to("keyed");
    let outcome = Harness::new(graph).write("input", rows.clone()).run().unwrap();
    assert_eq!(outcome.dead_letters().unwrap(), []);
    assert_eq!(outcome.rows::<T>("copied").unwrap(), rows);
    assert_eq!(outcome.rows::<T>("keyed").unwrap(), rows);
    let columns = RowType::of::<T>().columns().unwrap().iter();
    columns
        .map(|it| format!("{} {}{}", it.name, it.data_type, if it.nullable { "?" } else { "" }))
        .collect::<Vec<_>>()
        .join(", ")
}

#[track_caller]
fn sql_type<T: Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + 'static>(value: T) -> String {
    let required = columns(vec![One { value: value.clone() }]);
    let optional = columns(vec![One { value: Some(value) }, One { value: None }]);
    assert_eq!(optional, format!("{}?", required.trim_end_matches('?')));
    required["value ".len()..].to_owned()
}

fn time() -> DateTime<Utc> {
    "1969-07-20T20:17:40.123456Z".parse().unwrap()
}

#[test]
fn times_are_times() {
    assert_eq!(sql_type(time()), "TIMESTAMPTZ");
    assert_eq!(sql_type(time().fixed_offset()), "TIMESTAMPTZ");
    assert_eq!(sql_type::<NaiveDateTime>(time().naive_utc()), "TIMESTAMP");
    assert_eq!(sql_type::<NaiveDate>(time().date_naive()), "DATE");
    assert_eq!(sql_type::<NaiveTime>(time().time()), "TIME");
    assert_eq!(sql_type(vec![time(), time()]), "TIMESTAMPTZ[]");
}

#[test]
fn other_common_types_have_columns() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Cents(Decimal);

    assert_eq!(sql_type(Cents("-1234567890123456.789".parse().unwrap())), "DECIMAL(38, 9)");
    assert_eq!(sql_type(Uuid::from_u128(u128::MAX / 7)), "TEXT");
    assert_eq!(sql_type::<IpAddr>("::1".parse().unwrap()), "TEXT");
    assert_eq!(sql_type(json!({"a": [1, "two", null]})).trim_end_matches('?'), "JSON");
}

#[test]
fn enums_with_data_are_json_and_flattened_fields_are_columns() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum Method {
        Cash,
        Card { last_digits: u16 },
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Tagged {
        Refund { of: Uuid },
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Inner {
        at: DateTime<Utc>,
        host: IpAddr,
        note: Option<String>,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Outer {
        id: i64,
        #[serde(flatten)]
        inner: Inner,
    }

    let methods = [Method::Cash, Method::Card { last_digits: 4242 }].map(|value| One { value });
    assert_eq!(columns(methods.to_vec()), "value JSON");
    assert!(sql_type(Tagged::Refund { of: Uuid::nil() }).starts_with("JSON"));
    let outer = Outer { id: 1, inner: Inner { at: time(), host: [10, 0, 0, 1].into(), note: None } };
    assert_eq!(columns(vec![outer]), "id BIGINT, at TIMESTAMPTZ, host TEXT, note TEXT?");
}

#[test]
fn a_declared_type_is_checked_at_startup_and_for_each_row() {
    let harness = |sql_type: &str| {
        let graph = Graph::new("test");
        graph.read::<One<Decimal>>("input").column("value", sql_type).append_to("output");
        Harness::new(graph).write("input", [1234, 123_456].map(|cents| One { value: Decimal::new(cents, 2) })).run()
    };
    let outcome = harness("DECIMAL(4, 2)").unwrap();
    assert_eq!(outcome.rows::<One<Decimal>>("output").unwrap(), [One { value: Decimal::new(1234, 2) }]);
    assert!(outcome.dead_letters().unwrap()[0].reason.contains("value"));
    assert!(harness("DATE").unwrap_err().to_string().contains("column value is declared as DATE"));
}

#[test]
fn a_type_without_columns_is_an_error_that_names_the_way_on() {
    let graph = Graph::new("test");
    graph.read::<One<i64>>("input").map(|_| BTreeMap::<String, i64>::new()).append_to("output");
    let error = Harness::new(graph).run().unwrap_err().to_string();
    assert!(error.contains("declare its columns"), "{error}");

    let graph = Graph::new("test");
    let maps = graph.read::<One<i64>>("input").map(|row| BTreeMap::from([("value".to_owned(), row.value)]));
    maps.column("value", "BIGINT").append_to("output");
    let outcome = Harness::new(graph).write("input", [One { value: 5_i64 }]).run().unwrap();
    assert_eq!(outcome.rows::<One<i64>>("output").unwrap(), [One { value: 5 }]);
}

#[test]
fn a_row_that_does_not_fit_its_type_is_explained_in_terms_of_columns() {
    #[derive(Clone, Debug, Serialize, Deserialize)]
    struct Other {
        other: i64,
    }
    let batch = Batch::from_rows(&[One { value: Some(1.5) }]).unwrap();
    let errors = [
        (batch.to_rows::<One<i64>>().err(), "field value cannot take its column's type"),
        (batch.to_rows::<i64>().err(), "a row must be a struct or a tuple"),
        (batch.to_rows::<Other>().err(), "the columns (value DOUBLE) do not fit"),
        (
            Batch::from_rows(&[One { value: None::<Decimal> }]).unwrap().to_rows::<One<Decimal>>().err(),
            "column value is NULL",
        ),
    ];
    for (error, cause) in errors.map(|(error, cause)| (error.unwrap().to_string(), cause)) {
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_time_that_serde_writes_as_an_integer_reads_and_writes_a_timestamp_column() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Counted {
        #[serde(with = "chrono::serde::ts_seconds")]
        s: DateTime<Utc>,
        #[serde(with = "chrono::serde::ts_milliseconds_option")]
        ms: Option<DateTime<Utc>>,
        #[serde(with = "chrono::naive::serde::ts_microseconds")]
        us: NaiveDateTime,
        #[serde(with = "chrono::serde::ts_nanoseconds")]
        ns: DateTime<Utc>,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Plain {
        s: DateTime<Utc>,
        ms: Option<DateTime<Utc>>,
        us: NaiveDateTime,
        ns: DateTime<Utc>,
    }
    let at = DateTime::from_timestamp(1_700_000_000, 0).unwrap();
    let counted = Counted { s: at, ms: Some(at), us: at.naive_utc(), ns: at };
    let plain = Plain { s: at, ms: Some(at), us: at.naive_utc(), ns: at };

    let graph = Graph::new("test");
    graph.read::<Counted>("times").append_to("read_as_counts");
    graph.read::<Plain>("times").append_to("read_as_times");
    let harness = Harness::new(graph).stream::<Plain>("times", "s", std::time::Duration::ZERO);
    let outcome = harness.write("times", [plain.clone()]).write("times", [counted.clone()]).run().unwrap();
    assert_eq!(outcome.rows::<Counted>("read_as_counts").unwrap(), [counted.clone(), counted]);
    assert_eq!(outcome.rows::<Plain>("read_as_times").unwrap(), [plain.clone(), plain]);
}

#[test]
fn a_float_in_json_comes_back_in_every_bit() {
    let mut random = fastrand::Rng::with_seed(1);
    let floats: Vec<f64> = (0..1000).map(|_| f64::from_bits(random.u64(..1 << 62))).collect();
    assert_eq!(sql_type(json!(floats)), "JSON");
}
