//! Runs the statements that backfill or replace a view or sink.

use std::sync::Arc;

use ticklane_connectors::retry::{Retry, is_unavailable};
use ticklane_core::catalog::{BuildStep, Catalog, Collection, DdlRequest, Hidden, Promotion, ViewRequest, quote_name};
use ticklane_core::{Result, bail};
use tokio::time::Instant;

use crate::proxy::Proxy;

impl Proxy {
    /// Creates a view or sink, or a new version of one. Returns whether that has changed anything, and notes for the user.
    pub async fn start_build(&self, mut request: ViewRequest) -> Result<(bool, Vec<String>)> {
        let catalog = self.metadata.catalog().await?;
        let replaced = catalog.replaced_by(&request);
        let mut notes = Vec::new();
        if let Some(old) = replaced.filter(|old| catalog.by_id(old.id).is_some()) {
            notes = catalog.replacement(old, &request)?.notes();
            self.admin.check_sink_format(&request.definition).await?;
        }
        let is_built = replaced.is_some() || catalog.find_even_failed(&request.definition.name).is_none();
        let is_under_way = catalog.version_built_for(&request).is_some_and(|new| catalog.by_id(new.id).is_some());
        if let (Some(backfill), Some(plan)) = (&mut request.backfill, request.definition.view())
            && is_built
            && !is_under_way
        {
            self.admin.resolve_backfill(backfill, &catalog.streams_to_backfill(plan)?).await?;
        }
        notes.extend(self.admin.resolve_connector(&mut request.definition).await?);
        Ok((self.writer.define(DdlRequest::CreateView(request)).await?, notes))
    }

    /// Starts a build, and waits for it unless it has history to read. Returns what was done, in words.
    pub(in crate::proxy) async fn create_view(&self, request: ViewRequest, is_startup: bool) -> Result<String> {
        let name = request.definition.name.clone();
        let subject = format!("{} {}", request.definition.kind, quote_name(&name));
        let before = self.metadata.catalog().await?;
        let (existed, is_replaced) = (before.find_even_failed(&name).is_some(), before.replaced_by(&request).is_some());
        let (has_changed, notes) = self.start_build(request).await?;

        let catalog = self.metadata.catalog().await?;
        let view = catalog.find_even_failed(&name).map(|view| view.id);
        let failed = view.and_then(|view| catalog.failed_version_of(view));
        let done = match view.and_then(|view| catalog.new_version_of(view)) {
            None if let Some(failed) = failed.filter(|_| is_replaced) => return Err(failed.error()),
            Some(new)
                if !catalog.is_backfilling(new.id) && self.wait_for_promotion(new, &catalog, is_startup).await? =>
            {
                format!("replaced {subject}")
            }
            Some(_) => format!(
                "building a new version of {subject}, which `ticklane status` follows; the old one serves until then"
            ),
            None if view.is_some_and(|view| catalog.is_backfilling(view)) && has_changed => {
                format!("created {subject}; it is being backfilled, which `ticklane status` follows")
            }
            None if is_replaced => format!("replaced {subject}"),
            None if !existed => format!("created {subject}"),
            None if has_changed => format!("{subject} stays as it is, and its new version was dropped"),
            None => format!("{} exists already", quote_name(&name)),
        };
        Ok([done].into_iter().chain(notes).collect::<Vec<_>>().join("; "))
    }

    /// Promotes a new version once it is ready. Returns false if that takes longer than a query may.
    async fn wait_for_promotion(&self, new: &Arc<Collection>, catalog: &Catalog, is_startup: bool) -> Result<bool> {
        let Some(Hidden::NewVersion(version, promotion)) = &new.hidden else { return Ok(false) };
        let is_unread = *promotion == Promotion::Rename;
        // What a graph reads is defined before any worker runs.
        let is_due = is_startup && (is_unread || catalog.graph_depending_on(version.of).is_some());
        let deadline =
            Instant::now() + if is_startup { self.settings.read_timeout } else { self.settings.query_timeout };
        let mut backoff = Retry::RPC.backoff();
        loop {
            let is_late = Instant::now() >= deadline;
            let attempt = if is_due || (is_late && is_unread) {
                self.writer.define(DdlRequest::Build(BuildStep::Promote(new.id))).await.map(drop)
            } else {
                self.promote_if_ready(new.id).await
            };
            let catalog = self.metadata.catalog().await?;
            if let Some(failed) = catalog.failed_view(new.id) {
                return Err(failed.error());
            }
            match (catalog.by_id(new.id), attempt) {
                (Some(promoted), _) if promoted.hidden.is_none() => return Ok(true),
                (None, _) if catalog.has_successor(new.id) => return Ok(true),
                (None, _) => bail!(NotFound, "{new} was dropped before it was ready"),
                (Some(_), Err(error)) if !is_unavailable(&error) => return Err(error),
                (Some(_), _) if is_late => return Ok(false),
                (Some(_), _) => backoff.sleep().await,
            }
        }
    }
}
