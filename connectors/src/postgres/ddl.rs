//! What `CREATE SINK` does in PostgreSQL. It finds out now whatever would stall the sink at its first row.

use ticklane_core::catalog::Definition;
use ticklane_core::{Result, bail};

use super::client::Client;
use super::options::PostgresOptions;
use super::progress::ProgressTable;
use super::statements::{Statements, upsert_key};
use super::table::{Table, given_name, identifier, type_for};

const CLIENT_NAME: &str = "ticklane";

/// Creates the tables that are missing, and registers the sink, all or nothing. Returns what the sink will do, in words.
pub async fn register(options: &PostgresOptions, sink: &Definition, registration: &str) -> Result<String> {
    let key = upsert_key(options, sink)?;
    let client = Client::connect(&options.server, CLIENT_NAME).await?;
    client.begin().await?;
    // Two sinks that are created at once may both miss a table.
    client.query("SELECT pg_advisory_xact_lock(hashtext('ticklane_sink_progress'))::text", &[]).await?;
    let is_new = Table::find(&client, options).await?.is_none();
    if is_new {
        client.query(&create_table(options, sink, key.as_deref())?, &[]).await?;
    }
    let table = Table::get(&client, options).await?;
    check_table(&client, &table, sink, key.as_deref()).await?;
    ProgressTable::beside(&table).register(&client, registration, &sink.name).await?;
    client.commit().await?;
    let changes = if key.is_some() { "upserts and deletes" } else { "rows" };
    Ok(format!("it writes {changes} to {}table {}", if is_new { "the new " } else { "" }, table.name))
}

/// Fails unless the sink's table takes the columns of this version of it. It changes nothing.
pub async fn check(options: &PostgresOptions, sink: &Definition) -> Result<()> {
    let key = upsert_key(options, sink)?;
    let client = Client::connect(&options.server, CLIENT_NAME).await?;
    check_table(&client, &Table::get(&client, options).await?, sink, key.as_deref()).await
}

fn create_table(options: &PostgresOptions, sink: &Definition, key: Option<&[usize]>) -> Result<String> {
    let names: Vec<_> = sink.columns.iter().map(|column| identifier(&column.name)).collect::<Result<_>>()?;
    let typed = names.iter().zip(&sink.columns);
    let mut clauses: Vec<_> = typed.map(|(name, column)| format!("{name} {}", type_for(&column.data_type))).collect();
    if let Some(key) = key {
        let constraint = if key.iter().any(|&column| sink.columns[column].nullable) { "UNIQUE" } else { "PRIMARY KEY" };
        let key: Vec<_> = key.iter().map(|&column| names[column].as_str()).collect();
        clauses.push(format!("{constraint} ({})", key.join(", ")));
    }
    Ok(format!("CREATE TABLE {} ({})", given_name(options)?, clauses.join(", ")))
}

async fn check_table(client: &Client, table: &Table, sink: &Definition, key: Option<&[usize]>) -> Result<()> {
    let statements = Statements::new(table, &sink.columns, key)?;
    let is_written = |name: &str| sink.columns.iter().any(|column| column.name == name);
    if let Some(column) = table.columns.iter().find(|column| column.is_required && !is_written(&column.name)) {
        let name = identifier(&column.name)?;
        bail!(Invalid, "column {name} of table {} is NOT NULL and has no default, but the query lacks it", table.name);
    }
    // Planning checks the rights and the unique index, and fires no trigger.
    for statement in [statements.insert, statements.delete].iter().filter(|statement| !statement.is_empty()) {
        let planned = client.query(&format!("EXPLAIN {statement}"), &["[]"]).await;
        planned.map_err(|error| match key {
            Some(key) => {
                let names: Vec<_> = key.iter().map(|&column| sink.columns[column].name.as_str()).collect();
                error.at(format_args!("cannot upsert into table {} by ({})", table.name, names.join(", ")))
            }
            None => error.at(format_args!("cannot insert into table {}", table.name)),
        })?;
    }
    Ok(())
}
