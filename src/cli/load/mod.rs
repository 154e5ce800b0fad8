//! `ticklane load`: checks all its files whole, and only then sends them, as many writes.

mod flags;
mod progress;

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array};
use indicatif::{ProgressBar, ProgressStyle};
use ticklane_connectors::files::{DataFile, Input, columns_for};
use ticklane_core::catalog::{Collection, Definition, Kind};
use ticklane_core::message::{Action, repack};
use ticklane_core::schema::{Column, Type, conform, find_column, quote};
use ticklane_core::{Error, ErrorKind, Result, bail};
use ticklane_sql::Sql;
use tokio::task::block_in_place;
use tokio_util::task::AbortOnDropHandle;

pub use self::flags::Load;
use self::progress::{LoadProgress, PathMarker};
use super::output::{note, visible};
use crate::client::Client;
use crate::clock::Clock;
use crate::proxy::count;

/// A file that has passed its check.
struct FileLoad<'a> {
    file: &'a DataFile<'a>,
    progress: LoadProgress,
    marker: Option<PathMarker>,
}

/// Where the rows go.
struct Loader<'a> {
    client: &'a Client,
    collection: Collection,
    sql: Sql,
}

pub async fn load(client: &Client, load: Load) -> Result<()> {
    let refused = |error: Error| Error::new(error.kind(), format!("{error}; nothing was loaded"));
    let (inputs, options) = (block_in_place(|| Input::find(&load.files))?, load.options());
    let survey = |input| DataFile::survey(input, &options).map_err(|error| error.at(input));
    let files = block_in_place(|| inputs.iter().map(survey).collect::<Result<Vec<_>>>()).map_err(refused)?;

    let mut target = client.target(&load.table, "").await?;
    // As in SQL, a name is taken in lower case, unless it exists as it is spelled.
    let name = if target.collection.is_some() { load.table.clone() } else { load.table.to_ascii_lowercase() };
    if name != load.table {
        target = client.target(&name, "").await?;
    }
    let is_new = target.collection.is_none();
    let collection = match target.collection {
        Some(collection) => check_flags(&collection, &load).map(|()| collection),
        None => columns_for(&files, &load.text)
            .and_then(|columns| Definition::new(&name, Kind::Table, columns, target.shards).keyed_by(&load.key))
            .and_then(Collection::draft),
    };
    let loader = Loader { client, collection: collection.map_err(refused)?, sql: Sql::default() };

    let (mut jobs, mut copies) = (Vec::new(), HashMap::new());
    for file in &files {
        let rows = block_in_place(|| loader.check(file, target.message_bytes_max));
        let rows = rows.map_err(|error| refused(error.at(file.input())))?;
        let copy = copies.entry(file.fingerprint()).and_modify(|copy| *copy += 1).or_insert(0);
        let progress = LoadProgress::fetch(client, &name, file.fingerprint(), *copy, rows).await?;
        let marker = match file.input().path() {
            Some(path) => Some(PathMarker::fetch(client, &name, path, file.fingerprint()).await?),
            None => None,
        };
        jobs.push(FileLoad { file, progress, marker });
    }
    let jobs = loader.pick(jobs, load.again).map_err(refused)?;
    if is_new {
        let collection = &loader.collection;
        client.query(&collection.definition.to_string()).await?;
        let columns: Vec<_> = collection.columns.iter().map(Column::to_string).collect();
        note(format_args!("created {collection} ({})", columns.join(", ")));
    }
    if jobs.is_empty() { Ok(()) } else { loader.send_all(jobs).await }
}

/// The flags that shape a new table must agree with one that exists.
fn check_flags(collection: &Collection, load: &Load) -> Result<()> {
    collection.check_writable()?;
    let given = load.key.iter().map(|name| find_column(&collection.columns, name)).collect::<Result<Vec<_>>>()?;
    if !given.is_empty() && given != collection.key {
        let names: Vec<_> = collection.key.iter().map(|&number| quote(&collection.columns[number].name)).collect();
        bail!(Invalid, "{collection} exists with the key ({}), which --key cannot change", names.join(", "));
    }
    for name in &load.text {
        let column = &collection.columns[find_column(&collection.columns, name)?];
        if column.kind != Type::Text {
            bail!(Invalid, "{collection} exists with the column {column}, which --text cannot change");
        }
    }
    Ok(())
}

impl Loader<'_> {
    fn defaults(&self) -> impl Fn(&Column, usize) -> Result<Option<ArrayRef>> {
        |column, rows| self.sql.default_values(column, rows, Clock::system().now().wall_ms)
    }

    /// Does to every row what the proxy will, short of writing it. Tells what was detected, and counts the rows.
    fn check(&self, file: &DataFile<'_>, message_bytes_max: usize) -> Result<u64> {
        let (collection, defaults) = (&self.collection, self.defaults());
        let (mut rows, mut total) = (file.read(&collection.columns, 0)?, 0);
        rows.notes().iter().for_each(|text| note(visible(&format!("{}: {text}", file.input()))));
        while let Some(batch) = rows.next_batch(&defaults)? {
            let missing = |column: usize| match collection.automatic_key && column == collection.key[0] {
                true => Ok(Some(Arc::new(Int64Array::from_iter_values(0..batch.num_rows() as i64)) as ArrayRef)),
                false => defaults(&collection.columns[column], batch.num_rows()),
            };
            conform(&batch, &collection.columns, collection.schema(), missing)
                .and_then(|whole| repack(collection, &Action::Put, &whole, 0, message_bytes_max))
                .map_err(|misfit| rows.locate(misfit))?;
            total += batch.num_rows() as u64;
        }
        Ok(total)
    }

    /// Keeps the files that have rows to send, and says why the others have none.
    fn pick<'a>(&self, jobs: Vec<FileLoad<'a>>, again: bool) -> Result<Vec<FileLoad<'a>>> {
        let (collection, mut due) = (&self.collection, Vec::new());
        let round = jobs.iter().filter_map(|job| job.progress.rounds()).min().filter(|_| again);
        for job in jobs {
            let (input, progress) = (job.file.input(), &job.progress);
            if progress.rows == 0 {
                note(format_args!("{input} has no rows"));
            } else if !progress.is_due(round) {
                let hint = if again {
                    "--again loads it again once the others have caught up"
                } else {
                    "--again loads it again"
                };
                note(format_args!("{input} is already loaded into {collection}; nothing was written ({hint})"));
            } else if progress.done() > 0 {
                note(format_args!("{input}: resuming after {}", count(progress.done(), "row")));
                due.push(job);
            } else {
                if job.marker.as_ref().is_some_and(PathMarker::is_replaced) {
                    let fact = format!(
                        "{input} has changed since a load of it was cut off, and the rows of that load are still in {collection}"
                    );
                    // With a key of the file's own, a row that both versions have is still there only once.
                    if !again && (collection.key.is_empty() || collection.automatic_key) {
                        bail!(Invalid, "{fact}; remove them if need be, and give --again to load it from its start");
                    }
                    note(format_args!("{fact}; it is loaded from its start"));
                }
                due.push(job);
            }
        }
        Ok(due)
    }

    async fn send_all(&self, jobs: Vec<FileLoad<'_>>) -> Result<()> {
        let rows = jobs.iter().map(|job| job.progress.rows).sum();
        let done = jobs.iter().map(|job| job.progress.done()).sum();
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} rows, {eta} left");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(rows).with_position(done).with_style(style);
        for job in jobs {
            let input = job.file.input();
            if let Err(error) = self.send(job, &bar).await {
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
        note(format_args!("loaded {} into {}", count(rows - done, "row"), self.collection));
        Ok(())
    }

    /// Sends the rest of a file. Each batch is parsed while the one before is written.
    async fn send(&self, FileLoad { file, progress, mut marker }: FileLoad<'_>, bar: &ProgressBar) -> Result<()> {
        let (collection, defaults, mut position) = (&self.collection, self.defaults(), progress.position);
        let mut rows = block_in_place(|| file.read(&collection.columns, progress.done()))?;
        let mut next = block_in_place(|| rows.next_batch(&defaults))?;
        // One write is whole or absent, and so needs no bookmark.
        if let Some(marker) = &mut marker
            && next.as_ref().is_some_and(|batch| (batch.num_rows() as u64) < progress.rows)
        {
            marker.set(self.client, collection, true).await?;
        }
        while let Some(batch) = next {
            let (client, name, source) = (self.client.clone(), collection.name.clone(), progress.source.clone());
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
