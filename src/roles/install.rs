//! Installs a program's graphs in the catalog. The first worker of a generation does so before it lets the others start.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use ticklane_checkpoints::CheckpointFiles;
use ticklane_core::catalog::{Catalog, DdlRequest};
use ticklane_core::{Error, ErrorKind, Result};
use ticklane_dataflows::graph::Plan;
use ticklane_sql::Statement;

use super::script::Script;
use crate::proxy::Proxy;
use crate::worker::GraphInstaller;

pub(super) struct Installer {
    pub proxy: Arc<Proxy>,
    pub plan: Arc<Plan>,
    pub scripts: Arc<[Script]>,
}

#[async_trait]
impl GraphInstaller for Installer {
    async fn install(&self, checkpoint: &CheckpointFiles, is_clean: bool) -> Result<()> {
        self.try_install(checkpoint, is_clean).await.map_err(startup_error)
    }
}

impl Installer {
    async fn try_install(&self, checkpoint: &CheckpointFiles, is_clean: bool) -> Result<()> {
        if !self.proxy.settings.allow_graph_changes {
            let catalog = self.catalog().await?;
            self.plan.check_upgrade(&catalog, checkpoint.nodes.keys().map(String::as_str), !is_clean)?;
        }
        self.create_inputs().await?;
        if let Some(request) = self.install_request().await? {
            self.proxy.writer.define(request).await?;
        }
        Ok(())
    }

    async fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.proxy.metadata.newest_linearizable().await?.catalog)
    }

    /// The DDL that installs the graphs, unless they are installed.
    async fn install_request(&self) -> Result<Option<DdlRequest>> {
        let catalog = self.catalog().await?;
        self.plan.install(&catalog, self.proxy.settings.shards)
    }

    /// Runs the scripts' definitions that the graphs need. The rest of a script may need the graphs, and runs later.
    ///
    /// A view that a graph reads may need any definition before it, and the outputs of graphs.
    async fn create_inputs(&self) -> Result<()> {
        let statements: Vec<_> = self.scripts.iter().flat_map(Script::statements).collect();
        let created: BTreeSet<_> = statements.iter().filter_map(|statement| statement.creates()).collect();
        let is_input_view = |statement: &&Statement| {
            statement.creates_view() && statement.creates().is_some_and(|name| self.plan.reads(name))
        };
        let last_input_view = statements.iter().rposition(is_input_view).unwrap_or(0);
        let created_earlier: BTreeSet<_> =
            statements[..last_input_view].iter().filter_map(|statement| statement.creates()).collect();
        let is_needed = |statement: &Statement| {
            let name = statement.creates().or(statement.adds_column_to().filter(|name| created.contains(name)));
            statement.creates_database()
                || name.is_some_and(|name| self.plan.reads(name) || created_earlier.contains(name))
        };
        let is_needed_view = |statement: &Statement| statement.creates_view() && is_needed(statement);

        for script in self.scripts.iter() {
            script.run(&self.proxy, |statement| is_needed(statement) && !statement.creates_view()).await?;
        }
        if statements.iter().any(|statement| is_needed_view(statement)) {
            self.create_outputs(&created).await?;
            for script in self.scripts.iter() {
                script.run(&self.proxy, is_needed_view).await?;
            }
        }
        Ok(())
    }

    /// Creates the graphs' collections that neither exist nor are created by a script, and starts no graph.
    async fn create_outputs(&self, created_by_scripts: &BTreeSet<&str>) -> Result<()> {
        let Some(DdlRequest::Install { mut create, .. }) = self.install_request().await? else { return Ok(()) };
        let catalog = self.catalog().await?;
        create.retain(|new| catalog.find(&new.name).is_none() && !created_by_scripts.contains(new.name.as_str()));
        let request = DdlRequest::Install { stop: Vec::new(), drop: Vec::new(), create, start: Vec::new() };
        self.proxy.writer.define(request).await?;
        Ok(())
    }
}

/// Every step of startup is idempotent, so its error is made one that is retried, unless the program itself is at fault.
pub(super) fn startup_error(error: Error) -> Error {
    let kind = match error.kind() {
        ErrorKind::Unavailable | ErrorKind::OutcomeUnknown => ErrorKind::Unavailable,
        ErrorKind::Exists | ErrorKind::NotFound => ErrorKind::Invalid,
        kind => kind,
    };
    Error::new(kind, error.to_string())
}
