//! Work on backups, object stores and data folders that needs no running role.

mod restore;
mod verify;

pub use restore::restore;
pub use verify::{VerifyReport, verify};
