//! How far each replacement and backfill has come.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};
use ticklane_core::Result;
use ticklane_core::catalog::{BackfillTarget, Catalog};

use crate::proxy::Metadata;

/// A replacement or a backfill that is under way, or has failed.
#[derive(Debug, Serialize, Deserialize)]
pub struct BuildReport {
    /// The name of the view, sink or graph.
    pub name: String,
    /// What is being done, in words.
    pub state: String,
    /// The offsets that a backfill has read.
    pub records_done: Option<u64>,
    /// Those that it has to read, which grow with the topic.
    pub records_total: Option<u64>,
    /// Why it does not go on.
    pub error: Option<String>,
}

impl fmt::Display for BuildReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.state)?;
        if let (Some(done), Some(total)) = (self.records_done, self.records_total) {
            write!(f, "; {done} of {total} offsets")?;
        }
        self.error.iter().try_for_each(|error| write!(f, "; {error}"))
    }
}

/// The offsets of one backfill, in all partitions of all its streams.
#[derive(Clone, Copy, Default)]
pub(super) struct BackfillProgress {
    pub done: u64,
    pub remaining: u64,
}

pub(super) fn backfill_targets(catalog: &Catalog) -> BTreeSet<&BackfillTarget> {
    catalog.histories().map(|(_, history)| &history.target).collect()
}

impl Metadata {
    pub(super) async fn backfill_progress(
        &self,
        target: &BackfillTarget,
        catalog: &Catalog,
    ) -> Result<BackfillProgress> {
        let mut progress = BackfillProgress::default();
        let streams: Vec<_> =
            catalog.histories_of(target).map(|(hidden, it)| (hidden, catalog.by_id(it.stream))).collect();
        for (hidden, stream) in streams {
            let (Some(stream), Some(source)) = (stream, hidden.source()) else { continue };
            let reached = self.next_offsets(hidden).await?;
            for (partition, live) in self.next_offsets(stream).await?.into_iter().enumerate() {
                let start = source.state.start_offsets.get(partition).and_then(|start| start.offset).unwrap_or(0);
                let next = reached.get(partition).copied().unwrap_or(0);
                progress.done += next.saturating_sub(start);
                progress.remaining += live.saturating_sub(next);
            }
        }
        Ok(progress)
    }

    /// `source_error` gives the error, if any, of the source of the collection with a name.
    pub async fn builds(&self, source_error: impl Fn(&str) -> Option<String>) -> Vec<BuildReport> {
        let catalog = self.cached_catalog();
        let name_of = |id| {
            let view = catalog.by_id_even_failed(id)?;
            Some(view.replaces().and_then(|id| catalog.by_id(id)).unwrap_or(view).name.clone())
        };
        let report = |name: Option<String>, state: String| BuildReport {
            name: name.unwrap_or_default(),
            state,
            records_done: None,
            records_total: None,
            error: None,
        };
        let mut reports = Vec::new();
        for target in backfill_targets(&catalog) {
            let name = match target {
                BackfillTarget::View(view) => name_of(*view),
                BackfillTarget::Graph(graph) => Some(graph.clone()),
            };
            let hidden: Vec<_> = catalog.histories_of(target).map(|(hidden, _)| hidden).collect();
            let topics: Vec<_> = hidden.iter().filter_map(|hidden| Some(hidden.source()?.topic())).collect();
            let progress = self.backfill_progress(target, &catalog).await.ok();
            reports.push(BuildReport {
                records_done: progress.map(|progress| progress.done),
                records_total: progress.map(|progress| progress.done + progress.remaining),
                error: hidden.iter().find_map(|hidden| source_error(&hidden.name)),
                ..report(name, format!("backfilling from topic {}", topics.join(", ")))
            });
        }
        for new in catalog.hidden_collections().filter(|it| it.replaces().is_some() && !catalog.is_backfilling(it.id)) {
            reports.push(report(name_of(new.id), "building its new version".to_owned()));
        }
        for failed in catalog.failed_views().filter(|failed| failed.collection.hidden.is_some()) {
            let state = "its new version has failed, and the old one goes on".to_owned();
            reports.push(BuildReport { error: Some(failed.cause()), ..report(name_of(failed.collection.id), state) });
        }
        reports
    }
}
