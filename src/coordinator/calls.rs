//! What the other roles ask of the coordinator.
//!
//! Each call is written once, and stands for a method of [`Coordination`] and for a message. In one
//! process roles call the method; between processes a [`Courier`] carries the message.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Catalog, CollectionId, Request};
use ticklane_core::message::{SourceId, Write, packed, unpack};
use ticklane_core::protocol::{Generation, ProxyId, Recruit, Verdict};
use ticklane_core::{Error, ErrorKind, Result, Timestamp, err};
use ticklane_storage::checkpoint::{File, ShardFiles, Share, Stamp};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Heritage;

const CALL_TIME_MAX: Duration = Duration::from_secs(5);
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Who is calling, and its safe timestamp: nothing of its own below that is still under way.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Caller {
    pub proxy: ProxyId,
    pub safe: Timestamp,
}

/// The newest tick that counts.
#[derive(Serialize, Deserialize)]
pub struct Newest {
    pub tick: Timestamp,
    /// The catalog as of it and a name for that catalog, unless the caller has it.
    pub catalog: Option<(Timestamp, Arc<Catalog>)>,
    /// Why no more rows may be written, if a worker is out of memory.
    pub full: Option<Error>,
}

/// A generation and what it starts from. The KV store has them in one value, so they change together.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Orders {
    pub generation: Generation,
    /// The manifest of the last checkpoint.
    pub checkpoint: Option<File>,
    /// Whether no worker has gone beyond that checkpoint, so that new code changes nothing that was seen.
    pub is_clean: bool,
}

/// Takes calls to the coordinator that leads, and brings back what [`Call::answer`] gives there.
#[async_trait]
pub trait Courier: Send + Sync {
    async fn carry(&self, call: Call) -> Result<Bytes>;
}

macro_rules! calls {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $type:ty),*) -> $answer:ty;)+) => {
        /// The coordinator, as other roles see it. Callers bound each wait.
        #[async_trait]
        pub trait Coordination: Send + Sync {
            $($(#[$doc])* async fn $name(&self, $($argument: $type),*) -> Result<$answer>;)+
        }

        #[derive(Serialize, Deserialize)]
        #[allow(non_camel_case_types)]
        pub enum Call {
            $($name { $($argument: $type),* },)+
        }

        impl Call {
            pub async fn answer(self, coordinator: &dyn Coordination) -> Result<Bytes> {
                match self {
                    $(Self::$name { $($argument),* } => packed(&coordinator.$name($($argument),*).await?),)+
                }
            }
        }

        #[async_trait]
        impl<C: Courier> Coordination for C {
            $(async fn $name(&self, $($argument: $type),*) -> Result<$answer> {
                unpack(&self.carry(Call::$name { $($argument),* }).await?)
            })+
        }
    };
}

calls! {
    /// Opens one grant for each of `patiences`, and gives the first timestamp; the others follow it.
    fn grant(caller: Caller, patiences: Vec<Duration>) -> Timestamp;

    /// Closes a grant, with its write if all its parts are in the log, and waits for a tick to pass it.
    ///
    /// The write comes with the revision of its collection that it was checked against.
    ///
    /// It may be repeated, also to a later coordinator, and gives the same verdict.
    fn report(caller: Caller, time: Timestamp, write: Option<(Write, u32)>) -> Verdict;

    /// Closes the caller's grants below its safe timestamp.
    fn release(caller: Caller) -> ();

    /// Stamps a DDL request, and gives the timestamp to `report` for its verdict.
    fn define(request: Request) -> Timestamp;

    /// The newest tick. It includes every write that has been acknowledged, and with `strong` all that anyone has seen.
    fn newest(strong: bool, known_catalog: Option<Timestamp>) -> Newest;

    /// The catalog as of a past timestamp, from the meta table.
    fn catalog(as_of: Timestamp) -> Arc<Catalog>;

    /// The first of `count` new timestamps, which open no grant.
    fn timestamps(count: u32) -> Timestamp;

    /// Where a source stands.
    fn position(source: SourceId) -> u64;

    /// The first of `count` new ids.
    fn lease_ids(count: u64) -> u64;

    /// The last generation that was formed, and why it has ended if it has.
    fn generation() -> (Generation, Option<Error>);

    /// Offers a worker that is done with generation `after`, and waits a while for its next.
    fn enlist(recruit: Recruit, after: u64) -> Option<Orders>;

    /// Must return before a worker goes beyond its checkpoint. Gives the newest tick.
    fn begin(generation: u64) -> Timestamp;

    /// Shows that a member is alive, and whether it is `full`. Waits a while for its generation to end.
    ///
    /// Gives the newest tick, or why the generation has ended.
    fn attend(generation: u64, worker: u64, full: Option<Error>) -> Result<Timestamp>;

    /// Hands in a member's files. The checkpoint commits once all members' are there.
    fn saved(stamp: Stamp, worker: u64, share: Share) -> ();

    /// Asks that a generation end with a checkpoint, and waits for its last tick to count.
    fn close(generation: u64) -> ();

    /// Ends a generation that a member cannot go on with.
    fn quit(generation: u64, why: Error) -> ();

    /// Whether a checkpoint of `tick` or later has committed. If none has, it sees to one, and if it `waits` gives that a while.
    fn flush(tick: Timestamp, waits: bool) -> bool;

    /// A collection's files in the last checkpoint.
    fn segments(collection: CollectionId) -> Vec<ShardFiles>;

    /// The manifest of the last checkpoint, and what a backup needs beside it. Its files are held for a while.
    fn begin_backup() -> (File, Heritage);

    /// Keeps clean-up from a checkpoint's files for a while longer.
    fn hold(manifest: File) -> ();
}

/// Bounds one call to the coordinator.
pub async fn ask<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(CALL_TIME_MAX, call)
        .await
        .unwrap_or_else(|_| Err(err!(Unavailable, "the coordinator does not answer; `ticklane status` says why")))
}

/// Repeats a call that is safe to repeat, while it is unavailable and until `deadline`.
pub async fn persist<T, F: Future<Output = Result<T>>>(deadline: Instant, mut call: impl FnMut() -> F) -> Result<T> {
    let mut last = err!(Unavailable, "there was no answer in time; `ticklane status` says why");
    loop {
        match timeout_at(deadline, call()).await {
            Ok(Err(error)) if error.kind() == ErrorKind::Unavailable => last = error,
            Ok(answer) => return answer,
            Err(_) => {}
        }
        if Instant::now() + RETRY_PAUSE >= deadline {
            return Err(last);
        }
        sleep(RETRY_PAUSE).await;
    }
}
