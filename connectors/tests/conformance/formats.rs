//! The formats of records.
