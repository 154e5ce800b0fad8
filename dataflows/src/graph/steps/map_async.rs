//! A call of a service for each row of a flow.

use ticklane_core::Error;
use ticklane_core::batch::Row;
use xxhash_rust::xxh3::xxh3_64;

use crate::graph::builder::Flow;
use crate::node::{CallId, Context, KeyedNode, OnAnswer, Result, Service};

impl<'g, T: Row> Flow<'g, T> {
    /// Replaces each row with a service's answer to it. `call` makes one attempt, on tokio.
    ///
    /// The answers are logged, and come in that order, in later ticks. A row whose call is given up becomes a dead letter.
    pub fn map_async<U: Row, F>(
        self,
        service: Service<T, U>,
        call: impl Fn(T, CallId) -> F + Send + Sync + 'static,
    ) -> Flow<'g, U>
    where
        F: Future<Output = Result<U>> + Send + 'static,
    {
        // The key only spreads the calls over the workers.
        let spread = self.key_by_origin(|origin, _| xxh3_64(&origin.significant_bytes().collect::<Vec<_>>()) as u16);
        spread.with_service(service, call).node(service.options.name, MapAsync(service))
    }
}

struct MapAsync<T, U>(Service<T, U>);

impl<T: Row, U: Row> KeyedNode for MapAsync<T, U> {
    type Key = u16;
    type In = T;
    type Out = U;
    type State = ();

    fn on_row(&self, (): &mut (), row: T, cx: &mut Context<'_, Self>) -> Result<()> {
        cx.call(self.0, &row);
        cx.forget_key();
        Ok(())
    }
}

impl<T: Row, U: Row> OnAnswer<T, U> for MapAsync<T, U> {
    fn on_answer(&self, (): &mut (), _: T, answer: Result<U, Error>, cx: &mut Context<'_, Self>) -> Result<()> {
        cx.emit(answer?);
        cx.forget_key();
        Ok(())
    }
}
