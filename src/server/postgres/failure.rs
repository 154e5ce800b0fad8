//! Errors as PostgreSQL's clients know them: each has a SQLSTATE, and some end the connection.

use arrow_schema::ArrowError;
use ticklane_core::{Error, ErrorKind};

use crate::access;

pub type Answer<T> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub code: &'static str,
    pub message: String,
    /// Whether the connection cannot go on.
    pub is_fatal: bool,
}

/// The SQLSTATEs that the protocol's own errors have.
pub mod code {
    pub const WARNING: &str = "01000";
    pub const CONNECTION: &str = "08006";
    pub const PROTOCOL: &str = "08P01";
    pub const UNSUPPORTED: &str = "0A000";
    pub const BAD_SETTING: &str = "22023";
    pub const BAD_TEXT: &str = "22P02";
    pub const BAD_BINARY: &str = "22P03";
    pub const BAD_COPY: &str = "22P04";
    pub const IN_TRANSACTION: &str = "25001";
    pub const READ_ONLY: &str = "25006";
    pub const NO_TRANSACTION: &str = "25P01";
    pub const FAILED_TRANSACTION: &str = "25P02";
    pub const EXPIRED_TRANSACTION: &str = "25P03";
    pub const NO_STATEMENT: &str = "26000";
    pub const REJECTED: &str = "28000";
    pub const NO_PORTAL: &str = "34000";
    pub const NO_SAVEPOINT: &str = "3B001";
    pub const NO_DATABASE: &str = "3D000";
    pub const SYNTAX: &str = "42601";
    pub const PORTAL_EXISTS: &str = "42P03";
    pub const STATEMENT_EXISTS: &str = "42P05";
    pub const LIMIT: &str = "54000";
    pub const PORTAL_HAS_RUN: &str = "55000";
    pub const CANCELLED: &str = "57014";
    pub const STOPPING: &str = "57P01";
    pub const INTERNAL: &str = "XX000";
}

/// Makes a [`Failure`] with the named code from a format string.
macro_rules! refuse {
    ($code:ident, $($message:tt)+) => {
        $crate::server::postgres::failure::Failure {
            code: $crate::server::postgres::failure::code::$code,
            message: format!($($message)+),
            is_fatal: false,
        }
    };
}
pub(super) use refuse;

impl Failure {
    pub fn fatal(self) -> Self {
        Self { is_fatal: true, ..self }
    }

    /// Prefixes the message with where the failure happened.
    pub fn at(self, context: impl std::fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

/// A wrong request has one kind of error, so its finer SQLSTATE goes by the message. The first phrase that it has decides.
const PHRASES: [(&str, &str); 14] = [
    ("is not a valid", code::BAD_TEXT),
    ("Cannot cast string", code::BAD_TEXT),
    ("syntax error", code::SYNTAX),
    ("NOT NULL", "23502"),
    ("there is no column", "42703"),
    ("No field named", "42703"),
    ("Invalid function", "42883"),
    ("Divide by zero", "22012"),
    ("overflow", "22003"),
    ("not supported", code::UNSUPPORTED),
    ("query.timeout", code::CANCELLED),
    ("request.bytes_max", "53200"),
    ("bytes_max", code::LIMIT),
    ("Cannot cast", "22000"),
];

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        let code = match error.kind() {
            ErrorKind::Invalid => {
                PHRASES.iter().find(|(phrase, _)| message.contains(phrase)).map_or("42000", |it| it.1)
            }
            ErrorKind::Denied if access::is_forbidden(&error) => "42501",
            ErrorKind::Denied => "28P01",
            ErrorKind::NotFound => "42P01",
            ErrorKind::Exists => "42P07",
            ErrorKind::Unavailable => "57P03",
            ErrorKind::Full if message.contains("clients_max") => "53300",
            ErrorKind::Full => "53000",
            ErrorKind::OutcomeUnknown => "40003",
            ErrorKind::Damaged => "XX001",
            ErrorKind::Io => "58030",
            _ => code::INTERNAL,
        };
        Self { code, message, is_fatal: false }
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Error::from(error).into()
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        refuse!(CONNECTION, "the connection has failed: {error}").fatal()
    }
}
