//! Reads and writes users' data files: CSV, JSON, Parquet and Arrow, compressed or not.
//!
//! A file's format is detected from its contents, never from its name. A [`DataFile`] is first scanned whole, and can
//! then be read in batches as often as needed, so memory does not grow with it. Its notes say what was detected. Where
//! two interpretations would give different rows, the error names the flag that decides. Every error names its line
//! or row.
//!
//! | step | modules |
//! | --- | --- |
//! | files to bytes | `input` |
//! | bytes to text | `encoding`, `text_reader` |
//! | text to fields | `detect`, `csv`, `json`, `text_batch` |
//! | fields to column types | `field`, `inference`, `locale`, `columns` |
//! | fields to Arrow rows | `convert`, `rows`; for Parquet and Arrow, `columnar` |

mod columnar;
mod columns;
mod convert;
mod csv;
mod data_file;
mod detect;
mod encoding;
mod field;
mod inference;
mod input;
mod json;
mod locale;
mod options;
mod output;
mod parquet_file;
mod rows;
mod text_batch;
mod text_reader;

pub use self::data_file::{DataFile, infer_columns};
pub use self::input::Input;
pub use self::options::ReadOptions;
pub use self::output::{OutputFile, ParquetWriter};
pub use self::rows::RowReader;
pub use crate::format::values::{DateOrder, DecimalMark};
