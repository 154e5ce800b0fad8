//! Ticklane is a dataflow stream processor in which time is exact.
//!
//! Every write is stamped and put on a channel. A *tick* says that everything up to a timestamp is
//! decided, and workers run a flow graph with ticks as frontiers. So the same ticks give the same
//! output on any number of workers, and a read sees every write that was acknowledged before it.
//!
//! To run your own code in the workers, write a [`KeyedNode`] or a [`Node`], put it in a [`Graph`],
//! test that with a [`Harness`], and hand it to an [`App`]:
//!
//! ```no_run
//! use serde::{Deserialize, Serialize};
//! use ticklane::{App, Context, Graph, KeyedNode, Result};
//!
//! #[derive(Clone, Serialize, Deserialize)]
//! struct Click { url: String }
//!
//! #[derive(Clone, Serialize, Deserialize)]
//! struct Hits { url: String, hits: u64 }
//!
//! struct Count;
//!
//! impl KeyedNode for Count {
//!     type Key = String;
//!     type In = Click;
//!     type Out = Hits;
//!     type State = u64;
//!
//!     fn on_row(&self, hits: &mut u64, click: Click, cx: &mut Context<Self>) -> Result<()> {
//!         *hits += 1;
//!         cx.emit(Hits { url: click.url, hits: *hits });
//!         Ok(())
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     let graph = Graph::new("web");
//!     graph.read::<Click>("clicks").key_by(|click| click.url.clone()).node("count", Count).upsert_to("hits", ["url"]);
//!     App::new().graph(graph).main()
//! }
//! ```

mod access;
mod app;
mod backend;
mod cli;
mod client;
mod clock;
mod cluster;
mod coordinator;
mod error_chain;
mod lease;
mod library;
mod offline;
mod plural;
mod process;
mod proxy;
mod reader;
mod render;
mod resident;
mod roles;
mod runtime;
mod server;
mod services;
mod settings;
#[cfg(test)]
mod simulation;
mod sinks;
mod sources;
mod supervisor;
mod user_call;
mod wire;
mod worker;

pub use app::App;
pub use library::{Changes, Client, Harness, Server, Settings};
pub use reader::{Pack, Reader, Write, WriteKind};
pub use ticklane_nodes::*;

/// Batches are large and short-lived; the system allocator would hand each back to the kernel.
#[cfg(feature = "mimalloc")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The documentation's examples, so that they are compiled and run as tests.
#[cfg(doctest)]
#[doc = concat!(include_str!("../README.md"), include_str!("../docs/nodes.md"), include_str!("../docs/jobs.md"))]
struct Documentation;
