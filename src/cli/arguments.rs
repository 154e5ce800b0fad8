//! The commands and their flags. A flag overrides the setting of the same name from any other source.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use ticklane_core::Result;

use super::apply::Apply;
use super::backup::{Restore, Verify};
use super::bench::Bench;
use super::load::Load;
use super::new::NewArgs;
use super::output::Format;
use super::server_flags::ServerFlags;
use super::sql::Sql;
use crate::settings::SettingsBuilder;

/// A dataflow stream processor in which time is exact.
#[derive(Parser)]
#[command(
    version,
    after_help = "Start with `demo`. Every setting is also a TICKLANE_* variable: see docs/settings.md."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// The server's address, or a comma-separated list [default: 127.0.0.1:19530]
    #[arg(long, global = true, value_name = "HOST:PORT")]
    server: Option<String>,
    /// How results are printed [default: table]
    #[arg(long, global = true, value_enum)]
    pub format: Option<Format>,
    /// A YAML file of settings
    #[arg(long, global = true, value_name = "FILE.yaml")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a custom node through a restart, in a temporary folder
    Demo,
    /// Make a Rust project with a node and its test
    New(NewArgs),
    /// Run all roles in one process
    Run {
        /// SQL to run at startup. It is safe to give the same script at every start
        #[arg(value_name = "SCRIPT.sql")]
        script: Option<PathBuf>,
        #[command(flatten)]
        server_flags: ServerFlags,
    },
    /// Run a coordinator of a cluster. One leads, and any others stand by
    Coordinator(ServerFlags),
    /// Run a proxy of a cluster, which serves clients
    Proxy(ServerFlags),
    /// Run a worker of a cluster
    Worker {
        /// SQL to run at startup. It is safe to give the same script at every start
        #[arg(value_name = "SCRIPT.sql")]
        script: Option<PathBuf>,
        #[command(flatten)]
        server_flags: ServerFlags,
    },
    /// Run SQL statements, or open a prompt if none are given
    Sql(Sql),
    /// Bring a running server to what a script defines
    Apply(Apply),
    /// Load files into a table, creating it if it does not exist
    Load(Load),
    /// Print a collection's rows, and then its changes as they commit
    Tail {
        /// A table, stream or view
        collection: String,
    },
    /// Show the state of each role and node. Fails unless reads and writes are served
    Status,
    /// Back up a running server, as of one tick
    Backup {
        /// A new or empty location for the backup
        #[arg(value_name = "DIR|s3://BUCKET/PREFIX")]
        to: String,
    },
    /// Restore a backup into a new data folder or cluster
    Restore(Restore),
    /// Check a backup, a store or a data folder against its checksums
    Verify(Verify),
    /// Measure throughput and latency, and check the results
    Bench(Bench),
    /// Print a shell completion script
    Completions { shell: clap_complete::Shell },
}

impl Arguments {
    /// The defaults, overridden by the YAML file, then by the environment, then by flags.
    pub fn settings_layers(&self) -> Result<SettingsBuilder> {
        let mut layers = SettingsBuilder::default();
        if let Some(path) = &self.config {
            layers.load_yaml(path)?;
        }
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        layers.load_variables(std::env::vars_os().map(|(name, value)| (text(name), text(value))))?;

        let mut flags = vec![("server", "--server", &self.server)];
        if let Command::Run { server_flags, .. }
        | Command::Coordinator(server_flags)
        | Command::Proxy(server_flags)
        | Command::Worker { server_flags, .. }
        | Command::Restore(Restore { server_flags, .. })
        | Command::Verify(Verify { server_flags, .. })
        | Command::Bench(Bench { server_flags, .. }) = &self.command
        {
            flags.extend(server_flags.overrides());
        }
        for (key, flag, value) in flags {
            if let Some(value) = value {
                layers.set(key, value, flag)?;
            }
        }
        // The well-known port is the proxy's, so that all roles can start on one machine.
        if matches!(self.command, Command::Coordinator(_) | Command::Worker { .. }) && !layers.is_given("listen") {
            layers.set("listen", "127.0.0.1:0", "the defaults")?;
        }
        Ok(layers)
    }
}
