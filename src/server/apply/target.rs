//! What an `apply` changes: the catalog, or in a dry run a copy of it.

use std::sync::Arc;

use ticklane_core::catalog::{BuildStep, Catalog, ConnectorState, DdlRequest, Edit, StartOffset};
use ticklane_core::{Result, Timestamp};
use ticklane_sql::Statement;

use crate::proxy::{Idempotency, Proxy};

/// The first id that a dry run gives out. No server has come this far.
const FIRST_DRY_RUN_ID: u64 = 1 << 62;

pub(super) struct Target<'a> {
    pub proxy: &'a Proxy,
    /// As of the last step.
    pub catalog: Arc<Catalog>,
    /// Set in a dry run.
    next_id: Option<u64>,
}

impl<'a> Target<'a> {
    pub async fn new(proxy: &'a Proxy, is_dry_run: bool) -> Result<Self> {
        Ok(Self { proxy, catalog: proxy.metadata.catalog().await?, next_id: is_dry_run.then_some(FIRST_DRY_RUN_ID) })
    }

    pub fn is_dry_run(&self) -> bool {
        self.next_id.is_some()
    }

    /// Whether a view or sink is being backfilled or replaced, so that the steps after it must wait.
    pub fn is_being_built(&self, name: &str) -> bool {
        let is_built = |id| self.catalog.is_backfilling(id) || self.catalog.new_version_of(id).is_some();
        self.catalog.find(name).is_some_and(|view| is_built(view.id))
    }

    /// The edits that a request would make. No broker is asked.
    pub fn edits_of(&self, request: &DdlRequest) -> Result<Vec<Edit>> {
        let mut request = request.clone();
        if let Some(connector) = request.definition_mut().and_then(|definition| definition.connector.as_mut()) {
            connector.state =
                ConnectorState { start_offsets: vec![StartOffset::default()], ..ConnectorState::default() };
        }
        if let DdlRequest::CreateView(view) = &mut request
            && let (Some(backfill), Some(plan)) = (&mut view.backfill, view.definition.view())
        {
            let streams = self.catalog.streams_to_backfill(plan)?.into_iter();
            backfill.starts = streams.filter_map(|stream| Some((stream.id, stream.source()?.state.clone()))).collect();
        }
        self.catalog.plan(&request, self.next_id.unwrap_or(FIRST_DRY_RUN_ID), Timestamp::MAX)
    }

    pub async fn commit(&mut self, request: DdlRequest) -> Result<()> {
        match request {
            request if self.is_dry_run() => {
                self.check_history(&request).await?;
                return self.simulate(&request).and_then(|()| self.end_builds());
            }
            DdlRequest::CreateView(view) => {
                let name = view.definition.name.clone();
                self.proxy.start_build(view).await?;
                let catalog = self.proxy.metadata.catalog().await?;
                if let Some(new) = catalog.find(&name).and_then(|view| catalog.new_version_of(view.id)) {
                    // One that is not ready, or has failed, shows in the next request.
                    _ = self.proxy.promote_if_ready(new.id).await;
                }
            }
            request => _ = self.proxy.execute_ddl(request, &Idempotency::None).await?,
        }
        self.catalog = self.proxy.metadata.catalog().await?;
        Ok(())
    }

    pub async fn write(&self, insert: &Statement, idempotency: &Idempotency) -> Result<()> {
        self.catalog.resolve(insert.writes().unwrap_or_default())?.check_writable()?;
        if !self.is_dry_run() {
            self.proxy.execute(insert, None, idempotency, &self.proxy.request_memory()).await?;
        }
        Ok(())
    }

    /// Asks the brokers for the history that a step needs, so that nothing is dropped for a view that cannot be built.
    async fn check_history(&self, request: &DdlRequest) -> Result<()> {
        let DdlRequest::CreateView(view) = request else { return Ok(()) };
        let (Some(mut backfill), Some(plan)) = (view.backfill.clone(), view.definition.view()) else { return Ok(()) };
        if !self.edits_of(request)?.iter().any(|edit| matches!(edit, Edit::Create(_))) {
            return Ok(());
        }
        self.proxy.admin.resolve_backfill(&mut backfill, &self.catalog.streams_to_backfill(plan)?).await
    }

    fn simulate(&mut self, request: &DdlRequest) -> Result<()> {
        let edits = self.edits_of(request)?;
        self.next_id = self.next_id.map(|id| id + request.ids_needed() + edits.len() as u64);
        edits.iter().for_each(|edit| Arc::make_mut(&mut self.catalog).apply(edit));
        Ok(())
    }

    /// Takes every backfill and replacement of the copy to its end.
    fn end_builds(&mut self) -> Result<()> {
        let before = self.catalog.clone();
        for (_, history) in before.histories() {
            let (target, paused_at) = (history.target.clone(), history.paused_at.unwrap_or(Timestamp::MAX));
            self.simulate(&DdlRequest::Build(BuildStep::PauseSources(target.clone())))?;
            self.simulate(&DdlRequest::Build(BuildStep::HandOver { target, paused_at }))?;
        }
        before.hidden_collections().try_for_each(|new| self.simulate(&DdlRequest::Build(BuildStep::Promote(new.id))))
    }
}
