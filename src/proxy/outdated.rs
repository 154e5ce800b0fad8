//! Finds the views and sinks whose saved plans have a fault that has been mended since. Each is examined once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ticklane_connectors::blocking;
use ticklane_core::catalog::{Collection, CollectionId};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};

use super::Proxy;

/// One call starts to examine no view after this time. The next call goes on with the rest.
const EXAMINE_TIME_MAX: Duration = Duration::from_secs(1);

/// What is wrong with each view that has been examined, if anything is.
pub(super) type Findings = Arc<Mutex<BTreeMap<(CollectionId, u32), Option<String>>>>;

impl Proxy {
    /// The outdated views and sinks that have been found so far, each with what is wrong and what to do.
    pub async fn outdated_views(&self) -> Vec<(Arc<Collection>, String)> {
        let deadline = Instant::now() + EXAMINE_TIME_MAX;
        let Ok(mut findings) = timeout_at(deadline, self.findings.clone().lock_owned()).await else {
            return Vec::new();
        };
        let (sql, catalog) = (self.sql.clone(), self.metadata.cached_catalog());
        let examine = blocking(move || {
            findings.retain(|&(id, revision), _| catalog.by_id(id).is_some_and(|view| view.revision == revision));
            let mut outdated = Vec::new();
            for view in catalog.collections().filter(|it| it.view().is_some() && it.hidden.is_none()) {
                let key = (view.id, view.revision);
                if !findings.contains_key(&key) && Instant::now() < deadline {
                    // One that cannot be planned here, as it calls another program's function, is not known to be wrong.
                    findings.insert(key, sql.outdated_plan(view, &catalog).unwrap_or_default());
                }
                if let Some(Some(finding)) = findings.get(&key) {
                    outdated.push((view.clone(), finding.clone()));
                }
            }
            Ok(outdated)
        });
        timeout_at(deadline + EXAMINE_TIME_MAX, examine).await.ok().and_then(Result::ok).unwrap_or_default()
    }
}
