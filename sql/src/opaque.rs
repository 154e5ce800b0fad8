//! Hides DataFusion's types from the compiler's `Send` checks, and their drop code from other crates.
//!
//! The checks walk every type that a future holds, again for each future. With a syntax tree or a session
//! within reach, they take minutes in the crates that use this one.

use std::ops::Deref;

/// A value behind a trait object.
pub(crate) struct Opaque<T>(Box<dyn Deref<Target = T> + Send + Sync>);

impl<T: Send + Sync + 'static> From<T> for Opaque<T> {
    fn from(value: T) -> Self {
        Self(Box::new(Box::new(value)))
    }
}

impl<T> Deref for Opaque<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
