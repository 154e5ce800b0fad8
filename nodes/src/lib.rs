//! Write and test Ticklane's nodes, without building its server.
//!
//! This crate has the node API and the [`Harness`]. It needs neither DataFusion nor Kafka, nor a C or C++ compiler. The
//! crate `ticklane` re-exports all of it, and runs the same graphs in its workers.
//!
//! A keyed node that totals each customer's purchases once the customer has been quiet for a minute, and its test:
//!
//! ```
//! use std::time::Duration;
//!
//! use serde::{Deserialize, Serialize};
//! use ticklane_nodes::{Context, Graph, Harness, KeyedNode, Result};
//!
//! #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
//! struct Purchase {
//!     customer: String,
//!     cents: u64,
//! }
//!
//! struct Checkout;
//!
//! impl KeyedNode for Checkout {
//!     type Key = String;
//!     type In = Purchase;
//!     type Out = Purchase;
//!     type State = u64;
//!
//!     fn on_row(&self, total: &mut u64, purchase: Purchase, cx: &mut Context<'_, Self>) -> Result<()> {
//!         *total += purchase.cents;
//!         cx.set_timer(cx.time() + Duration::from_secs(60));
//!         Ok(())
//!     }
//!
//!     fn on_timer(&self, total: &mut u64, cx: &mut Context<'_, Self>) -> Result<()> {
//!         cx.emit(Purchase { customer: cx.key().clone(), cents: *total });
//!         cx.forget_key();
//!         Ok(())
//!     }
//! }
//!
//! let graph = Graph::new("shop");
//! graph
//!     .read::<Purchase>("purchases")
//!     .key_by(|purchase| purchase.customer.clone())
//!     .node("checkout", Checkout)
//!     .append_to("baskets");
//!
//! // The harness runs this on one, two and three workers, and with a restart after every tick.
//! let ada = |cents| Purchase { customer: "ada".into(), cents };
//! let outcome = Harness::new(graph)
//!     .write("purchases", [ada(250), ada(100)])
//!     .advance(Duration::from_secs(61))
//!     .run()?;
//! assert_eq!(outcome.rows::<Purchase>("baskets")?, [ada(350)]);
//! # Ok::<(), ticklane_nodes::Error>(())
//! ```

pub use ticklane_core::batch::{Change, Row};
pub use ticklane_core::{Error, ErrorKind, Timestamp};
pub use ticklane_dataflows::function::{SqlAggregate, SqlFunction, SqlResult, SqlValue};
pub use ticklane_dataflows::graph::{
    AnySink, AnySource, Flow, Graph, KeyedFlow, KeyedInputs, Output, Route, Window, Windowed, Wiring,
};
pub use ticklane_dataflows::harness::{DeadLetter, Harness, HarnessIn, Outcome};
pub use ticklane_dataflows::node::{
    AsyncSink, AsyncSource, Batch, Broadcast, CallId, Column, Context, Counter, Ddl, EventTime, Fetch, Gauge,
    KeyedNode, LargeMap, MapKey, Node, OldState, OnAnswer, OnInput, Permanent, Result, Service, SideOutput, Sink,
    Source, State, StateMap, Step, Value,
};
