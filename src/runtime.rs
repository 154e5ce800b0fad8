//! The threads and the tokio runtime on which Ticklane runs.

use std::time::Duration;

use ticklane_core::{Error, Result, err};

/// Planning SQL recurses as deep as the parser's nesting limit allows, so every thread gets a large stack.
const STACK_BYTES: usize = 32 << 20;
/// A user's source or sink may be stuck in a call, and must not keep the process alive.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// A thread that may plan SQL.
pub fn thread(name: &str) -> std::thread::Builder {
    std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES)
}

pub fn start_error(error: std::io::Error) -> Error {
    err!(Io, "cannot start: {error}")
}

/// Runs a future on a new runtime, and then shuts that down. Call it on such a [`thread`].
pub fn block_on<T>(future: impl Future<Output = T>) -> Result<T> {
    // A user's HTTP client may share the build's rustls, which has no provider of its own.
    ticklane_connectors::crypto::install_tls_provider();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build();
    let runtime = runtime.map_err(start_error)?;
    let outcome = runtime.block_on(future);
    runtime.block_on(ticklane_connectors::finish_computing(SHUTDOWN_TIMEOUT));
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    Ok(outcome)
}

/// Runs `work` on such a [`thread`], and waits for it. A panic goes on in the caller.
pub fn on_own_thread<T: Send>(name: &str, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = thread(name).spawn_scoped(scope, work).map_err(start_error)?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
