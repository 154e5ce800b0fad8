//! Tests of the real binaries, run as a user would run them.

mod backups;
mod checkpoints;
mod cluster;
mod commands;
mod compatibility;
mod containment;
mod crashes;
mod databases;
mod engine;
mod full_disk;
mod harmful;
mod library;
mod load;
mod new;
mod outside;
mod program;
mod requests;
mod sql;
mod state;
mod suspend;
mod topics;
mod vectors;
mod views;

/// Makes two tests of each function that takes a test environment: one on the embedded log, and one on Kafka.
#[macro_export]
macro_rules! on_both_logs {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn embedded() {
                super::$name($crate::program::TestEnv::new());
            }

            #[test]
            #[ignore = "needs Kafka: see tests/services"]
            fn on_kafka() {
                super::$name($crate::program::TestEnv::new().on_kafka());
            }
        }
    )+};
}
