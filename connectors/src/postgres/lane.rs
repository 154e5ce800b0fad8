//! One lane of a PostgreSQL sink: a connection that commits whole ticks, together with the timestamp of the last.
//!
//! A transaction starts by moving that timestamp from the value that the lane knows. So no tick is applied twice, whoever
//! else is writing, and a commit whose outcome is unknown is settled by reading the timestamp again.

use std::sync::Arc;

use ticklane_core::Result;
use ticklane_core::batch::SinkBatch;
use ticklane_core::catalog::Collection;

use super::client::Client;
use super::options::PostgresOptions;
use super::progress::ProgressTable;
use super::rows::net_changes;
use super::statements::{Statements, upsert_key};
use super::table::Table;
use crate::compute;
use crate::sink::{LaneId, changes_of_lane};
use crate::topic::LaneProgress;

/// A predecessor that is frozen within a transaction would hold its locks for ever.
const END_OTHER_SESSIONS: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
    WHERE application_name = $1 AND pid <> pg_backend_pid() AND usename = session_user AND xact_start IS NOT NULL";

/// How one version of the sink is written.
struct Version {
    revision: u32,
    key: Option<Vec<usize>>,
    statements: Statements,
}

/// An open lane. After an error it must be dropped, which rolls its transaction back.
pub struct PostgresLane {
    options: PostgresOptions,
    id: LaneId,
    client: Client,
    progress_table: ProgressTable,
    progress: LaneProgress,
    version: Option<Version>,
}

impl PostgresLane {
    /// Connects, ends the lane's other transactions, and reads its progress.
    pub async fn open(options: &PostgresOptions, id: LaneId) -> Result<Self> {
        let session_name = format!("ticklane-{}", id.name());
        let client = Client::connect(&options.server, &session_name).await?;
        client.begin().await?;
        client.query(END_OTHER_SESSIONS, &[&session_name]).await?;
        let progress_table = ProgressTable::beside(&Table::get(&client, options).await?);
        let progress = progress_table.read(&client, &id).await?;
        client.commit().await?;
        Ok(Self { options: options.clone(), id, client, progress_table, progress, version: None })
    }

    /// Its number among the sink's lanes.
    pub fn number(&self) -> u32 {
        self.id.number
    }

    /// The last tick that it has committed.
    pub fn progress(&self) -> LaneProgress {
        self.progress
    }

    /// Whether the server has closed its connection.
    pub fn is_closed(&self) -> bool {
        self.client.is_closed()
    }

    /// Commits its share of those ticks of one version of the sink that it has not committed. Returns how many rows change.
    pub async fn write(&mut self, sink: &Arc<Collection>, ticks: &[Arc<SinkBatch>]) -> Result<u64> {
        let ticks: Vec<_> = ticks.iter().filter(|changes| changes.tick > self.progress.last_tick).cloned().collect();
        let Some(last_tick) = ticks.last().map(|changes| changes.tick) else { return Ok(0) };
        let version = match &mut self.version {
            Some(version) if version.revision == sink.revision => version,
            outdated => {
                let key = upsert_key(&self.options, sink)?;
                let table = Table::get(&self.client, &self.options).await?;
                let statements = Statements::new(&table, &sink.columns, key.as_deref())?;
                outdated.insert(Version { revision: sink.revision, key, statements })
            }
        };
        let (sink, key, number) = (sink.clone(), version.key.clone(), self.id.number);
        let net = compute(async move {
            let shares: Result<Vec<_>> =
                ticks.iter().map(|tick| changes_of_lane(tick, key.as_deref(), number)).collect();
            net_changes(&sink.columns, key.as_deref(), &shares?)
        })
        .await?;
        if net.count == 0 {
            return Ok(0);
        }

        self.client.begin().await?;
        self.progress_table.advance(&self.client, &self.id, self.progress.last_tick, last_tick).await?;
        let count = net.count;
        version.statements.apply(&self.client, net).await?;
        self.client.commit().await?;
        self.progress = LaneProgress { last_tick, timeline: self.id.timeline };
        Ok(count)
    }
}
