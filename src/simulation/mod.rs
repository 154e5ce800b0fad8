//! A seeded simulation of the tick protocol.
