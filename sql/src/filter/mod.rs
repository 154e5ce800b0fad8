//! Translates Milvus's filter language to logged expressions.
//!
//! Columns and constants are type-checked when the filter is parsed, so a mismatch fails the whole request. A JSON
//! value is typed row by row: one that is absent or has another type matches nothing.

mod dynamic;
mod lex;
mod lower;
mod operand;
mod parse;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, StringArray};
use serde_json::Value;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{Constant, Expr};

pub use self::dynamic::{DYNAMIC_COLUMN, dynamic_column};
use self::lower::Lowering;
use self::parse::Ast;
use crate::expr::all_of;

/// The rows that a Milvus request selects.
#[derive(Debug, Default)]
pub struct Filter {
    /// Their keys, if the filter lists them.
    pub keys: Option<RecordBatch>,
    /// What else must be true of them.
    pub condition: Option<Expr>,
}

impl Filter {
    /// Parses a filter. `values` has the parameters, which it writes as `{name}`. An empty filter selects every row.
    pub fn parse(text: &str, values: &BTreeMap<String, Value>, collection: &Collection) -> Result<Self> {
        let mut conjuncts = match parse::parse(text, values)? {
            None => Vec::new(),
            Some(Ast::All(conjuncts)) => conjuncts,
            Some(only) => vec![only],
        };
        let lowering = Lowering { collection };
        let mut keys = None;
        if let Some((index, listed)) =
            conjuncts.iter().enumerate().find_map(|(index, conjunct)| Some((index, lowering.keys(conjunct)?)))
        {
            conjuncts.remove(index);
            keys = Some(listed);
        }
        let conditions = conjuncts.iter().map(|conjunct| lowering.condition(conjunct)).collect::<Result<_>>()?;
        Ok(Self { keys, condition: all_of(conditions) })
    }

    /// Keeps only the rows that are in one of these partitions.
    pub fn in_partitions(self, collection: &Collection, partitions: &[&str]) -> Result<Self> {
        let Some(column) = collection.partition_column() else { return Ok(self) };
        let name = |name: &&str| Constant::new(Arc::new(StringArray::from(vec![*name]))).map(Expr::Constant);
        let list = partitions.iter().map(name).collect::<Result<_>>()?;
        let conditions = [Expr::In { value: Box::new(Expr::Column(column)), list }].into_iter().chain(self.condition);
        Ok(Self { keys: self.keys, condition: all_of(conditions.collect()) })
    }
}
