use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use ticklane_core::catalog::Definition;

use super::*;
use crate::topic::fetched::ConsumerRecord;

/// A table `(id BIGINT PRIMARY KEY, amount BIGINT NOT NULL)` that is filled from JSON.
fn deserializer() -> RecordDeserializer {
    let columns = ["id", "amount"].map(|name| Column::new(name, Type::Int64, false));
    let definition = Definition::new("orders", CollectionKind::Table, columns.into(), 1).keyed_by(&["id"]).unwrap();
    let collection = Collection::new(Default::default(), definition, 0, Default::default());
    let options = TopicOptions {
        kafka: Default::default(),
        topic: "orders".into(),
        registry: None,
        subject: "orders-value".into(),
        format: RecordFormat::json(),
        key_format: None,
    };
    RecordDeserializer::new(Arc::new(collection), &options, 1 << 20).unwrap()
}

/// Deserializes records that are each given by their key and value.
async fn deserialize(records: &[(Option<&str>, Option<&str>)]) -> DeserializedBatch {
    let mut fetched = FetchedRecords::default();
    for (offset, &(key, value)) in (0..).zip(records) {
        let [key, value] = [key, value].map(|text| {
            let start = fetched.bytes.len() as u32;
            fetched.bytes.extend(text?.bytes());
            Some(start..fetched.bytes.len() as u32)
        });
        fetched.records.push(ConsumerRecord { partition: 0, offset, time_ms: None, key, value });
    }
    deserializer().deserialize(&fetched, |_| Ok(None)).await.unwrap()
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
    assert_eq!(ids(&batch.rows), [2]);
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
    assert_eq!(ids(&batch.rows), [2]);
    assert!(batch.deletes.is_none());
    let causes = ["is NOT NULL", "there is none", "lacks a column of the primary key"];
    assert_eq!(batch.bad.len(), causes.len());
    for (expected, (record, error)) in batch.bad.iter().enumerate() {
        assert_eq!(*record, expected);
        assert!(error.to_string().contains(causes[expected]), "{error}");
    }
}
