//! The coordinator's answer to a write or a DDL request.

use serde::{Deserialize, Serialize};

use crate::{Error, Timestamp};

/// The outcome of a write or a DDL request, which is decided once a committed tick has passed its timestamp.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CommitOutcome {
    /// It committed in the tick with this timestamp.
    Committed(Timestamp),
    /// It did not commit, and never will. It may be retried under a new timestamp.
    Failed,
    /// It did not commit, because its source is at this other position.
    Misplaced(u64),
    /// It did not commit, because its collection has changed since it was validated. It may be validated again and
    /// retried.
    Outdated,
    /// It did not commit, because it would have changed nothing.
    #[serde(rename = "Needless")]
    NoOp,
    /// It did not commit, and a retry would not either.
    #[serde(rename = "Refused")]
    Rejected(Error),
    /// The coordinator no longer remembers the ticks that decided it.
    Unknown,
}
