//! The tick protocol, as pure state machines: facts go in, and decisions come out. The roles do the I/O around them.
//!
//! - [`TickChain`] decides which ticks are committed. The coordinator and every reader of the log run the same one.
//! - [`CommittedState`] is the state that those ticks build up: the catalog, source positions and recent commits.
//! - [`WatermarkTracker`] computes watermarks.
//! - [`TimestampOracle`] hands out timestamps.
//! - [`Sequencer`] tracks open grants and builds the next tick.
//! - [`GenerationPlanner`] decides which workers run together, and when they must form a new generation.

mod chain;
mod clock;
mod committed;
mod generations;
mod oracle;
mod outcome;
mod sequencer;
mod watermarks;

pub use chain::TickChain;
pub use clock::ClockReading;
pub use committed::{CommittedState, ReplayPoint};
pub use generations::{Generation, GenerationPlanner, WorkerInfo};
pub use oracle::TimestampOracle;
pub use outcome::CommitOutcome;
pub use sequencer::{NextAction, OpenGrant, ProxyId, Sequencer, TickSettings};
pub use watermarks::{HighestRow, HoldingPartition, WatermarkStatus, WatermarkTracker};
