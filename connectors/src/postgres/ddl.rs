//! What `CREATE SINK` does in PostgreSQL. It finds out now whatever would stall the sink at its first row.

use ticklane_core::catalog::Definition;
use ticklane_core::{Result, bail};

use super::client::{Client, get};
use super::options::PostgresOptions;
use super::progress::ProgressTable;
use super::statements::{Statements, upsert_key};
use super::table::{Table, given_name, identifier, type_for};

const CLIENT_NAME: &str = "ticklane";
/// The columns of each. Planning an upsert does not notice them.
const DEFERRABLE_INDEXES: &str = "SELECT array(SELECT attname::text FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey)) \
    FROM pg_index WHERE indrelid = to_regclass($1) AND NOT indimmediate";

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
    let Some(key) = key else {
        return statements
            .plan(client)
            .await
            .map_err(|error| error.at(format_args!("cannot insert into table {}", table.name)));
    };
    let names: Vec<_> = key.iter().map(|&column| sink.columns[column].name.as_str()).collect();
    let upsert = format!("cannot select, insert, update and delete in table {} by ({})", table.name, names.join(", "));
    statements.plan(client).await.map_err(|error| error.at(&upsert))?;
    for index in client.query(DEFERRABLE_INDEXES, &[&table.name]).await? {
        let columns: Vec<&str> = get(&index, 0)?;
        if columns.len() == names.len() && names.iter().all(|name| columns.contains(name)) {
            bail!(Invalid, "{upsert}: PostgreSQL cannot upsert by a constraint that is DEFERRABLE");
        }
    }
    Ok(())
}
