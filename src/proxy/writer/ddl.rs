//! Commits DDL requests, one at a time, within the limits that the settings give.

use ticklane_core::catalog::{
    self, Alteration, Catalog, Collection, DdlRequest, SourceCommand, ViewRequest, quote_name,
};
use ticklane_core::protocol::CommitOutcome;
use ticklane_core::{Result, bail};
use tokio::time::{Instant, timeout_at};

use super::{Writer, outcome_unknown};
use crate::settings::Settings;

impl Writer {
    /// Commits one DDL request, and returns whether it changed anything.
    pub async fn define(&self, request: DdlRequest) -> Result<bool> {
        let deadline = self.deadline();
        let _permit = self.ddl_queue.admit(1, deadline).await?;
        loop {
            check_limits(&request, &*self.metadata.catalog().await?, &self.settings)?;
            // Unlike a report, this call is not idempotent: the request may have a timestamp although no reply came.
            let time = timeout_at(deadline, self.coordinator.define(request.clone()))
                .await
                .map_err(|_| outcome_unknown("the coordinator did not answer in time"))?
                .map_err(outcome_unknown)?;
            match self.report(time, None, deadline).await.map_err(outcome_unknown)? {
                CommitOutcome::Committed(_) => {
                    self.catalog_changed.notify_one();
                    return Ok(true);
                }
                CommitOutcome::NoOp => return Ok(false),
                CommitOutcome::Rejected(error) => return Err(error),
                CommitOutcome::Failed if Instant::now() < deadline => {}
                CommitOutcome::Failed => bail!(Unavailable, "the coordinator kept changing; nothing was changed"),
                CommitOutcome::Unknown | CommitOutcome::Misplaced(_) | CommitOutcome::Outdated => {
                    return Err(outcome_unknown("its tick is no longer known"));
                }
            }
        }
    }

    /// Logs a command for a collection's source, or for a sink.
    pub async fn alter_connector(&self, collection: &Collection, command: SourceCommand) -> Result<()> {
        self.define(DdlRequest::Alter(collection.name.clone(), Alteration::Source(command))).await?;
        Ok(())
    }
}

/// Each proxy checks by itself, so concurrent requests to several may together pass a limit by a few.
fn check_limits(request: &DdlRequest, catalog: &Catalog, settings: &Settings) -> Result<()> {
    let Settings { columns_max, collections_max, .. } = *settings;
    let (name, columns) = match request {
        DdlRequest::Create(definition, _) | DdlRequest::CreateView(ViewRequest { definition, .. }) => {
            (&definition.name, definition.columns.len())
        }
        DdlRequest::CreatePlainView(view, _) => (&view.name, view.columns.len()),
        DdlRequest::Alter(name, Alteration::AddColumn(..)) => {
            (name, catalog.resolve(name).map_or(0, |collection| collection.columns.len() + 1))
        }
        _ => return Ok(()),
    };
    if columns > columns_max {
        let name = quote_name(name);
        bail!(Invalid, "{name} would have {columns} columns, and the setting columns_max is {columns_max}");
    }
    let is_new = !matches!(request, DdlRequest::Alter(..))
        && catalog.find(name).is_none()
        && catalog.find_plain_view(name).is_none();
    let user_collections =
        catalog.collections().filter(|it| it.writer != catalog::WrittenBy::System && it.hidden.is_none());
    if is_new && user_collections.count() + catalog.plain_views().count() >= collections_max {
        bail!(Invalid, "there are {collections_max} collections, the most that the setting collections_max allows");
    }
    Ok(())
}
