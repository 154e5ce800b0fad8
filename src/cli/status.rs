//! `ticklane status`: prints the status table, and fails unless the server is ready.

use ticklane_core::{Result, bail};

use super::output::Printer;
use crate::Batch;
use crate::server::{Status, StatusRow};

pub fn print(status: Status, printer: &mut Printer) -> Result<()> {
    let mut rows = Batch::from_rows(&status.table())?.to_arrow();
    if printer.is_for_people() {
        rows = rows.project(&Vec::from_iter(0..StatusRow::READABLE_COLUMNS))?;
    }
    let printed = printer.result(&rows);
    let Some(problem) = &status.problem else { return printed };
    match status.describe_holder() {
        None => bail!(Unavailable, "not ready: {problem}"),
        Some(holder) if holder.starts_with(problem) => bail!(Unavailable, "not ready: {holder}"),
        Some(holder) => bail!(Unavailable, "not ready: {problem}; time is held back: {holder}"),
    }
}
