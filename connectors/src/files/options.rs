//! What the user may say about a file in place of detection.

use crate::format::values::{DateOrder, DecimalMark};

/// How to read a file. Whatever is not given is detected.
#[derive(Clone, Default)]
pub struct ReadOptions {
    /// The label of an encoding, such as `shift_jis`.
    pub encoding: Option<String>,
    /// The ASCII character between the fields of CSV.
    pub separator: Option<u8>,
    /// The line of CSV that names the columns, counted from 1.
    pub header_line: Option<u64>,
    /// Whether CSV starts with its first row.
    pub no_header: bool,
    /// The line of CSV after which no row starts.
    pub last_line: Option<u64>,
    /// Whether an empty row of CSV is a row of NULLs.
    pub keep_empty_rows: bool,
    /// Further spellings of NULL.
    pub nulls: Vec<String>,
    /// The decimal mark of columns whose numbers are ambiguous.
    pub decimal: Option<DecimalMark>,
    /// The order of columns whose dates are ambiguous.
    pub date_order: Option<DateOrder>,
}
