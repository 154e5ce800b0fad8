//! Milvus's language of filters, as our own logged expressions.
//!
//! Columns and constants are typed when the filter is read, so a misfit refuses the whole request. A JSON
//! value is typed row by row: one that is absent or of another type matches nothing.

mod lex;
mod lower;
mod parse;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use serde_json::Value;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::schema::Type;

use self::lower::{Lowering, joined};
use self::parse::Node;

/// The JSON column that holds the fields which a Milvus collection does not declare.
pub const DYNAMIC_COLUMN: &str = "$meta";

/// The number of a collection's column for dynamic fields, if it has one.
pub fn dynamic_column(collection: &Collection) -> Option<usize> {
    collection.columns.iter().position(|column| column.name == DYNAMIC_COLUMN && column.kind == Type::Json)
}

/// The rows that a request is about.
#[derive(Debug, Default)]
pub struct Filter {
    /// Their keys, if it lists them.
    pub keys: Option<RecordBatch>,
    /// What else must be true of them.
    pub condition: Option<Expr>,
}

impl Filter {
    /// Reads a filter. `values` are what its `{name}`s stand for. An empty one keeps every row.
    pub fn parse(text: &str, values: &BTreeMap<String, Value>, collection: &Collection) -> Result<Self> {
        let mut parts = match parse::parse(text, values)? {
            None => Vec::new(),
            Some(Node::All(parts)) => parts,
            Some(only) => vec![only],
        };
        let lowering = Lowering(collection);
        let keys = parts.iter().enumerate().find_map(|(place, part)| Some((place, lowering.keys(part)?)));
        let keys = keys.map(|(place, keys)| (parts.remove(place), keys).1);
        let conditions = parts.iter().map(|part| lowering.condition(part)).collect::<Result<_>>()?;
        Ok(Self { keys, condition: joined(conditions, "AND") })
    }

    /// Keeps only the rows that are in one of these partitions.
    pub fn within(self, collection: &Collection, partitions: &[&str]) -> Result<Self> {
        let Some(column) = collection.partition_column() else { return Ok(self) };
        let name = |name: &&str| Constant::new(Arc::new(StringArray::from(vec![*name]))).map(Expr::Constant);
        let list = partitions.iter().map(name).collect::<Result<_>>()?;
        let conditions = [Expr::In { value: Box::new(Expr::Column(column)), list }].into_iter().chain(self.condition);
        Ok(Self { keys: self.keys, condition: joined(conditions.collect(), "AND") })
    }
}
