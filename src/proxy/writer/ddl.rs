//! Commits DDL requests, one at a time, within the limits that the settings give.

use ticklane_core::catalog::{self, Alteration, Catalog, Collection, Request, Steer, quote_name};
use ticklane_core::protocol::Verdict;
use ticklane_core::{Result, bail};
use tokio::time::{Instant, timeout_at};

use super::{Writer, outcome_unknown};
use crate::settings::Settings;

impl Writer {
    /// Commits one DDL request, and returns whether it changed anything.
    pub async fn define(&self, request: Request) -> Result<bool> {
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
                Verdict::Committed(_) => {
                    self.catalog_changed.notify_one();
                    return Ok(true);
                }
                Verdict::Needless => return Ok(false),
                Verdict::Refused(error) => return Err(error),
                Verdict::Failed if Instant::now() < deadline => {}
                Verdict::Failed => bail!(Unavailable, "the coordinator kept changing; nothing was changed"),
                Verdict::Unknown | Verdict::Misplaced(_) | Verdict::Outdated => {
                    return Err(outcome_unknown("its tick is no longer known"));
                }
            }
        }
    }

    /// Logs a command for a collection's source, or for a sink.
    pub async fn alter_connector(&self, collection: &Collection, command: Steer) -> Result<()> {
        self.define(Request::Alter(collection.name.clone(), Alteration::Steer(command))).await?;
        Ok(())
    }
}

/// Each proxy checks by itself, so concurrent requests to several may together pass a limit by a few.
fn check_limits(request: &Request, catalog: &Catalog, settings: &Settings) -> Result<()> {
    let Settings { columns_max, collections_max, .. } = *settings;
    let (name, columns) = match request {
        Request::Create(definition, _) => (&definition.name, definition.columns.len()),
        Request::Alter(name, Alteration::AddColumn(..)) => {
            (name, catalog.resolve(name).map_or(0, |collection| collection.columns.len() + 1))
        }
        _ => return Ok(()),
    };
    if columns > columns_max {
        let name = quote_name(name);
        bail!(Invalid, "{name} would have {columns} columns, and the setting columns_max is {columns_max}");
    }
    let is_new = matches!(request, Request::Create(..)) && catalog.find(name).is_none();
    let user_collections = catalog.collections().filter(|collection| collection.writer != catalog::Writer::System);
    if is_new && user_collections.count() >= collections_max {
        bail!(Invalid, "there are {collections_max} collections, the most that the setting collections_max allows");
    }
    Ok(())
}
