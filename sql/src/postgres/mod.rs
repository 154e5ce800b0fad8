//! How Ticklane looks to PostgreSQL's clients: their types for ours, and the answers to their queries of `pg_catalog`.
//!
//! Those queries use what DataFusion cannot plan, such as `regclass`, subqueries that are correlated in any way, and functions
//! that return sets. So they are interpreted here, row by row. They read the catalog, and never a collection.

mod evaluate;
mod functions;
mod joins;
mod scope;
mod select;
mod tables;
mod types;
mod value;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use ticklane_core::Result;
use ticklane_core::catalog::Catalog;

pub use self::scope::Client;
use self::scope::{Run, Scope};
pub use self::tables::is_catalog_table;
pub use self::types::{PgScalar, PgType};
use self::value::Value;
use crate::memory::Reservation;
use crate::parse::parse_catalog_query;

/// Answers one query of `pg_catalog`. It blocks, and ends with the error of `check_stop` once that gives one.
///
/// `reservation` grows with all that the query makes, and the query fails if it cannot.
pub fn query_catalog(
    text: &str,
    parameters: Option<&RecordBatch>,
    catalog: &Catalog,
    client: &Client,
    reservation: &mut Reservation,
    check_stop: &dyn Fn() -> Result<()>,
) -> Result<RecordBatch> {
    let query = parse_catalog_query(text, reservation)?;
    let parameters = parameters.map_or(&[][..], RecordBatch::columns);
    let parameters = parameters.iter().map(|column| Value::from_arrow(column, 0)).collect::<Result<_>>()?;
    let run = Run::new(catalog, client, parameters, reservation, check_stop, select::query);
    let result = select::query(&query, &Scope::outermost(&run))?;

    let mut fields = Vec::new();
    let mut columns = Vec::new();
    for (index, column) in result.columns.iter().enumerate() {
        let values: Vec<_> = result.rows.iter().map(|row| &row[index]).collect();
        run.charge(2 * values.iter().map(|value| value.bytes()).sum::<usize>())?;
        let array = value::to_arrow(&values)?;
        fields.push(Field::new(&column.name, array.data_type().clone(), true));
        columns.push(array);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(result.rows.len()));
    Ok(RecordBatch::try_new_with_options(Schema::new(fields).into(), columns, &options)?)
}
