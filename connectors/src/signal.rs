//! A shared value that tasks can wait on without polling.
//!
//! Unlike tokio's `watch`, it wakes waiters in a fixed order, so a seeded simulation repeats exactly.

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

/// A value behind a lock, and the tasks that wait for it to change.
#[derive(Debug, Default)]
pub struct Signal<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Signal<T> {
    /// Wraps a value.
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    /// Locks the value, to read it or for a change that nobody waits for.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.value.lock()
    }

    /// Changes the value, and wakes all waiting tasks.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.value.lock());
        self.changed.notify_waiters();
        result
    }

    /// Wakes all waiting tasks, after a change that was made in [`until`](Self::until).
    pub fn notify(&self) {
        self.changed.notify_waiters();
    }

    /// Waits until `check` returns `Some`.
    pub async fn until<R>(&self, mut check: impl FnMut(&mut T) -> Option<R>) -> R {
        loop {
            // Made before the check, so that no change can slip between the two.
            let changed = self.changed.notified();
            if let Some(answer) = check(&mut self.value.lock()) {
                return answer;
            }
            changed.await;
        }
    }
}
