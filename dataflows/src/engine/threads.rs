//! Timely's threads, and how they end.
//!
//! Timely answers a broken socket with panics, first in its network threads and then in the workers.
//! All are caught here, so a generation can end, and the next one start, inside one process.

use std::any::Any;
use std::net::{Shutdown, TcpStream};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;

use parking_lot::Mutex;
use ticklane_core::{Error, Result, err};
use timely::communication::allocator::ProcessBuilder;
use timely::communication::allocator::zero_copy::initialize::initialize_networking_from_sockets;
use timely::communication::{Allocator, AllocatorBuilder, Hooks, WorkerGuards, initialize_from};
use timely::worker::Worker;
use timely::{CommunicationConfig, WorkerConfig};

use super::faults::{is_lost_peer, panic_text};

/// How the workers reach each other.
pub enum Network {
    /// They are all in this process.
    Threads,
    /// The same, but rows travel as bytes, as between processes.
    Serialized,
    /// A socket to each process, and `None` in this one's place.
    Sockets(Vec<Option<TcpStream>>),
}

impl Network {
    pub(super) fn process(&self) -> usize {
        if let Self::Sockets(sockets) = self { sockets.iter().position(Option::is_none).unwrap_or(0) } else { 0 }
    }
}

type Guards = (WorkerGuards<()>, Box<dyn Any + Send>);

pub(super) struct Threads {
    sockets: Vec<TcpStream>,
    guards: Mutex<Option<Guards>>,
}

impl Threads {
    /// Calls `run` on each of `threads` new threads, and `failed` for each that ends badly.
    pub fn start(
        network: Network,
        threads: usize,
        run: impl Fn(&mut Worker) -> Result<()> + Send + Sync + 'static,
        failed: impl Fn(Error) + Send + Sync + 'static,
    ) -> Result<Self> {
        let (process, mut own) = (network.process(), Vec::new());
        let built = match network {
            Network::Sockets(sockets) if sockets.len() > 1 => {
                let connect = || {
                    own = sockets.iter().flatten().map(TcpStream::try_clone).collect::<Result<_, _>>()?;
                    let hooks = Hooks::default();
                    let local = ProcessBuilder::new_typed_vector(threads, hooks.refill.clone(), None);
                    let (builders, guard) =
                        initialize_networking_from_sockets(local, sockets, process, threads, hooks)?;
                    Ok((builders.into_iter().map(AllocatorBuilder::Tcp).collect(), Box::new(guard) as _))
                };
                connect().map_err(|error: std::io::Error| error.to_string())
            }
            Network::Serialized => CommunicationConfig::ProcessBinary(threads).try_build(),
            _ => CommunicationConfig::Process(threads).try_build(),
        };
        let failed = Arc::new(failed);
        let guarded = move |allocator: Allocator| {
            let run = || {
                // Without a timer, timely never parks an idle worker.
                let mut worker = Worker::new(WorkerConfig::default(), allocator, Some(std::time::Instant::now()));
                // Told at once, as dropping the worker may panic in its turn.
                run(&mut worker).unwrap_or_else(failed.as_ref());
            };
            panic::catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|payload| failed(cause(payload)));
        };
        let guards =
            built.and_then(|(builders, network)| Ok((initialize_from(builders, Box::new(()), guarded)?, network)));
        let guards = guards.map_err(|error| err!(Io, "cannot start the workers: {error}"))?;
        Ok(Self { sockets: own, guards: Mutex::new(Some(guards)) })
    }

    pub fn wake(&self) {
        self.guards.lock().iter().flat_map(|guards| guards.0.guards()).for_each(|worker| worker.thread().unpark());
    }

    pub fn hang_up(&self) {
        self.sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
    }

    /// Waits for workers that have been told to stop.
    pub fn join(&self) {
        let guards = self.guards.lock().take();
        guards.into_iter().for_each(join);
    }
}

fn cause(payload: Box<dyn Any + Send>) -> Error {
    match payload.downcast::<Error>() {
        Ok(error) => *error,
        Err(payload) if is_lost_peer(payload.as_ref()) => err!(Unavailable, "the connection to another worker broke"),
        Err(payload) => err!(Internal, "a worker panicked: {}", panic_text(payload.as_ref())),
    }
}

fn join((workers, network): Guards) {
    workers.join();
    _ = panic::catch_unwind(AssertUnwindSafe(|| drop(network)));
}

impl Drop for Threads {
    fn drop(&mut self) {
        // Dropping the guards would wait, and a user's node may be stuck.
        if let Some(guards) = self.guards.get_mut().take() {
            _ = thread::Builder::new().spawn(|| join(guards));
        }
    }
}
