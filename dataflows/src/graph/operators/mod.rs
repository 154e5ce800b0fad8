//! The operators that run users' code: closures, keyed nodes, batch-level nodes, and the input of sinks.
//!
//! They are generic over users' types, so a graph erases each into a factory, which every worker calls once.

mod closures;
mod instances;
mod keyed;
mod sink;

pub(super) use closures::{Destinations, key_by, transform};
pub(super) use instances::NodeOperator;
pub(crate) use keyed::KeyedSetup;
pub(super) use keyed::{
    AnswerInput, EventOrder, KeyedOperator, KeyedPlan, NodeInput, RowInput, broadcast_to_workers, route_answers,
};
pub(super) use sink::sink_input;
