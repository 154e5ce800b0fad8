//! The rows of `SHOW SEGMENTS` and `SHOW INDEXES`.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray, UInt64Array};
use ticklane_core::catalog::{Catalog, Collection, CollectionKind, Index};
use ticklane_core::schema::Type;
use ticklane_core::{Result, Timestamp, bail};

use super::Admin;
use super::segments::{IndexProgress, Segment};

impl Admin {
    pub(super) async fn show_segments(&self, collection: &Collection) -> Result<RecordBatch> {
        if collection.kind == CollectionKind::Stream {
            bail!(Invalid, "{collection} keeps no rows, so it has no segments");
        }
        let segments = self.segments(collection).await?;
        let integers = |value: fn(&Segment) -> u64| {
            Arc::new(Int64Array::from_iter_values(segments.iter().map(|segment| value(segment) as i64)))
        };
        let shards = Int32Array::from_iter_values(segments.iter().map(|segment| segment.shard as i32));
        let micros = segments.iter().map(|segment| segment.flushed.millis() as i64 * 1000);
        let flushed = TimestampMicrosecondArray::from_iter_values(micros).with_data_type(Type::TimestampTz.to_arrow());
        nullable_batch([
            ("id", integers(|segment| segment.id)),
            ("shard", Arc::new(shards)),
            ("rows", integers(|segment| segment.rows as u64)),
            ("bytes", integers(|segment| segment.bytes)),
            ("flushed_at", Arc::new(flushed)),
            ("indexed", strings(&segments, |segment| column_names(collection, &segment.indexed))),
            ("pending", strings(&segments, |segment| column_names(collection, &segment.pending))),
            ("file", strings(&segments, |segment| Some(segment.file.clone()))),
        ])
    }

    pub(super) async fn show_indexes(&self, collection: &Collection, catalog: &Catalog) -> Result<RecordBatch> {
        let indexes: Vec<_> = catalog.indexes(collection.id).collect();
        let mut progress = Vec::new();
        for index in &indexes {
            progress.push(self.index_progress(collection, index, Timestamp::MAX).await?);
        }
        let row_counts = |rows: fn(&IndexProgress) -> usize| {
            Arc::new(UInt64Array::from_iter_values(progress.iter().map(|progress| rows(progress) as u64)))
        };
        nullable_batch([
            ("name", strings(&indexes, |index| Some(index.name.clone()))),
            ("column", strings(&indexes, |index| Some(collection.columns[index.column].name.clone()))),
            ("type", strings(&indexes, |index| Some(index.index_type.clone()))),
            ("metric", strings(&indexes, |index| index.metric.map(|metric| metric.to_string()))),
            ("parameters", strings(&indexes, |index| Some(parameters(index)))),
            ("flushed_rows", row_counts(|progress| progress.rows)),
            ("indexed_rows", row_counts(|progress| progress.indexed_rows)),
        ])
    }
}

fn nullable_batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> Result<RecordBatch> {
    Ok(RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true)))?)
}

fn strings<T>(items: &[T], text: impl Fn(&T) -> Option<String>) -> ArrayRef {
    Arc::new(items.iter().map(text).collect::<StringArray>())
}

/// The names of these columns, separated by spaces, if there are any.
fn column_names(collection: &Collection, columns: &[usize]) -> Option<String> {
    let columns = columns.iter().filter_map(|&column| collection.columns.get(column));
    let names: Vec<_> = columns.map(|column| column.name.as_str()).collect();
    (!names.is_empty()).then(|| names.join(" "))
}

fn parameters(index: &Index) -> String {
    let parameters: Vec<_> = index.parameters.iter().map(|(name, value)| format!("{name} = {value}")).collect();
    parameters.join(", ")
}
