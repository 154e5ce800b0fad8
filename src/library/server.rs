//! [`Server`]: Ticklane inside a user's program. It has a runtime of its own, so neither can starve the other.

use std::net::SocketAddr;

use ticklane_core::{Result, err};
use ticklane_dataflows::graph::Plan;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::Client;
use crate::cluster::Role;
use crate::process::Process;
use crate::runtime;
use crate::settings::Settings;

/// A running Ticklane, which [`App::start`](crate::App::start) gives. Dropping it starts a stop, but does not wait.
#[must_use = "it stops when it is dropped"]
pub struct Server {
    address: SocketAddr,
    client_settings: Settings,
    stop: DropGuard,
    stopped: oneshot::Receiver<Result<()>>,
}

impl Server {
    /// With the setting `etcd.endpoints` it is a worker of that cluster, and otherwise all roles on a data folder.
    pub(crate) async fn start(plan: Plan, settings: super::Settings) -> Result<Self> {
        let settings = settings.parse()?;
        let token = CancellationToken::new();
        let stop = token.clone().drop_guard();
        let (on_ready, ready) = oneshot::channel();
        let (on_stopped, stopped) = oneshot::channel();
        let run = move || _ = on_stopped.send(runtime::block_on(serve(plan, settings, on_ready, token)).flatten());
        runtime::thread("ticklane").spawn(run).map_err(runtime::start_error)?;
        match ready.await {
            Ok((address, client_settings)) => Ok(Self { address, client_settings, stop, stopped }),
            Err(_) => Err(outcome(stopped).await.err().unwrap_or_else(|| err!(Unavailable, "it stopped at once"))),
        }
    }

    /// The address that it listens on. With port 0 in the setting `listen`, this has the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// A client of this server. For a worker, it is a client of the proxies in the setting `server`.
    pub async fn client(&self) -> Result<Client> {
        Client::with_settings(self.client_settings.clone()).await
    }

    /// Takes a checkpoint and stops, in bounded time. It returns the error of a worker that has failed for good.
    pub async fn stop(self) -> Result<()> {
        drop(self.stop);
        outcome(self.stopped).await
    }
}

async fn outcome(stopped: oneshot::Receiver<Result<()>>) -> Result<()> {
    stopped.await.map_err(|_| err!(Internal, "Ticklane's thread has panicked"))?
}

async fn serve(
    plan: Plan,
    settings: Settings,
    on_ready: oneshot::Sender<(SocketAddr, Settings)>,
    stop: CancellationToken,
) -> Result<()> {
    let role = settings.etcd.is_some().then_some(Role::Worker);
    let given = settings.clone();
    let Some(opened) = stop.run_until_cancelled(Process::open(settings, role, plan, None)).await else { return Ok(()) };
    let process = opened?;
    let run = async {
        process.start_roles().await?;
        _ = on_ready.send((process.address, if role.is_some() { given } else { process.client_settings() }));
        Err(process.failure().await)
    };
    let outcome = stop.run_until_cancelled(run).await.unwrap_or(Ok(()));
    process.stop().await;
    outcome
}
