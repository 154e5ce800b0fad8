//! Converts errors from and to DataFusion's. One of ours that passes through DataFusion comes back unchanged.

use datafusion::error::DataFusionError;
use ticklane_core::{Error, err};

const OUT_OF_MEMORY: &str = "the running queries need more memory than the settings query.bytes_max and request.bytes_max allow; narrow this one";

/// Whether an operator was refused memory.
pub(crate) fn is_out_of_memory(error: &Error) -> bool {
    error.to_string() == OUT_OF_MEMORY
}

/// The root cause, without DataFusion's prefixes or its request for a bug report.
pub(crate) fn from_datafusion(error: DataFusionError) -> Error {
    let text = match error.find_root() {
        DataFusionError::External(inner) => {
            return inner.downcast_ref().cloned().unwrap_or_else(|| err!(Invalid, "{inner}"));
        }
        DataFusionError::NotImplemented(text) => format!("not supported: {text}"),
        DataFusionError::ResourcesExhausted(_) => OUT_OF_MEMORY.to_owned(),
        root => root.message().into_owned(),
    };
    err!(Invalid, "{}", text.split("\nThis issue was likely caused").next().unwrap_or_default())
}

pub(crate) fn to_datafusion(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}
