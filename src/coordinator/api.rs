//! What the other roles ask of the coordinator.
//!
//! Each call is declared once, and becomes both a method of [`Coordination`] and a variant of [`CoordinatorCall`]. In
//! one process the roles call the method. Between processes a [`CoordinatorTransport`] carries the variant.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_checkpoints::{CheckpointFiles, CheckpointId, ShardFiles, StoredFile};
use ticklane_core::catalog::{Catalog, CollectionId, DdlRequest};
use ticklane_core::message::{SourceId, Write, from_msgpack, to_msgpack};
use ticklane_core::protocol::{CommitOutcome, Generation, ProxyId, WorkerInfo};
use ticklane_core::{Error, Result, Timestamp, bail};
use tokio::time::timeout;

use super::backup::BackupMetadata;

const CALL_TIME_MAX: Duration = Duration::from_secs(5);

/// The proxy that is calling.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub proxy: ProxyId,
    /// Its safe timestamp: none of its writes below this is still in progress.
    pub safe: Timestamp,
}

/// The newest committed tick.
#[derive(Serialize, Deserialize)]
pub struct NewestTick {
    pub tick: Timestamp,
    /// The catalog's version and the catalog as of that tick, unless the caller has that version.
    pub catalog: Option<(Timestamp, Arc<Catalog>)>,
    /// Why no more rows may be written, if a worker is out of memory.
    #[serde(rename = "full")]
    pub out_of_memory: Option<Error>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pauses: Vec<Pause>,
}

/// The collections whose writes must wait, as a worker has too many calls of a service pending.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pause {
    pub worker: u64,
    pub service: String,
    pub collections: std::collections::BTreeSet<ticklane_core::catalog::CollectionId>,
}

/// A generation and the checkpoint that it starts from. The KV store has them in one value, so they change together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Assignment {
    /// The last generation that was formed.
    pub generation: Generation,
    /// The manifest of the last checkpoint.
    pub checkpoint: Option<StoredFile>,
    /// Whether no worker has gone beyond that checkpoint, so that new code changes no output that was seen.
    pub is_clean: bool,
}

/// Carries calls to the leading coordinator.
#[async_trait]
pub trait CoordinatorTransport: Send + Sync {
    /// Returns what [`CoordinatorCall::answer`] returns there.
    async fn call_leader(&self, call: CoordinatorCall) -> Result<Bytes>;
}

/// `as "name"` gives a call's name on the wire, if that differs from the method's.
macro_rules! calls {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*) -> $reply:ty $(as $wire:literal)?;)+) => {
        /// The coordinator, as other roles see it. Callers bound each wait.
        #[async_trait]
        pub trait Coordination: Send + Sync {
            $($(#[$doc])* async fn $name(&self, $($argument: $type),*) -> Result<$reply>;)+
        }

        /// A call of a method of [`Coordination`], as a message.
        #[derive(Serialize, Deserialize)]
        #[allow(non_camel_case_types)]
        pub enum CoordinatorCall {
            $($(#[serde(rename = $wire)])? $name { $($argument: $type),* },)+
        }

        impl CoordinatorCall {
            /// Calls the method, and encodes its reply.
            pub async fn answer(self, coordinator: &dyn Coordination) -> Result<Bytes> {
                match self {
                    $(Self::$name { $($argument),* } => to_msgpack(&coordinator.$name($($argument),*).await?),)+
                }
            }
        }

        #[async_trait]
        impl<T: CoordinatorTransport> Coordination for T {
            $(async fn $name(&self, $($argument: $type),*) -> Result<$reply> {
                from_msgpack(&self.call_leader(CoordinatorCall::$name { $($argument),* }).await?)
            })+
        }
    };
}

calls! {
    /// Opens one grant for each of `timeouts`, and returns the first timestamp. The others follow it.
    fn grant(caller: Caller, timeouts: Vec<Duration>) -> Timestamp;

    /// Closes a grant, with its write if all the parts are in the log, and waits for a tick to pass it.
    ///
    /// The write comes with the revision of its collection that it was checked against. The call is idempotent: a
    /// repeat, also to a later coordinator, returns the same outcome.
    fn report(caller: Caller, time: Timestamp, write: Option<(Write, u32)>) -> CommitOutcome;

    /// Closes the caller's grants below its safe timestamp.
    fn release(caller: Caller) -> ();

    /// Gives a DDL request a timestamp, which `report` takes to return its outcome.
    fn define(request: DdlRequest) -> Timestamp;

    /// The newest tick. It includes every acknowledged write, and if `linearizable`, every write that anyone has seen.
    fn newest(linearizable: bool, cached_catalog: Option<Timestamp>) -> NewestTick;

    /// The catalog as of a past timestamp, from the meta table.
    fn catalog(as_of: Timestamp) -> Arc<Catalog>;

    /// The last tick that has dropped a sink to a topic, table or folder of this name.
    fn last_sink_drop(location: String) -> Option<Timestamp>;

    /// The first of `count` new timestamps, which open no grant.
    fn timestamps(count: u32) -> Timestamp;

    /// A source's committed position.
    fn position(source: SourceId) -> u64;

    /// The first of `count` new ids.
    fn lease_ids(count: u64) -> u64;

    /// The last generation that was formed, and why it has ended if it has.
    fn generation() -> (Generation, Option<Error>);

    /// Offers a worker for a later generation than `after`, and waits a while for that to be formed.
    fn register(worker: WorkerInfo, after: u64) -> Option<Assignment> as "enlist";

    /// Must return before a worker goes beyond its checkpoint. Returns the newest tick.
    fn begin_generation(generation: u64) -> Timestamp as "begin";

    /// Shows that a member is alive, and whether it is out of memory. Waits a while for its generation to end.
    ///
    /// Returns the newest tick, or why the generation has ended.
    fn heartbeat(generation: u64, worker: u64, out_of_memory: Option<Error>) -> Result<Timestamp> as "attend";

    /// Replaces a worker's pause for a service. One with no collections ends it.
    fn pause_writes(pause: Pause) -> () as "pause_writes";

    /// Reports the files that a member has written. The checkpoint commits once all members have done so.
    fn ack_checkpoint(id: CheckpointId, worker: u64, files: CheckpointFiles) -> () as "saved";

    /// Asks that a generation end with a checkpoint, and waits for its last tick to commit.
    fn close_generation(generation: u64) -> () as "close";

    /// Ends a generation that a member cannot continue.
    fn abort_generation(generation: u64, cause: Error) -> () as "quit";

    /// Whether a checkpoint of `tick` or later has committed. If none has, it requests one, and may wait a while for it.
    fn flush(tick: Timestamp, waits: bool) -> bool;

    /// A collection's files in the last checkpoint.
    fn segments(collection: CollectionId) -> Vec<ShardFiles>;

    /// Pins the last checkpoint for a while. Returns its manifest, and what a backup needs beside it.
    fn begin_backup() -> (StoredFile, BackupMetadata);

    /// Keeps clean-up from a checkpoint's files for a while longer.
    fn renew_pin(manifest: StoredFile) -> () as "hold";
}

/// Bounds the time of one call to the coordinator.
pub async fn with_timeout<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    match timeout(CALL_TIME_MAX, call).await {
        Ok(reply) => reply,
        Err(_) => bail!(Unavailable, "the coordinator does not answer; `ticklane status` says why"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_renamed_call_keeps_its_name_on_the_wire() {
        let bytes = to_msgpack(&CoordinatorCall::close_generation { generation: 7 }).unwrap();
        assert_eq!(bytes, b"\x81\xa5close\x91\x07"[..]);
    }
}
