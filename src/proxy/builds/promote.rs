//! Promotes a new version once it has caught up, unless its difference from the old one would make the view fail.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use indicatif::HumanBytes;
use ticklane_connectors::compute;
use ticklane_connectors::retry::is_unavailable;
use ticklane_core::catalog::{BuildStep, Collection, CollectionId, DdlRequest, Hidden, Promotion, ViewFailure};
use ticklane_core::{ErrorKind, Result, err};
use ticklane_dataflows::view::RowCounts;
use ticklane_sql::{Scan, Snapshot};
use tokio::time::timeout;

use crate::proxy::Proxy;
use crate::proxy::queries::Pinning;

impl Proxy {
    /// It waits for as long as a query may, and then fails as unavailable. A version that can never be promoted is failed.
    pub async fn promote_if_ready(&self, id: CollectionId) -> Result<()> {
        let (newest, snapshot) = self.queries.snapshot(Pinning::Everywhere).await?;
        let catalog = &newest.catalog;
        let Some(new) = catalog.by_id(id).filter(|_| !catalog.is_backfilling(id)) else { return Ok(()) };
        let Some(Hidden::NewVersion(version, promotion)) = &new.hidden else { return Ok(()) };
        let changes_rows = !matches!(promotion, Promotion::Rename | Promotion::Continue);
        let old = match promotion {
            Promotion::FromOwnRows => catalog.by_id(version.of),
            _ => catalog.old_version_of(version.of),
        };

        let count = || count_rows(snapshot.as_ref(), old, new, changes_rows);
        let counts = match count().await {
            // Workers that stay behind the newest tick reach this one in the end.
            Err(error) if is_unavailable(&error) => {
                let finished = timeout(self.settings.query_timeout, self.queries.wait_until_finished(newest.tick));
                finished.await.unwrap_or(Err(error))?;
                count().await?
            }
            counts => counts?,
        };
        drop(snapshot);

        // The rows go on changing, and each reader needs room for the difference too.
        let bytes_max = self.settings.tick_bytes_max() / 2;
        let bytes = counts.estimate_bytes();
        let promoted = if changes_rows && bytes > bytes_max {
            let [bytes, bytes_max] = [bytes, bytes_max].map(|bytes| HumanBytes(bytes as u64));
            Err(err!(
                Invalid,
                "it differs from the old one by about {bytes}, and one tick can take {bytes_max} of that (half of \
                 the setting view.tick_bytes_max)"
            ))
        } else {
            self.writer.define(DdlRequest::Build(BuildStep::Promote(id))).await
        };
        match promoted {
            Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Exists) => {
                let failure = ViewFailure::new(id, newest.tick, &error.to_string());
                self.writer.define(DdlRequest::Build(BuildStep::Fail(failure))).await.map(drop)
            }
            other => other.map(drop),
        }
    }
}

/// Counts the rows of both versions. Unless the promotion `changes_rows`, it only waits until they can be read.
async fn count_rows(
    snapshot: &dyn Snapshot,
    old: Option<&Arc<Collection>>,
    new: &Arc<Collection>,
    changes_rows: bool,
) -> Result<RowCounts> {
    let mut counts = RowCounts::default();
    for (collection, sign) in [(old, -1), (Some(new), 1)] {
        let Some(collection) = collection else { continue };
        let scan = Scan { limit: (!changes_rows).then_some(1), ..Scan::all(collection.clone()) };
        let mut batches = stream::iter(snapshot.scan(scan).await?).flat_map(|open| open());
        while let Some(rows) = batches.try_next().await? {
            let new = new.clone();
            counts = compute(async move { counts.add(&rows, sign, &new).map(|()| counts) }).await?;
        }
    }
    Ok(counts)
}
