//! `ticklane backup`, `restore` and `verify`. Each prints one row about the checkpoint that it copied or checked.

use std::sync::Arc;

use clap::Args;
use serde::{Deserialize, Serialize};
use ticklane_checkpoints::{Backup, CorruptFile, Manifest};
use ticklane_connectors::objects;
use ticklane_core::catalog::Catalog;
use ticklane_core::{Error, Result, Timestamp, bail};
use ticklane_dataflows::function::Function;
use ticklane_sql::Sql;

use super::output::{Printer, note};
use super::server_flags::ServerFlags;
use crate::Batch;
use crate::client::FlightClient;
use crate::offline::{self, VerifyReport};
use crate::plural::count;
use crate::settings::Settings;

#[derive(Args)]
pub struct Restore {
    /// The location of a backup
    #[arg(value_name = "DIR|s3://BUCKET/PREFIX")]
    backup: String,
    /// Leave the sinks out, so that a copy writes to none of the original's topics, tables or folders
    #[arg(long)]
    drop_sinks: bool,
    #[command(flatten)]
    pub server_flags: ServerFlags,
}

#[derive(Args)]
pub struct Verify {
    /// A backup, a store, or a data folder that is not in use [default: the data folder]
    #[arg(value_name = "DIR|s3://BUCKET/PREFIX")]
    location: Option<String>,
    #[command(flatten)]
    pub server_flags: ServerFlags,
}

#[derive(Clone, Serialize, Deserialize)]
struct CheckpointRow {
    tick: Option<String>,
    /// The tick as a number.
    timestamp: u64,
    files: u64,
    bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct BadFileRow {
    file: String,
    problem: String,
}

fn print_checkpoint(manifest: &Manifest, printer: &mut Printer) -> Result<()> {
    let tick = manifest.replay_point.tick();
    let files = manifest.distinct_files();
    let row = CheckpointRow {
        tick: (tick > Timestamp::MIN).then(|| tick.to_string()),
        timestamp: tick.into(),
        files: files.len() as u64,
        bytes: files.iter().map(|file| file.bytes).sum(),
    };
    printer.result(&Batch::from_rows(&[row])?.to_arrow())
}

pub async fn backup(client: &FlightClient, to: &str, settings: &Settings, printer: &mut Printer) -> Result<()> {
    if !objects::is_empty(to, &settings.s3_options()).await? {
        bail!(Exists, "{to} is not empty; give each backup a location of its own");
    }
    let store = objects::open(to, &settings.s3_options())?;
    let manifest = Backup::receive(client.backup().await?, store.as_ref()).await.map_err(|error| {
        Error::new(error.kind(), format!("{error}; the backup is unfinished, so remove {to} and take it again"))
    })?;
    note(format_args!("backed up to {to}"));
    print_checkpoint(&manifest, printer)
}

pub async fn restore(restore: Restore, settings: &Settings, printer: &mut Printer) -> Result<()> {
    let manifest = offline::restore(&restore.backup, settings, restore.drop_sinks).await?;
    match settings.etcd {
        Some(_) => note(format_args!("restored to cluster {}; start its roles with the same flags", settings.cluster)),
        None => note(format_args!("restored to {}; start `run` with the same flags", settings.data.display())),
    }
    print_checkpoint(&manifest, printer)
}

/// Names the views and sinks whose saved plans have a fault that has been mended since. The data is intact all the same.
fn note_outdated_views(catalog: &Arc<Catalog>, sql: &Sql) {
    let mut unchecked = 0;
    for view in catalog.collections().chain(catalog.failed_views().map(|failed| &failed.collection)) {
        match sql.outdated_plan(view, catalog) {
            Ok(Some(finding)) => note(format_args!("{view} is outdated: {finding}")),
            Ok(None) => {}
            Err(_) => unchecked += 1,
        }
    }
    if unchecked > 0 {
        let views = count(unchecked, "view");
        note(format_args!("{views} of an earlier release cannot be planned by this program, and so may be outdated"));
    }
}

/// `functions` are those of the program, which views may call.
pub async fn verify(verify: Verify, settings: Settings, functions: &[Function], printer: &mut Printer) -> Result<()> {
    let location = verify.location.unwrap_or_else(|| settings.data.to_string_lossy().into_owned());
    let VerifyReport { kind, manifest, catalog, ticks, corrupt_files: flaws } =
        offline::verify(&location, settings).await?;
    note_outdated_views(&catalog, &Sql::new(functions));
    if flaws.is_empty() {
        let log = match ticks {
            Some(ticks) => format!(", with {} in its log after the checkpoint", count(ticks, "tick")),
            None => String::new(),
        };
        note(format_args!("the {kind} {location} is intact{log}"));
        return print_checkpoint(&manifest, printer);
    }
    let rows: Vec<_> =
        flaws.into_iter().map(|CorruptFile { file, problem }| BadFileRow { file, problem: problem.into() }).collect();
    // A closed stdout, as under `head`, must not hide the error below.
    _ = printer.result(&Batch::from_rows(&rows)?.to_arrow());
    bail!(Damaged, "the {kind} {location} has {}; restore from an intact backup", count(rows.len() as u64, "bad file"))
}
