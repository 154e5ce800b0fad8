//! The operators that run users' code: closures, keyed nodes, batch-level nodes, and the input of sinks.
//!
//! They are generic over users' types, so a graph erases each into a factory, which every worker calls once.

mod closures;
mod instances;
mod keyed;
mod sink;

pub(super) use closures::{key_by, transform};
pub(super) use instances::NodeOperator;
pub(super) use keyed::KeyedOperator;
pub(super) use sink::sink_input;
