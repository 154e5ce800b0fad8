//! `GET /metrics`: one process's figures, for Prometheus. They are read when asked for, and cost nothing otherwise.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use ticklane_core::{Timestamp, err};
use ticklane_dataflows::engine::NodeCounts;

use super::Failure;
use crate::server::door::Guard;
use crate::server::{Report, Roles};
use crate::supervisor::{Heartbeat, State};

type Metric<T> = (&'static str, MetricType, &'static str, fn(&T) -> f64);

fn unix_seconds(tick: Timestamp) -> f64 {
    tick.millis() as f64 / 1000.0
}

const OF_COMPONENTS: [Metric<Heartbeat>; 4] = [
    ("component_up", Gauge, "1 while it is healthy or stands by.", |it| {
        matches!(it.state, State::Healthy | State::Standby).into()
    }),
    ("component_restarts", Counter, "Times that it was started again.", |it| it.restarts.into()),
    ("component_silent_seconds", Gauge, "Time since its last heartbeat.", |it| it.silent_for.as_secs_f64()),
    ("component_holding_seconds", Gauge, "How long it has held time back.", |it| {
        it.holding.as_ref().map_or(Duration::ZERO, |(_, held_for)| *held_for).as_secs_f64()
    }),
];

const OF_NODES: [Metric<NodeCounts>; 6] = [
    ("node_calls", Counter, "Calls that have finished.", |it| it.calls as f64),
    ("node_rows_in", Counter, "Rows that it was given.", |it| it.rows_in as f64),
    ("node_rows_out", Counter, "Rows that it gave.", |it| it.rows_out as f64),
    ("node_failures", Counter, "Rows on which it failed.", |it| it.failures as f64),
    ("node_state_bytes", Gauge, "Memory that its state takes, roughly.", |it| it.state_bytes as f64),
    ("node_busy_seconds", Gauge, "Age of its oldest call under way.", |it| {
        it.busy_for.unwrap_or_default().as_secs_f64()
    }),
];

#[derive(Debug)]
struct Figures {
    report: Report,
    clients: usize,
    admitted: u64,
    refused: u64,
}

fn family<'a>(
    encoder: &mut DescriptorEncoder,
    (name, kind, help): (&str, MetricType, &str),
    samples: impl IntoIterator<Item = (Option<(&'a str, &'a str)>, f64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    samples.into_iter().try_for_each(|(label, value)| {
        let labels = label.as_slice();
        let sample = family.encode_family(&labels)?;
        if let Counter = kind { ConstCounter::new(value).encode(sample) } else { ConstGauge::new(value).encode(sample) }
    })
}

impl Collector for Figures {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let Report { components, nodes, last_tick, checkpoint, .. } = &self.report;
        let checkpoint = checkpoint.as_ref();
        let of_process = [
            ("clients", Gauge, "Clients that are connected.", Some(self.clients as f64)),
            ("requests", Counter, "Requests of clients that were let in.", Some(self.admitted as f64)),
            ("requests_refused", Counter, "Requests that were turned away.", Some(self.refused as f64)),
            ("worker_tick_seconds", Gauge, "Unix time of the last finished tick.", last_tick.map(unix_seconds)),
            ("checkpoint_tick_seconds", Gauge, "Unix time of its tick.", checkpoint.map(|it| unix_seconds(it.tick))),
            ("checkpoint_bytes", Gauge, "Size of all its files.", checkpoint.map(|it| it.bytes as f64)),
            ("checkpoint_new_bytes", Gauge, "Size of those new to it.", checkpoint.map(|it| it.new_bytes as f64)),
        ];
        for (name, kind, help, value) in of_process {
            family(&mut encoder, (name, kind, help), value.map(|value| (None, value)))?;
        }
        for (name, kind, help, read) in OF_COMPONENTS {
            let samples = components.iter().map(|it| (Some(("component", it.name.as_str())), read(it)));
            family(&mut encoder, (name, kind, help), samples)?;
        }
        OF_NODES.into_iter().try_for_each(|(name, kind, help, read)| {
            let samples = nodes.iter().map(|it| (Some(("node", it.name.as_str())), read(it)));
            family(&mut encoder, (name, kind, help), samples)
        })
    }
}

pub fn scrape(roles: &Roles, guard: &Guard) -> Result<impl IntoResponse + use<>, Failure> {
    let (admitted, refused) = (guard.admitted.load(Relaxed), guard.refused.load(Relaxed));
    let (mut registry, mut body) = (Registry::with_prefix("ticklane"), String::new());
    registry.register_collector(Box::new(Figures {
        report: roles.report(),
        clients: guard.clients(),
        admitted,
        refused,
    }));
    text::encode(&mut body, &registry).map_err(|_| err!(Internal, "the metrics cannot be written"))?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body))
}
