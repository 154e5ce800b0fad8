//! Runs `UPDATE`, `DELETE` and `TRUNCATE`.
//!
//! Workers must finish a mutation once it has committed, and again in every replay. So one that could take too much memory
//! or time first gets a dry run on a snapshot, where it can still be stopped with nothing changed.

use std::sync::Arc;

use arrow_array::RecordBatch;
use futures::TryStreamExt;
use indicatif::HumanBytes;
use ticklane_connectors::blocking;
use ticklane_connectors::retry::{Retry, is_unavailable};
use ticklane_core::catalog::{Catalog, Collection};
use ticklane_core::expr::Expr;
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{Type, quote, size_in_bytes};
use ticklane_core::{ErrorKind, Result, bail};
use ticklane_dataflows::mutation::CompiledMutation;
use ticklane_sql::Scan;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Proxy;
use super::queries::Pinning;
use super::queries::QueryDeadline;
use super::statement::{Outcome, already_committed};
use super::writer::WriteRequest;
use crate::plural::count;

impl Proxy {
    pub(super) async fn mutate(&self, mut request: WriteRequest) -> Result<Outcome> {
        let table = request.collection.clone();
        let verb = if request.action.deletes() { "deleted" } else { "updated" };
        let keys = matches!(request.action, Action::MutateKeys(_)).then(|| request.rows.clone());
        let is_one_row = keys.as_ref().is_some_and(|keys| keys.num_rows() <= 1);
        let mut _room = None;
        if let Action::MutateKeys(mutation) | Action::MutateAll(mutation) = &mut request.action
            && (has_costly_operation(mutation) || (!is_one_row && sets_large_values(&table, mutation)))
        {
            if let Some(advance) = &request.advance
                && self.metadata.position(&advance.source).await? != advance.from
            {
                return Ok(already_committed());
            }
            // Rows that are written after the dry run are not in its total, so the workers get the limit too.
            let bytes_max = sets_large_values(&table, mutation).then(|| self.settings.update_bytes_max);
            Arc::make_mut(mutation).value_bytes_max = bytes_max;
            let dry_run = self.dry_run(&table, mutation, keys);
            let dry_run = QueryDeadline::starting_now(&self.settings).limit(dry_run).await;
            let bytes = dry_run.map_err(|error| error.at(format_args!("no row was {verb}")))?;
            _room =
                Some(self.scheduler.updates.admit(bytes >> 20, Instant::now() + self.settings.write_timeout).await?);
        }
        let receipt = match self.writer.write(request).await {
            Ok(receipt) => receipt,
            Err(error) if error.kind() == ErrorKind::Misplaced => return Ok(already_committed()),
            Err(error) => return Err(error),
        };
        let counts = match self.queries.mutation_counts(&table, receipt).await {
            Ok(counts) => counts,
            // The write has committed, so this must not look like a failure.
            Err(error) => {
                let message = format!("committed, but the number of rows {verb} is not known: {error}");
                return Ok(Outcome::Done(message, None));
            }
        };
        let mut message = format!("{verb} {}", count(counts.changed, "row"));
        if counts.failed > 0 {
            message += &format!("; {} failed and stayed unchanged, see dead_letters", count(counts.failed, "row"));
        }
        Ok(Outcome::Done(message, Some(counts.changed)))
    }

    /// Fails if a `TRUNCATE` would hand its table's readers more rows than workers can hold, as they take all in one tick.
    pub(super) async fn check_truncate(&self, table: &Arc<Collection>, catalog: &Catalog) -> Result<()> {
        let view = catalog.views_reading(table.id).next().map(ToString::to_string);
        let graph = catalog.graph_reading(&table.name).map(|graph| format!("graph {}", quote(&graph.name)));
        let Some(reader) = view.or(graph) else { return Ok(()) };
        let bytes_max = self.settings.update_bytes_max;
        if self.measure_rows(table, bytes_max).await? > bytes_max {
            bail!(
                Invalid,
                "{table} has over {} of rows (setting update.bytes_max), which {reader} would get as deletes in one tick; \
                 DELETE a part at a time, or drop what reads it first",
                HumanBytes(bytes_max as u64)
            );
        }
        Ok(())
    }

    /// The size of a table's newest rows. It stops counting once that is over `bytes_max`.
    pub(super) async fn measure_rows(&self, table: &Arc<Collection>, bytes_max: usize) -> Result<usize> {
        let measure = || async {
            let (_, snapshot) = self.queries.snapshot(Pinning::Everywhere).await?;
            let mut bytes = 0;
            for open in snapshot.scan(Scan::all(table.clone())).await? {
                let mut batches = open();
                while bytes <= bytes_max
                    && let Some(rows) = batches.try_next().await?
                {
                    bytes += size_in_bytes(&rows);
                }
            }
            Ok(bytes)
        };
        let deadline = self.metadata.read_deadline();
        let _permit = self.queries.admit(deadline).await?;
        let mut backoff = Retry::RPC.backoff();
        loop {
            match QueryDeadline::starting_now(&self.settings).limit(measure()).await {
                Err(error) if is_unavailable(&error) && Instant::now() < deadline => backoff.sleep().await,
                outcome => return outcome,
            }
        }
    }

    /// Evaluates a mutation on the newest rows. Returns the size of its new values, or 0 if that has no limit.
    async fn dry_run(&self, table: &Arc<Collection>, mutation: &Mutation, keys: Option<RecordBatch>) -> Result<usize> {
        let mut mutation = mutation.clone();
        let columns = Expr::keep_used_columns(mutation.expressions());
        let input = Arc::new(table.schema().project(&columns)?);
        let compiled = Arc::new(CompiledMutation::new(table, &mutation, &input, Some(self.sql.as_ref()))?);
        let scan = Scan { columns, keys, ..Scan::all(table.clone()) };

        let deadline = self.metadata.read_deadline();
        let _permit = self.queries.admit(deadline).await?;
        let mut backoff = Retry::RPC.backoff();
        loop {
            match self.measure_values(scan.clone(), &compiled, mutation.value_bytes_max).await {
                Err(error) if is_unavailable(&error) && Instant::now() < deadline => backoff.sleep().await,
                outcome => return outcome,
            }
        }
    }

    async fn measure_values(
        &self,
        scan: Scan,
        mutation: &Arc<CompiledMutation>,
        bytes_max: Option<usize>,
    ) -> Result<usize> {
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let (_, snapshot) = self.queries.snapshot(Pinning::Everywhere).await?;
        let mut bytes = 0;
        for open in snapshot.scan(scan).await? {
            let mut batches = open();
            while let Some(rows) = batches.try_next().await? {
                let (mutation, stop) = (mutation.clone(), stop.clone());
                bytes = blocking(move || add_value_bytes(bytes, bytes_max, &mutation, &rows, &stop)).await?;
            }
        }
        Ok(bytes)
    }
}

/// Adds the size of the new values of some rows to `bytes`, unless there is no limit. A row that fails has none.
fn add_value_bytes(
    mut bytes: usize,
    bytes_max: Option<usize>,
    mutation: &CompiledMutation,
    rows: &RecordBatch,
    stop: &CancellationToken,
) -> Result<usize> {
    for (_, outcome) in mutation.evaluate(rows).take_while(|_| !stop.is_cancelled()) {
        let (Ok(mutated), Some(bytes_max)) = (outcome, bytes_max) else { continue };
        bytes += mutated.value_sizes().iter().sum::<usize>();
        if bytes > bytes_max {
            bail!(
                Invalid,
                "the new values would take over {} (setting update.bytes_max); update fewer rows at a time",
                HumanBytes(bytes_max as u64)
            );
        }
    }
    Ok(bytes)
}

/// Whether it sets a column whose values can be larger than a number.
fn sets_large_values(table: &Collection, mutation: &Mutation) -> bool {
    let mut types = mutation.assignments.iter().map(|(column, _)| &table.columns[*column].data_type);
    types.any(|data_type| *data_type != Type::Boolean && !data_type.to_arrow().is_primitive())
}

/// Whether one row can cost it much more than reading the row does.
fn has_costly_operation(mutation: &Mutation) -> bool {
    let is_costly = |expr: &Expr| match expr {
        Expr::Call { .. } | Expr::Like { .. } => true,
        // Every operator that matches a pattern has a tilde.
        Expr::Binary { operator, .. } => operator == "||" || operator.contains('~'),
        _ => false,
    };
    let mut is_found = false;
    for expr in mutation.clone().expressions() {
        expr.visit(&mut |expr| is_found |= is_costly(expr));
    }
    is_found
}
