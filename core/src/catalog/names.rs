//! The syntax of names.
//!
//! A collection's full name is `database.name`. A name without a dot is in the database `default`.

use std::borrow::Cow;

use crate::schema::quote;
use crate::{Result, bail};

/// The database that always exists.
pub const DEFAULT_DATABASE: &str = "default";

const NAME_BYTES_MAX: usize = 255;

/// The full name of `name` in a database.
pub fn qualified(database: &str, name: &str) -> String {
    if database == DEFAULT_DATABASE { name.to_owned() } else { format!("{database}.{name}") }
}

/// Splits a full name into its database and the name within that database.
pub fn split_name(name: &str) -> (&str, &str) {
    name.split_once('.').unwrap_or((DEFAULT_DATABASE, name))
}

/// A full name as SQL spells it, quoted where that is needed.
pub fn quote_name(name: &str) -> Cow<'_, str> {
    match name.split_once('.') {
        Some((database, name)) => format!("{}.{}", quote(database), quote(name)).into(),
        None => quote(name),
    }
}

/// Fails if a name is empty or too long, or has control characters.
pub fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > NAME_BYTES_MAX || name.contains(char::is_control) {
        bail!(Invalid, "the name {name:?} must have 1 to {NAME_BYTES_MAX} bytes and no control characters");
    }
    Ok(())
}
