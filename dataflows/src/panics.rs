//! Turns the errors and panics of users' code into errors of ours, so that they cannot stop a worker.

use std::any::Any;
use std::cell::Cell;
use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::sync::Once;
use std::task::Poll;

use ticklane_core::{Result, err};

thread_local! {
    /// Whether this thread is inside [`guard`].
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a user's code, and returns its error or panic as an error.
#[inline]
pub(crate) fn guard<T>(call: impl FnOnce() -> Result<T, Box<dyn std::error::Error + Send + Sync>>) -> Result<T> {
    let was_guarded = IS_GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    IS_GUARDED.set(was_guarded);
    match outcome {
        Ok(result) => result.map_err(|error| err!(Invalid, "{error}")),
        Err(payload) => Err(err!(Invalid, "panicked: {}", panic_message(payload.as_ref()))),
    }
}

/// As [`guard`], for code that can fail only by panicking.
#[inline]
pub(crate) fn catch_panic<T>(call: impl FnOnce() -> T) -> Result<T> {
    guard(|| Ok(call()))
}

/// As [`catch_panic`], for async code.
pub(crate) async fn catch_panic_async<T>(future: impl Future<Output = T>) -> Result<T> {
    let mut future = pin!(future);
    poll_fn(|cx| {
        catch_panic(|| future.as_mut().poll(cx)).map_or_else(|error| Poll::Ready(Err(error)), |poll| poll.map(Ok))
    })
    .await
}

pub(crate) fn panic_message(payload: &(dyn Any + Send)) -> &str {
    match payload.downcast_ref::<String>() {
        Some(message) => message,
        None => payload.downcast_ref::<&str>().unwrap_or(&"(no message)"),
    }
}

/// Whether a panic is timely's way to say that another worker has gone.
pub(crate) fn is_lost_peer(payload: &(dyn Any + Send)) -> bool {
    const PREFIXES: [&str; 4] = ["timely communication error", "MergeQueue", "Send thread panic", "Recv thread panic"];
    PREFIXES.iter().any(|prefix| panic_message(payload).starts_with(prefix))
}

/// Stops handled panics from being printed: users' panics go to `dead_letters`, and timely's end a generation.
pub(crate) fn silence_handled_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() && !is_lost_peer(info.payload()) {
                print(info);
            }
        }));
    });
}
