//! Startup scripts. They are idempotent, so they can run at every startup.
//!
//! A definition that exists unchanged is left alone, and a write commits once for as long as its collection exists.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use ticklane_core::{Error, Result};
use ticklane_sql::Statement;
use xxhash_rust::xxh3::xxh3_128;

use crate::proxy::{Idempotency, Outcome, Proxy};

/// A parsed script.
pub struct Script {
    name: String,
    statements: Vec<Statement>,
}

impl Script {
    /// `name` says where the script is from, for errors.
    pub fn parse(name: String, text: &str) -> Result<Self> {
        let statements = ticklane_sql::parse(text).map_err(|error| error.at(&name))?;
        Ok(Self { name, statements })
    }

    pub fn statements(&self) -> &[Statement] {
        &self.statements
    }

    /// Each statement with what makes it run once.
    pub fn with_idempotency(&self) -> Vec<(&Statement, Idempotency)> {
        let mut occurrences = BTreeMap::<_, u32>::new();
        let mut statements = Vec::new();
        for statement in &self.statements {
            // A write is identified by its text, not its position, so that editing the rest does not repeat it.
            let hash = xxh3_128(statement.write_text().unwrap_or_default().as_bytes());
            let occurrence = occurrences.entry((statement.writes(), hash)).or_default();
            statements.push((statement, Idempotency::Script(format!("script {hash:032x} {occurrence}"))));
            *occurrence += 1;
        }
        statements
    }

    /// Says in an error which statement it is from.
    pub fn locate(&self, error: Error, statement: &Statement) -> Error {
        error.at(format_args!("{}, line {}", self.name, statement.line))
    }

    /// Runs the statements that pass `filter`, and stops at the first that fails. One that needs a failed view is skipped.
    pub(super) async fn run(&self, proxy: &Proxy, filter: impl Fn(&Statement) -> bool) -> Result<()> {
        for (statement, idempotency) in self.with_idempotency() {
            if !filter(statement) {
                continue;
            }
            let outcome = run_statement(proxy, statement, &idempotency).await;
            match outcome.map_err(|error| self.locate(error, statement)) {
                // Only a server that has started can resume the view.
                Err(error) if needs_failed_view(proxy, &error) => tracing::warn!("skipping {error}"),
                outcome => outcome?,
            }
        }
        Ok(())
    }
}

fn needs_failed_view(proxy: &Proxy, error: &Error) -> bool {
    proxy.metadata.cached_catalog().failed_views().any(|failed| failed.is_cause_of(error))
}

/// Runs a statement to its end, and discards any rows.
async fn run_statement(proxy: &Proxy, statement: &Statement, idempotency: &Idempotency) -> Result<()> {
    if let Outcome::Rows(mut rows) = proxy.execute(statement, None, idempotency, &proxy.request_memory()).await? {
        while rows.batches.try_next().await?.is_some() {}
    }
    Ok(())
}
