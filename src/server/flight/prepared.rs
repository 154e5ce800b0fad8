//! Describes a prepared statement without running any of it.
//!
//! JDBC drivers bind by the schema of the parameters, and take a statement whose result has no columns for an update.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use arrow_schema::{DataType, Field, Schema, SchemaRef, TimeUnit};
use ticklane_core::schema::{Column, Type, convert};
use ticklane_core::{ErrorKind, Result};
use ticklane_sql::{Reservation, Statement};

use crate::server::session::Session;

/// A script with more parameters gets no schema for them, which would be too large for a client to take.
const PARAMETERS_MAX: usize = u16::MAX as usize;
/// What a parameter takes, as a field and as a NULL.
const PARAMETER_BYTES: usize = 512;

pub(super) struct Description {
    pub parameters: SchemaRef,
    /// It has columns if, and only if, the script ends with a query.
    pub result: SchemaRef,
    _reservation: Reservation,
}

pub(super) async fn describe(session: &Session, script: &str) -> Result<Description> {
    let script = session.parse(script).await?;
    let statements = script.statements();
    let count = statements.iter().map(Statement::parameter_count).max().filter(|&count| count <= PARAMETERS_MAX);
    let count = count.unwrap_or(0);
    let mut reservation = session.reservation();
    reservation.grow(count * PARAMETER_BYTES).await?;

    let mut types = vec![None; count];
    for statement in statements.iter().filter(|statement| (1..=count).contains(&statement.parameter_count())) {
        for (number, data_type) in session.proxy.parameter_types(statement, &session.memory).await? {
            if let Some(unknown @ None) = types.get_mut(number.wrapping_sub(1)) {
                *unknown = Some(data_type);
            }
        }
    }
    let fields = types.iter().zip(1..).map(|(data_type, number)| {
        Field::new(format!("${number}"), data_type.as_ref().map_or(DataType::Utf8, bound_as), true)
    });
    let parameters = Arc::new(Schema::new(fields.collect::<Vec<_>>()));

    let result = match statements.last().filter(|last| last.is_query()) {
        Some(query) => result_schema(session, query, &parameters).await?,
        None => Arc::new(Schema::empty()),
    };
    Ok(Description { parameters, result, _reservation: reservation })
}

/// A query may need what its script creates first, or values of other types. Then only running it shows its columns or its error.
async fn result_schema(session: &Session, query: &Statement, parameters: &SchemaRef) -> Result<SchemaRef> {
    let nulls: Vec<_> = parameters.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect();
    let nulls =
        if nulls.is_empty() { None } else { Some(in_microseconds(RecordBatch::try_new(parameters.clone(), nulls)?)?) };
    match session.proxy.describe(query, nulls, &session.memory).await {
        Ok(Some(schema)) if !schema.fields().is_empty() => Ok(schema),
        Err(error) if !matches!(error.kind(), ErrorKind::Invalid | ErrorKind::NotFound) => Err(error),
        _ => Ok(Arc::new(Schema::new([Arc::new(Field::new("unknown", DataType::Null, true))]))),
    }
}

/// The Arrow type in which a JDBC driver can send a value of this type unharmed.
fn bound_as(data_type: &Type) -> DataType {
    match data_type {
        // It would drop the high bits of a number that does not fit.
        Type::Int8 | Type::Int16 | Type::Int32 | Type::UInt8 | Type::UInt16 | Type::UInt32 => DataType::Int64,
        // It sends milliseconds, whatever the unit.
        Type::Time => DataType::Time32(TimeUnit::Millisecond),
        Type::Timestamp | Type::TimestampTz if let DataType::Timestamp(_, zone) = data_type.to_arrow() => {
            DataType::Timestamp(TimeUnit::Millisecond, zone)
        }
        Type::Vector(_) => DataType::new_list(DataType::Float32, true),
        Type::Array(item) if !item.to_arrow().is_nested() => DataType::new_list(bound_as(item), true),
        // It cannot bind these, so they come as JSON.
        Type::Array(_) | Type::Struct(_) | Type::Map(..) => DataType::Utf8,
        _ => data_type.to_arrow(),
    }
}

/// Gives the times of day that [`bound_as`] asks for in milliseconds the unit of columns, which they cannot be compared with otherwise.
pub(super) fn in_microseconds(parameters: RecordBatch) -> Result<RecordBatch> {
    let (schema, columns, _) = parameters.into_parts();
    let widen = |(field, values): (&Arc<Field>, ArrayRef)| {
        let is_time = matches!(field.data_type(), DataType::Time32(_));
        let values = if is_time { convert(&values, &Column::new(field.name(), Type::Time, true))? } else { values };
        Ok((field.name().clone(), values, true))
    };
    let columns = schema.fields().iter().zip(columns).map(widen).collect::<Result<Vec<_>>>()?;
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}
