//! All of Ticklane's I/O, each kind behind one trait: channels, key-value stores and file formats.
//!
//! Programs should depend on `ticklane`, which re-exports the stable part of this crate.

pub mod csv;
pub mod kv;
pub mod log;
mod signal;

use std::path::Path;

pub use signal::Signal;
use ticklane_dataflows::{Error, Result, err};

/// Runs blocking work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| err!(Internal, "a background task failed: {error}"))?
}

/// Describes a failure to `verb` a file.
pub fn io_error<'a>(verb: &'a str, path: &'a Path) -> impl FnOnce(std::io::Error) -> Error + 'a {
    move |error| err!(Io, "cannot {verb} {}: {error}", path.display())
}
