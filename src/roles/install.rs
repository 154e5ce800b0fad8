//! Puts a program's graphs in place, before the first worker of a generation lets the others start.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use ticklane_core::catalog::Request;
use ticklane_core::{Error, ErrorKind, Result};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::Statement;
use ticklane_storage::checkpoint::Share;

use super::Script;
use crate::proxy::Proxy;
use crate::worker::Install;

pub(super) struct Installer {
    pub proxy: Arc<Proxy>,
    pub plan: Arc<Plan>,
    pub scripts: Arc<[Script]>,
}

impl Installer {
    /// Runs the definitions that graphs need. The rest of a script may need the graphs, and runs later.
    ///
    /// A view that a graph reads may need any definition before it, and the outputs of graphs.
    async fn create_inputs(&self) -> Result<()> {
        let Self { proxy, plan, scripts } = self;
        let all: Vec<_> = scripts.iter().flat_map(Script::statements).collect();
        let is_read = |statement: &Statement| statement.creates().is_some_and(|name| plan.reads(name));
        let before = all.iter().rposition(|statement| statement.creates_view() && is_read(statement)).unwrap_or(0);
        let earlier: BTreeSet<_> = all[..before].iter().filter_map(|statement| statement.creates()).collect();
        let is_needed = |statement: &Statement| {
            let is_made_here = |name: &&str| all.iter().any(|statement| statement.creates() == Some(name));
            let name = statement.creates().or(statement.widens().filter(is_made_here));
            statement.creates_database() || name.is_some_and(|name| plan.reads(name) || earlier.contains(name))
        };

        for script in scripts.iter() {
            script.run(proxy, |statement| is_needed(statement) && !statement.creates_view()).await?;
        }
        if !all.iter().any(|statement| statement.creates_view() && is_needed(statement)) {
            return Ok(());
        }
        if let Some(Request::Install { mut create, .. }) =
            plan.install(&proxy.newest(true).await?.catalog, proxy.settings.shards)?
        {
            let catalog = proxy.newest(true).await?.catalog;
            create.retain(|new| {
                catalog.find(&new.name).is_none() && all.iter().all(|statement| statement.creates() != Some(&new.name))
            });
            proxy.define(Request::Install { stop: Vec::new(), drop: Vec::new(), create, start: Vec::new() }).await?;
        }
        for script in scripts.iter() {
            script.run(proxy, |statement| is_needed(statement) && statement.creates_view()).await?;
        }
        Ok(())
    }

    async fn bring_into_line(&self, saved: &Share, is_clean: bool) -> Result<()> {
        let Self { proxy, plan, .. } = self;
        if !proxy.settings.allow_graph_changes {
            plan.check_upgrade(&proxy.newest(true).await?.catalog, saved.nodes.keys().map(String::as_str), !is_clean)?;
        }
        self.create_inputs().await?;
        match plan.install(&proxy.newest(true).await?.catalog, proxy.settings.shards)? {
            Some(request) => proxy.define(request).await.map(drop),
            None => Ok(()),
        }
    }
}

/// Every step of a start can be repeated, so it is tried again unless the program itself is at fault.
pub(super) fn classify(error: Error) -> Error {
    let kind = match error.kind() {
        ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => ErrorKind::Unavailable,
        ErrorKind::Exists | ErrorKind::NotFound => ErrorKind::Invalid,
        kind => kind,
    };
    Error::new(kind, error.to_string())
}

#[async_trait]
impl Install for Installer {
    async fn install(&self, saved: &Share, is_clean: bool) -> Result<()> {
        self.bring_into_line(saved, is_clean).await.map_err(classify)
    }
}
