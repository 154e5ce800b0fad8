//! Views that have failed.
//!
//! The tick that logs a failure drops the view, and all views and sinks downstream of it. So workers, checkpoints and sinks
//! need not know of failures. The catalog keeps a record of each such view, which holds its name and its inputs until it
//! is resumed or dropped. The outputs of a suspended graph, and all downstream of them, fail in the same way.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::collection::Collection;
use super::index::Index;
use super::names::quote_name;
use crate::ids::CollectionId;
use crate::{Error, Timestamp, err};

/// A longer cause is cut, as it may quote a value of any size.
const CAUSE_CHARS_MAX: usize = 1000;

/// Why a view cannot go on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewFailure {
    /// The view.
    pub view: CollectionId,
    /// The tick that it cannot finish. No replay runs the view from this tick on.
    pub tick: Timestamp,
    /// What went wrong.
    pub cause: String,
}

impl ViewFailure {
    /// A failure whose cause is of bounded size.
    pub fn new(view: CollectionId, tick: Timestamp, cause: &str) -> Self {
        Self { view, tick, cause: cause.chars().take(CAUSE_CHARS_MAX).collect() }
    }
}

/// Where a failure began.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FailureOrigin {
    /// The view or sink of this full name has failed.
    View(String),
    /// The graph of this name has been suspended.
    Graph(String),
}

/// A view or sink that has failed, an output of a suspended graph, or a view or sink downstream of either.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedView {
    /// It, as it last was.
    pub collection: Arc<Collection>,
    /// Its indexes, which it gets again when it is resumed.
    pub indexes: Vec<Index>,
    /// Its own failure, or that of a view upstream.
    pub failure: ViewFailure,
    /// Whose failure that is.
    pub origin: FailureOrigin,
}

impl FailedView {
    /// What went wrong, and in which view if that is another.
    pub fn cause(&self) -> String {
        match &self.origin {
            FailureOrigin::View(view) if self.failure.view != self.collection.id => {
                format!("it depends on view {}, which has failed: {}", quote_name(view), self.failure.cause)
            }
            _ => self.failure.cause.clone(),
        }
    }

    /// Whether a statement has failed because it needs this view.
    pub fn is_cause_of(&self, error: &Error) -> bool {
        error.to_string().ends_with(&self.error().to_string())
    }

    /// What a statement that needs it gets.
    pub fn error(&self) -> Error {
        if self.collection.hidden.is_some() {
            return err!(Invalid, "{} has failed, and the old version goes on: {}", self.collection, self.cause());
        }
        let is_own_sink = self.failure.view == self.collection.id && self.collection.connector.is_some();
        let kind = if is_own_sink { "SINK" } else { "MATERIALIZED VIEW" };
        let remedy = match &self.origin {
            FailureOrigin::View(view) => format!("ALTER {kind} {} RESUME", quote_name(view)),
            FailureOrigin::Graph(_) => "starting the graph again".to_owned(),
        };
        err!(Invalid, "{} has failed: {}; {remedy} builds it anew", self.collection, self.cause())
    }
}
