//! Why a request is refused, in the codes that Milvus's clients know.

use std::fmt::Display;

use ticklane_core::{Error, ErrorKind};

use super::proto::Status;

pub(super) type Answer<T = ()> = Result<T, Refusal>;

/// A status's `code`, and the older `error_code` that some clients still go by.
///
/// None is that of a rate limit, which clients retry for minutes, or of an empty collection, which they hide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Code(i32, i32);

impl Code {
    pub const UNAVAILABLE: Self = Self(2, 56);
    pub const FULL: Self = Self(3, 53);
    pub const NO_COLLECTION: Self = Self(100, 4);
    pub const NOT_LOADED: Self = Self(101, 1);
    /// The client describes the collection anew, and tries once more.
    pub const SCHEMA_CHANGED: Self = Self(109, 62);
    pub const NO_PARTITION: Self = Self(200, 15);
    pub const NO_INDEX: Self = Self(700, 25);
    pub const NO_DATABASE: Self = Self(800, 1);
    pub const BAD_PARAMETER: Self = Self(1100, 5);
    pub const NO_ALIAS: Self = Self(1600, 1);
    pub const OTHER: Self = Self(65535, 1);

    pub fn because(self, reason: impl Display) -> Refusal {
        Refusal { code: self, reason: reason.to_string() }
    }
}

#[derive(Debug)]
pub(super) struct Refusal {
    pub code: Code,
    reason: String,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Invalid => Code::BAD_PARAMETER,
            ErrorKind::Unavailable => Code::UNAVAILABLE,
            ErrorKind::Full => Code::FULL,
            _ => Code::OTHER,
        };
        code.because(error)
    }
}

impl From<Refusal> for Status {
    fn from(Refusal { code, reason }: Refusal) -> Self {
        Self { code: code.0, legacy_code: code.1, reason, retriable: code == Code::UNAVAILABLE }
    }
}

/// Refuses a request by the name of the first of these features that it uses.
pub(super) fn refuse_unserved<const N: usize>(features: [(bool, &str); N]) -> Result<(), Error> {
    match features.into_iter().find(|(is_used, _)| *is_used) {
        Some((_, name)) => Err(unserved(name)),
        None => Ok(()),
    }
}

pub(super) fn unserved(feature: impl Display) -> Error {
    ticklane_core::err!(Invalid, "Ticklane does not serve {feature}; see docs/milvus.md")
}
