//! The commands and their flags. A flag that names a setting is the last layer of the settings table.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use ticklane_core::Result;

use super::backup::{Restore, Verify};
use super::bench::Bench;
use super::load::Load;
use super::output::Format;
use super::sql::Sql;
use crate::settings::Table;

/// A dataflow stream processor in which time is exact.
#[derive(Parser)]
#[command(
    version,
    after_help = "Start with `demo`. Every setting is also a TICKLANE_* variable: see docs/settings.md."
)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// The server to talk to, or several with commas between them [default: 127.0.0.1:19530]
    #[arg(long, global = true, value_name = "HOST:PORT")]
    server: Option<String>,
    /// How results are printed [default: table]
    #[arg(long, global = true, value_enum)]
    pub format: Option<Format>,
    /// A file of settings
    #[arg(long, global = true, value_name = "FILE.yaml")]
    config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a custom node through a restart, in a temporary folder
    Demo,
    /// Run all roles in one process
    Run {
        /// SQL to run at the start. Repeating it is safe
        #[arg(value_name = "SCRIPT.sql")]
        script: Option<PathBuf>,
        #[command(flatten)]
        host: Host,
    },
    /// Run a coordinator of a cluster. One leads, and any others stand by
    Coordinator(Host),
    /// Run a proxy of a cluster, which serves clients
    Proxy(Host),
    /// Run a worker of a cluster
    Worker {
        /// SQL to run at the start. Repeating it is safe
        #[arg(value_name = "SCRIPT.sql")]
        script: Option<PathBuf>,
        #[command(flatten)]
        host: Host,
    },
    /// Run SQL. With no statements and no file: a prompt
    Sql(Sql),
    /// Load files into a table, creating it if need be
    Load(Load),
    /// Print a collection's rows, and then its changes as they commit
    Tail {
        /// A table, stream or view
        collection: String,
    },
    /// Show each role and node, and fail unless reads and writes are served
    Status,
    /// Copy all that a running server has, as of one tick
    Backup {
        /// A new or empty place for it
        #[arg(value_name = "DIR|s3://BUCKET/PREFIX")]
        to: String,
    },
    /// Fill a new data folder or cluster from a backup
    Restore(Restore),
    /// Check a backup, a store or a data folder against its checksums
    Verify(Verify),
    /// Measure throughput and latency, and check the results
    Bench(Bench),
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// The flags of a command that runs a server.
#[derive(Args)]
pub struct Host {
    /// The data folder [default: ticklane-data]
    #[arg(long, value_name = "DIR")]
    data: Option<String>,
    /// The address to serve on [default: 127.0.0.1:19530; for a coordinator or worker, any free port]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The address that other roles call [default: the one that it listens on]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Dataflow threads [default: one for each core, up to 8]
    #[arg(long, value_name = "THREADS")]
    workers: Option<String>,
    /// Put the channels on these Kafka brokers
    #[arg(long, value_name = "BROKERS")]
    kafka: Option<String>,
    /// The cluster's etcd, with commas between its endpoints
    #[arg(long, value_name = "ENDPOINTS")]
    etcd: Option<String>,
    /// Where checkpoints go [default for `run`: in the data folder]
    #[arg(long, value_name = "DIR|s3://BUCKET/PREFIX")]
    store: Option<String>,
    /// The prefix of the cluster's topics and etcd keys [default: ticklane]
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
}

impl Arguments {
    /// The settings from all layers.
    pub fn table(&self) -> Result<Table> {
        let mut table = Table::default();
        self.config.iter().try_for_each(|path| table.load_yaml(path))?;
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        table.load_variables(std::env::vars_os().map(|(name, value)| (text(name), text(value))))?;

        let mut flags = vec![("server", "--server", &self.server)];
        if let Command::Run { host, .. }
        | Command::Coordinator(host)
        | Command::Proxy(host)
        | Command::Worker { host, .. }
        | Command::Restore(Restore { host, .. })
        | Command::Verify(Verify { host, .. })
        | Command::Bench(Bench { host, .. }) = &self.command
        {
            flags.extend([
                ("data", "--data", &host.data),
                ("listen", "--listen", &host.listen),
                ("advertise", "--advertise", &host.advertise),
                ("etcd.endpoints", "--etcd", &host.etcd),
                ("store", "--store", &host.store),
                ("workers", "--workers", &host.workers),
                ("kafka.brokers", "--kafka", &host.kafka),
                ("cluster", "--cluster", &host.cluster),
            ]);
        }
        for (key, flag, value) in flags {
            value.iter().try_for_each(|value| table.set(key, value, flag))?;
        }
        // The well-known port is the proxy's, so that all roles can start on one machine.
        if matches!(self.command, Command::Coordinator(_) | Command::Worker { .. }) && !table.is_given("listen") {
            table.set("listen", "127.0.0.1:0", "the defaults")?;
        }
        Ok(table)
    }
}
