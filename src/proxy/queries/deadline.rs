//! The limit on a query's running time.

use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use ticklane_core::{Error, Result, err};
use tokio::time::{Instant, timeout_at};

use crate::settings::Settings;

/// Stops a query once it has run for `query.timeout`.
#[derive(Clone, Copy)]
pub struct QueryDeadline {
    start: Instant,
    timeout: Duration,
}

impl QueryDeadline {
    pub fn starting_now(settings: &Settings) -> Self {
        Self { start: Instant::now(), timeout: settings.query_timeout }
    }

    pub async fn limit<T>(self, work: impl Future<Output = Result<T>>) -> Result<T> {
        // A timeout alone never stops work that is always ready.
        if self.start.elapsed() > self.timeout {
            return Err(self.exceeded());
        }
        timeout_at(self.start + self.timeout, work).await.map_err(|_| self.exceeded())?
    }

    pub fn limit_stream<T: Send + 'static>(
        self,
        items: BoxStream<'static, Result<T>>,
    ) -> BoxStream<'static, Result<T>> {
        let next = move |mut items: BoxStream<'static, _>| async move {
            let item = self.limit(items.try_next()).await?;
            Ok(item.map(|item| (item, items)))
        };
        stream::try_unfold(items, next).fuse().boxed()
    }

    fn exceeded(self) -> Error {
        err!(Invalid, "the query has run for {:?}, the setting query.timeout, and was stopped", self.timeout)
    }
}
