//! Logged expressions: our own versioned form, which workers run and every replay reads again.

mod build;
mod convert;

pub(crate) use self::build::{all_of, any_of, binary, call, cast, is_null, not};
pub(crate) use self::convert::{compile, to_logged};
