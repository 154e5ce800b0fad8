//! Fills a source's `METADATA` columns: a record's topic, partition, offset, timestamp and headers.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, MapBuilder, MapFieldNames, StringBuilder};
use arrow_array::{Array, ArrayRef, Int32Array, Int64Array, MapArray, StringArray, TimestampMicrosecondArray};
use ticklane_core::catalog::MetadataField;
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Result, bail};

use crate::format::values::Scalar;
use crate::topic::FetchedRecords;
use crate::topic::fetched::Header;

/// One `field` of these records, as the type of `column`. Fails if that type cannot hold the field.
pub(super) fn metadata_column(
    topic: &str,
    fetched: &FetchedRecords,
    indices: &[u32],
    field: MetadataField,
    column: &Column,
) -> Result<ArrayRef> {
    let records = indices.iter().map(|&record| &fetched.records[record as usize]);
    let headers = indices.iter().map(|&record| fetched.headers[record as usize].as_slice());
    let data_type = column.data_type.to_arrow();
    let values: ArrayRef = match (field, &column.data_type) {
        (MetadataField::Topic, Type::Text) => Arc::new(StringArray::new_repeated(topic, indices.len())),
        (MetadataField::Partition, Type::Int32 | Type::Int64) => {
            Arc::new(Int32Array::from_iter_values(records.map(|record| record.partition as i32)))
        }
        (MetadataField::Offset, Type::Int64) => {
            Arc::new(Int64Array::from_iter_values(records.map(|record| record.offset as i64)))
        }
        (MetadataField::Timestamp, Type::Int64) => {
            Arc::new(records.map(|record| record.time_ms).collect::<Int64Array>())
        }
        (MetadataField::Timestamp, Type::Timestamp | Type::TimestampTz) => {
            let micros = |millis| chrono::DateTime::from_timestamp_millis(millis).map(|time| time.timestamp_micros());
            let times: TimestampMicrosecondArray = records.map(|record| micros(record.time_ms?)).collect();
            Arc::new(times.with_data_type(data_type.clone()))
        }
        (MetadataField::Headers, Type::Json) => Arc::new(StringArray::from_iter_values(headers.map(headers_to_json))),
        (MetadataField::Headers, Type::Map(name, value))
            if **name == Type::Text && matches!(**value, Type::Text | Type::Bytes) =>
        {
            Arc::new(headers_to_maps(headers, value)?)
        }
        _ => bail!(
            Invalid,
            "column {} is {}, but a record's {field} is {}",
            quote(&column.name),
            column.data_type,
            field.allowed_types()
        ),
    };
    if *values.data_type() == data_type { Ok(values) } else { Ok(arrow_cast::cast(&values, &data_type)?) }
}

/// A value that is not UTF-8 is spelled as SQL spells bytes, so that none is lost.
fn value_as_text(header: &Header) -> Option<String> {
    let bytes = header.value.as_deref()?;
    Some(str::from_utf8(bytes).map_or_else(|_| Scalar::Bytes(bytes).to_string(), str::to_owned))
}

fn headers_to_json(headers: &[Header]) -> String {
    let object: serde_json::Value = headers.iter().map(|header| (&*header.name, value_as_text(header))).collect();
    object.to_string()
}

/// One map for each record. Its values are bytes, which are valid UTF-8 if `value_type` is text.
fn headers_to_maps<'a>(records: impl Iterator<Item = &'a [Header]>, value_type: &Type) -> Result<MapArray> {
    let names = MapFieldNames { entry: "entries".into(), key: "key".into(), value: "value".into() };
    let mut maps = MapBuilder::new(Some(names), StringBuilder::new(), BinaryBuilder::new());
    for headers in records {
        // Of a name that is repeated, Kafka's clients take the last.
        let by_name: BTreeMap<_, _> = headers.iter().map(|header| (&header.name, header)).collect();
        for (name, header) in by_name {
            maps.keys().append_value(name);
            if *value_type == Type::Text {
                maps.values().append_option(value_as_text(header));
            } else {
                maps.values().append_option(header.value.as_ref());
            }
        }
        maps.append(true)?;
    }
    Ok(maps.finish())
}
