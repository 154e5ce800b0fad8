//! Idempotent statements.
//!
//! An idempotency key is a source whose position a write moves from 0 to 1, so only the first such write commits.

use ticklane_core::catalog::Collection;
use ticklane_core::message::{PositionAdvance, SourceId};

/// What makes a statement safe to repeat.
#[derive(Clone, Debug, Default)]
pub enum Idempotency {
    /// Nothing: a repeated statement runs again.
    #[default]
    None,
    /// A client's request id, with its time in Unix milliseconds. A write that has it commits once.
    Request { issued_ms: u64, name: String },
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
            other => other.clone(),
        }
    }

    /// The condition that lets only the first write with this key commit.
    pub(super) fn position_advance(&self, collection: &Collection) -> Option<PositionAdvance> {
        let source = match self.clone() {
            Self::None => return None,
            Self::Request { issued_ms, name } => SourceId::Request { issued_ms, name },
            Self::Script(name) => SourceId::Named { collection: collection.id, name, partition: 0 },
        };
        Some(PositionAdvance { source, from: 0, to: 1 })
    }
}
