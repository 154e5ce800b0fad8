//! Debezium's envelope in JSON.

use arrow_cast::base64::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::*;

fn debezium(more: &[(&str, &str)]) -> RecordFormat {
    format(&[&[("format", "json"), ("envelope", "debezium")], more].concat())
}

#[tokio::test]
async fn a_change_gives_its_before_or_after_row() {
    let cases = [
        (r#"{"before":null,"after":{"id":1,"name":"a"},"source":{"op":"x"},"op":"c","ts_ms":1}"#, "1 | a"),
        (r#"{"op":"r","after":{"ID":2}}"#, "2 | NULL"),
        (r#"{"op":"u","before":null,"after":{"id":1,"name":"b"}}"#, "1 | b"),
        (r#"{"op":"u","before":{"id":"stale"},"after":{"id":1,"name":"c"}}"#, "1 | c"),
        (r#"{"op":"d","before":{"id":1,"name":null},"after":null}"#, "- 1 | NULL"),
        (r#"{"schema":null,"payload":null}"#, ""),
        (r#"{"schema":{"type":"struct"},"payload":{"op":"d","before":{"id":2}}}"#, "- 2 | NULL"),
        (r#"{"payload":{"op":"c","after":{"id":3}}}"#, "3 | NULL"),
        (r#"{"op":"t","before":null,"after":null}"#, "! was truncated"),
        (r#"{"op":"d","before":null}"#, "! replica identity"),
        (r#"{"op":"u","before":{"id":1}}"#, r#"! no row in "after""#),
        (r#"{"op":"m","message":{}}"#, r#"! has op "m""#),
        (r#"{"id":1}"#, "! not in Debezium's envelope"),
        (r#"{"op":"c","after":7}"#, "! after: it is 7, and not a JSON object"),
        (r#"{"op":"c","after":{"name":"x","id":1.5}}"#, "! after: column id: 1.5 is not a valid BIGINT"),
        (r#"{"op":"u","after":{"id":1,"name":"__debezium_unavailable_value"}}"#, "1 | NULL"),
        (r#"{"op":"c","after":{"id":4}}{"op":"c"}"#, "! trailing characters"),
        (r#"{"op":"c","after":{"id":5}}"#, "5 | NULL"),
    ];
    let columns = columns(&[("id", Type::Int64), ("name", Type::Text)]);
    check(&debezium(&[]), &columns, &cases).await;
    check_isolation(
        &mut RecordDecoder::new(&debezium(&[]), &columns, None).unwrap(),
        &columns,
        &[cases[0].0, cases[6].0],
    )
    .await;
}

#[tokio::test]
async fn the_connect_schema_gives_logical_types() {
    let cases = [
        ("io.debezium.time.Date", json!(20455), Type::Date, "2026-01-02"),
        ("io.debezium.time.Date", json!(20455), Type::Timestamp, "2026-01-02T00:00:00"),
        ("io.debezium.time.Date", json!(20455), Type::Int32, "! 2026-01-02 is not a valid INT"),
        ("io.debezium.time.Time", json!(1500), Type::Time, "00:00:01.500"),
        ("io.debezium.time.MicroTime", json!(1500), Type::Time, "00:00:00.001500"),
        ("io.debezium.time.NanoTime", json!(1500), Type::Time, "00:00:00.000001"),
        ("io.debezium.time.Timestamp", json!(1500), Type::Timestamp, "1970-01-01T00:00:01.500"),
        ("io.debezium.time.MicroTimestamp", json!(1500), Type::Timestamp, "1970-01-01T00:00:00.001500"),
        ("io.debezium.time.MicroTimestamp", json!(1500), Type::Text, "1970-01-01T00:00:00.001500"),
        ("io.debezium.time.Timestamp", json!(9_223_372_036_825_200_000_i64), Type::Date, "9999-12-31"),
        ("io.debezium.time.Date", json!(-2_147_472_691), Type::Timestamp, "0001-01-01T00:00:00"),
        ("io.debezium.time.NanoTimestamp", json!(-1), Type::Timestamp, "1969-12-31T23:59:59.999999"),
        (
            "io.debezium.time.ZonedTimestamp",
            json!("2026-01-02T03:00:00+01:00"),
            Type::TimestampTz,
            "2026-01-02T02:00:00Z",
        ),
        ("org.apache.kafka.connect.data.Timestamp", json!(1500), Type::Timestamp, "1970-01-01T00:00:01.500"),
        ("org.apache.kafka.connect.data.Decimal", json!("MDk="), decimal(9, 3), "123.450"),
        ("org.apache.kafka.connect.data.Decimal", json!("z8c="), Type::Float64, "-123.45"),
        ("org.apache.kafka.connect.data.Decimal", json!("1234"), decimal(9, 2), "-26588.24"),
        ("org.apache.kafka.connect.data.Decimal", json!(1.25), decimal(9, 2), "1.25"),
        ("org.apache.kafka.connect.data.Decimal", json!("MDk="), decimal(4, 2), "! 123.45 is not a valid DECIMAL"),
        ("io.debezium.data.VariableScaleDecimal", json!({"scale": 3, "value": "MDk="}), Type::Text, "12.345"),
        ("io.debezium.data.Json", json!(r#"{"a": 1}"#), Type::Json, r#"{"a": 1}"#),
    ];
    for (name, value, kind, expected) in cases {
        let single = json!({"field": "v", "name": name, "parameters": {"scale": "2"}});
        let row = json!([single, {"field": "list", "type": "array", "items": single}]);
        let schema = json!({"type": "struct", "fields": [{"field": "after", "type": "struct", "fields": row}]});
        let change = json!({"schema": schema, "payload": {"op": "c", "after": {"v": value, "list": [value]}}});
        check(&debezium(&[]), &columns(&[("v", kind.clone())]), &[(change.to_string(), expected)]).await;
        let listed = if expected.starts_with('!') { expected.to_owned() } else { format!("[{expected}]") };
        check(&debezium(&[]), &columns(&[("list", array(kind))]), &[(change.to_string(), &*listed)]).await;
    }
}

#[tokio::test]
async fn without_a_connect_schema_options_give_logical_types() {
    let columns = columns(&[("at", Type::Timestamp), ("price", decimal(9, 2))]);
    let time = r#"{"op":"c","after":{"at":1767323045000001}}"#;
    let price = r#"{"op":"c","after":{"price":"MDk="}}"#;
    let scaled = r#"{"op":"c","after":{"price":{"scale":1,"value":"MDk="}}}"#;
    let cases = [(time, "! set timestamp_unit"), (price, "! set decimal_encoding"), (scaled, "NULL | 1234.50")];
    check(&debezium(&[]), &columns, &cases).await;
    let told = debezium(&[("timestamp_unit", "microseconds"), ("decimal_encoding", "base64")]);
    check(&told, &columns, &[(time, "2026-01-02T03:04:05.000001 | NULL"), (price, "NULL | 123.45")]).await;
}

#[tokio::test]
async fn the_placeholder_is_recognized_in_each_type() {
    const TEXT: &str = "__debezium_unavailable_value";
    let each_byte = |item: fn(u8) -> serde_json::Value| TEXT.bytes().map(item).collect();
    let cases = [
        (Type::Json, json!(TEXT), true),
        (Type::Json, json!({TEXT: TEXT}), true),
        (Type::Text, json!([TEXT]), true),
        (array(Type::Int16), each_byte(|byte| json!(byte)), true),
        (array(decimal(9, 2)), each_byte(|byte| json!(format!("{byte}.00"))), true),
        (array(decimal(9, 2)), each_byte(|byte| json!({"scale": 0, "value": BASE64_STANDARD.encode([byte])})), true),
        (array(Type::Int16), each_byte(|byte| json!(byte + 1)), false),
        (Type::Json, json!({"a": TEXT}), false),
        (Type::Uuid, json!("b68a35a7-17ad-35b3-af2a-ae46edb4545a"), false),
    ];
    for (kind, value, is_placeholder) in cases {
        let columns = columns(&[("id", Type::Int64), ("v", kind)]);
        let records = ["1", "\"bad\"", "3"].map(|id| format!(r#"{{"op":"u","after":{{"v":{value},"id":{id}}}}}"#));
        let decoded =
            decode(&mut RecordDecoder::new(&debezium(&[]), &columns, None).unwrap(), &columns, &records).await;
        assert_eq!(decoded.records, [0, 2], "{value}");
        assert_eq!(decoded.unchanged, if is_placeholder { vec![(0, 1), (1, 1)] } else { vec![] }, "{value}");
    }
}

#[tokio::test]
async fn with_no_schema_a_string_may_hold_json() {
    let cases = [
        (r#"{"op":"c","after":{"v":"{\"a\": 1}"}}"#, r#"{"a": 1}"#),
        (r#"{"op":"c","after":{"v":"7"},"source":{}}"#, "7"),
        (r#"{"op":"c","after":{"v":"7"}}"#, r#""7""#),
        (r#"{"op":"c","after":{"v":"{text"},"source":{}}"#, r#""{text""#),
    ];
    check(&debezium(&[]), &columns(&[("v", Type::Json)]), &cases).await;
}

#[tokio::test]
async fn the_end_of_a_day_is_its_last_time() {
    let cases = [(r#"{"op":"c","after":{"v":86400000000}}"#, "23:59:59.999999")];
    check(&debezium(&[("timestamp_unit", "microseconds")]), &columns(&[("v", Type::Time)]), &cases).await;
}

#[tokio::test]
async fn changes_are_written_with_the_sides_that_they_have() {
    let columns = columns(&[("id", Type::Int64)]);
    let before = rows(&columns, &[r#"{"id":0}"#, r#"{"id":1}"#, r#"{"id":2}"#]).await;
    let after = rows(&columns, &[r#"{"id":1}"#, r#"{"id":2}"#, r#"{"id":0}"#]).await;
    let mut encoder = RecordEncoder::new(&debezium(&[]), &columns, None, "").unwrap();
    let expected = [
        r#"{"before":null,"after":{"id":1},"op":"c","ts_ms":5}"#,
        r#"{"before":{"id":1},"after":{"id":2},"op":"u","ts_ms":5}"#,
        r#"{"before":{"id":2},"after":null,"op":"d","ts_ms":5}"#,
    ];
    assert_eq!(texts(&encoder.encode_changes(&before, &after, b"cud", 5).unwrap()), expected);
    assert!(encoder.encode_changes(&before, &after, b"cu", 5).is_err());
}
