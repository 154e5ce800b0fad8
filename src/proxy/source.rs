//! Runs a user's source as a client of the proxy.
//!
//! Each write moves the source's position in the same tick that commits its rows. After any failure
//! the source starts again from the position that the coordinator holds, so no row is lost or repeated.
//!
//! The code of a source is in the workers' binary, so the first worker of each generation runs it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use ticklane_connectors::blocking;
use ticklane_core::message::{Claim, SourceId};
use ticklane_core::{Result, err};
use ticklane_dataflows::graph::{Fetched, Inlet};

use super::{Change, Proxy};
use crate::supervisor::{Component, Life};
use crate::worker::Worker;

pub struct SourceTask {
    proxy: Arc<Proxy>,
    worker: Arc<Worker>,
    inlet: Arc<Inlet>,
    position: AtomicU64,
}

impl SourceTask {
    pub fn new(proxy: Arc<Proxy>, worker: Arc<Worker>, inlet: Arc<Inlet>) -> Self {
        Self { proxy, worker, inlet, position: AtomicU64::new(0) }
    }

    async fn pump_while_first(&self, life: &Life) -> Result<()> {
        loop {
            let run = self.worker.as_first(life).await;
            tokio::select! {
                ended = self.pump(life) => return ended,
                _ = run.ended() => {}
            }
        }
    }

    async fn pump(&self, life: &Life) -> Result<()> {
        let collection = self.proxy.newest(false).await?.catalog.get(&self.inlet.name)?.clone();
        let source = SourceId::Named { collection: collection.id, name: "source".to_owned(), partition: 0 };
        let mut from = self.proxy.position(&source).await?;
        loop {
            self.position.store(from, Relaxed);
            let inlet = self.inlet.clone();
            match blocking(move || inlet.read(from)).await? {
                Fetched::Rows { rows, next } => {
                    self.proxy.newest(false).await?;
                    let claim = Claim { source: source.clone(), from, to: next };
                    self.proxy
                        .write(Change { can_wait: true, ..Change::put(collection.clone(), rows, Some(claim)) })
                        .await?;
                    life.healthy();
                    from = next;
                }
                Fetched::Wait(pause) => {
                    life.healthy();
                    tokio::time::sleep(pause).await;
                }
                Fetched::End => return Ok(()),
            }
        }
    }
}

#[async_trait]
impl Component for SourceTask {
    async fn run(&self, life: &Life) -> Result<()> {
        // Whatever the source's trouble is, it may pass, so it is always tried again.
        life.attend(self.pump_while_first(life)).await.unwrap_or(Ok(())).map_err(|error| err!(Unavailable, "{error}"))
    }

    fn statistics(&self) -> String {
        format!("position {}", self.position.load(Relaxed))
    }
}
