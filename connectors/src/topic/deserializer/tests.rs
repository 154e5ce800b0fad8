use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use ticklane_core::catalog::{CollectionKind, Definition};
use ticklane_core::schema::{Column, Type};

use super::*;
use crate::format::RecordFormat;

/// A table `(id BIGINT PRIMARY KEY, amount BIGINT NOT NULL)`.
fn orders() -> Definition {
    let columns = ["id", "amount"].map(|name| Column::new(name, Type::Int64, false));
    Definition::new("orders", CollectionKind::Table, columns.into(), 1).keyed_by(&["id"]).unwrap()
}

/// Deserializes records of JSON that are each given by their key and value.
async fn deserialize_into(
    definition: Definition,
    projection: &Projection,
    threads: usize,
    records: &[(Option<&str>, Option<&str>)],
) -> DeserializedBatch {
    let collection = Arc::new(Collection::new(Default::default(), definition, 0, Default::default()));
    let options = TopicOptions {
        kafka: Default::default(),
        topic: "orders".into(),
        registry: None,
        subject: "orders-value".into(),
        format: RecordFormat::json(),
        key_format: None,
    };
    let fetched = Arc::new(FetchedRecords::of(records.iter().map(|&(key, value)| (0, key, value))));
    let defaults = Defaults::new(Default::default(), |_, _| Ok(None));
    let mut deserializer = RecordDeserializer::new(collection, &options, projection, 1 << 20, threads).unwrap();
    deserializer.deserialize(&fetched, &defaults, None).await.unwrap()
}

async fn deserialize(records: &[(Option<&str>, Option<&str>)]) -> DeserializedBatch {
    deserialize_into(orders(), &Projection::Whole, 1, records).await
}

fn ids(rows: &RecordBatch) -> &[i64] {
    rows.column(0).as_primitive::<Int64Type>().values()
}

#[tokio::test]
async fn the_last_record_of_a_key_decides_between_its_row_and_its_tombstone() {
    let batch = deserialize(&[
        (None, Some(r#"{"id": 1, "amount": 10}"#)),
        (Some(r#"{"id": 2}"#), None),
        (Some(r#"{"id": 1}"#), None),
        (None, Some(r#"{"id": 2, "amount": 20}"#)),
    ])
    .await;
    assert_eq!(ids(&batch.rows[0]), [2]);
    assert_eq!(batch.records, [3]);
    assert_eq!(ids(&batch.deletes.unwrap()), [1]);
    assert!(batch.bad.is_empty());
}

#[tokio::test]
async fn bad_records_are_named_and_hold_up_no_others() {
    let batch = deserialize(&[
        (None, Some(r#"{"id": 1}"#)),
        (None, None),
        (Some("{}"), None),
        (None, Some(r#"{"id": 2, "amount": 20}"#)),
    ])
    .await;
    assert_eq!(ids(&batch.rows[0]), [2]);
    assert!(batch.deletes.is_none());
    let causes = ["is NOT NULL", "there is none", "lacks a column of the primary key"];
    assert_eq!(batch.bad.len(), causes.len());
    for (expected, (record, error)) in batch.bad.iter().enumerate() {
        assert_eq!(*record, expected);
        assert!(error.to_string().contains(causes[expected]), "{error}");
    }
}

#[tokio::test]
async fn any_number_of_threads_gives_the_same_rows_deletes_and_bad_records() {
    let mut random = fastrand::Rng::with_seed(1);
    let texts: Vec<_> =
        (0..40_000).map(|amount| format!(r#"{{"id": {}, "amount": {amount}}}"#, random.u16(..))).collect();
    for tombstone_every in [7, usize::MAX] {
        let record = |(index, text): (usize, &'_ String)| match index + 1 {
            number if number % tombstone_every == 0 => (Some(text.clone()), None),
            number if number % 1001 == 0 => (None, Some("{".to_owned())),
            _ => (None, Some(text.clone())),
        };
        let owned: Vec<_> = texts.iter().enumerate().map(record).collect();
        let records: Vec<_> = owned.iter().map(|(key, value)| (key.as_deref(), value.as_deref())).collect();
        let one = deserialize_into(orders(), &Projection::Whole, 1, &records).await;
        let five = deserialize_into(orders(), &Projection::Whole, 5, &records).await;
        assert_eq!(five.rows.len(), if one.deletes.is_some() { 1 } else { 5 });
        assert_eq!(one.concat_rows().unwrap(), five.concat_rows().unwrap());
        assert_eq!((one.records, one.deletes, one.bad), (five.records, five.deletes, five.bad));
    }
}

#[tokio::test]
async fn only_the_projection_and_the_columns_that_are_not_null_are_decoded() {
    let inner = Type::Struct(vec![("read".into(), Type::Int64), ("unread".into(), Type::Int64)]);
    let columns = vec![
        Column::new("required", Type::Int64, false),
        Column::new("unread", Type::Timestamp, true),
        Column::new("inner", inner, true),
    ];
    let mut fields = Projection::NO_FIELDS;
    fields.add_field("read", &Projection::Whole);
    let mut projection = Projection::NO_FIELDS;
    projection.add_field("inner", &fields);
    let values = [
        r#"{"required": 1, "unread": "no time", "inner": {"unread": [{"a": "}"}], "read": 5}}"#,
        r#"{"unread": "2026-01-01"}"#,
        r#"{"required": 2, "inner": {"read": "no number"}}"#,
        r#"{"required": 3, "unread": tru}"#,
        r#"{"required": 4, "INNER": {"re\u0061d": 6, "unread": 7}}"#,
    ];
    let stream = Definition::new("events", CollectionKind::Stream, columns, 1);
    let batch = deserialize_into(stream, &projection, 1, &values.map(|value| (None, Some(value)))).await;
    assert_eq!(batch.records, [0, 4]);
    let mut json = arrow_json::LineDelimitedWriter::new(Vec::new());
    json.write(&batch.rows[0]).unwrap();
    let expected = "{\"required\":1,\"inner\":{\"read\":5}}\n{\"required\":4,\"inner\":{\"read\":6}}\n";
    assert_eq!(String::from_utf8(json.into_inner()).unwrap(), expected);
}
