//! File sinks: Parquet or JSON Lines in a folder or in S3, with each row once, and no file that is not whole.
//!
//! ```text
//! PATH/day=2026-01-31/part-TICK-LANE-N.parquet     what readers see
//! PATH/_ticklane/REGISTRATION/LANE/…               each lane's progress, and the rows of its next files
//! ```
//!
//! A lane gathers rows, and *rolls* them into files at the end of each interval of tick time, or once they have a size. Both
//! follow from the ticks alone. So whoever repeats a roll, a replay or a worker that has been replaced, writes the same files
//! under the same names, and nothing needs a lock or a conditional put.
//!
//! A checkpoint does not end a file. It has the lane *stage* its new rows in an object that only a restart reads.

mod destination;
mod encode;
mod lane;
mod options;
mod partition;
mod state;

pub use lane::{FileLane, publish_staged, register};
pub use options::FileSinkOptions;
pub use state::Listing;
