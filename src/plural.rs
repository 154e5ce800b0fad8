//! Counts in messages.

/// The number with its noun, as in "1 row" and "2 rows".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
