//! The SQL that applies a sink's changes to its table. Each parameter is a JSON array of rows.
//!
//! The server parses each value as the type of its column, so a value that does not fit is an error, as in an `INSERT`.

use ticklane_core::catalog::Definition;
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Result, bail};

use super::client::Client;
use super::options::PostgresOptions;
use super::rows::NetChanges;
use super::table::{Table, identifier};
use crate::sink::{ChangeEncoding, SinkMode};

const NO_ROWS: &str = "[]";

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

/// Some columns of the rows in a parameter, as SQL.
struct Input {
    /// A `FROM` item.
    source: String,
    names: Vec<String>,
    /// An expression for each column.
    values: Vec<String>,
}

impl Input {
    fn new<'a>(table: &Table, parameter: usize, columns: impl Iterator<Item = &'a Column>) -> Result<Self> {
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
        Ok(Self {
            source: format!("json_to_recordset(${parameter}::json) AS sent ({})", definitions.join(", ")),
            names,
            values,
        })
    }
}

pub(super) enum Statements {
    Append {
        insert: String,
    },
    Upsert {
        /// Deletes the rows with the keys in `$1`, and then inserts or updates the rows in `$2`. Being one statement, it has
        /// foreign keys checked, and deletes cascade, only once both are done.
        delete_and_upsert: String,
        /// Deletes by keys that have a NULL, which no unique index tells apart.
        delete_with_null: String,
    },
}

impl Statements {
    pub fn new(table: &Table, columns: &[Column], key: Option<&[usize]>) -> Result<Self> {
        let rows = Input::new(table, if key.is_some() { 2 } else { 1 }, columns.iter())?;
        let (name, names, values) = (&table.name, rows.names.join(", "), rows.values.join(", "));
        let insert = format!("INSERT INTO {name} ({names}) SELECT {values} FROM {}", rows.source);
        let Some(key) = key else { return Ok(Self::Append { insert }) };

        let keys = Input::new(table, 1, key.iter().map(|&column| &columns[column]))?;
        let others = rows.names.iter().filter(|name| !keys.names.contains(name));
        let updates: Vec<_> = others.map(|name| format!("{name} = excluded.{name}")).collect();
        let action =
            if updates.is_empty() { "NOTHING".to_owned() } else { format!("UPDATE SET {}", updates.join(", ")) };

        let stored: Vec<_> = keys.names.iter().map(|name| format!("stored.{name}")).collect();
        let has_null: Vec<_> = stored.iter().map(|column| format!("{column} IS NULL")).collect();
        let (stored, sent, has_null) = (stored.join(", "), keys.values.join(", "), has_null.join(" OR "));
        let delete = format!("DELETE FROM {name} AS stored USING {} WHERE", keys.source);
        Ok(Self::Upsert {
            // Counting the deleted rows makes them go first, so that new rows may take their unique values.
            delete_and_upsert: format!(
                "WITH deleted AS ({delete} ({stored}) = ({sent}) RETURNING 1) \
                 {insert} WHERE (SELECT count(*) FROM deleted) >= 0 ON CONFLICT ({}) DO {action}",
                keys.names.join(", ")
            ),
            // Texts can be joined by hash, and IS NOT DISTINCT FROM cannot.
            delete_with_null: format!("{delete} ({has_null}) AND ROW({stored})::text = ROW({sent})::text"),
        })
    }

    /// Has the server plan them, which checks the rights and the unique index, and fires no trigger.
    pub async fn plan(&self, client: &Client) -> Result<()> {
        let planned = match self {
            Self::Append { insert } => client.query(&format!("EXPLAIN {insert}"), &[NO_ROWS]).await,
            Self::Upsert { delete_and_upsert, .. } => {
                client.query(&format!("EXPLAIN {delete_and_upsert}"), &[NO_ROWS; 2]).await
            }
        };
        planned.map(drop)
    }

    pub async fn apply(&self, client: &Client, net: NetChanges) -> Result<()> {
        let rows = net.inserted_rows.into_texts()?;
        match self {
            Self::Append { insert } => {
                for array in &rows {
                    client.query(insert, &[array]).await?;
                }
            }
            Self::Upsert { delete_and_upsert, delete_with_null } => {
                for array in net.deleted_keys_with_null.into_texts()? {
                    client.query(delete_with_null, &[&array]).await?;
                }
                // The last array of keys shares its statement with the first array of rows.
                let keys = net.deleted_keys.into_texts()?;
                let first_with_rows = keys.len().saturating_sub(1);
                for index in 0..keys.len().max(first_with_rows + rows.len()) {
                    let arrays =
                        [keys.get(index), index.checked_sub(first_with_rows).and_then(|index| rows.get(index))];
                    client.query(delete_and_upsert, &arrays.map(|array| array.map_or(NO_ROWS, String::as_str))).await?;
                }
            }
        }
        Ok(())
    }
}
