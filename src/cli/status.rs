//! `ticklane status`: prints the status table, and fails unless the server is ready.

use ticklane_core::{Result, bail};

use super::output::Printer;
use crate::Batch;
use crate::server::Status;

pub fn print(status: Status, printer: &mut Printer) -> Result<()> {
    let printed = printer.result(&Batch::from_rows(&status.table())?.to_arrow());
    let Some(problem) = &status.problem else { return printed };
    match status.describe_holder() {
        None => bail!(Unavailable, "not ready: {problem}"),
        Some(holder) if holder.starts_with(problem) => bail!(Unavailable, "not ready: {holder}"),
        Some(holder) => bail!(Unavailable, "not ready: {problem}; time is held back: {holder}"),
    }
}
