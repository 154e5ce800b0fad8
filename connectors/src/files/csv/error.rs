//! The messages for a row of a CSV file that cannot be split into fields.

use ticklane_core::{Error, err};

use crate::format::csv::split::{FIELDS_MAX, SplitError};

pub(super) fn split_error_at(error: SplitError, line: u64) -> Error {
    match error {
        SplitError::Incomplete => err!(Invalid, "line {line} is too long for a header; is a quote not closed?"),
        SplitError::UnclosedQuote => err!(Invalid, "line {line}: a quote is opened and not closed"),
        SplitError::StrayQuote => {
            err!(Invalid, "line {line}: text follows a closing quote; within quotes, a quote is written as \"\"")
        }
        SplitError::TooManyFields => err!(Invalid, "line {line} has over {FIELDS_MAX} fields"),
    }
}
