//! Sorted runs: immutable lists of records, which add up to a log-structured merge tree.
//!
//! A [`Delta`] collects changes, and becomes a run. [`Runs`] is the list of one owner's runs, oldest first, and merges them
//! in the background. A checkpoint names the same files, so they are both the state and its checkpoint.
//!
//! ```text
//! run        files, in key order
//! file       partitions, and then a footer: a block with the first key and the place of each partition's index page
//! partition  about 32 data blocks, and then an index page: a block with their first keys and places, and a Bloom filter
//! ```
//!
//! So a look-up reads one index page of each run, which is cached, and one data block of each run that has the key.
//! `record` and `block` give the bytes.

mod block;
mod bloom;
mod cursor;
mod delta;
mod key_reader;
mod list;
mod merge;
mod record;
mod snapshot;
mod sorted;
#[cfg(test)]
mod tests;
mod writer;

pub use delta::Delta;
pub use key_reader::{KeyReader, run_order};
pub(crate) use list::ReservedRun;
pub use list::Runs;
pub use record::{RunKind, StateRecord};
pub(crate) use record::{read_number, write_number};
pub use snapshot::{RunRef, RunsSnapshot};
pub use sorted::{RunFile, RunFileLayout, RunSummary, SortedRun};
