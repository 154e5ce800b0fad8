//! Indexes of vectors.
