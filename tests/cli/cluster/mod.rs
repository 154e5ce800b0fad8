//! Roles as processes, on real Kafka and etcd. The tests in `slow` take minutes: `tests/slow` runs them.

mod backups;
mod catalog;
mod engine;
mod fault_proxy;
mod faults;
mod idle;
#[path = "../../ledger/graph.rs"]
mod ledger;
mod processes;
mod replay;
mod services;
mod size;
mod slow;
mod vectors;
mod views;
