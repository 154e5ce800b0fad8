//! Roles in different processes: how they find each other, and the calls between them.
//!
//! The roles do not depend on this module. They get the same traits as in one process, with gRPC behind them.

mod fanout;
mod membership;
mod rpc;
mod worker_calls;

pub use fanout::Fanout;
pub use membership::Membership;
pub use rpc::{METHOD, PASSWORD_HEADER, RpcRequest, RpcService};
pub use worker_calls::Replies;

/// What a process does in a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Coordinator,
    Proxy,
    Worker,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator",
            Self::Proxy => "proxy",
            Self::Worker => "worker",
        }
    }
}
