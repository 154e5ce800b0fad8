//! Databases, partitions and aliases.
