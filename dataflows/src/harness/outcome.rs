//! [`Outcome`]: what a test can ask of a script that has run.

use std::fmt;
use std::sync::Arc;

use ticklane_core::batch::{Change, ChangeBatch, Row};
use ticklane_core::catalog::DEAD_LETTERS;
use ticklane_core::schema::quote;
use ticklane_core::{Result, Timestamp, err};

use super::deployment::Environment;
use super::run::Contents;
use super::written::Written;
use crate::engine::NodeMetrics;

/// What the job of a [`Harness`](super::Harness) wrote.
pub struct Outcome {
    pub(super) written: Written,
    pub(super) metrics: Vec<NodeMetrics>,
    pub(super) contents: Contents,
    pub(super) environment: Arc<dyn Environment>,
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.written.fmt(f)
    }
}

/// A row of `dead_letters`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct DeadLetter {
    /// The graph and the node that failed.
    pub node: String,
    /// The error or panic.
    pub reason: String,
    /// The row, or the key and timer, as JSON.
    pub input: String,
}

impl Outcome {
    /// Every change to a graph's output, a view or a connector sink, in order, each with its tick.
    pub fn changes<T>(&self, collection: &str) -> Result<Vec<(Timestamp, Change<T>)>>
    where
        Change<T>: Row,
    {
        let batches = self
            .written
            .collections
            .get(collection)
            .ok_or_else(|| err!(NotFound, "no graph writes {}", quote(collection)))?;
        let mut changes = Vec::new();
        for (tick, batch) in batches {
            changes.extend(batch.to_rows()?.into_iter().map(|change| (*tick, change)));
        }
        Ok(changes)
    }

    /// The rows that an output has in the end, in the order that they were written. For a stream, all that passed.
    pub fn rows<T: PartialEq>(&self, collection: &str) -> Result<Vec<T>>
    where
        Change<T>: Row,
    {
        let mut rows = Vec::new();
        for (_, change) in self.changes::<T>(collection)? {
            match change {
                Change::Add(row) => rows.push(row),
                Change::Remove(row) => {
                    if let Some(index) = rows.iter().position(|other| *other == row) {
                        rows.remove(index);
                    }
                }
            }
        }
        Ok(rows)
    }

    /// The rows on which a node failed, in order.
    pub fn dead_letters(&self) -> Result<Vec<DeadLetter>> {
        self.rows(DEAD_LETTERS)
    }

    /// The rows of a query at the end of the script. It can read `node_state` too.
    pub fn query<T: Row>(&self, query: &str) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        for batch in self.environment.query(query, self.contents.clone())? {
            rows.extend(ChangeBatch::from_arrow(batch).to_rows::<T>()?);
        }
        Ok(rows)
    }

    /// A node's own counter, since the last upgrade. The node's name starts with its graph's.
    pub fn counter(&self, node: &str, name: &str) -> Result<u64> {
        let metrics = self.metrics.iter().find(|metrics| metrics.name == node);
        let metrics = metrics.ok_or_else(|| err!(NotFound, "there is no node {node}"))?;
        Ok(metrics.counters.get(name).copied().unwrap_or(0))
    }
}
