//! The node API as its users see it. Each `Harness` run also goes through restarts, changes of size and eviction.

mod keyed;
mod steps;
mod types;
