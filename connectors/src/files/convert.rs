//! Converts a column of text cells to an Arrow array, with the column builder that decodes Kafka records.
//!
//! A cell is converted the same way whether the table was made from the file or existed before, so a load that resumes
//! gives the rows that it would have given in one go.

use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::builder::StringBuilder;
use ticklane_core::schema::{Column, ConversionError, Type, convert, quote};

use super::field::{is_null, trim};
use super::text_batch::{CellKind, TextColumn};
use crate::format::values::{ColumnBuilder, ConversionOptions, Dialect, Locale, Scalar};

/// The cells as values of the column's type. They may be NULL even if the column is `NOT NULL`.
pub(super) fn convert_cells(
    cells: &TextColumn,
    column: &Column,
    locale: Locale,
    user_nulls: &[String],
) -> Result<ArrayRef, ConversionError> {
    let data_type = &column.data_type;
    if matches!(data_type, Type::Text | Type::Json | Type::Bytes) || data_type.to_arrow().is_nested() {
        // No locale applies to these, so they convert as text does in SQL.
        let nullable = Column::new(&column.name, data_type.clone(), true);
        return convert(&sql_texts(cells, data_type, user_nulls), &nullable);
    }
    let options = ConversionOptions { dialect: Dialect::File(locale), ..ConversionOptions::default() };
    let mut builder = ColumnBuilder::new(data_type, options);
    for (row, (text, _)) in cells.iter().enumerate() {
        let text = trim(text);
        let value = if is_null(text, user_nulls) { Scalar::Null } else { Scalar::Text(text) };
        if let Err(error) = builder.push(value) {
            return Err(ConversionError {
                row: Some(row),
                error: error.at(format_args!("column {}", quote(&column.name))),
            });
        }
    }
    Ok(builder.finish()?)
}

/// The cells as SQL spells values of `data_type`.
fn sql_texts(cells: &TextColumn, data_type: &Type, user_nulls: &[String]) -> ArrayRef {
    let is_nested = data_type.to_arrow().is_nested();
    let mut texts = StringBuilder::with_capacity(cells.len(), cells.text_bytes());
    for (text, cell_kind) in cells.iter() {
        match (cell_kind, data_type) {
            (CellKind::Null | CellKind::Missing, _) => texts.append_null(),
            _ if is_nested && is_null(trim(text), user_nulls) => texts.append_null(),
            (CellKind::String, Type::Json) => texts.append_value(serde_json::Value::from(text).to_string()),
            // In a JSON file, bytes are hex.
            (CellKind::String, Type::Bytes) if !text.starts_with("\\x") => texts.append_value(format!("\\x{text}")),
            _ => texts.append_value(text),
        }
    }
    Arc::new(texts.finish())
}
