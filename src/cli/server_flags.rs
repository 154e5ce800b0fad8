//! The flags that the commands which run a server, or open its data, have in common.

use clap::Args;

#[derive(Args)]
pub struct ServerFlags {
    /// The data folder [default: ticklane-data]
    #[arg(long, value_name = "DIR")]
    data: Option<String>,
    /// The address to serve on [default: 127.0.0.1:19530; for a coordinator or worker, any free port]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The address at which other roles reach this one [default: the --listen address]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Dataflow threads [default: one for each core, up to 8]
    #[arg(long, value_name = "THREADS")]
    workers: Option<String>,
    /// Put the channels on these Kafka brokers
    #[arg(long, value_name = "BROKERS")]
    kafka: Option<String>,
    /// The cluster's etcd endpoints, comma-separated
    #[arg(long, value_name = "ENDPOINTS")]
    etcd: Option<String>,
    /// The object store for checkpoints [default for `run`: in the data folder]
    #[arg(long, value_name = "DIR|s3://BUCKET/PREFIX")]
    store: Option<String>,
    /// The prefix of the cluster's topics and etcd keys [default: ticklane]
    #[arg(long, value_name = "NAME")]
    cluster: Option<String>,
    /// Start without these views, sinks or graphs, comma-separated. Views and sinks stay failed until they are resumed
    #[arg(long, value_name = "NAMES")]
    suspend: Option<String>,
}

impl ServerFlags {
    /// For each flag: the key of its setting, its name, and its value if it was given.
    pub fn overrides(&self) -> [(&'static str, &'static str, &Option<String>); 9] {
        [
            ("data", "--data", &self.data),
            ("listen", "--listen", &self.listen),
            ("advertise", "--advertise", &self.advertise),
            ("etcd.endpoints", "--etcd", &self.etcd),
            ("store", "--store", &self.store),
            ("workers", "--workers", &self.workers),
            ("kafka.brokers", "--kafka", &self.kafka),
            ("cluster", "--cluster", &self.cluster),
            ("suspend", "--suspend", &self.suspend),
        ]
    }
}
