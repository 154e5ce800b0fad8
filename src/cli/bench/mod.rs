//! `ticklane bench`: throughput and latency as a client sees them, beside a baseline of the log alone.
//!
//! A row counts once it is durable and visible. Every result is compared with a plain model, and a run
//! that differs gives an error instead of a figure.

mod baseline;
mod calls;
mod job;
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
use ticklane_core::{Error, Result, bail, err};
use ticklane_dataflows::graph::Plan;

use self::job::{Job, Workload};
use super::output::{Printer, note};
use super::server_flags::ServerFlags;
use crate::Batch;
use crate::client::FlightClient;
use crate::process::Process;
use crate::settings::{Settings, SettingsBuilder};

#[derive(clap::Args)]
pub struct Bench {
    /// What to measure [default: all]
    workload: Option<Workload>,
    /// How many rows to write [default: enough for a few seconds]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    rows: Option<u32>,
    #[command(flatten)]
    pub server_flags: ServerFlags,
}

/// One row of the output.
#[derive(Clone, Serialize, Deserialize)]
struct Figures {
    workload: String,
    rows: u64,
    rows_per_s: u64,
    baseline_rows_per_s: Option<u64>,
    p50_ms: f64,
    p99_ms: f64,
}

impl Figures {
    fn new(workload: Workload, timings: Timings) -> Self {
        let Timings { rows, elapsed, baseline, mut latencies } = timings;
        latencies.sort_unstable();
        let rate = |elapsed: Duration| (rows as f64 / elapsed.as_secs_f64()) as u64;
        let percentile = |percent: usize| latencies[(latencies.len() - 1) * percent / 100].as_micros() as f64 / 1000.0;
        Self {
            workload: workload.to_string(),
            rows,
            rows_per_s: rate(elapsed),
            baseline_rows_per_s: baseline.map(rate),
            p50_ms: percentile(50),
            p99_ms: percentile(99),
        }
    }
}

pub async fn bench(layers: &SettingsBuilder, bench: Bench, printer: &mut Printer) -> Result<()> {
    let settings = layers.settings()?;
    let is_remote = layers.is_given("server");
    if is_remote && let Some(workload @ (Workload::Node | Workload::Calls)) = bench.workload {
        bail!(
            Invalid,
            "the {workload} workload runs a graph of its own, so it needs its own server; leave out --server"
        );
    }
    let has_topics = settings.kafka.is_some() && !is_remote;
    if !has_topics && bench.workload == Some(Workload::Topics) {
        bail!(Invalid, "the topics workload needs --kafka, and a server of its own");
    }
    if cfg!(debug_assertions) {
        note("This is a debug build, so the figures are not representative.");
    }
    let parent = if layers.is_given("data") { settings.data.clone() } else { std::env::temp_dir() };
    let is_selected = |workload: &Workload| match (bench.workload, workload) {
        (Some(only), _) => only == *workload,
        (None, Workload::Node | Workload::Calls) => !is_remote,
        (None, Workload::Topics) => has_topics,
        (None, _) => true,
    };
    for (number, workload) in Workload::value_variants().iter().copied().filter(is_selected).enumerate() {
        note(format_args!("measuring {workload}"));
        let folder = std::fs::create_dir_all(&parent).and_then(|()| tempfile::tempdir_in(&parent));
        let folder = folder.map_err(io_error("make a folder in", &parent))?;
        let scratch = Settings { kafka: settings.kafka.clone(), ..settings.clone().scratch(folder.path()) };
        let rows = bench.rows.map(|rows| rows as usize);
        let timings = match workload {
            Workload::Topics => topics::measure(&scratch, rows).await?,
            _ => measure_job(workload.job(rows)?, &scratch, is_remote.then_some(&settings)).await?,
        };
        let figures = Batch::from_rows(&[Figures::new(workload, timings)])?.to_arrow();
        if number == 0 {
            printer.begin(figures.schema())?;
        }
        printer.rows(&figures)?;
    }
    printer.flush()
}

/// What was measured of one workload.
struct Timings {
    rows: u64,
    elapsed: Duration,
    /// How long the log alone takes for the same writes.
    baseline: Option<Duration>,
    latencies: Vec<Duration>,
}

/// Runs a job on the `remote` server, or else on a new one with the `scratch` settings. Then runs its baseline.
async fn measure_job(job: Job, scratch: &Settings, remote: Option<&Settings>) -> Result<Timings> {
    let JobRun { elapsed, latencies, on_kafka } = match remote {
        Some(remote) => measure(remote, &job, false).await?,
        None => measure_on_new_server(scratch, &job).await?,
    };
    // A remote server may use brokers that these settings do not name. The baseline needs a channel for each writer.
    let is_comparable = on_kafka == scratch.kafka.is_some() && job.writers.len() <= scratch.channels.into();
    let baseline = if is_comparable { Some(baseline::measure(scratch, &job.writers).await?) } else { None };
    let rows = job.writers.iter().flatten().map(|batch| batch.num_rows() as u64).sum();
    Ok(Timings { rows, elapsed, baseline, latencies })
}

struct JobRun {
    elapsed: Duration,
    /// One for each write.
    latencies: Vec<Duration>,
    /// Whether the server's log is on Kafka.
    on_kafka: bool,
}

async fn measure_on_new_server(settings: &Settings, job: &Job) -> Result<JobRun> {
    let server =
        Process::start_standalone(settings.clone(), Plan::new(job.workload.graph().into_iter().collect())?).await?;
    let measured = measure(&server.client_settings(), job, job.state_bytes_max.is_some()).await;
    server.stop().await;
    if let Some(kafka) = settings.kafka_options() {
        kafka.delete_topics(settings.channels).await?;
    }
    measured
}

async fn measure(settings: &Settings, job: &Job, watches_memory: bool) -> Result<JobRun> {
    let client = FlightClient::connect(settings).await?;
    let on_kafka = client.status().await?.on_kafka;
    client.query(&job.setup_sql).await?;
    let run = async {
        for batch in job.preload.iter() {
            client.ingest(&job.input, batch.clone(), None).await?;
        }
        // This first read also sets the SQL engine up.
        client.query(&job.point_query(0)).await?;
        let start = Instant::now();
        let writers = job.writers.iter().map(|batches| {
            let writer = write(settings.clone(), job.clone(), batches.clone());
            async { tokio::spawn(writer).await.map_err(|error| err!(Internal, "{error}"))? }
        });
        let writes = try_join_all(writers);
        let latencies = if watches_memory { memory::check_no_growth(writes).await } else { writes.await }?.concat();
        if job.workload == Workload::Calls {
            calls::wait_for_replies(&client, job).await?;
        }
        client.query(&job.point_query(0)).await?;
        let elapsed = start.elapsed();
        job.check(&client).await?;
        Ok::<_, Error>(JobRun { elapsed, latencies, on_kafka })
    };
    let measured = run.await;
    let dropped = client.query(&job.teardown_sql).await;
    let measured = measured?;
    dropped?;
    Ok(measured)
}

/// One client, with one write in flight at a time. Returns the latency of each write.
async fn write(settings: Settings, job: Job, batches: Vec<RecordBatch>) -> Result<Vec<Duration>> {
    let client = FlightClient::connect(&settings).await?;
    let mut latencies = Vec::new();
    for (number, batch) in batches.into_iter().enumerate() {
        let start = Instant::now();
        client.ingest(&job.input, batch, None).await?;
        if matches!(job.workload, Workload::Latency | Workload::Change) {
            let found: usize = client.query(&job.point_query(number)).await?.iter().map(RecordBatch::num_rows).sum();
            if found != 1 {
                bail!(Internal, "a read after write {number} found {found} rows with its key");
            }
        }
        latencies.push(start.elapsed());
    }
    Ok(latencies)
}
