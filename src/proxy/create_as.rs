//! Runs `CREATE TABLE … AS`, which takes two ticks: one creates the table, and one commits all its rows.
//!
//! The rows are read first, so a query that fails leaves no table. If their write fails, the table is dropped.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_core::catalog::{Collection, CollectionKind, DdlRequest, Definition, IfExists, quote_name};
use ticklane_core::{Error, ErrorKind, Result, bail};

use super::Proxy;
use super::idempotency::Idempotency;
use super::statement::Outcome;
use super::writer::WriteRequest;
use crate::plural::count;

impl Proxy {
    /// Whether a startup script has created and filled this table before. Any other statement fails if the table exists.
    pub(super) async fn is_filled(&self, table: &Definition, idempotency: &Idempotency) -> Result<bool> {
        let catalog = self.metadata.catalog().await?;
        let Some(old) = catalog.find_even_failed(&table.name) else { return Ok(false) };
        match (idempotency, idempotency.position_advance(old, self.writer.now_ms())) {
            (Idempotency::Script(_), Some(advance)) => {
                Ok(self.metadata.position(&advance.source).await? != advance.from)
            }
            _ => bail!(Exists, "{old} already exists; drop it first, or add IF NOT EXISTS"),
        }
    }

    /// Creates the table, and writes its rows.
    pub(super) async fn create_with_rows(
        &self,
        table: Definition,
        if_exists: IfExists,
        rows: RecordBatch,
        idempotency: &Idempotency,
    ) -> Result<Outcome> {
        let is_script = matches!(idempotency, Idempotency::Script(_));
        let (name, quoted) = (table.name.clone(), quote_name(&table.name).into_owned());
        let if_exists = if is_script && if_exists == IfExists::Fail { IfExists::MustMatch } else { if_exists };
        let is_new = self.writer.define(DdlRequest::Create(table, if_exists)).await?;
        let collection = self.metadata.newest_linearizable().await?.catalog.get(&name)?.clone();
        // A script that was stopped between the two ticks goes on, but one whose query has been edited adds no rows.
        if !is_new && (if_exists == IfExists::Keep || self.has_rows(&collection).await?) {
            return Ok(Outcome::Done(format!("{quoted} exists already"), Some(0)));
        }
        let row_count = rows.num_rows() as u64;
        let advance = idempotency.position_advance(&collection, self.writer.now_ms());
        match self.writer.write(WriteRequest::put(collection.clone(), rows, advance)).await {
            Err(error) if error.kind() != ErrorKind::Misplaced => {
                Err(self.undo_create(&collection, is_new, error).await)
            }
            _ => Ok(Outcome::Done(format!("created table {quoted} with {}", count(row_count, "row")), Some(row_count))),
        }
    }

    async fn has_rows(&self, table: &Arc<Collection>) -> Result<bool> {
        Ok(self.measure_rows(table, 0).await? > 0)
    }

    /// Drops a table whose rows were not written. Returns `error`, which says so if the table is still there.
    async fn undo_create(&self, table: &Collection, is_new: bool, error: Error) -> Error {
        let names = vec![table.name.clone()];
        let drop = DdlRequest::Drop { names, kind: CollectionKind::Table, if_exists: true, cascade: false };
        if is_new && error.kind() != ErrorKind::OutcomeUnknown && self.writer.define(drop).await.is_ok() {
            return error;
        }
        Error::new(error.kind(), format!("{error}; {table} has been created, and may be empty"))
    }
}
