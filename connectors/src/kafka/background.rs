//! Closes librdkafka clients on a thread of their own: closing has no deadline, so nobody may wait for it.

use std::ops::Deref;
use std::sync::{Arc, Weak};

/// A shared client. The last clone hands it to a new thread to be dropped.
pub(crate) struct DropInBackground<T: Send + Sync + 'static>(Arc<Owner<T>>);

pub(crate) struct Owner<T: Send + Sync + 'static>(Option<T>);

impl<T: Send + Sync> Owner<T> {
    pub fn client(&self) -> &T {
        self.0.as_ref().expect("a client is taken only when its last user is gone")
    }
}

impl<T: Send + Sync> DropInBackground<T> {
    pub fn new(client: T) -> Self {
        Self(Arc::new(Owner(Some(client))))
    }

    /// A reference that does not keep the client open.
    pub fn downgrade(&self) -> Weak<Owner<T>> {
        Arc::downgrade(&self.0)
    }
}

impl<T: Send + Sync> Clone for DropInBackground<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + Sync> Deref for DropInBackground<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.client()
    }
}

impl<T: Send + Sync> Drop for Owner<T> {
    fn drop(&mut self) {
        let client = self.0.take();
        _ = std::thread::Builder::new().name("kafka-close".into()).spawn(move || drop(client));
    }
}
