//! `ticklane apply`: prints what a script would change, and unless that needs a flag, changes it and waits for the builds.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::{ArrayRef, RecordBatch, StringArray};
use ticklane_core::{Result, bail};
use tokio::time::sleep;

use super::output::{Printer, note};
use super::sql::read_script;
use crate::client::FlightClient;
use crate::wire::{ApplyFlags, ApplyRequest, ApplyStep};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const NOTE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Apply {
    /// The definitions that the server is to have
    #[arg(value_name = "SCRIPT.sql")]
    script: PathBuf,
    /// Print the steps, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    allows: ApplyFlags,
}

pub async fn apply(client: &FlightClient, apply: Apply, printer: &mut Printer) -> Result<()> {
    let mut request = ApplyRequest {
        name: apply.script.display().to_string(),
        script: read_script(&apply.script)?,
        is_dry_run: true,
        is_continued: false,
        allows: apply.allows,
    };
    let steps = client.apply(&request).await?.steps;
    printer.result(&to_rows(&steps)?)?;
    if apply.dry_run {
        return Ok(());
    }
    let missing: BTreeSet<_> = steps.iter().filter_map(|step| step.needs.as_deref()).collect();
    if !missing.is_empty() {
        bail!(Invalid, "nothing was changed, as these steps need {}", Vec::from_iter(missing).join(" and "));
    }

    request.is_dry_run = false;
    let mut noted_at = None;
    while let Some(name) = client.apply(&request).await?.waits_for {
        request.is_continued = true;
        if noted_at.is_none_or(|at: Instant| at.elapsed() >= NOTE_INTERVAL) {
            let builds = client.status().await?.builds;
            builds.iter().filter(|build| build.name == name).for_each(|build| note(format_args!("{name}: {build}")));
            noted_at = Some(Instant::now());
        }
        sleep(POLL_INTERVAL).await;
    }
    note(format_args!("applied {}", request.name));
    Ok(())
}

fn to_rows(steps: &[ApplyStep]) -> Result<RecordBatch> {
    let column =
        |text: fn(&ApplyStep) -> &str| Arc::new(StringArray::from_iter_values(steps.iter().map(text))) as ArrayRef;
    Ok(RecordBatch::try_from_iter([
        ("action", column(|step| &step.action)),
        ("kind", column(|step| &step.kind)),
        ("name", column(|step| &step.name)),
        ("needs", column(|step| step.needs.as_deref().unwrap_or_default())),
        ("detail", column(|step| &step.detail)),
    ])?)
}
