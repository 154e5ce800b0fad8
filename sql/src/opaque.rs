//! Keeps DataFusion's types out of sight of the compiler's `Send` checks.
//!
//! Those walk every type that a future holds, anew for each future. With a syntax tree or a session
//! within reach, that took minutes for the crates that use this one.

use std::fmt;
use std::ops::Deref;

/// A value behind a trait object.
pub(crate) struct Opaque<T>(Box<dyn Deref<Target = T> + Send + Sync>);

impl<T: Send + Sync + 'static> From<T> for Opaque<T> {
    fn from(value: T) -> Self {
        Self(Box::new(Box::new(value)))
    }
}

impl<T: Default + Send + Sync + 'static> Default for Opaque<T> {
    fn default() -> Self {
        T::default().into()
    }
}

impl<T> Deref for Opaque<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: fmt::Debug> fmt::Debug for Opaque<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
