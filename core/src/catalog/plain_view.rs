//! Plain views: queries with names. They store nothing, and workers know nothing of them.
//!
//! A statement that names one is planned with its query in its place.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::names::quote_name;
use crate::ids::CollectionId;
use crate::schema::{Column, quote};

/// A view that is not materialized.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PlainView {
    /// Its id, which no collection has. The coordinator sets it.
    pub id: CollectionId,
    /// Its full name.
    pub name: String,
    /// The text of its query.
    pub text: String,
    /// The column names that the statement lists after the view's name, if any.
    pub column_names: Vec<String>,
    /// The columns of its result.
    pub columns: Vec<Column>,
    /// The collections and plain views that its text names, each with the number of columns that it had. The view never sees
    /// those that are added later.
    pub inputs: BTreeMap<CollectionId, usize>,
}

impl PlainView {
    /// What it is called among the kinds of collections.
    pub const KIND: &str = "plain view";

    /// The SQL statement that creates it.
    pub fn create_statement(&self) -> String {
        let names: Vec<_> = self.column_names.iter().map(|name| quote(name)).collect();
        let names = if names.is_empty() { String::new() } else { format!(" ({})", names.join(", ")) };
        format!("CREATE VIEW {}{names} AS {}", quote_name(&self.name), self.text)
    }
}

impl fmt::Display for PlainView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", Self::KIND, quote_name(&self.name))
    }
}
