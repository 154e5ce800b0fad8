//! `ticklane run`, `coordinator`, `proxy` and `worker`: a server that stops cleanly on Ctrl-C or SIGTERM.

use std::path::Path;

use ticklane_core::{Result, bail};
use ticklane_dataflows::graph::Plan;

use super::output::note;
use super::signals::shutdown_signal;
use super::sql::read_script;
use crate::cluster::Role;
use crate::plural::count;
use crate::process::Process;
use crate::roles::Script;
use crate::settings::Settings;

/// Runs one role of a cluster, or all roles on a data folder, until it is told to stop.
pub async fn serve(settings: Settings, role: Option<Role>, plan: Plan, script: Option<&Path>) -> Result<()> {
    if role.is_none() && settings.etcd.is_some() {
        bail!(
            Invalid,
            "`run` keeps its state in the data folder; with --etcd, start a coordinator, a proxy and a worker"
        );
    }
    let script = match script {
        Some(path) => Some(Script::parse(path.display().to_string(), &read_script(path)?)?),
        None => None,
    };
    let description = match role {
        Some(role) => format!("{} of cluster {}", role.name(), settings.cluster),
        None => format!("{}, data in {}", count(settings.workers as u64, "worker"), settings.data.display()),
    };
    let logs_json = settings.logs_json;
    let announce = |state, address| {
        let line = format!("Ticklane is {state} on {address} ({description})");
        if logs_json { tracing::info!("{line}") } else { note(line) }
    };
    let mut shutdown = std::pin::pin!(shutdown_signal()?);
    let server = tokio::select! {
        server = Process::open(settings, role, plan, script) => server?,
        () = &mut shutdown => return Ok(()),
    };
    let run = async {
        if role == Some(Role::Worker) {
            announce("listening", server.address);
        }
        server.start_roles().await?;
        announce("ready", server.address);
        Err(server.failure().await)
    };
    let outcome = tokio::select! {
        failed = run => failed,
        () = shutdown => Ok(()),
    };
    server.stop().await;
    outcome
}
