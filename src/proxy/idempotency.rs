//! Idempotent statements.
//!
//! An idempotency key is a source whose position a write moves from 0 to 1, so only the first such write commits.

use ticklane_core::catalog::Collection;
use ticklane_core::message::{PositionAdvance, SourceId};

/// It lies between the age up to which Ticklane's clients repeat a request, and that at which its id is forgotten.
const FIRST_ATTEMPT_AGE_MAX_MS: u64 = 240_000;

/// What makes a statement safe to repeat.
#[derive(Clone, Debug, Default)]
pub enum Idempotency {
    /// Nothing: a repeated statement runs again.
    #[default]
    None,
    /// A client's request id, with its time in Unix milliseconds. A write that has it commits once.
    Request { issued_ms: u64, name: String },
    /// The same, from a client that repeats a request only while it is young. A write of an old one needs no id, and so
    /// a script may run for longer than ids are remembered.
    FirstAttempt { issued_ms: u64, name: String },
    /// The statement is part of a startup script, under this name. A write commits once for as long as its collection
    /// exists, and a definition must match the one that exists.
    Script(String),
}

impl Idempotency {
    /// The key of the statement with this index, in a request of several statements.
    pub fn nth(&self, index: usize) -> Self {
        match self {
            Self::Request { issued_ms, name } if index > 0 => {
                Self::Request { issued_ms: *issued_ms, name: format!("{name} {index}") }
            }
            Self::FirstAttempt { issued_ms, name } if index > 0 => {
                Self::FirstAttempt { issued_ms: *issued_ms, name: format!("{name} {index}") }
            }
            other => other.clone(),
        }
    }

    pub fn for_first_attempt(self) -> Self {
        if let Self::Request { issued_ms, name } = self { Self::FirstAttempt { issued_ms, name } } else { self }
    }

    /// The condition that lets only the first write with this key commit.
    pub(super) fn position_advance(&self, collection: &Collection, now_ms: u64) -> Option<PositionAdvance> {
        let source = match self.clone() {
            Self::None => return None,
            Self::FirstAttempt { issued_ms, .. } if now_ms.abs_diff(issued_ms) > FIRST_ATTEMPT_AGE_MAX_MS => {
                return None;
            }
            Self::Request { issued_ms, name } | Self::FirstAttempt { issued_ms, name } => {
                SourceId::Request { issued_ms, name }
            }
            Self::Script(name) => SourceId::Named { collection: collection.id, name, partition: 0 },
        };
        Some(PositionAdvance { source, from: 0, to: 1 })
    }
}
