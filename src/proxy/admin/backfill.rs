//! Asks a user's brokers where a backfill starts. History that a topic no longer has is an error, which names its offsets.

use std::sync::Arc;

use ticklane_connectors::blocking;
use ticklane_connectors::topic::{
    MetadataClient, SourceOptions, StartPosition, TopicDescription, TopicOptions, is_same_topic,
};
use ticklane_core::catalog::{Backfill, Catalog, Collection, ConnectorState, DdlRequest, StartOffset};
use ticklane_core::{Result, bail, err};

use super::Admin;
use super::connectors::nothing_changed;

/// The start that takes whatever the topic still has.
const RETAINED: &str = "retained";
/// How many partitions' missing offsets an error lists.
const PARTITIONS_LISTED_MAX: usize = 16;

impl Admin {
    /// Records in a backfill where it starts in each of these streams.
    pub async fn resolve_backfill(&self, backfill: &mut Backfill, streams: &[&Arc<Collection>]) -> Result<()> {
        let start = parse_start(&backfill.from)?;
        for stream in streams {
            let options = stream.source().map(|source| source.options.clone()).unwrap_or_default();
            let topic = SourceOptions::new(&stream.name, &options, &self.settings.connections())?.endpoint;
            let start = start.clone();
            let state = blocking(move || find_start(&topic, start.as_ref())).await;
            let mut state = state.map_err(|error| nothing_changed(error).at(stream))?;
            if let Some(source) =
                stream.source().filter(|source| is_same_topic(&source.state.topic_id, &state.topic_id))
            {
                state.topic_id.clone_from(&source.state.topic_id);
            }
            backfill.starts.insert(stream.id, state);
        }
        Ok(())
    }

    /// The same for the graphs that a request installs.
    pub async fn resolve_graph_backfills(&self, request: &mut DdlRequest) -> Result<()> {
        let DdlRequest::Install { start, backfills, .. } = request else { return Ok(()) };
        let catalog = self.metadata.catalog().await?;
        for (name, backfill) in backfills {
            let inputs = start.iter().filter(|graph| graph.name == *name).flat_map(|graph| graph.inputs.keys());
            let streams = Catalog::streams_with_history(inputs.filter_map(|input| catalog.find(input)));
            let resolved = async { self.resolve_backfill(backfill, &streams?).await };
            resolved.await.map_err(|error| error.at(format_args!("graph {name}")))?;
        }
        Ok(())
    }
}

/// `None` stands for all that is retained.
fn parse_start(text: &str) -> Result<Option<StartPosition>> {
    if text.eq_ignore_ascii_case(RETAINED) {
        return Ok(None);
    }
    let start = text.parse().ok().filter(|start| *start != StartPosition::Latest);
    start.map(Some).ok_or_else(|| {
        err!(
            Invalid,
            "a backfill starts at 'earliest', '{RETAINED}', a time such as '2026-01-31T12:00:00Z', or offsets by \
             partition such as '0:15, 1:20'; not at {text:?}"
        )
    })
}

fn find_start(
    TopicOptions { kafka, topic, .. }: &TopicOptions,
    start: Option<&StartPosition>,
) -> Result<ConnectorState> {
    let client = MetadataClient::new(kafka)?;
    let TopicDescription { id, partitions } = client.describe(topic)?;
    let oldest = client.start_offsets(topic, partitions)?;
    let mut offsets = oldest.clone();
    if let Some(start) = start {
        for (partition, offset) in client.resolve_start(topic, partitions, start)? {
            offsets[partition as usize] = offset.unwrap_or(oldest[partition as usize]);
        }
    }
    // Records that are gone may be after a time, unless an earlier one is still there.
    if matches!(start, Some(StartPosition::Earliest | StartPosition::Time(_))) {
        let cut =
            (0..).zip(offsets.iter().zip(&oldest)).filter(|&(_, (start, &oldest))| oldest > 0 && *start == oldest);
        let gone = |(partition, (_, oldest)): (u32, (_, &u64))| format!("0 to {} of partition {partition}", oldest - 1);
        let gone: Vec<_> = cut.take(PARTITIONS_LISTED_MAX).map(gone).collect();
        if !gone.is_empty() {
            bail!(
                Invalid,
                "topic {topic} no longer has offsets {}; to go on without them, backfill from '{RETAINED}'",
                gone.join(", ")
            );
        }
    }
    let start_offsets = offsets.into_iter().map(|offset| StartOffset { offset: Some(offset), revision: 0 }).collect();
    Ok(ConnectorState { topic_id: id, start_offsets, ..ConnectorState::default() })
}
