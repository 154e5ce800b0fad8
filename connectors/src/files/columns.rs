//! Names a file's columns, and makes those of a new table from one file or several.

use std::collections::HashSet;

use arrow_schema::DECIMAL128_MAX_PRECISION;
use ticklane_core::Result;
use ticklane_core::schema::{Column, Type, find_column, quote};

use super::DataFile;

/// A column as a file has it.
pub(super) struct FileColumn {
    /// Its place among the file's fields.
    pub number: usize,
    pub name: String,
    /// `None` if it has no values.
    pub kind: Option<Type>,
    /// Whether a double would change one of its integers.
    pub has_long_integers: bool,
}

/// Makes the names fit for a table: trimmed, on one line, and none empty or repeated.
pub(super) fn normalize_names(columns: &mut [FileColumn], notes: &mut Vec<String>) {
    for column in columns.iter_mut() {
        let pieces = column.name.split(|sign: char| sign.is_control() || sign == '\u{feff}').map(str::trim);
        column.name = pieces.filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join(" ");
    }
    let mut taken: HashSet<_> = columns.iter().map(|column| column.name.clone()).collect();
    let (has_header, mut seen) = (taken.iter().any(|name| !name.is_empty()), HashSet::new());
    for column in columns.iter_mut().filter(|column| column.name.is_empty() || !seen.insert(column.name.clone())) {
        let position = column.number + 1;
        let mut name =
            if column.name.is_empty() { format!("column{position}") } else { format!("{}_{position}", column.name) };
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        notes.extend(
            has_header.then(|| format!("column {position} has no name of its own, and is called {}", quote(&name))),
        );
        column.name = name;
    }
}

/// A name as it is stored: in lower case if SQL can then do without quotes, just as `CREATE TABLE` would store it.
fn stored(name: &str, beside: &[FileColumn]) -> String {
    let is_word = !name.starts_with(char::is_numeric) && name.chars().all(|sign| sign.is_alphanumeric() || sign == '_');
    let has_twin = || beside.iter().any(|other| other.name != name && other.name.eq_ignore_ascii_case(name));
    if is_word && !has_twin() { name.to_ascii_lowercase() } else { name.to_owned() }
}

/// A type that holds the values of both.
fn widen(first: Type, second: Type, has_long_integers: bool) -> Type {
    let both = |test: fn(&Type) -> bool| test(&first) && test(&second);
    match (&first, &second) {
        _ if first == second => first,
        (Type::Array(first), Type::Array(second)) => match widen(*first.clone(), *second.clone(), has_long_integers) {
            Type::Text | Type::Json => Type::Json,
            item => Type::Array(item.into()),
        },
        (Type::Json | Type::Array(_), _) | (_, Type::Json | Type::Array(_)) => Type::Json,
        (Type::Decimal { scale: first, .. }, Type::Decimal { scale: second, .. }) => {
            Type::Decimal { precision: DECIMAL128_MAX_PRECISION, scale: *first.max(second) }
        }
        _ if both(|kind| kind.to_arrow().is_integer()) => Type::Int64,
        _ if both(|kind| kind.to_arrow().is_integer() || kind.to_arrow().is_floating()) && !has_long_integers => {
            Type::Float64
        }
        _ if both(|kind| matches!(kind, Type::Date | Type::Timestamp)) => Type::Timestamp,
        _ => Type::Text,
    }
}

/// The columns of a table that holds all of `files`. Those named in `texts` are text, whatever they look like.
pub fn columns_for(files: &[DataFile<'_>], texts: &[String]) -> Result<Vec<Column>> {
    let mut merged: Vec<FileColumn> = Vec::new();
    for file in files {
        let earlier = merged.len();
        for found in &file.columns {
            let name = stored(&found.name, &file.columns);
            let is_alike = |known: &FileColumn| {
                known.name.to_lowercase() == name.to_lowercase()
                    && file.columns.iter().all(|other| other.number == found.number || other.name != known.name)
            };
            match merged[..earlier].iter_mut().find(|known| is_alike(known)) {
                None => merged.push(FileColumn { name, kind: found.kind.clone(), ..*found }),
                Some(known) => {
                    known.has_long_integers |= found.has_long_integers;
                    let kinds = known.kind.take().into_iter().chain(found.kind.clone());
                    known.kind = kinds.reduce(|first, second| widen(first, second, known.has_long_integers));
                }
            }
        }
    }
    let column = |found: FileColumn| Column::new(found.name, found.kind.unwrap_or(Type::Text), true);
    let mut columns: Vec<_> = merged.into_iter().map(column).collect();
    for name in texts {
        let number = find_column(&columns, name).map_err(|error| error.at("--text"))?;
        columns[number].kind = Type::Text;
    }
    Ok(columns)
}
