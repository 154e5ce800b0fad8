//! Databases. Only the catalog knows them: to the engine, a database is the first part of a name.

use serde::{Deserialize, Serialize};

use super::names::DEFAULT_DATABASE;
use crate::Timestamp;
use crate::schema::Properties;

/// A namespace for collections and aliases.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Database {
    /// Its id, which is never reused.
    pub id: u64,
    /// Its name, which has no dots.
    pub name: String,
    /// The tick that created it.
    pub created: Timestamp,
    /// The properties that clients have given it.
    pub properties: Properties,
}

impl Default for Database {
    fn default() -> Self {
        Self { id: 0, name: DEFAULT_DATABASE.to_owned(), created: Timestamp::MIN, properties: Properties::new() }
    }
}
