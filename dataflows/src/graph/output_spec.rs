//! [`OutputSpec`]: the definition of a graph's output, which follows from its row type and from what is declared.

use std::time::Duration;

use ticklane_core::batch::RowType;
use ticklane_core::catalog::{CollectionKind, Definition};
use ticklane_core::event_time::EventTime;
use ticklane_core::schema::{Column, Type, find_column, quote};
use ticklane_core::{Result, bail};

/// All that a graph says of one output, but for its name.
pub(crate) struct OutputSpec {
    pub kind: CollectionKind,
    pub key: Vec<String>,
    pub row: &'static RowType,
    /// Columns with their declared SQL types.
    pub types: Vec<(String, String)>,
    /// The column of the event time, and the lateness.
    pub event_time: Option<(String, Duration)>,
}

impl OutputSpec {
    /// The collection as it would be created.
    pub(super) fn definition(&self, name: &str, shards: u16) -> Result<Definition> {
        // A type that cannot tell its columns has those that are declared.
        let inferred = self.row.columns();
        let is_inferred = inferred.is_ok();
        let mut columns = if is_inferred || self.types.is_empty() { inferred?.to_vec() } else { Vec::new() };
        for (name, sql_type) in &self.types {
            let declared: Type = sql_type.parse().map_err(|error: ticklane_core::Error| error.at(quote(name)))?;
            let index = match find_column(&columns, name) {
                Err(_) if !is_inferred || !self.row.has_fixed_fields() => {
                    columns.push(Column::new(name, declared, true));
                    continue;
                }
                found => found?,
            };
            let field = &columns[index];
            if !can_hold(&declared, &field.data_type) {
                bail!(
                    Invalid,
                    "column {} is declared as {declared}, but its field is {}",
                    quote(name),
                    field.data_type
                );
            }
            columns[index] = Column::new(name, declared, field.nullable);
        }
        let event_time = self.event_time.as_ref().map(|(name, lateness)| event_time_of(&mut columns, name, *lateness));
        let event_time = event_time.transpose()?;
        Definition { event_time, ..Definition::new(name, self.kind, columns, shards) }.keyed_by(&self.key)
    }
}

/// Whether a column of the `declared` type can take values that would by themselves be of the `inferred` type.
fn can_hold(declared: &Type, inferred: &Type) -> bool {
    match (declared, inferred) {
        (Type::Json, _) | (Type::Text, Type::Decimal { .. }) => true,
        (Type::Text, _) if inferred.to_arrow().is_temporal() => true,
        (_, Type::Int64) if declared.to_arrow().is_temporal() => true,
        _ => declared.accepts(&inferred.to_arrow()),
    }
}

/// Makes a column the event time. One of Unix microseconds becomes a `TIMESTAMPTZ`.
pub(crate) fn event_time_of(columns: &mut [Column], name: &str, lateness: Duration) -> Result<EventTime> {
    let column = find_column(columns, name)?;
    let data_type = match &columns[column].data_type {
        Type::Int64 | Type::TimestampTz => Type::TimestampTz,
        Type::Timestamp => Type::Timestamp,
        other => bail!(Invalid, "the event time {} must be an i64 or a time, but it is {other}", quote(name)),
    };
    columns[column] = Column::new(name, data_type, false);
    Ok(EventTime::new(column, lateness, Duration::MAX))
}
