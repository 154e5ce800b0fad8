//! Timely's threads, and how they end.
//!
//! Timely answers a broken socket with panics, first in its network threads and then in the workers.
//! All are caught here, so a generation can end, and the next one start, inside one process.

use std::any::Any;
use std::net::Shutdown;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::Mutex;
use ticklane_core::{Error, Result, err};
use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::{Allocator, AllocatorBuilder, Hooks, WorkerGuards, initialize_from};
use timely::worker::Worker;
use timely::{CommunicationConfig, WorkerConfig};

use super::socket::{Socket, Transport};
use crate::panics::{is_lost_peer, panic_message};

/// Stops this worker, and so the engine, on an error. Timely's callbacks have no other way to fail.
pub(super) fn or_abort<T>(result: Result<T>) -> T {
    result.unwrap_or_else(|error| panic::resume_unwind(Box::new(error)))
}

/// How the workers reach each other.
pub enum Network {
    /// They are all in this process.
    Threads,
    /// The same, but rows travel as bytes, as between processes.
    Serialized,
    /// A socket to each process, and `None` in this one's place.
    Sockets(Vec<Option<Arc<dyn Transport>>>),
}

/// What keeps timely's network threads running. Dropping it waits for them.
type NetworkGuard = Box<dyn Any + Send>;

impl Network {
    /// An allocator for each of this process's workers.
    fn build(self, threads: usize) -> Result<(Vec<AllocatorBuilder>, NetworkGuard), String> {
        match self {
            Self::Sockets(sockets) if sockets.len() > 1 => {
                let process = sockets.iter().position(Option::is_none).unwrap_or(0);
                let sockets = sockets.into_iter().map(|socket| socket.map(Socket)).collect();
                let hooks = Hooks::default();
                let local = ProcessBuilder::new_typed_vector(threads, hooks.refill.clone(), None);
                let (builders, guard) = initialize_networking_from_sockets(local, sockets, process, threads, hooks)
                    .map_err(|error| error.to_string())?;
                Ok((builders.into_iter().map(AllocatorBuilder::Tcp).collect(), Box::new(guard)))
            }
            Self::Serialized => CommunicationConfig::ProcessBinary(threads).try_build(),
            Self::Threads | Self::Sockets(_) => CommunicationConfig::Process(threads).try_build(),
        }
    }

    fn clone_sockets(&self) -> Vec<Arc<dyn Transport>> {
        match self {
            Self::Sockets(sockets) => sockets.iter().flatten().cloned().collect(),
            _ => Vec::new(),
        }
    }
}

struct Guards {
    workers: WorkerGuards<()>,
    network: NetworkGuard,
}

impl Guards {
    fn join(self) {
        self.workers.join();
        _ = panic::catch_unwind(AssertUnwindSafe(|| drop(self.network)));
    }
}

/// The worker threads of one process, and timely's network threads.
pub(super) struct Threads {
    sockets: Vec<Arc<dyn Transport>>,
    guards: Mutex<Option<Guards>>,
}

impl Threads {
    /// Calls `run` on each of `threads` new threads, and `on_failure` for each that fails or panics.
    pub fn start(
        network: Network,
        threads: usize,
        run: impl Fn(&mut Worker) -> Result<()> + Send + Sync + 'static,
        on_failure: impl Fn(Error) + Send + Sync + 'static,
    ) -> Result<Self> {
        let cannot_start = |error: String| err!(Io, "cannot start the workers: {error}");
        let sockets = network.clone_sockets();
        let (allocators, network) = network.build(threads).map_err(cannot_start)?;
        let run_guarded = move |allocator: Allocator| {
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
                // Without a timer, timely never parks an idle worker.
                let mut worker = Worker::new(WorkerConfig::default(), allocator, Some(Instant::now()));
                // An error is reported at once, as dropping the worker may panic in its turn.
                if let Err(error) = run(&mut worker) {
                    on_failure(error);
                }
            }));
            if let Err(payload) = outcome {
                on_failure(error_of_panic(payload));
            }
        };
        let workers = initialize_from(allocators, Box::new(()), run_guarded).map_err(cannot_start)?;
        Ok(Self { sockets, guards: Mutex::new(Some(Guards { workers, network })) })
    }

    /// Unparks the workers.
    pub fn wake(&self) {
        if let Some(guards) = &*self.guards.lock() {
            for worker in guards.workers.guards() {
                worker.thread().unpark();
            }
        }
    }

    /// Ends the connections to other processes, and so the network threads.
    pub fn close_sockets(&self) {
        for socket in &self.sockets {
            _ = socket.tcp().shutdown(Shutdown::Both);
        }
    }

    /// Waits for workers that have been told to stop.
    pub fn join(&self) {
        let guards = self.guards.lock().take();
        if let Some(guards) = guards {
            guards.join();
        }
    }
}

fn error_of_panic(payload: Box<dyn Any + Send>) -> Error {
    match payload.downcast::<Error>() {
        Ok(error) => *error,
        Err(payload) if is_lost_peer(payload.as_ref()) => err!(Unavailable, "the connection to another worker broke"),
        Err(payload) => err!(Internal, "a worker panicked: {}", panic_message(payload.as_ref())),
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        // Dropping the guards would wait, and a user's node may be stuck.
        if let Some(guards) = self.guards.get_mut().take() {
            _ = thread::Builder::new().spawn(|| guards.join());
        }
    }
}
