//! Ctrl-C and SIGTERM, as futures.

use ticklane_core::{Result, err};
use tokio::signal::unix::{SignalKind, signal};

/// Installs the signal handlers now. The future completes at the next Ctrl-C or SIGTERM.
pub fn shutdown_signal() -> Result<impl Future<Output = ()>> {
    let listen = |kind| signal(kind).map_err(|error| err!(Io, "cannot listen for signals: {error}"));
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// The result of `work`, or `None` if Ctrl-C or SIGTERM comes first.
pub async fn unless_interrupted<T>(work: impl Future<Output = T>) -> Result<Option<T>> {
    let shutdown = shutdown_signal()?;
    tokio::select! {
        result = work => Ok(Some(result)),
        () = shutdown => Ok(None),
    }
}
