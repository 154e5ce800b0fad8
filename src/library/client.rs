//! [`Client`]: writes, queries and follows changes as Rust values, and retries what is safe to retry.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::Int8Type;
use futures::TryStreamExt;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ticklane_core::batch::row::to_columns;
use ticklane_core::batch::{Change, ChangeBatch, Row, RowType};
use ticklane_core::schema::{Column, quote};
use ticklane_core::{Result, err};

use crate::client::{Attempts, FlightClient, ResultItem, ResultStream, ServerClock};
use crate::settings::Settings;

/// A connection to Ticklane. Its clones share it.
///
/// A request whose outcome is unknown is repeated for up to `client.retry_timeout`, through any address in the setting
/// `server`, and each of its writes commits once.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    settings: Settings,
    connection: Mutex<(FlightClient, Option<ServerClock>)>,
    /// The columns of the collections that it has written.
    columns: Mutex<BTreeMap<String, Arc<[Column]>>>,
}

impl Client {
    /// Connects to the first of the addresses in the setting `server` that answers.
    pub async fn connect(settings: super::Settings) -> Result<Self> {
        Self::with_settings(settings.parse()?).await
    }

    pub(super) async fn with_settings(settings: Settings) -> Result<Self> {
        let client = FlightClient::connect(&settings).await?;
        let clock = client.clock().await?;
        Ok(Self(Arc::new(Shared { settings, connection: Mutex::new((client, clock)), columns: Mutex::default() })))
    }

    /// Runs one request, and keeps the connection of its last attempt.
    async fn request<T, F: Future<Output = Result<T>>>(&self, call: impl Fn(FlightClient) -> F) -> Result<T> {
        let mut attempts = self.attempts().await;
        let outcome = attempts.call(call).await;
        self.0.connection.lock().0 = attempts.client;
        outcome
    }

    async fn attempts(&self) -> Attempts {
        let (client, mut clock) = self.0.connection.lock().clone();
        if clock.is_some_and(ServerClock::is_stale) {
            // If the connection has failed, the request itself finds another.
            clock = client.clock().await.unwrap_or(clock);
            self.0.connection.lock().1 = clock;
        }
        Attempts::new(client, clock, &self.0.settings)
    }

    /// Writes rows to a stream or a table, all or none. Once it returns, every read sees them.
    pub async fn write<T: Row>(&self, collection: &str, rows: impl IntoIterator<Item = T>) -> Result<()> {
        let rows: Vec<_> = rows.into_iter().collect();
        let columns = self.columns_of(collection).await?;
        let outcome = match to_columns(&rows, &RowType::of::<T>().schema_for(&columns)) {
            Ok(rows) => {
                let rows = &rows;
                self.request(|client| async move { client.ingest(collection, rows.clone(), None).await }).await
            }
            Err(error) => Err(error.at(quote(collection))),
        };
        // The collection may have been created anew.
        outcome.inspect_err(|_| _ = self.0.columns.lock().remove(collection))
    }

    async fn columns_of(&self, collection: &str) -> Result<Arc<[Column]>> {
        if let Some(columns) = self.0.columns.lock().get(collection) {
            return Ok(columns.clone());
        }
        let target = self.request(|client| async move { client.load_target(collection, "").await }).await?;
        let found =
            target.collection.ok_or_else(|| err!(NotFound, "there is no table or stream {}", quote(collection)))?;
        Ok(self.0.columns.lock().entry(collection.to_owned()).or_insert_with(|| found.columns.clone().into()).clone())
    }

    /// Runs statements in order, and stops at the first that fails. DDL whose outcome is unknown is not repeated.
    pub async fn execute(&self, script: &str) -> Result<()> {
        self.attempts().await.script(script).try_for_each(async |_| Ok(())).await
    }

    /// Runs one statement, with the values of a tuple for `$1`, `$2` and so on.
    pub async fn execute_with<P>(&self, statement: &str, parameters: P) -> Result<()>
    where
        P: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        let parameters = &parameter_row(parameters)?;
        self.request(|client| async move { client.update(statement, parameters.clone()).await }).await
    }

    /// The rows of a query, all in memory. Its columns are the fields of `T`, by name.
    pub async fn query<T: Row>(&self, query: &str) -> Result<Vec<T>> {
        self.fetch(query, None).await
    }

    /// The same, with the values of a tuple for `$1`, `$2` and so on.
    pub async fn query_with<T: Row, P>(&self, query: &str, parameters: P) -> Result<Vec<T>>
    where
        P: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        self.fetch(query, Some(parameter_row(parameters)?)).await
    }

    async fn fetch<T: Row>(&self, query: &str, parameters: Option<RecordBatch>) -> Result<Vec<T>> {
        let parameters = &parameters;
        let fetch = |client: FlightClient| async move {
            let mut items = client.fetch(query, parameters.clone()).await?;
            let mut rows = Vec::new();
            while let Some(item) = items.try_next().await? {
                if let ResultItem::Rows(batch) = item {
                    rows.extend(ChangeBatch::from_arrow(batch).to_rows::<T>()?);
                }
            }
            Ok(rows)
        };
        self.request(fetch).await
    }

    /// The rows that a collection has, and then each change as it commits.
    pub async fn follow<T>(&self, collection: &str) -> Result<Changes<T>>
    where
        Change<T>: Row,
    {
        let items = self.request(|client| async move { client.tail(collection).await }).await?;
        Ok(Changes { items, ready: VecDeque::new() })
    }
}

/// One row with a column for each value of a tuple.
fn parameter_row<P: Clone + Serialize + DeserializeOwned + Send + 'static>(values: P) -> Result<RecordBatch> {
    #[derive(Clone, Serialize, Deserialize)]
    struct Parameters<P> {
        values: P,
    }
    let row = ChangeBatch::from_rows(&[Parameters { values }])?.rows;
    Ok(row.column(0).as_struct_opt().map_or_else(|| row.clone(), RecordBatch::from))
}

/// The changes of a collection, which [`Client::follow`] gives.
pub struct Changes<T> {
    items: ResultStream,
    ready: VecDeque<Change<T>>,
}

impl<T> Changes<T>
where
    Change<T>: Row,
{
    /// Waits for the next change. After an error, changes may have been missed: follow anew, from all the rows.
    pub async fn next(&mut self) -> Result<Change<T>> {
        loop {
            if let Some(change) = self.ready.pop_front() {
                return Ok(change);
            }
            let item = self.items.try_next().await?.ok_or_else(|| err!(Unavailable, "the changes have ended"))?;
            let ResultItem::Rows(rows) = item else { continue };
            let diffs = rows.column_by_name("_diff").and_then(|diffs| diffs.as_primitive_opt::<Int8Type>());
            let diffs = diffs.ok_or_else(|| err!(Internal, "the changes have no column _diff"))?;
            let diffs: Vec<_> = diffs.values().iter().copied().map(i64::from).collect();
            let rows = rows.project(&(2..rows.num_columns()).collect::<Vec<_>>())?;
            self.ready = ChangeBatch::from_arrow(rows).with_diffs(diffs).to_rows()?.into();
        }
    }
}
