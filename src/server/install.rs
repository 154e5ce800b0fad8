//! Puts a program's graphs in place, before the first worker of a generation lets the others start.

use std::sync::Arc;

use async_trait::async_trait;
use ticklane_connectors::checkpoint::Share;
use ticklane_dataflows::graph::Plan;
use ticklane_dataflows::{Error, ErrorKind, Result};

use super::Script;
use crate::proxy::Proxy;
use crate::worker::Install;

pub(super) struct Installer {
    pub proxy: Arc<Proxy>,
    pub plan: Arc<Plan>,
    pub scripts: Arc<[Script]>,
}

impl Installer {
    async fn bring_into_line(&self, saved: &Share, is_clean: bool) -> Result<()> {
        let Self { proxy, plan, scripts } = self;
        if !proxy.settings.allow_graph_changes {
            plan.check_upgrade(&proxy.newest(true).await?.catalog, saved.nodes.keys().map(String::as_str), !is_clean)?;
        }
        // Graphs need their inputs. The rest of a script may need the graphs' outputs, and runs later.
        for script in scripts.iter() {
            script.run(proxy, |statement| statement.creates().is_some_and(|name| plan.reads(name))).await?;
        }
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
