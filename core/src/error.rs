//! The one error type: a kind for programs to act on, and a message that gives people the cause and a next step.

use std::fmt::Display;

use arrow_schema::ArrowError;
use serde::{Deserialize, Serialize};

/// The result of a call into Ticklane.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, as far as a caller can act on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request is wrong. Nothing changed.
    Invalid,
    /// The token is missing or wrong. Nothing changed.
    Denied,
    /// The request names something that does not exist. Nothing changed.
    NotFound,
    /// The request would create something that exists. Nothing changed.
    Exists,
    /// A source is not at the position that the write starts from. Nothing changed.
    Misplaced,
    /// The request cannot be served just now. Nothing changed, and a retry is safe.
    Unavailable,
    /// There is no room for more rows, or for another client. Nothing changed.
    Full,
    /// The write may or may not have committed.
    OutcomeUnknown,
    /// Stored data is missing, corrupt or someone else's. A retry will not help.
    Damaged,
    /// The operating system refused a read or write.
    Io,
    /// A fault in Ticklane itself.
    Internal,
}

/// A failure: its kind, and a message that explains it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Prefixes the message with where the failure happened.
    #[doc(hidden)]
    #[must_use]
    pub fn at(self, context: impl Display) -> Self {
        Self::new(self.kind, format!("{context}: {}", self.message))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        let message = match error {
            ArrowError::CastError(text)
            | ArrowError::ParseError(text)
            | ArrowError::JsonError(text)
            | ArrowError::InvalidArgumentError(text) => text,
            other => other.to_string(),
        };
        Self::new(ErrorKind::Invalid, message)
    }
}

/// Makes an [`Error`] of the named kind from a format string.
#[macro_export]
macro_rules! err {
    ($kind:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorKind::$kind, format!($($message)+))
    };
}

/// Returns an [`Error`] of the named kind.
#[macro_export]
macro_rules! bail {
    ($($error:tt)+) => {
        return Err($crate::err!($($error)+).into())
    };
}
