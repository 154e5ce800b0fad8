//! The cause of a network error. Network libraries wrap it in errors that say little, such as "transport error".

use std::error::Error;

/// The message of the innermost error.
pub fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// Why a gRPC call failed in transport: the root cause if the status has one, and otherwise its message.
pub fn transport_cause(status: &tonic::Status) -> String {
    status.source().map_or_else(|| status.message().to_owned(), root_cause)
}
