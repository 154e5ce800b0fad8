//! The collections that Ticklane keeps while it replaces or backfills something. `SHOW` does not list them.
//!
//! Each is an ordinary view or stream, so it is run, checkpointed and recovered as any other. It goes when its owner does.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::ids::CollectionId;

/// What a hidden collection is for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Hidden {
    /// It runs the query that is to replace that of a view or sink.
    NewVersion(Version, Promotion),
    /// It runs the query that is being replaced, and so has those of the old rows that can still change.
    OldVersion(Version),
    /// It reads the history of a stream for one reader, which meanwhile gets none of the stream's own rows.
    History(History),
}

/// A query that runs beside a view or sink.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Version {
    /// The view or sink.
    pub of: CollectionId,
    /// The nodes that start with a copy of the state of one of that view's nodes, each with the index of that one.
    pub kept: BTreeMap<usize, usize>,
}

/// How a new version takes the place of a view or sink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Promotion {
    /// The view is dropped, and the new version gets its name. Nothing reads the view.
    Rename,
    /// The rows so far stay, and the new query makes those that follow.
    Continue,
    /// The view's rows change into those of the new version.
    FromOwnRows,
    /// The rows of the old version change into those of the new one. Any others stay.
    FromOldVersion,
    /// A sink whose old rows are not known gets all rows of the new version.
    FromNothing,
}

/// What a backfill feeds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum BackfillTarget {
    /// A view or sink, or a new version of one.
    View(CollectionId),
    /// The graph of this name.
    Graph(String),
}

/// The backfill of one reader from one stream. Its source never passes the positions of the stream's own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct History {
    /// The reader.
    pub target: BackfillTarget,
    /// The stream.
    pub stream: CollectionId,
    /// Set while the stream's own source waits for this one to reach it: the tick since which it has.
    pub paused_at: Option<Timestamp>,
}

impl Hidden {
    /// Set for a new or an old version.
    pub fn version(&self) -> Option<&Version> {
        match self {
            Self::NewVersion(version, _) | Self::OldVersion(version) => Some(version),
            Self::History(_) => None,
        }
    }
}
