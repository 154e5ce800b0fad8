//! The formats of Kafka records. Rows are compared as Arrow prints them.

mod avro;
mod debezium;
mod json;
mod plain;
mod protobuf;
mod registry;

use std::collections::BTreeMap;

use arrow_array::{Array, BinaryArray, RecordBatch};
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use registry::MockRegistry;
use ticklane_connectors::format::{DecodedBatch, RecordDecoder, RecordEncoder, RecordFormat, columns_from_schema};
use ticklane_core::schema::{Column, Type, convert};
use ticklane_core::{ErrorKind, Result};

fn options(pairs: &[(&str, &str)]) -> BTreeMap<String, String> {
    pairs.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect()
}

fn format(pairs: &[(&str, &str)]) -> RecordFormat {
    RecordFormat::take(&mut options(pairs), "").unwrap().unwrap()
}

fn columns(columns: &[(&str, Type)]) -> Vec<Column> {
    columns.iter().map(|(name, kind)| Column::new(*name, kind.clone(), true)).collect()
}

fn array(item: Type) -> Type {
    Type::Array(Box::new(item))
}

fn map(key: Type, value: Type) -> Type {
    Type::Map(Box::new(key), Box::new(value))
}

fn record(fields: &[(&str, Type)]) -> Type {
    Type::Struct(fields.iter().map(|(name, kind)| ((*name).to_owned(), kind.clone())).collect())
}

fn decimal(precision: u8, scale: i8) -> Type {
    Type::Decimal { precision, scale }
}

/// The message of an error that must be of the kind `Invalid`.
fn invalid_message<T>(outcome: Result<T>) -> String {
    let error = outcome.err().expect("it is rejected");
    assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
    error.to_string()
}

fn show(rows: &RecordBatch) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let columns: Vec<_> =
        rows.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
    let row = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(" | ");
    (0..rows.num_rows()).map(row).collect()
}

/// Decodes, and checks what holds for every batch.
async fn decode(decoder: &mut RecordDecoder, columns: &[Column], records: &[impl AsRef<[u8]>]) -> DecodedBatch {
    let records: Vec<_> = records.iter().map(AsRef::as_ref).collect();
    let decoded = decoder.decode(&records).await.unwrap();
    assert_eq!(decoded.rows.schema(), Column::to_arrow(columns));
    for (values, column) in decoded.rows.columns().iter().zip(columns) {
        values.to_data().validate_full().unwrap();
        assert_eq!(&convert(values, column).unwrap(), values);
    }
    assert_eq!(decoded.rows.num_rows(), decoded.records.len());
    assert!(decoded.records.is_sorted_by(|a, b| a < b) && decoded.bad.is_sorted_by(|a, b| a.0 < b.0));
    decoded
}

/// For each record its row, or `-` and the row that it deletes, or `!` and why it is bad, or nothing.
async fn outcomes(decoder: &mut RecordDecoder, columns: &[Column], records: &[impl AsRef<[u8]>]) -> Vec<String> {
    let decoded = decode(decoder, columns, records).await;
    let mut outcomes = vec![String::new(); records.len()];
    for (row, (index, text)) in decoded.records.iter().zip(show(&decoded.rows)).enumerate() {
        outcomes[*index as usize] = if decoded.deletes.get(row) == Some(&true) { format!("- {text}") } else { text };
    }
    for (index, error) in decoded.bad {
        assert_eq!((error.kind(), outcomes[index].as_str()), (ErrorKind::Invalid, ""), "{error}");
        assert!(error.to_string().len() < 1000, "{error}");
        outcomes[index] = format!("! {error}");
    }
    outcomes
}

/// Reads the records as one batch. What is expected of a bad one is `!` and a part of the reason.
async fn check_with(decoder: &mut RecordDecoder, columns: &[Column], cases: &[(impl AsRef<[u8]>, &str)]) {
    let records: Vec<_> = cases.iter().map(|(record, _)| record.as_ref()).collect();
    for ((record, expected), outcome) in cases.iter().zip(outcomes(decoder, columns, &records).await) {
        let fits = match expected.strip_prefix("! ") {
            Some(reason) => outcome.starts_with("! ") && outcome.contains(reason),
            None => outcome == *expected,
        };
        let record = record.as_ref().escape_ascii().to_string();
        assert!(fits, "{record:.300}\n    gives {outcome}\n  and not {expected}");
    }
}

async fn check(format: &RecordFormat, columns: &[Column], cases: &[(impl AsRef<[u8]>, &str)]) {
    check_with(&mut RecordDecoder::new(format, columns, None).unwrap(), columns, cases).await;
}

/// Damaged copies of good records, among good ones, must each give in a batch what they give alone.
async fn check_isolation(decoder: &mut RecordDecoder, columns: &[Column], good: &[impl AsRef<[u8]>]) {
    let mut random = fastrand::Rng::with_seed(7);
    let mut records = Vec::new();
    for _ in 0..600 {
        let mut record = good[random.usize(..good.len())].as_ref().to_vec();
        let index = random.usize(..record.len());
        match random.u8(..7) {
            0 => record[index] = random.u8(..),
            1 => record[index] = record[random.usize(..record.len())],
            2 => drop(record.remove(index)),
            3 => record.extend_from_within(index..),
            4 => records.push(record.drain(..index).collect()),
            _ => {}
        }
        records.push(record);
    }
    let together = outcomes(decoder, columns, &records).await;
    let bad = together.iter().filter(|outcome| outcome.starts_with("! ")).count();
    assert!((60..540).contains(&bad), "{bad} are bad");
    for (record, outcome) in records.iter().zip(together) {
        assert_eq!(outcomes(decoder, columns, &[record]).await, [outcome], "{}", record.escape_ascii());
    }
}

async fn rows(columns: &[Column], json: &[&str]) -> RecordBatch {
    let decoded = decode(&mut RecordDecoder::new(&RecordFormat::json(), columns, None).unwrap(), columns, json).await;
    assert_eq!(decoded.bad, []);
    decoded.rows
}

fn bytes(records: &BinaryArray) -> Vec<&[u8]> {
    records.iter().map(Option::unwrap).collect()
}

fn hex(digits: &str) -> Vec<u8> {
    let digits = digits.replace(' ', "");
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap()).collect()
}

/// A record in a registry's framing.
fn framed(id: u32, digits: &str) -> Vec<u8> {
    hex(&format!("00 {id:08x} {digits}"))
}

fn described(columns: &[Column]) -> String {
    columns.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}

fn texts(records: &BinaryArray) -> Vec<&str> {
    bytes(records).into_iter().map(|record| str::from_utf8(record).unwrap()).collect()
}

fn every_type() -> Vec<Column> {
    columns(&[
        ("ok", Type::Boolean),
        ("i8", Type::Int8),
        ("i16", Type::Int16),
        ("i32", Type::Int32),
        ("i64", Type::Int64),
        ("u8", Type::UInt8),
        ("u16", Type::UInt16),
        ("u32", Type::UInt32),
        ("u64", Type::UInt64),
        ("f32", Type::Float32),
        ("f64", Type::Float64),
        ("price", decimal(38, 4)),
        ("text", Type::Text),
        ("blob", Type::Bytes),
        ("day", Type::Date),
        ("time", Type::Time),
        ("local", Type::Timestamp),
        ("at", Type::TimestampTz),
        ("doc", Type::Json),
        ("taste", Type::Vector(2)),
        ("tags", array(Type::Text)),
        ("place", record(&[("zip", Type::Int32), ("extra", Type::Json), ("ids", array(Type::UInt64))])),
        ("counts", map(Type::Int32, record(&[("n", Type::Int64)]))),
    ])
}

/// Rows of [`every_type`], as the JSON encoder writes them.
const EVERY_VALUE: [&str; 3] = [
    concat!(
        r#"{"ok":true,"i8":127,"i16":32767,"i32":2147483647,"i64":9223372036854775807,"u8":255,"u16":65535,"#,
        r#""u32":4294967295,"u64":18446744073709551615,"f32":0.1,"f64":0.30000000000000004,"#,
        r#""price":9999999999999999999999999999999999.9999,"text":"a,\"b\"\né😀","blob":"AP8i","day":"9999-12-31","#,
        r#""time":"23:59:59.999999","local":"2026-01-02T03:04:05.678","at":"2026-01-02T03:04:05Z","#,
        r#""doc":{"a": [1.10, null]},"taste":[0.5,-1.0],"tags":["x",""],"#,
        r#""place":{"zip":1,"extra":"text","ids":[18446744073709551615,0]},"counts":{"-1":{"n":1},"2":{"n":null}}}"#,
    ),
    concat!(
        r#"{"ok":null,"i8":null,"i16":null,"i32":null,"i64":null,"u8":null,"u16":null,"u32":null,"u64":null,"#,
        r#""f32":null,"f64":null,"price":null,"text":null,"blob":null,"day":null,"time":null,"local":null,"#,
        r#""at":null,"doc":null,"taste":null,"tags":[],"place":null,"counts":{}}"#,
    ),
    concat!(
        r#"{"ok":false,"i8":-128,"i16":-32768,"i32":-2147483648,"i64":-9223372036854775808,"u8":0,"u16":0,"u32":0,"#,
        r#""u64":0,"f32":"-Infinity","f64":"NaN","price":-0.0001,"text":"","blob":"","day":"0001-01-01","#,
        r#""time":"00:00:00","local":"1969-12-31T23:59:59.999999","at":"0001-01-01T00:00:00.000001Z","doc":"x","#,
        r#""taste":[3.0,4.0],"tags":["z"],"place":{"zip":null,"extra":null,"ids":[7]},"counts":{"0":{"n":0}}}"#,
    ),
];

/// Rows of every type come back as they went, also from a slice of a batch.
async fn check_round_trip(encoder: &mut RecordEncoder, decoder: &mut RecordDecoder) {
    let columns = every_type();
    let rows = rows(&columns, &EVERY_VALUE).await;
    encoder.prepare().await.unwrap();
    let records = encoder.encode(&rows).unwrap();
    let decoded = decode(decoder, &columns, &bytes(&records)).await;
    assert_eq!(decoded.bad, []);
    assert_eq!(decoded.rows, rows);
    assert_eq!(encoder.encode(&rows.slice(1, 2)).unwrap(), records.slice(1, 2));
    assert_eq!(encoder.encode(&rows.slice(3, 0)).unwrap().len(), 0);
    check_isolation(decoder, &columns, &bytes(&records)).await;
}

#[test]
fn a_format_takes_its_own_options_and_leaves_the_others() {
    let mut all = options(&[("format", "JSON"), ("envelope", "debezium"), ("key_format", "csv"), ("topic", "t")]);
    all.insert("key_delimiter".into(), "tab".into());
    let values = RecordFormat::take(&mut all, "").unwrap().unwrap();
    assert!(values.is_debezium() && !values.for_keys().is_debezium());
    assert_eq!(RecordFormat::take(&mut all, "key_").unwrap().unwrap().to_string(), "key_format = 'csv'");
    assert!(RecordFormat::take(&mut all, "key_").unwrap().is_none());
    assert_eq!(all, options(&[("topic", "t")]));

    let rejected = |pairs: &[(&str, &str)]| invalid_message(RecordFormat::take(&mut options(pairs), ""));
    assert!(rejected(&[("format", "xml")]).ends_with("'csv' or 'raw', not 'xml'"));
    assert_eq!(rejected(&[("envelope", "debezium")]), "envelope needs format = 'json' or 'avro'");
    assert_eq!(rejected(&[("format", "json"), ("delimiter", ";")]), "delimiter needs format = 'csv'");
    assert!(rejected(&[("format", "csv"), ("delimiter", "\"")]).contains("one ASCII character"));
    assert!(rejected(&[("format", "json"), ("timestamp_unit", "days")]).contains("'milliseconds'"));
}

#[test]
fn decoders_and_encoders_can_run_in_tasks() {
    fn sendable(_: impl Send) {}
    let columns = every_type();
    sendable(RecordDecoder::new(&RecordFormat::json(), &columns, None).unwrap().decode(&[]));
    sendable(RecordEncoder::new(&RecordFormat::json(), &columns, None, "").unwrap().prepare());
}
