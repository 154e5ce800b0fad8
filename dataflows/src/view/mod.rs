//! The operators that maintain SQL views incrementally.
//!
//! An operator takes one tick's changes and emits the changes to its result. What it emits, summed over the tick,
//! depends on nothing but the sums that it has been given. So batch sizes, arrival order and the number of workers
//! never show, and its batches need no origins.
//!
//! Rows stay in columns for as long as they can, and are encoded as byte strings only to be kept. What is kept depends
//! on what can happen to it:
//!
//! | operator | keeps |
//! | --- | --- |
//! | counts, sums, variances | one exact total for each key |
//! | `min`, `max`, top-k | the best so far if the input only grows, and otherwise a sorted multiset |
//! | window functions, as-of join | a sorted multiset of rows |
//! | join | a differential trace of each input, or multisets that the watermark empties |
//! | recursion | what the operators of its body keep |
//!
//! Every operator has two outputs: its changes, and the changes to the set of rows on which it fails. The engine wires
//! the operators together, and routes rows by key group.

mod accumulators;
mod aggregator;
mod arrangement;
mod as_of_join;
mod blob;
mod build;
mod cold_matches;
mod difference;
mod emit;
mod exact_sum;
mod expiring_side;
mod inequalities;
mod join;
mod keys;
mod multisets;
mod output;
mod pace;
mod partial_reduce;
mod recursion;
mod reduce;
mod sessions;
mod sorted_entry;
mod stateless;
mod temporal_filter;
mod top_k;
mod trace;
mod unnest;
mod window;

pub use accumulators::exact_accumulator;
pub use build::check;
pub(crate) use build::{BuiltNode, build, ordered_input};
pub use difference::RowCounts;
pub(crate) use difference::ShardVersions;
pub(crate) use emit::{FAILURE_SCHEMA, FAILURES};
pub(crate) use output::{check_not_null, consolidate_output, split_by_key_group, split_by_shard};
pub(crate) use partial_reduce::TOTALS;
pub(crate) use recursion::RECURSION_GROUP;
