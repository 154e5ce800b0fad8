//! Roles as processes, on real Kafka and etcd. The tests in `slow` take minutes: `tests/slow` runs them.

mod backups;
mod catalog;
mod faults;
mod idle;
#[path = "../../ledger/graph.rs"]
mod ledger;
mod replay;
mod rig;
mod services;
mod slow;
mod switchboard;
mod vectors;
mod views;
