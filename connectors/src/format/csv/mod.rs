//! CSV: a record is one line, with the columns in their order. An empty field is NULL, and `""` is empty text.

mod decode;
mod encode;
pub(crate) mod split;

pub(super) use decode::CsvDecoder;
pub(super) use encode::row_writer;
