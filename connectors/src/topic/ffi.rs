//! Ownership of librdkafka's objects, for the two calls that the `rdkafka` crate does not wrap.

#![allow(unsafe_code)]

use rdkafka::error::RDKafkaErrorCode;

/// An object of librdkafka's that this thread has made, and frees once.
pub(super) struct Owned<T> {
    object: *mut T,
    free: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// Fails if `object` is null, which is how librdkafka reports that a poll has timed out.
    pub fn new(object: *mut T, free: unsafe extern "C" fn(*mut T)) -> Result<Self, RDKafkaErrorCode> {
        if object.is_null() { Err(RDKafkaErrorCode::OperationTimedOut) } else { Ok(Self { object, free }) }
    }

    pub fn as_ptr(&self) -> *mut T {
        self.object
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: the object is not null, it came with its own destructor, and nothing else frees it.
        unsafe { (self.free)(self.object) }
    }
}
