//! `ticklane backup`, `restore` and `verify`. Each prints one row about the checkpoint that it has dealt with.

use clap::Args;
use serde::{Deserialize, Serialize};
use ticklane_connectors::objects;
use ticklane_core::batch::Batch;
use ticklane_core::{Error, Result, Timestamp, bail};
use ticklane_storage::checkpoint::{Backup, Flaw, Manifest};

use super::arguments::Host;
use super::output::{Printer, note};
use crate::client::Client;
use crate::proxy::count;
use crate::server::{self, Findings};
use crate::settings::Settings;

#[derive(Args)]
pub struct Restore {
    /// What `backup` has written
    #[arg(value_name = "DIR|s3://BUCKET/PREFIX")]
    backup: String,
    /// Leave the Kafka sinks out, so that a copy writes to none of the original's topics
    #[arg(long)]
    drop_sinks: bool,
    #[command(flatten)]
    pub host: Host,
}

#[derive(Args)]
pub struct Verify {
    /// A backup, a store, or a data folder that is not in use [default: the data folder]
    #[arg(value_name = "DIR|s3://BUCKET/PREFIX")]
    place: Option<String>,
    #[command(flatten)]
    pub host: Host,
}

#[derive(Clone, Serialize, Deserialize)]
struct Checkpoint {
    tick: Option<String>,
    /// The tick as a number.
    timestamp: u64,
    files: u64,
    bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
struct BadFile {
    file: String,
    problem: String,
}

fn print(manifest: &Manifest, printer: &mut Printer) -> Result<()> {
    let (tick, files) = (manifest.bookmark.tick(), manifest.distinct_files());
    let row = Checkpoint {
        tick: (tick > Timestamp::MIN).then(|| tick.to_string()),
        timestamp: tick.into(),
        files: files.len() as u64,
        bytes: files.iter().map(|file| file.bytes).sum(),
    };
    printer.result(&Batch::from_rows(&[row])?.to_arrow())
}

pub async fn backup(client: &Client, to: &str, settings: &Settings, printer: &mut Printer) -> Result<()> {
    if !objects::is_empty(to, &settings.s3_options()).await? {
        bail!(Exists, "{to} is not empty; give each backup a place of its own");
    }
    let store = objects::open(to, &settings.s3_options())?;
    let manifest = Backup::receive(client.backup().await?, store.as_ref()).await.map_err(|error| {
        Error::new(error.kind(), format!("{error}; the backup is unfinished, so remove {to} and take it again"))
    })?;
    note(format_args!("backed up to {to}"));
    print(&manifest, printer)
}

pub async fn restore(restore: Restore, settings: &Settings, printer: &mut Printer) -> Result<()> {
    let manifest = server::restore(&restore.backup, settings, restore.drop_sinks).await?;
    match settings.etcd {
        Some(_) => note(format_args!("restored to cluster {}; start its roles with the same flags", settings.cluster)),
        None => note(format_args!("restored to {}; start `run` with the same flags", settings.data.display())),
    }
    print(&manifest, printer)
}

pub async fn verify(verify: Verify, settings: Settings, printer: &mut Printer) -> Result<()> {
    let place = verify.place.unwrap_or_else(|| settings.data.to_string_lossy().into_owned());
    let Findings { kind, manifest, ticks, flaws } = server::verify(&place, settings).await?;
    if flaws.is_empty() {
        let log = ticks.map(|ticks| format!(", with {} in its log after the checkpoint", count(ticks, "tick")));
        note(format_args!("the {kind} {place} is sound{}", log.unwrap_or_default()));
        return print(&manifest, printer);
    }
    let rows =
        Vec::from_iter(flaws.into_iter().map(|Flaw { file, problem }| BadFile { file, problem: problem.into() }));
    // The verdict must not be lost to a reader that has seen enough.
    _ = printer.result(&Batch::from_rows(&rows)?.to_arrow());
    bail!(Damaged, "the {kind} {place} has {}; restore from a sound backup", count(rows.len() as u64, "bad file"))
}
