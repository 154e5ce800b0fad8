//! Ticklane as a library: a server inside a user's program, a typed client, and the environment of its `Harness`.

mod client;
mod harness;
mod server;
mod settings;

pub use client::{Changes, Client};
pub use harness::Harness;
pub use server::Server;
pub use settings::Settings;
