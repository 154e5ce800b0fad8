//! Runs work that can take long without holding up the other tasks of its thread, such as ticks and health checks.

use futures::future::{BoxFuture, poll_fn};
use tokio::runtime::{Handle, RuntimeFlavor};

/// Whether the calling task may block its thread. Only tests, some with a simulated clock, have a runtime of one thread.
pub(crate) fn is_multi_threaded() -> bool {
    Handle::try_current().is_ok_and(|runtime| runtime.runtime_flavor() == RuntimeFlavor::MultiThread)
}

/// The other tasks move to another thread meanwhile.
pub(crate) fn run<T>(work: impl FnOnce() -> T) -> T {
    if is_multi_threaded() { tokio::task::block_in_place(work) } else { work() }
}

/// The same for each step of a future.
pub(crate) fn poll<'a, T: 'a>(mut work: BoxFuture<'a, T>) -> BoxFuture<'a, T> {
    Box::pin(poll_fn(move |cx| run(|| work.as_mut().poll(cx))))
}
