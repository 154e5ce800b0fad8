//! `GET /metrics`: one process's metrics, for Prometheus. They are read at each scrape, and cost nothing in between.

use std::fmt;
use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use ticklane_core::protocol::WatermarkStatus;
use ticklane_core::{Timestamp, err};
use ticklane_dataflows::engine::NodeMetrics;

use super::HttpError;
use crate::cluster::Role;
use crate::roles::Roles;
use crate::server::status::{ProcessReport, ViewReport};
use crate::sources::SourceLag;
use crate::supervisor::{Heartbeat, TaskState};
use crate::worker::{CollectionFlow, CollectionReport, SinkFlow, StorageReport};

/// What the listener counts.
#[derive(Debug)]
pub struct ClientStats {
    /// Open connections that have authenticated as a client's.
    pub connections: usize,
    pub accepted_requests: u64,
    pub rejected_requests: u64,
}

/// A metric whose value is read from a `T`.
struct Metric<T> {
    name: &'static str,
    kind: MetricType,
    help: &'static str,
    /// `None` leaves the sample out.
    read: fn(&T) -> Option<f64>,
}

const fn gauge<T>(name: &'static str, help: &'static str, read: fn(&T) -> Option<f64>) -> Metric<T> {
    Metric { name, kind: Gauge, help, read }
}

const fn counter<T>(name: &'static str, help: &'static str, read: fn(&T) -> Option<f64>) -> Metric<T> {
    Metric { name, kind: Counter, help, read }
}

fn unix_seconds(tick: Timestamp) -> f64 {
    tick.millis() as f64 / 1000.0
}

const PROCESS_METRICS: [Metric<Snapshot>; 7] = [
    gauge("clients", "Clients that are connected.", |it| Some(it.clients.connections as f64)),
    counter("requests", "Client requests that were accepted.", |it| Some(it.clients.accepted_requests as f64)),
    counter("requests_refused", "Requests that were rejected.", |it| Some(it.clients.rejected_requests as f64)),
    gauge("worker_tick_seconds", "Unix time of the last finished tick.", |it| it.report.last_tick.map(unix_seconds)),
    gauge("checkpoint_tick_seconds", "Unix time of the last checkpoint's tick.", |it| {
        Some(unix_seconds(it.report.checkpoint.as_ref()?.tick))
    }),
    gauge("checkpoint_bytes", "Size of all files of the last checkpoint.", |it| {
        Some(it.report.checkpoint.as_ref()?.bytes as f64)
    }),
    gauge("checkpoint_new_bytes", "Size of the files that the last checkpoint added.", |it| {
        Some(it.report.checkpoint.as_ref()?.new_bytes as f64)
    }),
];

const COMPONENT_METRICS: [Metric<Heartbeat>; 4] = [
    gauge("component_up", "1 while the component is healthy or on standby.", |it| {
        Some(matches!(it.state, TaskState::Healthy | TaskState::Standby).into())
    }),
    counter("component_restarts", "Times that the component was restarted.", |it| Some(it.restarts.into())),
    gauge("component_silent_seconds", "Time since the component's last heartbeat.", |it| {
        Some(it.silent_for.as_secs_f64())
    }),
    gauge("component_holding_seconds", "How long the component has held back ticks.", |it| {
        Some(it.holding.as_ref().map_or(Duration::ZERO, |(_, held_for)| *held_for).as_secs_f64())
    }),
];

const NODE_METRICS: [Metric<NodeMetrics>; 8] = [
    counter("node_calls", "Calls of the node that have finished.", |it| Some(it.calls as f64)),
    counter("node_rows_in", "Rows that the node received.", |it| Some(it.rows_in as f64)),
    counter("node_rows_out", "Rows that the node emitted.", |it| Some(it.rows_out as f64)),
    counter("node_failures", "Rows on which the node failed.", |it| Some(it.failures as f64)),
    gauge("node_state_bytes", "Approximate memory of the node's state.", |it| Some(it.state_bytes as f64)),
    gauge("node_stored_bytes", "Size of the files of the node's state.", |it| Some(it.stored_bytes as f64)),
    counter("node_cache_misses", "Keys that the node looked for in those files.", |it| Some(it.cache_misses as f64)),
    gauge("node_busy_seconds", "Age of the node's oldest unfinished call.", |it| {
        Some(it.busy_for.unwrap_or_default().as_secs_f64())
    }),
];

const STORAGE_METRICS: [Metric<StorageReport>; 4] = [
    gauge("worker_resident_bytes", "Resident memory of the process.", |it| Some(it.resident_bytes as f64)),
    gauge("cache_page_bytes", "Memory of the cached index pages of runs.", |it| Some(it.page_bytes as f64)),
    gauge("cache_disk_bytes", "Size of the files on the local disk.", |it| Some(it.disk_bytes as f64)),
    counter("cache_fetches", "Reads that went to the store.", |it| Some(it.fetches as f64)),
];

const COLLECTION_METRICS: [Metric<CollectionReport>; 3] = [
    gauge("collection_memory_bytes", "Approximate memory of the rows and their indexes.", |it| Some(it.bytes as f64)),
    gauge("collection_cold_rows", "Rows that are only in files.", |it| Some(it.cold_rows as f64)),
    counter("collection_cache_misses", "Keys that were looked for among those.", |it| Some(it.cache_misses as f64)),
];

/// A stream's name and watermark, and the clock in Unix milliseconds.
type WatermarkAt = (String, WatermarkStatus, u64);

const WATERMARK_METRICS: [Metric<WatermarkAt>; 3] = [
    gauge("stream_watermark_seconds", "Unix time of the watermark.", |(_, it, _)| Some(it.watermark? as f64 / 1e6)),
    gauge("stream_watermark_lag_seconds", "The clock less the watermark.", |(_, it, now_ms)| {
        Some(*now_ms as f64 / 1e3 - it.watermark? as f64 / 1e6)
    }),
    gauge("stream_watermark_partition", "The partition that holds the watermark back.", |(_, it, _)| {
        Some(it.held_by?.partition.into())
    }),
];

const STREAM_METRICS: [Metric<CollectionFlow>; 2] = [
    counter("stream_rows", "Rows written to a stream that has an event time.", |it| {
        it.has_event_time.then_some(it.written_rows as f64)
    }),
    counter("stream_late_rows", "Those of them that were late.", |it| it.has_event_time.then_some(it.late_rows as f64)),
];

const ROW_METRICS: [Metric<CollectionFlow>; 2] = [
    gauge("collection_rows", "Rows that are stored.", |it| Some(it.rows? as f64)),
    counter("collection_written_rows", "Rows that clients and sources wrote.", |it| Some(it.written_rows as f64)),
];

const SOURCE_METRICS: [Metric<SourceLag>; 3] = [
    gauge("source_lag_records", "Offsets that the source has yet to read.", |it| Some(it.lag_records? as f64)),
    gauge("source_lag_seconds", "Age of the oldest unread record.", |it| Some(it.lag_ms? as f64 / 1e3)),
    gauge("source_paused", "1 while the source is paused, or waits for a reader.", |it| Some(it.paused.into())),
];

/// A sink, and the clock in Unix milliseconds.
type SinkAt = (SinkFlow, u64);

const SINK_METRICS: [Metric<SinkAt>; 3] = [
    gauge("sink_lag_seconds", "Age of the oldest unwritten tick.", |(it, now_ms)| {
        Some(it.lag_ms(*now_ms) as f64 / 1e3)
    }),
    gauge("sink_waiting_bytes", "Memory of the unwritten ticks.", |(it, _)| Some(it.waiting_bytes as f64)),
    gauge("sink_stalled", "1 while the sink's writes fail.", |(it, _)| Some(it.is_stalled.into())),
];

const VIEW_FAILED: Metric<ViewReport> = gauge("view_failed", "1 for each view or sink that has failed.", |_| Some(1.0));

/// A label's name and value.
type Label<'a> = (&'static str, &'a str);

impl<T> Metric<T> {
    /// Writes the metric's family, with a sample for each of `sources`.
    fn encode(&self, encoder: &mut DescriptorEncoder, sources: &[T], label: fn(&T) -> Option<Label>) -> fmt::Result {
        let mut family = encoder.encode_descriptor(self.name, self.help, None, self.kind)?;
        for source in sources {
            let Some(value) = (self.read)(source) else { continue };
            let label = label(source);
            let labels = label.as_slice();
            let sample = family.encode_family(&labels)?;
            match self.kind {
                Counter => ConstCounter::new(value).encode(sample)?,
                _ => ConstGauge::new(value).encode(sample)?,
            }
        }
        Ok(())
    }
}

/// The counters and gauges that users' nodes keep themselves.
fn encode_user_metrics(encoder: &mut DescriptorEncoder, nodes: &[NodeMetrics]) -> fmt::Result {
    let labels = |node: &NodeMetrics, name: &str| [("node", node.name.clone()), ("name", name.to_owned())];
    let mut counters = encoder.encode_descriptor("node_counter", "A counter of the node's own.", None, Counter)?;
    for node in nodes {
        for (name, &count) in &node.counters {
            ConstCounter::new(count).encode(counters.encode_family(&labels(node, name))?)?;
        }
    }
    let mut gauges = encoder.encode_descriptor("node_gauge", "A gauge of the node's own.", None, Gauge)?;
    for node in nodes {
        for (name, &value) in &node.gauges {
            ConstGauge::new(value).encode(gauges.encode_family(&labels(node, name))?)?;
        }
    }
    Ok(())
}

/// All that one scrape reads.
#[derive(Debug)]
struct Snapshot {
    report: ProcessReport,
    clients: ClientStats,
    storage: Option<StorageReport>,
    failed_views: Vec<ViewReport>,
    sources: Vec<SourceLag>,
    now_ms: u64,
}

impl Snapshot {
    fn encode_time_and_lag(&self, encoder: &mut DescriptorEncoder) -> fmt::Result {
        let progress = &self.report.progress;
        let watermarks: Vec<_> =
            progress.watermarks.iter().map(|(name, it)| (name.clone(), *it, self.now_ms)).collect();
        for metric in WATERMARK_METRICS {
            metric.encode(encoder, &watermarks, |(name, ..)| Some(("stream", name.as_str())))?;
        }
        for metric in STREAM_METRICS {
            metric.encode(encoder, &progress.collections, |it| Some(("stream", it.name.as_str())))?;
        }
        for metric in ROW_METRICS {
            metric.encode(encoder, &progress.collections, |it| Some(("collection", it.name.as_str())))?;
        }
        for metric in SOURCE_METRICS {
            metric.encode(encoder, &self.sources, |it| Some(("source", it.name.as_str())))?;
        }
        let sinks: Vec<_> = progress.sinks.iter().map(|sink| (sink.clone(), self.now_ms)).collect();
        for metric in SINK_METRICS {
            metric.encode(encoder, &sinks, |(it, _)| Some(("sink", it.name.as_str())))?;
        }
        Ok(())
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for metric in PROCESS_METRICS {
            metric.encode(&mut encoder, std::slice::from_ref(self), |_| None)?;
        }
        for metric in COMPONENT_METRICS {
            metric.encode(&mut encoder, &self.report.components, |it| Some(("component", it.name.as_str())))?;
        }
        for metric in NODE_METRICS {
            metric.encode(&mut encoder, &self.report.nodes, |it| Some(("node", it.name.as_str())))?;
        }
        encode_user_metrics(&mut encoder, &self.report.nodes)?;
        for metric in STORAGE_METRICS {
            metric.encode(&mut encoder, self.storage.as_slice(), |_| None)?;
        }
        let collections = self.storage.as_ref().map_or(&[][..], |storage| &storage.collections);
        for metric in COLLECTION_METRICS {
            metric.encode(&mut encoder, collections, |it| Some(("collection", it.name.as_str())))?;
        }
        self.encode_time_and_lag(&mut encoder)?;
        VIEW_FAILED.encode(&mut encoder, &self.failed_views, |it| Some(("view", it.name.as_str())))
    }
}

pub async fn scrape(roles: &Roles, clients: ClientStats) -> Result<impl IntoResponse + use<>, HttpError> {
    let sources = if roles.has(Role::Proxy) { roles.measure_sources().await } else { Vec::new() };
    let mut registry = Registry::with_prefix("ticklane");
    let generation = roles.worker_task.as_ref().and_then(|task| task.worker.current_generation());
    let failed_views = generation.map_or_else(Vec::new, |generation| ViewReport::failed(&generation.catalog()));
    let storage = roles.worker_task.as_ref().and_then(|task| task.worker.storage_report());
    let (report, now_ms) = (roles.report(), roles.proxy.writer.now_ms());
    registry.register_collector(Box::new(Snapshot { report, clients, storage, failed_views, sources, now_ms }));
    let mut body = String::new();
    text::encode(&mut body, &registry).map_err(|_| err!(Internal, "the metrics cannot be written"))?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body))
}
