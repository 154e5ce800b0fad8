//! `ticklane bench`: throughput and latency as a client sees them, beside what the bare log manages.
//!
//! A row counts once it is durable and visible. Every result is compared with a plain model, and a run
//! that differs gives an error instead of a figure.

mod baseline;
mod memory;
mod topics;
mod views;
mod workloads;

use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use clap::ValueEnum;
use futures::future::try_join_all;
use serde::{Deserialize, Serialize};
use ticklane_connectors::io_error;
use ticklane_core::batch::Batch;
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::graph::Plan;

use self::workloads::{Job, Workload};
use super::arguments::Host;
use super::output::{Printer, note};
use crate::client::Client;
use crate::server::Server;
use crate::settings::{Settings, Table};

#[derive(clap::Args)]
pub struct Bench {
    /// What to measure [default: all]
    workload: Option<Workload>,
    /// How many rows to write [default: enough for a few seconds]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    rows: Option<u32>,
    #[command(flatten)]
    pub host: Host,
}

#[derive(Clone, Serialize, Deserialize)]
struct Figures {
    workload: String,
    rows: u64,
    rows_per_s: u64,
    baseline_rows_per_s: Option<u64>,
    p50_ms: f64,
    p99_ms: f64,
}

pub async fn bench(table: &Table, bench: Bench, printer: &mut Printer) -> Result<()> {
    let (settings, is_remote) = (table.settings()?, table.is_given("server"));
    if is_remote && bench.workload == Some(Workload::Node) {
        bail!(Invalid, "the node workload runs a graph of its own, so it needs its own server; leave out --server");
    }
    let has_topics = settings.kafka.is_some() && !is_remote;
    if !has_topics && bench.workload == Some(Workload::Topics) {
        bail!(Invalid, "the topics workload needs --kafka, and a server of its own");
    }
    if cfg!(debug_assertions) {
        note("This is a debug build, so the figures say little.");
    }
    let parent = if table.is_given("data") { settings.data.clone() } else { std::env::temp_dir() };
    let all = Workload::value_variants().iter().copied().filter(|&workload| !is_remote || workload != Workload::Node);
    let all = all.filter(|&workload| has_topics || workload != Workload::Topics);
    for (number, workload) in all.filter(|&workload| bench.workload.is_none_or(|only| only == workload)).enumerate() {
        note(format_args!("measuring {workload}"));
        let folder = std::fs::create_dir_all(&parent).and_then(|()| tempfile::tempdir_in(&parent));
        let folder = folder.map_err(io_error("make a folder in", &parent))?;
        let own = Settings { kafka: settings.kafka.clone(), ..settings.clone().scratch(folder.path()) };
        let rows = bench.rows.map(|rows| rows as usize);
        let Timings { rows, took, baseline, mut latencies } = match workload {
            Workload::Topics => topics::measure(&own, rows).await?,
            _ => measure_job(workload.job(rows)?, &own, is_remote.then_some(&settings)).await?,
        };

        latencies.sort_unstable();
        let rate = |took: Duration| (rows as f64 / took.as_secs_f64()) as u64;
        let percentile = |share: usize| latencies[(latencies.len() - 1) * share / 100].as_micros() as f64 / 1000.0;
        let figures = Batch::from_rows(&[Figures {
            workload: workload.to_string(),
            rows,
            rows_per_s: rate(took),
            baseline_rows_per_s: baseline.map(rate),
            p50_ms: percentile(50),
            p99_ms: percentile(99),
        }])?;
        if number == 0 {
            printer.begin(figures.to_arrow().schema())?;
        }
        printer.rows(&figures.to_arrow())?;
    }
    printer.flush()
}

struct Timings {
    rows: u64,
    took: Duration,
    /// How long the bare log takes for the same.
    baseline: Option<Duration>,
    latencies: Vec<Duration>,
}

async fn measure_job(job: Job, own: &Settings, remote: Option<&Settings>) -> Result<Timings> {
    let (took, latencies, on_kafka) = match remote {
        Some(remote) => measure(remote, &job, false).await?,
        None => measure_own(own, &job).await?,
    };
    // Somebody else's server may be on brokers that we have not been told of. The baseline has a channel for each writer.
    let baseline = match on_kafka == own.kafka.is_some() && job.writers.len() <= own.channels.into() {
        true => Some(baseline::measure(own, &job.writers).await?),
        false => None,
    };
    let rows = job.writers.iter().flatten().map(|batch| batch.num_rows() as u64).sum();
    Ok(Timings { rows, took, baseline, latencies })
}

/// How long a job took, how long each of its writes did, and whether the server is on Kafka.
type Measured = (Duration, Vec<Duration>, bool);

async fn measure_own(settings: &Settings, job: &Job) -> Result<Measured> {
    let server = Server::start(settings.clone(), Plan::new(Vec::from_iter(job.workload.graph()))?).await?;
    let measured = measure(&server.reach(), job, job.state_bytes_max.is_some()).await;
    server.stop().await;
    if let Some(kafka) = settings.kafka_options() {
        kafka.delete_topics(settings.channels).await?;
    }
    measured
}

async fn measure(reach: &Settings, job: &Job, watches_memory: bool) -> Result<Measured> {
    let client = Client::connect(reach).await?;
    let on_kafka = client.status().await?.on_kafka;
    client.query(&job.create).await?;
    let run = async {
        for batch in job.loaded.iter() {
            client.ingest(&job.input, batch.clone(), None).await?;
        }
        // This first read also sets the SQL engine up.
        client.query(&job.look_up(0)).await?;
        let start = Instant::now();
        let writers = job.writers.iter().map(|batches| {
            let (reach, job, batches) = (reach.clone(), job.clone(), batches.clone());
            async { tokio::spawn(write(reach, job, batches)).await.map_err(|error| err!(Internal, "{error}"))? }
        });
        let writes = try_join_all(writers);
        let latencies = if watches_memory { memory::stays_flat(writes).await } else { writes.await }?.concat();
        client.query(&job.look_up(0)).await?;
        let took = start.elapsed();
        job.check(&client).await.map(|()| (took, latencies, on_kafka))
    };
    let measured = run.await;
    let dropped = client.query(&job.drop).await;
    measured.and_then(|measured| dropped.map(|_| measured))
}

/// One client, with one write under way at a time.
async fn write(reach: Settings, job: Job, batches: Vec<RecordBatch>) -> Result<Vec<Duration>> {
    let (client, mut latencies) = (Client::connect(&reach).await?, Vec::new());
    for (number, batch) in batches.into_iter().enumerate() {
        let start = Instant::now();
        client.ingest(&job.input, batch, None).await?;
        if matches!(job.workload, Workload::Latency | Workload::Change) {
            let found: usize = client.query(&job.look_up(number)).await?.iter().map(RecordBatch::num_rows).sum();
            if found != 1 {
                bail!(Internal, "a read after write {number} found {found} rows with its key");
            }
        }
        latencies.push(start.elapsed());
    }
    Ok(latencies)
}
