//! All of Ticklane's I/O, each kind behind one trait: channels, key-value stores, object stores and file formats.
//!
//! Programs should depend on `ticklane`, which re-exports the stable part of this crate.

pub mod crypto;
pub mod files;
pub mod format;
pub mod kv;
pub mod log;
pub mod objects;
pub mod retry;
mod secret;
pub mod session;
mod signal;
pub mod topic;

use std::path::Path;

pub use secret::Secret;
pub use signal::Signal;
use ticklane_core::{Error, Result, err};
use tonic::transport::Uri;

/// Runs blocking work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| err!(Internal, "a background task failed: {error}"))?
}

/// Describes a failure to `verb` a file.
pub fn io_error<'a>(verb: &'a str, path: &'a Path) -> impl FnOnce(std::io::Error) -> Error + 'a {
    move |error| err!(Io, "cannot {verb} {}: {error}", path.display())
}

/// Whether a write has failed for want of space: on the disk, in a quota, or under a limit on the size of files.
fn is_disk_full(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}

/// An error with its causes: network libraries keep the telling one at the bottom.
fn with_causes(error: &dyn std::error::Error) -> String {
    let causes = std::iter::successors(error.source(), |error| error.source()).map(ToString::to_string);
    causes.fold(error.to_string(), |text, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") })
}

/// Whether this is an HTTP or HTTPS address with no credentials in it, which errors would show.
fn is_plain_url(text: &str) -> bool {
    let is_http = text.starts_with("http://") || text.starts_with("https://");
    is_http && !text.contains(['@', '?', '#']) && url::Url::parse(text).is_ok() && text.parse::<Uri>().is_ok()
}
