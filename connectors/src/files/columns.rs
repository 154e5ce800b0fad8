//! Names a file's columns, and makes those of a new table from one file or several.

use std::collections::HashSet;

use arrow_schema::DECIMAL128_MAX_PRECISION;
use ticklane_core::schema::{Column, Type, quote};

/// A column as a file has it.
pub(super) struct FileColumn {
    /// Its position among the file's fields.
    pub index: usize,
    pub name: String,
    /// `None` if it has no values.
    pub data_type: Option<Type>,
    /// Whether a double would change one of its integers.
    pub has_inexact_integers: bool,
}

/// Makes the names fit for a table: trimmed, on one line, and none empty or repeated.
pub(super) fn normalize_names(columns: &mut [FileColumn], notes: &mut Vec<String>) {
    for column in columns.iter_mut() {
        let pieces = column.name.split(|c: char| c.is_control() || c == '\u{feff}').map(str::trim);
        column.name = pieces.filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join(" ");
    }
    let mut taken: HashSet<_> = columns.iter().map(|column| column.name.clone()).collect();
    let has_header = taken.iter().any(|name| !name.is_empty());
    let mut seen = HashSet::new();
    for column in columns {
        let is_first_use = seen.insert(column.name.clone());
        if is_first_use && !column.name.is_empty() {
            continue;
        }
        let position = column.index + 1;
        let mut name =
            if column.name.is_empty() { format!("column{position}") } else { format!("{}_{position}", column.name) };
        while taken.contains(&name) {
            name.push('_');
        }
        if has_header {
            notes.push(format!("column {position} has no name of its own, and is called {}", quote(&name)));
        }
        taken.insert(name.clone());
        column.name = name;
    }
}

/// A name as it is stored: in lower case if SQL can then do without quotes, just as `CREATE TABLE` would store it.
fn stored_name(name: &str, siblings: &[FileColumn]) -> String {
    let is_word = !name.starts_with(char::is_numeric) && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    let differs_only_in_case =
        || siblings.iter().any(|other| other.name != name && other.name.eq_ignore_ascii_case(name));
    if is_word && !differs_only_in_case() { name.to_ascii_lowercase() } else { name.to_owned() }
}

/// A type that holds the values of both.
fn widen(first: Type, second: Type, has_inexact_integers: bool) -> Type {
    let both = |test: fn(&Type) -> bool| test(&first) && test(&second);
    match (&first, &second) {
        _ if first == second => first,
        (Type::Array(first), Type::Array(second)) => match widen(*first.clone(), *second.clone(), has_inexact_integers)
        {
            Type::Text | Type::Json => Type::Json,
            item => Type::Array(item.into()),
        },
        (Type::Json | Type::Array(_), _) | (_, Type::Json | Type::Array(_)) => Type::Json,
        (Type::Decimal { scale: first, .. }, Type::Decimal { scale: second, .. }) => {
            Type::Decimal { precision: DECIMAL128_MAX_PRECISION, scale: *first.max(second) }
        }
        _ if both(|data_type| data_type.to_arrow().is_integer()) => Type::Int64,
        _ if both(|data_type| data_type.to_arrow().is_integer() || data_type.to_arrow().is_floating())
            && !has_inexact_integers =>
        {
            Type::Float64
        }
        _ if both(|data_type| matches!(data_type, Type::Date | Type::Timestamp)) => Type::Timestamp,
        _ => Type::Text,
    }
}

/// Merges the columns of several files by name, in any case, and widens their types.
pub(super) fn merge_columns<'a>(files: impl Iterator<Item = &'a [FileColumn]>) -> Vec<Column> {
    let mut merged: Vec<FileColumn> = Vec::new();
    for columns in files {
        let earlier = merged.len();
        for column in columns {
            let name = stored_name(&column.name, columns);
            // Another column of this file with exactly the known name has the better claim.
            let is_same = |known: &FileColumn| {
                known.name.to_lowercase() == name.to_lowercase()
                    && columns.iter().all(|other| other.index == column.index || other.name != known.name)
            };
            let Some(known) = merged[..earlier].iter_mut().find(|known| is_same(known)) else {
                merged.push(FileColumn { name, data_type: column.data_type.clone(), ..*column });
                continue;
            };
            known.has_inexact_integers |= column.has_inexact_integers;
            known.data_type = match (known.data_type.take(), column.data_type.clone()) {
                (Some(first), Some(second)) => Some(widen(first, second, known.has_inexact_integers)),
                (first, second) => first.or(second),
            };
        }
    }
    merged.into_iter().map(|column| Column::new(column.name, column.data_type.unwrap_or(Type::Text), true)).collect()
}
