//! Runs a call of a user's source or sink where it cannot hold up Ticklane's own tasks.

use ticklane_connectors::blocking;
use ticklane_core::{Result, err};
use ticklane_dataflows::graph::UserCall;
use tokio_util::task::AbortOnDropHandle;

pub async fn run<T: Send + 'static>(call: UserCall<T>) -> Result<T> {
    match call {
        UserCall::Blocking(call) => blocking(call).await,
        UserCall::Async(call) => {
            AbortOnDropHandle::new(tokio::spawn(call)).await.map_err(|error| err!(Unavailable, "{error}"))?
        }
    }
}
