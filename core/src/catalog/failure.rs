//! Views that have failed.
//!
//! The tick that logs a failure drops the view, and all views and sinks downstream of it. So workers, checkpoints and sinks
//! need not know of failures. The catalog keeps a record of each such view, which holds its name and its inputs until it
//! is resumed or dropped.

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

/// A view or sink that has failed, or that is downstream of one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedView {
    /// It, as it last was.
    pub collection: Arc<Collection>,
    /// Its indexes, which it gets again when it is resumed.
    pub indexes: Vec<Index>,
    /// Its own failure, or that of a view upstream.
    pub failure: ViewFailure,
    /// The full name of the view whose failure that is.
    pub origin: String,
}

impl FailedView {
    /// What went wrong, and in which view if that is another.
    pub fn cause(&self) -> String {
        if self.failure.view == self.collection.id {
            return self.failure.cause.clone();
        }
        format!("it depends on view {}, which has failed: {}", quote_name(&self.origin), self.failure.cause)
    }

    /// Whether a statement has failed because it needs this view.
    pub fn is_cause_of(&self, error: &Error) -> bool {
        error.to_string().ends_with(&self.error().to_string())
    }

    /// What a statement that needs it gets.
    pub fn error(&self) -> Error {
        let is_own_sink = self.failure.view == self.collection.id && self.collection.connector.is_some();
        let kind = if is_own_sink { "SINK" } else { "MATERIALIZED VIEW" };
        let origin = quote_name(&self.origin);
        err!(Invalid, "{} has failed: {}; ALTER {kind} {origin} RESUME builds it anew", self.collection, self.cause())
    }
}
