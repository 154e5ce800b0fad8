//! The tick protocol's decisions, as pure state machines: facts in, decisions out.
//!
//! - [`Chain`] says which ticks count. The coordinator and every reader run the same one.
//! - [`Ledger`] is what those ticks add up to: the catalog, source positions and recent commits.
//! - [`Oracle`] hands out timestamps.
//! - [`Sequencer`] tracks open grants and builds the next tick.
//! - [`Muster`] says which workers run together, and when they must form anew.
//!
//! The roles do the I/O around them.

mod chain;
mod committed;
mod generations;
mod oracle;
mod sequencer;

use std::time::Duration;

pub use chain::Chain;
pub use committed::{Bookmark, Ledger, REQUEST_ID_LIFETIME};
pub use generations::{Generation, Muster, Recruit};
pub use oracle::Oracle;
pub use sequencer::{Next, OpenGrant, Pacing, ProxyId, Sequencer};
use serde::{Deserialize, Serialize};

use crate::{Error, Timestamp};

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Unix milliseconds by the wall clock, which may jump.
    pub wall_ms: u64,
    /// Time since some fixed moment, by a clock that never does.
    pub uptime: Duration,
}

/// What became of a write or a DDL request, once a tick that counts has passed its timestamp.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    /// It is part of the tick with this timestamp.
    Committed(Timestamp),
    /// It did not commit, and never will. It may be tried again under a new timestamp.
    Failed,
    /// It did not commit, because its source stands at this other position.
    Misplaced(u64),
    /// It did not commit, because its collection has changed since it was checked. It may be checked and tried again.
    Outdated,
    /// It did not commit, because it would have changed nothing.
    Needless,
    /// It did not commit, and a retry would not either.
    Refused(Error),
    /// The ticks that decided it are no longer at hand.
    Unknown,
}
