//! `ticklane load`: checks every row of every file, and only then sends them, as many writes.

mod flags;
mod progress;

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array};
use indicatif::{ProgressBar, ProgressStyle};
use ticklane_connectors::files::{DataFile, Input, infer_columns};
use ticklane_core::catalog::{Collection, CollectionKind, Definition};
use ticklane_core::message::{Action, split_write};
use ticklane_core::schema::{Column, Type, find_column, quote};
use ticklane_core::{Error, ErrorKind, Result, bail};
use ticklane_sql::Sql;
use tokio::task::block_in_place;
use tokio_util::task::AbortOnDropHandle;

pub use self::flags::Load;
use self::progress::{LoadProgress, PathMarker};
use super::output::{escape_controls, note};
use crate::client::FlightClient;
use crate::clock::Clock;
use crate::plural::count;

/// A file that has passed its check.
struct FileLoad<'a> {
    file: &'a DataFile<'a>,
    progress: LoadProgress,
    marker: Option<PathMarker>,
}

/// Checks and sends files to one table or stream.
struct Loader<'a> {
    client: &'a FlightClient,
    collection: Collection,
    sql: Sql,
}

pub async fn load(client: &FlightClient, load: Load) -> Result<()> {
    let nothing_loaded = |error: Error| Error::new(error.kind(), format!("{error}; nothing was loaded"));
    let inputs = block_in_place(|| Input::find(&load.files))?;
    let options = load.options();
    let scan = |input| DataFile::scan(input, &options).map_err(|error| error.at(input));
    let files = block_in_place(|| inputs.iter().map(scan).collect::<Result<Vec<_>>>()).map_err(nothing_loaded)?;

    let mut target = client.load_target(&load.table, "").await?;
    // As in SQL, a name is taken in lower case, unless it exists as it is spelled.
    let name = if target.collection.is_some() { load.table.clone() } else { load.table.to_ascii_lowercase() };
    if name != load.table {
        target = client.load_target(&name, "").await?;
    }
    let is_new = target.collection.is_none();
    let collection = match target.collection {
        Some(collection) => check_flags(&collection, &load).map(|()| collection),
        None => infer_columns(&files, &load.text)
            .and_then(|columns| {
                Definition::new(&name, CollectionKind::Table, columns, target.shards).keyed_by(&load.key)
            })
            .and_then(Collection::draft),
    };
    let loader = Loader { client, collection: collection.map_err(nothing_loaded)?, sql: Sql::default() };

    let mut loads = Vec::new();
    let mut copies = HashMap::new();
    for file in &files {
        let rows = block_in_place(|| loader.check(file, target.message_bytes_max));
        let rows = rows.map_err(|error| nothing_loaded(error.at(file.input())))?;
        let copy = copies.entry(file.fingerprint()).and_modify(|copy| *copy += 1).or_insert(0);
        let progress = LoadProgress::fetch(client, &name, file.fingerprint(), *copy, rows).await?;
        let marker = match file.input().path() {
            Some(path) => Some(PathMarker::fetch(client, &name, path, file.fingerprint()).await?),
            None => None,
        };
        loads.push(FileLoad { file, progress, marker });
    }
    let loads = loader.select_due(loads, load.again).map_err(nothing_loaded)?;
    if is_new {
        let collection = &loader.collection;
        client.query(&collection.definition.to_string()).await?;
        let columns: Vec<_> = collection.columns.iter().map(Column::to_string).collect();
        note(format_args!("created {collection} ({})", columns.join(", ")));
    }
    if loads.is_empty() { Ok(()) } else { loader.send_all(loads).await }
}

/// The flags that shape a new table must agree with one that exists.
fn check_flags(collection: &Collection, load: &Load) -> Result<()> {
    collection.check_writable()?;
    let given = load.key.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<Vec<_>>>()?;
    if !given.is_empty() && given != collection.key {
        let names: Vec<_> = collection.key.iter().map(|&index| quote(&collection.columns[index].name)).collect();
        bail!(Invalid, "{collection} exists with the key ({}), which --key cannot change", names.join(", "));
    }
    for name in &load.text {
        let column = &collection.columns[find_column(&collection.columns, name)?];
        if column.data_type != Type::Text {
            bail!(Invalid, "{collection} exists with the column {column}, which --text cannot change");
        }
    }
    Ok(())
}

impl Loader<'_> {
    fn defaults(&self) -> impl Fn(&Column, usize) -> Result<Option<ArrayRef>> {
        |column, rows| self.sql.default_values(column, rows, Clock::system().now().wall_ms)
    }

    /// Does to every row what the proxy will, short of writing it. Prints what was detected, and counts the rows.
    fn check(&self, file: &DataFile<'_>, message_bytes_max: usize) -> Result<u64> {
        let collection = &self.collection;
        let defaults = self.defaults();
        let mut rows = file.read(&collection.columns, 0)?;
        for text in rows.notes() {
            note(escape_controls(&format!("{}: {text}", file.input())));
        }
        let mut total = 0;
        while let Some(batch) = rows.next_batch(&defaults)? {
            let missing = |column: usize| {
                if collection.automatic_key && column == collection.key[0] {
                    return Ok(Some(Arc::new(Int64Array::from_iter_values(0..batch.num_rows() as i64)) as ArrayRef));
                }
                defaults(&collection.columns[column], batch.num_rows())
            };
            collection
                .conform(&batch, Some(&self.sql), missing)
                .and_then(|whole| split_write(collection, &Action::Put, &whole, 0, message_bytes_max))
                .map_err(|error| rows.locate(error))?;
            total += batch.num_rows() as u64;
        }
        Ok(total)
    }

    /// Keeps the files that have rows to send, and says why the others have none.
    fn select_due<'a>(&self, loads: Vec<FileLoad<'a>>, again: bool) -> Result<Vec<FileLoad<'a>>> {
        let collection = &self.collection;
        let fewest_loads = loads.iter().filter_map(|file| file.progress.complete_loads()).min();
        let reload_from = if again { fewest_loads } else { None };
        let mut due = Vec::new();
        for load in loads {
            let input = load.file.input();
            let progress = &load.progress;
            if progress.rows == 0 {
                note(format_args!("{input} has no rows"));
            } else if !progress.is_due(reload_from) {
                let hint = if again {
                    "--again loads it again once the others have caught up"
                } else {
                    "--again loads it again"
                };
                note(format_args!("{input} is already loaded into {collection}; nothing was written ({hint})"));
            } else if progress.partial_rows() > 0 {
                note(format_args!("{input}: resuming after {}", count(progress.partial_rows(), "row")));
                due.push(load);
            } else {
                if load.marker.as_ref().is_some_and(PathMarker::has_file_changed) {
                    let fact = format!(
                        "{input} has changed since a load of it was cut off, \
                         and the rows of that load are still in {collection}"
                    );
                    // With a key of the file's own, a row that both versions have is still there only once.
                    if !again && (collection.key.is_empty() || collection.automatic_key) {
                        bail!(Invalid, "{fact}; remove them if need be, and give --again to load it from its start");
                    }
                    note(format_args!("{fact}; it is loaded from its start"));
                }
                due.push(load);
            }
        }
        Ok(due)
    }

    async fn send_all(&self, loads: Vec<FileLoad<'_>>) -> Result<()> {
        let rows = loads.iter().map(|file| file.progress.rows).sum();
        let sent = loads.iter().map(|file| file.progress.partial_rows()).sum();
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(rows).with_position(sent).with_style(style);
        for load in loads {
            let input = load.file.input();
            if let Err(error) = self.send(load, &bar).await {
                bar.finish_and_clear();
                let cause = match error.kind() {
                    ErrorKind::Misplaced => "another load of the same file is under way".to_owned(),
                    _ => error.to_string(),
                };
                let progress = format!("at least {} of {} are loaded", bar.position(), count(rows, "row"));
                let message = format!("{input}: {cause}; {progress}; run the same command again to resume");
                return Err(Error::new(error.kind(), message));
            }
        }
        bar.finish_and_clear();
        note(format_args!("loaded {} into {}", count(rows - sent, "row"), self.collection));
        Ok(())
    }

    /// Sends the rest of a file. Each batch is parsed while the one before is written.
    async fn send(&self, FileLoad { file, progress, mut marker }: FileLoad<'_>, bar: &ProgressBar) -> Result<()> {
        let collection = &self.collection;
        let defaults = self.defaults();
        let mut position = progress.position;
        let mut rows = block_in_place(|| file.read(&collection.columns, progress.partial_rows()))?;
        let mut next = block_in_place(|| rows.next_batch(&defaults))?;
        // One write is atomic, and so needs no marker.
        if let Some(marker) = &mut marker
            && next.as_ref().is_some_and(|batch| (batch.num_rows() as u64) < progress.rows)
        {
            marker.set(self.client, collection, true).await?;
        }
        while let Some(batch) = next {
            let client = self.client.clone();
            let name = collection.name.clone();
            let source = progress.source.clone();
            let length = batch.num_rows() as u64;
            let write = async move { client.ingest(&name, batch, Some((&source, position, position + length))).await };
            let write = AbortOnDropHandle::new(tokio::spawn(write));
            let parsed = block_in_place(|| rows.next_batch(&defaults));
            write.await.map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))??;
            position += length;
            bar.inc(length);
            next = parsed?;
        }
        match &mut marker {
            Some(marker) => marker.set(self.client, collection, false).await,
            None => Ok(()),
        }
    }
}
