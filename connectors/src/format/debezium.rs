//! Debezium's envelope: an operation, and a row as it was `before` and is `after`.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray, StructArray};
use arrow_buffer::NullBuffer;
use arrow_schema::DataType;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, bail, err};

use super::effect::RecordEffect;

/// What a change does, and the row that it does it with.
pub(super) fn interpret<T>(op: Option<&str>, before: Option<T>, after: Option<T>) -> Result<(RecordEffect, T)> {
    match (op, before, after) {
        (Some("c" | "r" | "u"), _, Some(row)) => Ok((RecordEffect::Put, row)),
        (Some("d"), Some(row), _) => Ok((RecordEffect::Delete, row)),
        (Some(op @ ("c" | "r" | "u")), ..) => bail!(Invalid, "the change has op \"{op}\", but no row in \"after\""),
        (Some("d"), ..) => bail!(
            Invalid,
            "the delete has no row in \"before\"; give the table upstream a primary key or a replica identity"
        ),
        (Some("t"), ..) => bail!(
            Invalid,
            "the table upstream was truncated, which names no rows to delete; run DELETE on this table to follow it"
        ),
        (Some(op), ..) => bail!(Invalid, "the change has op \"{op:.20}\", and not c, r, u or d"),
        (None, ..) => bail!(Invalid, "the record has no \"op\", so it is not in Debezium's envelope"),
    }
}

/// The columns of the envelope around rows of these columns.
pub(super) fn envelope(columns: &[Column]) -> Vec<Column> {
    let row = Type::Struct(columns.iter().map(|column| (column.name.clone(), column.data_type.clone())).collect());
    vec![
        Column::new("before", row.clone(), true),
        Column::new("after", row, true),
        Column::new("op", Type::Text, false),
        Column::new("ts_ms", Type::Int64, true),
    ]
}

/// Wraps changes in rows of the columns `envelope`.
pub(super) fn wrap(
    envelope: &[Column],
    before: &RecordBatch,
    after: &RecordBatch,
    ops: &[u8],
    ts_ms: i64,
) -> Result<RecordBatch> {
    let DataType::Struct(fields) = envelope[0].data_type.to_arrow() else { bail!(Internal, "an envelope holds rows") };
    let side = |rows: &RecordBatch, op_without_side: u8| -> Result<ArrayRef> {
        let nulls: NullBuffer = ops.iter().map(|op| *op != op_without_side).collect();
        Ok(Arc::new(StructArray::try_new(fields.clone(), rows.columns().to_vec(), Some(nulls))?))
    };
    let name = |op: &u8| match op {
        b'c' => Ok(Some("c")),
        b'u' => Ok(Some("u")),
        b'd' => Ok(Some("d")),
        _ => Err(err!(Internal, "{op} is not the code of a change")),
    };
    let names = ops.iter().map(name).collect::<Result<StringArray>>()?;
    let times = Int64Array::from_value(ts_ms, ops.len());
    let columns = vec![side(before, b'c')?, side(after, b'd')?, Arc::new(names), Arc::new(times)];
    Ok(RecordBatch::try_new(Column::to_arrow(envelope), columns)?)
}
