//! The few messages and fields of etcd's v3 API that we use. Only their numbers matter on the wire.

use std::fmt::{self, Debug};

use bytes::Bytes;
use prost::Message;

/// A request that has one reply.
pub trait UnaryRequest: Message + Clone + 'static {
    const PATH: &str;
    type Reply: Message + Default + 'static;
}

macro_rules! unary_requests {
    ($($request:ident -> $reply:ty = $path:literal;)+) => {$(
        impl UnaryRequest for $request {
            const PATH: &str = concat!("/etcdserverpb.", $path);
            type Reply = $reply;
        }
    )+};
}

unary_requests! {
    Range -> RangeReply = "KV/Range";
    Transaction -> TransactionReply = "KV/Txn";
    LeaseGrant -> Lease = "Lease/LeaseGrant";
    // A stream, which we end after one message.
    LeaseKeepAlive -> Lease = "Lease/LeaseKeepAlive";
    LeaseRevoke -> () = "Lease/LeaseRevoke";
    Authenticate -> Token = "Auth/Authenticate";
}

pub const WATCH_PATH: &str = "/etcdserverpb.Watch/Watch";

#[derive(Clone, Copy, Message)]
pub struct Header {
    #[prost(int64, tag = "3")]
    pub revision: i64,
    #[prost(uint64, tag = "4")]
    pub raft_term: u64,
}

#[derive(Clone, Message)]
pub struct Entry {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "bytes", tag = "5")]
    pub value: Bytes,
}

#[derive(Clone, Message)]
pub struct Range {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    /// Empty for just `key`.
    #[prost(bytes = "vec", tag = "2")]
    pub end: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub limit: i64,
    /// 0 for the newest.
    #[prost(int64, tag = "4")]
    pub revision: i64,
}

#[derive(Message)]
pub struct RangeReply {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<Entry>,
    #[prost(bool, tag = "3")]
    pub more: bool,
}

/// A test for equality, of the one field that `target` names.
#[derive(Clone, Message)]
pub struct Compare {
    #[prost(int32, tag = "2")]
    pub target: i32,
    #[prost(bytes = "vec", tag = "3")]
    pub key: Vec<u8>,
    /// 0 for a key that is absent.
    #[prost(int64, optional, tag = "5")]
    pub create_revision: Option<i64>,
    #[prost(bytes = "bytes", optional, tag = "7")]
    pub value: Option<Bytes>,
}

impl Compare {
    pub const CREATE_REVISION: i32 = 1;
    pub const VALUE: i32 = 3;
}

#[derive(Clone, Message)]
pub struct Put {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    /// 0 for none.
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

#[derive(Clone, Message)]
pub struct Delete {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
}

/// Exactly one of these.
#[derive(Clone, Message)]
pub struct Operation {
    #[prost(message, optional, tag = "1")]
    pub range: Option<Range>,
    #[prost(message, optional, tag = "2")]
    pub put: Option<Put>,
    #[prost(message, optional, tag = "3")]
    pub delete: Option<Delete>,
}

#[derive(Clone, Message)]
pub struct Transaction {
    #[prost(message, repeated, tag = "1")]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub success: Vec<Operation>,
}

#[derive(Message)]
pub struct TransactionReply {
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
}

#[derive(Clone, Message)]
pub struct LeaseGrant {
    #[prost(int64, tag = "1")]
    pub ttl_seconds: i64,
}

#[derive(Clone, Message)]
pub struct LeaseKeepAlive {
    #[prost(int64, tag = "1")]
    pub lease: i64,
}

#[derive(Clone, Message)]
pub struct LeaseRevoke {
    #[prost(int64, tag = "1")]
    pub lease: i64,
}

#[derive(Message)]
pub struct Lease {
    #[prost(message, required, tag = "1")]
    pub header: Header,
    #[prost(int64, tag = "2")]
    pub id: i64,
    /// Not above 0 if the lease is gone.
    #[prost(int64, tag = "3")]
    pub ttl_seconds: i64,
}

#[derive(Clone, Message)]
#[prost(skip_debug)]
pub struct Authenticate {
    #[prost(string, tag = "1")]
    pub user: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Token {
    #[prost(string, tag = "2")]
    pub token: String,
}

#[derive(Clone, Message)]
pub struct WatchCreate {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub end: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub revision: i64,
}

/// Exactly one of these.
#[derive(Clone, Message)]
pub struct WatchRequest {
    #[prost(message, optional, tag = "1")]
    pub create: Option<WatchCreate>,
    /// Asks for a reply with no events.
    #[prost(message, optional, tag = "3")]
    pub progress: Option<()>,
}

#[derive(Message)]
pub struct Event {
    /// On the wire an enum, of put and delete.
    #[prost(bool, tag = "1")]
    pub is_delete: bool,
    #[prost(message, required, tag = "2")]
    pub entry: Entry,
}

#[derive(Message)]
pub struct WatchReply {
    #[prost(bool, tag = "4")]
    pub canceled: bool,
    /// Above 0 if events were lost to compaction.
    #[prost(int64, tag = "5")]
    pub compact_revision: i64,
    #[prost(string, tag = "6")]
    pub cancel_reason: String,
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<Event>,
}

// These two hold secrets, which `Debug` must not show.
impl Debug for Authenticate {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Authenticate")
    }
}

impl Debug for Token {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("Token")
    }
}
