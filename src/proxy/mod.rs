//! The proxy role: every write, query and DDL request of a client passes through it.
//!
//! | part | job |
//! | --- | --- |
//! | [`Metadata`] | The newest tick and the catalog, from the coordinator. |
//! | [`Writer`] | Commits writes and DDL. Sources and sinks need only this. |
//! | [`Queries`] | Reads the workers' snapshots. |
//! | [`Admin`] | Flushes, segments, backups, and DDL that must first ask a user's brokers. |
//!
//! [`Proxy::execute`] plans a SQL statement and passes it to one of them. A proxy keeps nothing that must survive a
//! crash, and every wait in it has a deadline.

mod admin;
mod builds;
mod create_as;
mod idempotency;
mod metadata;
mod mutation;
mod outdated;
mod queries;
mod scheduler;
mod statement;
mod transaction;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use indicatif::HumanBytes;
use ticklane_connectors::log::Log;
use ticklane_core::Result;
use ticklane_sql::{RequestMemory, Sql};

pub use self::admin::Admin;
pub use self::builds::{BuildDriver, BuildReport};
pub use self::idempotency::Idempotency;
pub use self::metadata::{CommittedTick, Metadata};
pub use self::queries::Queries;
use self::scheduler::Scheduler;
pub use self::statement::{Outcome, only_reads};
pub use self::transaction::ReadTick;
#[cfg(test)]
pub use self::writer::Receipt;
pub use self::writer::{PartitionedWrite, WriteRequest, Writer, filled_bytes};
use crate::clock::Clock;
use crate::coordinator::Coordination;
use crate::lease::Lease;
use crate::settings::Settings;
use crate::supervisor::{Component, TaskContext};
use crate::worker::Workers;

/// What a proxy runs on.
pub struct Dependencies {
    /// The cluster id.
    pub cluster: u64,
    pub settings: Arc<Settings>,
    pub lease: Arc<dyn Lease>,
    pub log: Arc<dyn Log>,
    pub coordinator: Arc<dyn Coordination>,
    pub workers: Arc<dyn Workers>,
    pub sql: Arc<Sql>,
    pub clock: Clock,
}

pub struct Proxy {
    pub settings: Arc<Settings>,
    pub metadata: Arc<Metadata>,
    pub writer: Arc<Writer>,
    pub queries: Queries,
    pub admin: Admin,
    sql: Arc<Sql>,
    clock: Clock,
    scheduler: Scheduler,
    findings: outdated::Findings,
}

impl Proxy {
    pub fn new(deps: Dependencies) -> Self {
        let scheduler = Scheduler::new(&deps.settings);
        let metadata = Arc::new(Metadata::new(&deps));
        let writer = Arc::new(Writer::new(&deps, metadata.clone(), &scheduler));
        let queries = Queries::new(&deps, metadata.clone(), &scheduler);
        let admin = Admin::new(&deps, writer.clone());
        Self {
            settings: deps.settings,
            metadata,
            writer,
            queries,
            admin,
            sql: deps.sql,
            clock: deps.clock,
            scheduler,
            findings: Arc::default(),
        }
    }

    /// Starts the account of a new request with the process's pool of memory.
    pub fn request_memory(&self) -> RequestMemory {
        self.sql.memory_pool().request()
    }
}

#[async_trait]
impl Component for Proxy {
    async fn run(&self, task: &TaskContext) -> Result<()> {
        task.report_healthy();
        self.writer.run(task).await
    }

    fn statistics(&self) -> String {
        format!("{}; requests hold {}", self.scheduler, HumanBytes(self.sql.memory_pool().used() as u64))
    }
}
