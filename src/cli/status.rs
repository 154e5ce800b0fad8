//! `ticklane status`: prints the lines of a status, and fails unless it is ready.

use ticklane_core::batch::Batch;
use ticklane_core::{Result, bail};

use super::output::Printer;
use crate::server::Status;

pub fn print(status: Status, printer: &mut Printer) -> Result<()> {
    let printed = printer.result(&Batch::from_rows(&status.lines())?.to_arrow());
    match (status.holder_in_words(), status.problem) {
        (_, None) => printed,
        (Some(holder), Some(problem)) if !holder.starts_with(&problem) => {
            bail!(Unavailable, "not ready: {problem}; time is held back: {holder}")
        }
        (holder, Some(problem)) => bail!(Unavailable, "not ready: {}", holder.unwrap_or(problem)),
    }
}
