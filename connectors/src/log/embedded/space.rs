//! How the embedded log waits out a full disk.
//!
//! A write that finds no space has harmed nothing before it, so the writer repeats it until it fits, and no offset
//! changes its meaning. Meanwhile nobody waits for the writer: every call gets the error at once.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ticklane_core::{Error, Result, err};

use crate::{Signal, is_disk_full};

const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Space {
    /// Set while the writer is waiting.
    shortage: Signal<Option<Error>>,
    /// Not while the log is being opened or closed, as those must end.
    is_patient: AtomicBool,
}

impl Space {
    pub fn set_patient(&self, is_patient: bool) {
        self.is_patient.store(is_patient, Relaxed);
    }

    pub fn check(&self) -> Result<()> {
        self.shortage.lock().clone().map_or(Ok(()), Err)
    }

    /// Waits for something that needs the writer, unless that runs out of space first.
    pub async fn unless_short<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            error = self.shortage.until(|shortage| shortage.clone()) => Err(error),
        }
    }

    /// Repeats a write to a file in `folder` for as long as the disk is full. It must be safe to repeat.
    pub fn insist<T>(&self, folder: &Path, mut write: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        loop {
            match write() {
                Err(error) if is_disk_full(&error) && self.is_patient.load(Relaxed) => {
                    let place = folder.display();
                    let error = err!(
                        Unavailable,
                        "the disk is full at {place} ({error}); Ticklane goes on once there is space"
                    );
                    self.shortage.update(|shortage| *shortage = Some(error));
                    std::thread::sleep(PAUSE);
                }
                written => {
                    self.shortage.lock().take();
                    return written;
                }
            }
        }
    }
}
