//! `ticklane load`: checks a whole file, and only then sends it, as many writes.
//!
//! The file is a source that is named for its contents, and whose position counts the rows loaded over
//! all rounds. So a load that was cut off resumes, and one that has finished is not repeated.

use std::fs::File;
use std::io::Seek;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array};
use indicatif::{ProgressBar, ProgressStyle};
use ticklane_connectors::csv::CsvFile;
use ticklane_connectors::io_error;
use ticklane_dataflows::catalog::{Collection, Definition, Kind};
use ticklane_dataflows::message::{Action, repack};
use ticklane_dataflows::schema::{conform, find_column, quote};
use ticklane_dataflows::{Error, ErrorKind, Result, bail};
use ticklane_sql::Sql;
use tokio::task::block_in_place;
use tokio_util::task::AbortOnDropHandle;

use super::output::note;
use crate::client::Client;
use crate::clock::Clock;
use crate::proxy::count;

#[derive(clap::Args)]
pub struct Load {
    /// The table or stream to write to
    table: String,
    /// A CSV file whose first line names the columns, or - for stdin
    file: PathBuf,
    /// The primary key of a new table. For a key of several columns, repeat it or use commas
    #[arg(long, value_name = "COLUMN", value_delimiter = ',')]
    key: Vec<String>,
    /// Text that stands for NULL, as an empty field does
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true, allow_hyphen_values = true)]
    null: String,
    /// Load a file that has been loaded before
    #[arg(long)]
    again: bool,
}

/// Opens a file so that it can be read several times. A pipe is copied to a temporary file.
fn open(path: &Path) -> std::io::Result<File> {
    let mut file = File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })?;
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut copy = tempfile::tempfile()?;
    std::io::copy(&mut file, &mut copy)?;
    copy.rewind().map(|()| copy)
}

pub async fn load(client: &Client, load: Load) -> Result<()> {
    let place = if load.file == Path::new("-") { "stdin".to_owned() } else { load.file.display().to_string() };
    let refused = |error: Error| Error::new(error.kind(), format!("{place}: {error}; nothing was loaded"));
    let file = CsvFile::new(open(&load.file).map_err(io_error("read", &load.file))?, &load.null);
    let source = format!("load {:032x}", file.fingerprint().map_err(refused)?);

    let mut target = client.target(&load.table, &source).await?;
    // As in SQL, a name is taken in lower case, unless it exists as it is spelled.
    let name = if target.collection.is_some() { load.table.clone() } else { load.table.to_ascii_lowercase() };
    if name != load.table {
        target = client.target(&name, &source).await?;
    }
    let is_new = target.collection.is_none();
    let checked = block_in_place(|| {
        let collection = match target.collection {
            Some(collection) => check_key(&collection, &load.key).map(|()| collection)?,
            None => Collection::draft(
                Definition::new(&name, Kind::Table, file.infer()?, target.shards).keyed_by(&load.key)?,
            )?,
        };
        check(&file, &collection, target.message_bytes_max).map(|rows| (collection, rows))
    });
    let (collection, rows) = checked.map_err(refused)?;
    if is_new {
        client.query(&collection.definition.to_string()).await?;
        note(format_args!("created {collection}"));
    }

    let done = target.position.checked_rem(rows).unwrap_or(0);
    if done == 0 && target.position > 0 && !load.again {
        note(format_args!("{place} is already loaded into {collection}; nothing was written (--again loads it again)"));
        return Ok(());
    }
    if done > 0 {
        note(format_args!("resuming after {}", count(done, "row")));
    }
    let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left");
    let bar =
        ProgressBar::new(rows).with_position(done).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let sent = send(client, &file, &collection, (&source, target.position), &bar).await;
    bar.finish_and_clear();
    sent.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::Misplaced => "another load of the same file is under way".to_owned(),
            _ => error.to_string(),
        };
        let progress = format!("{} of {} are loaded", bar.position(), count(rows, "row"));
        Error::new(error.kind(), format!("{cause}; at least {progress}; run the same command again to resume"))
    })?;
    note(format_args!("loaded {} into {collection}", count(rows - done, "row")));
    Ok(())
}

fn check_key(collection: &Collection, key: &[String]) -> Result<()> {
    let given = key.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<Vec<_>>>()?;
    if !given.is_empty() && given != collection.key {
        let names: Vec<_> = collection.key.iter().map(|&number| quote(&collection.columns[number].name)).collect();
        bail!(Invalid, "{collection} exists with the key ({}), which --key cannot change", names.join(", "));
    }
    Ok(())
}

/// Does to every row what the proxy will, short of writing it, and counts the rows.
fn check(file: &CsvFile, collection: &Collection, message_bytes_max: usize) -> Result<u64> {
    collection.check_writable()?;
    let (mut rows, mut total) = (file.read(&collection.columns, 0)?, 0);
    let (sql, now_ms) = (Sql::default(), Clock::system().now().wall_ms);
    while let Some(batch) = rows.next_batch()? {
        let missing = |column: usize| match collection.automatic_key && column == collection.key[0] {
            true => Ok(Some(Arc::new(Int64Array::from_iter_values(0..batch.num_rows() as i64)) as ArrayRef)),
            false => sql.default_values(&collection.columns[column], batch.num_rows(), now_ms),
        };
        conform(&batch, &collection.columns, collection.schema(), missing)
            .and_then(|whole| repack(collection, &Action::Put, &whole, 0, message_bytes_max))
            .map_err(|misfit| rows.locate(misfit))?;
        total += batch.num_rows() as u64;
    }
    Ok(total)
}

/// Sends the rows after the bar's position. Each batch is parsed while the one before is written.
async fn send(
    client: &Client,
    file: &CsvFile,
    collection: &Collection,
    (source, mut position): (&str, u64),
    bar: &ProgressBar,
) -> Result<()> {
    let mut rows = block_in_place(|| file.read(&collection.columns, bar.position()))?;
    let mut next = block_in_place(|| rows.next_batch())?;
    while let Some(batch) = next {
        let (client, name, source) = (client.clone(), collection.name.clone(), source.to_owned());
        let length = batch.num_rows() as u64;
        let write = async move { client.ingest(&name, batch, Some((&source, position, position + length))).await };
        let write = AbortOnDropHandle::new(tokio::spawn(write));
        let parsed = block_in_place(|| rows.next_batch());
        write.await.map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))??;
        position += length;
        bar.inc(length);
        next = parsed?;
    }
    Ok(())
}
