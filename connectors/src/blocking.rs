//! The bridge from async code to blocking code.

use ticklane_core::{Result, err};

/// Runs blocking work off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| err!(Internal, "a background task failed: {error}"))?
}
