//! Installs a program's graphs in the catalog. The first worker of a generation does so before it lets the others start.
//!
//! It also logs what else a worker has to say of the catalog: what it is to start without, and the views that fail.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use ticklane_checkpoints::CheckpointFiles;
use ticklane_core::catalog::{Catalog, DdlRequest, ViewFailure};
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail};
use ticklane_dataflows::graph::{Plan, UpgradeLeave};

use super::inputs::InputStatements;
use super::script::Script;
use crate::proxy::Proxy;
use crate::worker::{CatalogWriter, DroppedViews};

pub(super) struct Installer {
    proxy: Arc<Proxy>,
    plan: Arc<Plan>,
    scripts: Arc<[Script]>,
    /// It suspends once for each process, so that views can be resumed while it runs.
    has_suspended: AtomicBool,
}

#[async_trait]
impl CatalogWriter for Installer {
    async fn install(&self, checkpoint: &CheckpointFiles, is_clean: bool) -> Result<()> {
        self.try_install(checkpoint, is_clean).await.map_err(startup_error)
    }

    async fn suspend(&self, dropped: &DroppedViews) -> Result<()> {
        if !self.has_suspended.load(Relaxed) {
            self.try_suspend(dropped).await.map_err(|error| startup_error(error.at("--suspend")))?;
            self.has_suspended.store(true, Relaxed);
        }
        Ok(())
    }

    async fn fail_view(&self, failure: ViewFailure) -> Result<()> {
        // Each request that changes anything fails at least one more view.
        while self.proxy.writer.define(DdlRequest::Fail(failure.clone())).await? {}
        Ok(())
    }
}

impl Installer {
    pub fn new(proxy: Arc<Proxy>, plan: Arc<Plan>, scripts: Arc<[Script]>) -> Self {
        Self { proxy, plan, scripts, has_suspended: AtomicBool::new(false) }
    }

    /// Graphs come first, as a view that a graph reads cannot fail.
    async fn try_suspend(&self, dropped: &DroppedViews) -> Result<()> {
        let graphs = self.plan.suspended();
        if !graphs.is_empty() {
            self.plan.check_suspension(self.catalog().await?.as_ref(), &self.leave())?;
            while self.proxy.writer.define(DdlRequest::Suspend(graphs.to_vec())).await? {}
        }
        for name in self.proxy.settings.suspend.iter().filter(|name| !graphs.contains(name)) {
            if dropped.values().all(|other| other != name) || self.catalog().await?.find(name).is_some() {
                self.suspend_view(name).await?;
            }
        }
        Ok(())
    }

    /// Fails a view as of before its first tick, so that no replay runs it.
    async fn suspend_view(&self, name: &str) -> Result<()> {
        let catalog = self.catalog().await?;
        if catalog.find_failed(name).is_some() {
            return Ok(());
        }
        if catalog.graphs().contains_key(name) && catalog.find(name).is_none() {
            bail!(Invalid, "this program does not have graph {name}; run the program that has it");
        }
        let view = catalog.resolve(name)?;
        self.fail_view(ViewFailure::new(view.id, Timestamp::MIN, "it was suspended at startup")).await
    }

    async fn try_install(&self, checkpoint: &CheckpointFiles, is_clean: bool) -> Result<()> {
        let catalog = self.catalog().await?;
        let saved = || checkpoint.state_names();
        self.plan.check_upgrade(&catalog, saved(), !is_clean, &self.leave())?;
        self.plan.check_stale_state(&catalog, saved())?;
        for request in self.plan.resume_outputs(&catalog) {
            self.proxy.writer.define(request).await?;
        }
        self.create_inputs().await?;
        if let Some(mut request) = self.install_request().await? {
            self.proxy.admin.resolve_graph_backfills(&mut request).await?;
            self.proxy.writer.define(request).await?;
        }
        Ok(())
    }

    fn leave(&self) -> UpgradeLeave {
        let settings = &self.proxy.settings;
        let (everything, replay) = (settings.allow_graph_changes, settings.allow_graph_replay);
        UpgradeLeave { everything, discard: settings.graph_discard.clone(), replay }
    }

    async fn catalog(&self) -> Result<Arc<Catalog>> {
        Ok(self.proxy.metadata.newest_linearizable().await?.catalog)
    }

    /// The DDL that installs the graphs, unless they are installed.
    async fn install_request(&self) -> Result<Option<DdlRequest>> {
        let catalog = self.catalog().await?;
        self.plan.install(&catalog, self.proxy.settings.shards)
    }

    /// Runs the scripts' definitions that the graphs need.
    async fn create_inputs(&self) -> Result<()> {
        let inputs = InputStatements::new(&self.plan, self.scripts.iter().flat_map(Script::statements).collect());
        for script in self.scripts.iter() {
            script.run(&self.proxy, |statement| inputs.comes_before_outputs(statement)).await?;
        }
        if inputs.has_views() {
            let outputs = inputs.create_outputs(self.catalog().await?.as_ref(), self.proxy.settings.shards)?;
            self.proxy.writer.define(outputs).await?;
            for script in self.scripts.iter() {
                script.run(&self.proxy, |statement| inputs.comes_after_outputs(statement)).await?;
            }
        }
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
