//! What our command line and server add to Arrow Flight SQL, and how errors map to gRPC statuses.

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::Collection;
use ticklane_core::{Error, ErrorKind};
use tonic::{Code, Status};

use crate::access;

/// A ticket whose value is a script. Each statement returns a schema, and then its rows or a notice in the metadata.
pub const SCRIPT: &str = "ticklane/script";
/// A ticket whose value is the name of a collection to follow.
pub const TAIL: &str = "ticklane/tail";
/// An action that returns a status report as JSON.
pub const STATUS: &str = "ticklane/status";
/// An action that returns `null` if this is a proxy that reaches the coordinator.
pub const PING: &str = "ticklane/ping";
/// The action that returns the server's clock, in Unix milliseconds.
pub const TIME: &str = "ticklane/time";
/// An action that takes the names of a collection and a source as JSON, and returns a [`LoadTarget`].
pub const TARGET: &str = "ticklane/target";
/// An action that takes an [`ApplyRequest`] as JSON, and returns an [`ApplyReply`].
pub const APPLY: &str = "ticklane/apply";
/// An action that streams a backup, one piece in each result.
pub const BACKUP: &str = "ticklane/backup";
/// An option of an ingest: `FROM TO NAME`. It commits only if that source is at position `FROM`.
pub const POSITION_ADVANCE: &str = "ticklane.claim";
/// A header, `MILLIS-NAME`, that makes the writes of a request commit at most once.
pub const REQUEST_ID: &str = "ticklane-request-id";
/// The header of a client that retries by itself: [`FIRST_ATTEMPT`], or else how many statements it has had answered.
pub const RESUME_AT: &str = "ticklane-resume-at";
pub const FIRST_ATTEMPT: &str = "first";

/// The largest gRPC message, either way.
pub const MESSAGE_BYTES_MAX: usize = 1 << 30;
/// HTTP/2's flow-control window: the default of 64 KiB would stall every batch.
pub const WINDOW_BYTES: u32 = 16 << 20;
pub const FRAME_BYTES: u32 = 1 << 20;

/// Marks a status as the server's own answer, rather than the network's.
const ANSWERED: &str = "ticklane-answered";
/// An error travels in a header, which clients limit.
const ERROR_BYTES_MAX: usize = 2000;

/// What a load needs to know before it starts.
#[derive(Serialize, Deserialize)]
pub struct LoadTarget {
    /// `None` if it does not exist yet.
    pub collection: Option<Collection>,
    /// The committed position of the source that was named.
    pub position: u64,
    /// How many shards a new table gets.
    pub shards: u16,
    /// The largest part that the log takes.
    pub message_bytes_max: usize,
}

/// Asks that the server be as a script defines it.
#[derive(Serialize, Deserialize)]
pub struct ApplyRequest {
    /// Where the script is from, for errors.
    pub name: String,
    pub script: String,
    pub is_dry_run: bool,
    /// Whether it goes on with an earlier request, and so does not start a build again that has failed.
    pub is_continued: bool,
    pub allows: ApplyFlags,
}

/// What an `apply` may destroy.
#[derive(Clone, Copy, clap::Args, Serialize, Deserialize)]
pub struct ApplyFlags {
    /// Replace views and sinks although they cannot keep all of their state
    #[arg(long)]
    pub discard_state: bool,
    /// Drop what cannot be changed in place, with its rows and all that reads it, and create it again
    #[arg(long)]
    pub recreate: bool,
    /// Drop the tables, streams, views and sinks that the script does not define
    #[arg(long)]
    pub prune: bool,
}

/// What an `apply` does, or would do, to one thing.
#[derive(Serialize, Deserialize)]
pub struct ApplyStep {
    pub action: String,
    pub kind: String,
    pub name: String,
    pub detail: String,
    /// The flag that it needs, if that has not been given.
    pub needs: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ApplyReply {
    pub steps: Vec<ApplyStep>,
    /// The view or sink that has to be built before the rest can follow. The request must then be repeated.
    pub waits_for: Option<String>,
}

const CODES: [(ErrorKind, Code); 10] = [
    (ErrorKind::Denied, Code::Unauthenticated),
    (ErrorKind::Denied, Code::PermissionDenied),
    (ErrorKind::Invalid, Code::InvalidArgument),
    (ErrorKind::NotFound, Code::NotFound),
    (ErrorKind::Exists, Code::AlreadyExists),
    (ErrorKind::Misplaced, Code::Aborted),
    (ErrorKind::Unavailable, Code::Unavailable),
    (ErrorKind::Full, Code::ResourceExhausted),
    (ErrorKind::OutcomeUnknown, Code::Unknown),
    (ErrorKind::Damaged, Code::DataLoss),
];

pub fn to_status(error: Error) -> Status {
    let code = CODES.iter().find(|(kind, _)| *kind == error.kind()).map_or(Code::Internal, |(_, code)| *code);
    let code = if access::is_forbidden(&error) { Code::PermissionDenied } else { code };
    let mut message = error.to_string();
    message.truncate(message.floor_char_boundary(ERROR_BYTES_MAX));
    let mut status = Status::new(code, message);
    status.metadata_mut().insert(ANSWERED, 1.into());
    status
}

/// The server's error, unless the status comes from the connection.
pub fn from_status(status: &Status) -> Option<Error> {
    let kind = CODES.iter().find(|(_, code)| *code == status.code()).map_or(ErrorKind::Internal, |(kind, _)| *kind);
    status.metadata().contains_key(ANSWERED).then(|| Error::new(kind, status.message()))
}
