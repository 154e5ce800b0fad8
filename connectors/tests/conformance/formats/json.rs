//! JSON records, as they are read and written.

use super::*;

fn id_and_name() -> Vec<Column> {
    columns(&[("id", Type::Int64), ("name", Type::Text)])
}

/// Reads each value as the only member of a record.
async fn check_values(format: &RecordFormat, kind: Type, cases: &[(&str, &str)]) {
    let cases: Vec<_> = cases.iter().map(|(value, expected)| (format!(r#"{{"v": {value}}}"#), *expected)).collect();
    check(format, &columns(&[("v", kind)]), &cases).await;
}

#[tokio::test]
async fn rows_of_every_type_are_written_as_they_were_read() {
    let format = RecordFormat::json();
    let columns = every_type();
    let rows = rows(&columns, &EVERY_VALUE).await;
    assert_eq!(
        show(&rows)[0],
        "true | 127 | 32767 | 2147483647 | 9223372036854775807 | 255 | 65535 | 4294967295 | 18446744073709551615 | \
         0.1 | 0.30000000000000004 | 9999999999999999999999999999999999.9999 | a,\"b\"\né😀 | 00ff22 | 9999-12-31 | \
         23:59:59.999999 | 2026-01-02T03:04:05.678 | 2026-01-02T03:04:05Z | {\"a\": [1.10, null]} | [0.5, -1.0] | \
         [x, ] | {zip: 1, extra: \"text\", ids: [18446744073709551615, 0]} | {-1: {n: 1}, 2: {n: NULL}}"
    );
    let mut encoder = RecordEncoder::new(&format, &columns, None, "").unwrap();
    assert_eq!(texts(&encoder.encode(&rows).unwrap()), EVERY_VALUE);
    check_round_trip(&mut encoder, &mut RecordDecoder::new(&format, &columns, None).unwrap()).await;
}

#[tokio::test]
async fn a_bad_record_affects_no_other() {
    let deep = |open: usize, close: usize| format!(r#"{{"id":9,"x":{}{}}}"#, "[".repeat(open), "]".repeat(close));
    let closed = deep(200_000, 200_000);
    let open = deep(200_000, 5);
    let long = format!(r#"{{"id":"{:x<9999}"}}"#, "");
    let cases: &[(&[u8], &str)] = &[
        (br#"{"id":1,"name":"a"}"#, "1 | a"),
        (br#"{"id":2}{"id":3}"#, "! trailing characters"),
        (br#"{"id":4,"name":"cut"#, "! not valid JSON"),
        (br#" off"}"#, "! not valid JSON"),
        (b"", "! it is empty"),
        (b"{\"name\":\"\xff\"}", "! not UTF-8"),
        (br#"{"name":"kept?","id":"x"}"#, r#"! column id: "x" is not a valid BIGINT"#),
        (br#"{"id":5}"#, "5 | NULL"),
        (br#"{"id":1 "name":"a"}"#, "! not valid JSON"),
        (br#"{"id":1,}"#, "! not valid JSON"),
        (br#"{"id":01}"#, "! not valid JSON"),
        (br#"{"name":"\ud800"}"#, "! column name: it is not valid JSON"),
        (br#"[{"id":1}]"#, "! not a JSON object"),
        (b"null", "! it is null, and not a JSON object"),
        (b"7", "! it is 7, and not a JSON object"),
        (closed.as_bytes(), "9 | NULL"),
        (open.as_bytes(), "! not valid JSON"),
        (long.as_bytes(), "! … is not a valid BIGINT"),
        (b"\xef\xbb\xbf {\"id\":6}\r\n", "6 | NULL"),
        (b"\0\0\0\0\x07{\"id\":7}", "7 | NULL"),
    ];
    check(&RecordFormat::json(), &id_and_name(), cases).await;
}

#[tokio::test]
async fn a_member_matches_its_column_exactly_or_else_ignoring_case() {
    let cases = [
        (r#"{"NAME":"a","Id":1,"other":{"id":2}}"#, "1 | a"),
        (r#"{"ID":1,"id":2,"name":"a","NAME":"b"}"#, "2 | a"),
        (r#"{"ID":"no number","id":2}"#, "2 | NULL"),
        (r#"{"ID":"no number"}"#, "! column id:"),
        (r#"{"id":1,"id":2,"name":"x","name":null}"#, "2 | NULL"),
        (r#"{"\u0069d":3}"#, "3 | NULL"),
        ("{}", "NULL | NULL"),
    ];
    check(&RecordFormat::json(), &id_and_name(), &cases).await;
    let twins = columns(&[("ab", Type::Int32), ("AB", Type::Int32), ("größe", Type::Int32)]);
    check(&RecordFormat::json(), &twins, &[(r#"{"Ab":1,"AB":2,"GRÖßE":3}"#, "NULL | 2 | 3")]).await;
    check(&RecordFormat::json(), &[], &[("{}", ""), ("{", "! not valid JSON")]).await;
}

#[tokio::test]
async fn a_number_is_read_exactly_or_not_at_all() {
    let json = RecordFormat::json();
    let integers = [
        ("1.5", "! 1.5 is not a valid BIGINT"),
        ("1.00000000000000000000000001", "! not a valid"),
        ("15e-1", "! not a valid"),
        ("1e-400", "! not a valid"),
        ("1e400", "! not a valid"),
        ("9223372036854775808", "! not a valid"),
        ("9007199254740993.0", "9007199254740993"),
        ("1.50e2", "150"),
        ("1500e-2", "15"),
        ("-0.0", "0"),
        (r#""42""#, "42"),
        (r#""""#, "! not a valid"),
        (r#""4.5""#, "! not a valid"),
        ("true", "! not a valid"),
        ("[1]", "! an array is not a valid BIGINT"),
    ];
    check_values(&json, Type::Int64, &integers).await;
    check_values(&json, Type::UInt8, &[("255", "255"), ("256", "! not a valid"), ("-1", "! not a valid")]).await;
    check_values(&json, Type::Float32, &[("1e38", "1e38"), ("1e39", "! not a valid"), (r#""inf""#, "inf")]).await;
    let doubles = [("2.2250738585072011e-308", "2.225073858507201e-308"), ("1e309", "! not a valid"), ("3", "3.0")];
    check_values(&json, Type::Float64, &doubles).await;
    let decimals = [("1.005", "1.01"), (r#""-999.99""#, "-999.99"), ("1e2", "100.00"), ("999.995", "! not a valid")];
    check_values(&json, decimal(5, 2), &decimals).await;
    check_values(&json, Type::Boolean, &[("1", "true"), (r#""FALSE""#, "false"), ("2", "! not a valid")]).await;
    check_values(&json, Type::Text, &[("1.10", "1.10"), ("true", "true"), (r#"{"a": 1}"#, r#"{"a": 1}"#)]).await;
    check_values(&json, Type::Bytes, &[(r#""aGk=""#, "6869"), (r#""hi!""#, "! not base64"), ("1", "! BYTEA")]).await;
}

#[tokio::test]
async fn times_come_as_text_or_as_counts() {
    let json = RecordFormat::json();
    let instants = [
        (r#""2026-01-02T03:04:05.678901999Z""#, "2026-01-02T03:04:05.678901Z"),
        (r#""2026-01-02 03:04:05+02:00""#, "2026-01-02T01:04:05Z"),
        (r#""2026-01-02 03:04:05-0130""#, "2026-01-02T04:34:05Z"),
        (r#""2026-01-02 03:04:05 UTC""#, "2026-01-02T03:04:05Z"),
        (r#""2026-01-02T03:04""#, "2026-01-02T03:04:00Z"),
        (r#""2026-01-02""#, "2026-01-02T00:00:00Z"),
        ("1767323045678", "2026-01-02T03:04:05.678Z"),
        ("-1.5", "1969-12-31T23:59:59.998500Z"),
        ("1767323045678901", "! set timestamp_unit"),
        ("9223372036854775807", "! not a valid"),
        (r#""20260102""#, "! set timestamp_unit"),
        (r#""2026-02-30T00:00:00Z""#, "! not a valid"),
        (r#""02/01/2026""#, "! not a valid"),
    ];
    check_values(&json, Type::TimestampTz, &instants).await;
    let seconds = format(&[("format", "json"), ("timestamp_unit", "seconds")]);
    let counted = [("1767323045.25", "2026-01-02T03:04:05.250"), (r#""1767323045""#, "2026-01-02T03:04:05")];
    check_values(&seconds, Type::Timestamp, &counted).await;
    let days = [(r#""2026-01-02""#, "2026-01-02"), ("20455", "2026-01-02"), ("20260102", "! not a valid DATE")];
    check_values(&json, Type::Date, &days).await;
    let times = [(r#""3:04 PM""#, "15:04:00"), ("1500", "00:00:01.500"), ("86400000", "! not a valid TIME")];
    check_values(&json, Type::Time, &times).await;

    let columns = columns(&[("at", Type::Timestamp)]);
    let rows = rows(&columns, &[r#"{"at":1767323045678}"#]).await;
    let records = RecordEncoder::new(&seconds, &columns, None, "").unwrap().encode(&rows).unwrap();
    assert_eq!(texts(&records), [r#"{"at":1767323045}"#]);
}

#[tokio::test]
async fn nested_values_are_checked_at_every_depth() {
    let json = RecordFormat::json();
    let vectors = [
        ("[1, 2.5]", "[1.0, 2.5]"),
        ("[1]", "! it takes 2 finite numbers"),
        ("[1, null]", "! it takes 2 finite numbers"),
        (r#"[1, "NaN"]"#, "! it takes 2 finite numbers"),
        ("null", "NULL"),
        (r#""[3, 4]""#, "[3.0, 4.0]"),
    ];
    check_values(&json, Type::Vector(2), &vectors).await;
    let orders = [
        (r#"[{"SKU":"a","n":{"1":[1]}},null,{"x":0}]"#, "[{sku: a, n: {1: [1]}}, NULL, {sku: NULL, n: NULL}]"),
        (r#"[{"sku":"b"},{"sku":"c","n":{"1":[1,300]}}]"#, "! column v: field n: 300 is not a valid TINYINT"),
        (r#"[{"n":{"one":[]}}]"#, r#"! "one" is not a valid INT"#),
        (r#"{"sku":"a"}"#, "! an object is not a valid STRUCT"),
        (r#"[{"sku":"d"}]"#, "[{sku: d, n: NULL}]"),
    ];
    let order = record(&[("sku", Type::Text), ("n", map(Type::Int32, array(Type::Int8)))]);
    check_values(&json, array(order), &orders).await;
    let nulls = format!("[{}null]", "null,".repeat(100_000));
    check_values(&json, array(Type::Vector(4096)), &[(&nulls, "! too many items"), ("[]", "[]")]).await;
}

#[tokio::test]
async fn a_key_may_be_bare_or_in_the_wrapper_of_kafka_connect() {
    let wrapped = r#"{"schema":{"type":"struct","fields":[{"type":"int32","field":"id"}]},"payload":{"id":3}}"#;
    let cases = [("1", "1"), (r#""2""#, "2"), (wrapped, "3"), (r#"{"id":4}"#, "4"), ("5 6", "! not valid JSON")];
    let id = columns(&[("id", Type::Int64)]);
    check(&RecordFormat::json().for_keys(), &id, &cases).await;
    check(&RecordFormat::json(), &id, &[("1", "! not a JSON object"), (wrapped, "3")]).await;
    check(&RecordFormat::json().for_keys(), &id_and_name(), &[("1", "! not a JSON object")]).await;
    check(&RecordFormat::json(), &columns(&[("payload", Type::Json)]), &[(wrapped, r#"{"id":3}"#)]).await;
}
