//! The SQL that applies a sink's changes to its table. Each statement has one parameter: a JSON array of rows.
//!
//! The server parses each value as the type of its column, so a value that does not fit is an error, and is never cut short.

use ticklane_core::catalog::Definition;
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Result, bail};

use super::options::PostgresOptions;
use super::table::{Table, identifier};
use crate::sink::{ChangeEncoding, SinkMode};

/// The columns by which a sink upserts, unless it only inserts.
pub(super) fn upsert_key(options: &PostgresOptions, sink: &Definition) -> Result<Option<Vec<usize>>> {
    let encoding = ChangeEncoding::new(sink, options.mode, options.key.as_deref())?;
    let Some(key) = encoding.key.filter(|_| encoding.mode == SinkMode::Upsert) else { return Ok(None) };
    if key.is_empty() {
        bail!(
            Invalid,
            "the query has one row, and upserts need a key; select a constant too, as 1 AS id, and give key = 'id'"
        );
    }
    if let Some(index) = (1..key.len()).find(|&index| key[..index].contains(&key[index])) {
        bail!(Invalid, "the key has column {} twice", quote(&sink.columns[key[index]].name));
    }
    if let Some(column) = key.iter().map(|&column| &sink.columns[column]).find(|column| !column.data_type.can_be_key())
    {
        bail!(Invalid, "column {} is {}, which cannot be in a key; cast it", quote(&column.name), column.data_type);
    }
    Ok(Some(key))
}

/// Some columns of the rows in the parameter, as SQL.
struct Input {
    /// A `FROM` item.
    source: String,
    names: Vec<String>,
    /// An expression for each column.
    values: Vec<String>,
}

impl Input {
    fn new<'a>(table: &Table, columns: impl Iterator<Item = &'a Column>) -> Result<Self> {
        let (mut definitions, mut names, mut values) = (Vec::new(), Vec::new(), Vec::new());
        for column in columns {
            let (name, target) = (identifier(&column.name)?, table.column_for(column)?);
            let (parsed_as, value) = match column.data_type {
                // As text, JSON's null stays apart from SQL's.
                Type::Json if target.is_json() => ("text", format!("sent.{name}::{}", target.declared_type)),
                Type::Bytes if target.base_type == "bytea" => ("text", format!("decode(sent.{name}, 'base64')")),
                _ => (target.declared_type.as_str(), format!("sent.{name}")),
            };
            definitions.push(format!("{name} {parsed_as}"));
            names.push(name);
            values.push(value);
        }
        Ok(Self { source: format!("json_to_recordset($1::json) AS sent ({})", definitions.join(", ")), names, values })
    }
}

pub(super) struct Statements {
    /// Inserts rows, or replaces those with the same keys.
    pub insert: String,
    /// Deletes the rows with some keys. Empty for a sink with no key.
    pub delete: String,
    /// The same for keys that have a NULL, which no unique index tells apart.
    pub delete_with_null: String,
}

impl Statements {
    pub fn new(table: &Table, columns: &[Column], key: Option<&[usize]>) -> Result<Self> {
        let rows = Input::new(table, columns.iter())?;
        let (name, names, values) = (&table.name, rows.names.join(", "), rows.values.join(", "));
        let insert = format!("INSERT INTO {name} AS stored ({names}) SELECT {values} FROM {}", rows.source);
        let Some(key) = key else { return Ok(Self { insert, delete: String::new(), delete_with_null: String::new() }) };

        let keys = Input::new(table, key.iter().map(|&column| &columns[column]))?;
        let others = rows.names.iter().filter(|name| !keys.names.contains(name));
        let updates: Vec<_> = others.map(|name| format!("{name} = excluded.{name}")).collect();
        let action =
            if updates.is_empty() { "NOTHING".to_owned() } else { format!("UPDATE SET {}", updates.join(", ")) };

        let stored: Vec<_> = keys.names.iter().map(|name| format!("stored.{name}")).collect();
        let has_null: Vec<_> = stored.iter().map(|column| format!("{column} IS NULL")).collect();
        let (stored, sent) = (stored.join(", "), keys.values.join(", "));
        let delete = format!("DELETE FROM {name} AS stored USING {} WHERE", keys.source);
        Ok(Self {
            insert: format!("{insert} ON CONFLICT ({}) DO {action}", keys.names.join(", ")),
            // Texts can be joined by hash, and IS NOT DISTINCT FROM cannot.
            delete_with_null: format!(
                "{delete} ({}) AND ROW({stored})::text = ROW({sent})::text",
                has_null.join(" OR ")
            ),
            delete: format!("{delete} ({stored}) = ({sent})"),
        })
    }
}
