//! [`RowErrors`]: the rows on which an operator has failed, on their way to `dead_letters`.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_json::writer::{LineDelimited, WriterBuilder};
use arrow_schema::SchemaRef;
use ticklane_core::batch::{ChangeBatch, Origin, Origins};
use ticklane_core::{Error, Result, Timestamp};

/// The most rows that `dead_letters` keeps, and the most bytes of their texts.
pub(crate) const DEAD_LETTERS_MAX: usize = 100_000;
pub(crate) const DEAD_LETTER_BYTES_MAX: usize = 64 << 20;

/// A row as a dead letter shows it.
pub(crate) fn row_as_json(rows: &RecordBatch, row: usize) -> String {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
    match writer.write(&rows.slice(row, 1)) {
        Ok(()) => String::from_utf8_lossy(writer.into_inner().trim_ascii_end()).into_owned(),
        Err(error) => serde_json::Value::from(format!("unprintable: {error}")).to_string(),
    }
}

/// Rows of `dead_letters`, whose schema this is. `texts` are the columns `node`, `reason` and `input`.
pub(crate) fn dead_letter_rows(
    schema: &SchemaRef,
    times: impl Iterator<Item = Timestamp>,
    texts: [ArrayRef; 3],
) -> Result<RecordBatch> {
    let times = TimestampMicrosecondArray::from_iter_values(times.map(|time| time.millis() as i64 * 1000));
    let mut columns: Vec<ArrayRef> = vec![Arc::new(times.with_data_type(schema.field(0).data_type().clone()))];
    columns.extend(texts);
    Ok(RecordBatch::try_new(schema.clone(), columns)?)
}

struct RowError {
    /// One origin: the dead letter's.
    origin: Origins,
    /// The source that rejected the record, if it was not this operator that failed.
    source: Option<String>,
    reason: String,
    /// The row as JSON.
    input: String,
}

/// The rows on which one operator failed during one call.
#[derive(Default)]
pub(crate) struct RowErrors(Vec<RowError>);

impl RowErrors {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the row with this origin. `input` is the row as JSON.
    #[cold]
    pub fn add(&mut self, row: Origin<'_>, reason: &Error, input: String) {
        self.add_with_origin(Origins::of_dead_letter(row, 0, 0), reason, input);
    }

    /// Adds a row of an ordered batch.
    #[cold]
    pub fn add_row(&mut self, batch: &ChangeBatch, row: usize, reason: &Error) {
        self.add(batch.origins.get(row), reason, row_as_json(&batch.rows, row));
    }

    /// Adds a row that may fail several times in one operator, with an origin that tells those times apart.
    #[cold]
    pub fn add_with_origin(&mut self, origin: Origins, reason: &Error, input: String) {
        self.0.push(RowError { origin, source: None, reason: reason.to_string(), input });
    }

    /// Adds a record that a source could not decode.
    pub fn add_rejected(&mut self, record: Origin<'_>, source: &str, reason: &str, input: &str) {
        self.0.push(RowError {
            origin: Origins::of_rejected_record(record),
            source: Some(source.to_owned()),
            reason: reason.to_owned(),
            input: input.to_owned(),
        });
    }

    /// The dead letters, in order. `edge` sets them apart from those of other operators that failed on the same rows.
    pub fn into_dead_letters(self, node: &str, edge: u32, schema: &SchemaRef) -> Result<ChangeBatch> {
        let origins: Vec<_> = self.0.iter().map(|error| &error.origin).collect();
        let order = Origins::merge(&origins);
        let origins = Origins::gather(&origins, &order).with_edge(edge);
        let errors = || order.iter().map(|&(error, _)| &self.0[error]);
        let texts = [
            StringArray::from_iter_values(errors().map(|error| error.source.as_deref().unwrap_or(node))),
            StringArray::from_iter_values(errors().map(|error| &error.reason)),
            StringArray::from_iter_values(errors().map(|error| &error.input)),
        ];
        let rows = dead_letter_rows(schema, origins.iter().map(Origin::time), texts.map(|text| Arc::new(text) as _))?;
        Ok(ChangeBatch::new(rows, origins))
    }
}
