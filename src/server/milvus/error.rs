//! Errors, with the codes that Milvus's clients know.

use std::fmt::Display;

use ticklane_core::{Error, ErrorKind};

use super::proto::Status;

pub(super) type MilvusResult<T = ()> = Result<T, MilvusError>;

/// The code in a reply's status.
///
/// Two codes are never used: that for a rate limit, which clients retry for minutes, and that for an empty collection,
/// which they hide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ErrorCode {
    code: i32,
    /// The older `error_code`, which some clients still read.
    legacy_code: i32,
}

impl ErrorCode {
    pub const UNAVAILABLE: Self = Self { code: 2, legacy_code: 56 };
    pub const FULL: Self = Self { code: 3, legacy_code: 53 };
    pub const COLLECTION_NOT_FOUND: Self = Self { code: 100, legacy_code: 4 };
    pub const NOT_LOADED: Self = Self { code: 101, legacy_code: 1 };
    /// The client fetches the schema again, and retries once.
    pub const SCHEMA_CHANGED: Self = Self { code: 109, legacy_code: 62 };
    pub const PARTITION_NOT_FOUND: Self = Self { code: 200, legacy_code: 15 };
    pub const INDEX_NOT_FOUND: Self = Self { code: 700, legacy_code: 25 };
    pub const DATABASE_NOT_FOUND: Self = Self { code: 800, legacy_code: 1 };
    pub const BAD_PARAMETER: Self = Self { code: 1100, legacy_code: 5 };
    pub const NOT_PERMITTED: Self = Self { code: 1401, legacy_code: 3 };
    pub const ALIAS_NOT_FOUND: Self = Self { code: 1600, legacy_code: 1 };
    pub const OTHER: Self = Self { code: 65535, legacy_code: 1 };

    pub fn error(self, reason: impl Display) -> MilvusError {
        MilvusError { code: self, reason: reason.to_string() }
    }
}

#[derive(Debug)]
pub(super) struct MilvusError {
    pub code: ErrorCode,
    reason: String,
}

impl From<Error> for MilvusError {
    fn from(error: Error) -> Self {
        let code = match error.kind() {
            ErrorKind::Invalid => ErrorCode::BAD_PARAMETER,
            ErrorKind::Denied => ErrorCode::NOT_PERMITTED,
            ErrorKind::Unavailable => ErrorCode::UNAVAILABLE,
            ErrorKind::Full => ErrorCode::FULL,
            _ => ErrorCode::OTHER,
        };
        code.error(error)
    }
}

impl From<MilvusError> for Status {
    fn from(MilvusError { code, reason }: MilvusError) -> Self {
        Self { code: code.code, legacy_code: code.legacy_code, reason, retriable: code == ErrorCode::UNAVAILABLE }
    }
}

/// Fails with the name of the first feature that a request uses. Each is given as whether it is used, and its name.
pub(super) fn reject_unsupported<const N: usize>(features: [(bool, &str); N]) -> Result<(), Error> {
    match features.into_iter().find(|(is_used, _)| *is_used) {
        Some((_, name)) => Err(unsupported(name)),
        None => Ok(()),
    }
}

pub(super) fn unsupported(feature: impl Display) -> Error {
    ticklane_core::err!(Invalid, "Ticklane does not serve {feature}; see docs/milvus.md")
}
