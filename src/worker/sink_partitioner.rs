//! Tells a dataflow thread the partitions of a Kafka sink's rows, so that it sends each only to the process of its lane.
//!
//! A partition follows from the encoded key, which may start with an id from the schema registry. The thread never waits for
//! that. It cannot tell partitions meanwhile, nor after any error, which the sink itself meets too and reports.

use ticklane_connectors::retry::Retry;
use ticklane_connectors::topic::{RecordSerializer, SinkOptions};
use ticklane_core::Result;
use ticklane_core::catalog::{Collection, ConnectorKind};
use ticklane_dataflows::engine::SinkPartitioner;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::settings::Settings;

pub(super) fn start(sink: &Collection, settings: &Settings, runtime: &Handle) -> SinkPartitioner {
    if sink.connector.as_ref().is_some_and(|connector| connector.kind() != ConnectorKind::Kafka) {
        return Box::new(|_, _| None);
    }
    let Ok(mut serializer) = new_serializer(sink, settings) else { return Box::new(|_, _| None) };
    let (sender, mut receiver) = oneshot::channel();
    runtime.spawn(async move {
        let mut backoff = Retry::BACKGROUND.backoff();
        while !sender.is_closed() && serializer.register_schemas().await.is_err() {
            backoff.sleep().await;
        }
        _ = sender.send(serializer);
    });
    let mut registered = None;
    Box::new(move |rows, partitions| {
        if registered.is_none() {
            registered = receiver.try_recv().ok();
        }
        registered.as_mut()?.partitions_of(rows, partitions).ok()?
    })
}

fn new_serializer(sink: &Collection, settings: &Settings) -> Result<RecordSerializer> {
    let options = sink.connector.clone().unwrap_or_default().options;
    RecordSerializer::new(&SinkOptions::new(&options, &settings.connections())?, sink)
}
