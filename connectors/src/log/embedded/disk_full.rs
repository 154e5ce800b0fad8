//! How the embedded log waits out a full disk.
//!
//! A write that finds no space has harmed nothing before it, so the writer repeats it until it fits, and no offset
//! changes its meaning. Meanwhile nobody waits for the writer: every call gets the error at once.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use ticklane_core::{Error, Result, err};

use crate::retry::Retry;
use crate::{Signal, is_disk_full};

#[derive(Default)]
pub(super) struct DiskFullWait {
    /// Set while the writer waits for space.
    error: Signal<Option<Error>>,
    /// False while the log is being opened or closed, as those must not hang.
    is_waiting_allowed: AtomicBool,
}

impl DiskFullWait {
    pub fn set_waiting_allowed(&self, is_waiting_allowed: bool) {
        self.is_waiting_allowed.store(is_waiting_allowed, Relaxed);
    }

    /// Fails while the writer waits for space.
    pub fn check(&self) -> Result<()> {
        self.error.lock().clone().map_or(Ok(()), Err)
    }

    /// Waits for something that needs the writer, unless the writer finds the disk full first.
    pub async fn unless_full<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            error = self.error.until(|error| error.clone()) => Err(error),
        }
    }

    /// Repeats a write to a file in `folder` for as long as the disk is full. It must be safe to repeat.
    pub fn retry_while_full<T>(&self, folder: &Path, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut backoff = Retry::SERVICE.backoff();
        loop {
            match write() {
                Err(error) if is_disk_full(&error) && self.is_waiting_allowed.load(Relaxed) => {
                    let folder = folder.display();
                    let error = err!(
                        Unavailable,
                        "the disk is full at {folder} ({error}); Ticklane goes on once there is space"
                    );
                    self.error.update(|slot| *slot = Some(error));
                    backoff.sleep_blocking();
                }
                written => {
                    self.error.lock().take();
                    return written;
                }
            }
        }
    }
}
