//! The table in which lanes record their last tick, beside the sink's table and in the same transactions.
//!
//! It has a row for each lane, and one for each sink's registration. Only `CREATE SINK` and a restore add the latter, so a
//! lane can tell being new from having lost its progress.

use ticklane_core::{Result, Timestamp, bail, err};

use super::client::{Client, get};
use super::table::Table;
use crate::sink::LaneId;
use crate::topic::LaneProgress;

pub(super) struct ProgressTable {
    /// Quoted, with its schema.
    name: String,
}

impl ProgressTable {
    pub fn beside(table: &Table) -> Self {
        Self { name: format!("{}.ticklane_sink_progress", table.schema) }
    }

    /// Creates the table unless it exists, and adds a sink's registration.
    pub async fn register(&self, client: &Client, registration: &str, sink: &str) -> Result<()> {
        let name = &self.name;
        // IF NOT EXISTS would need the right to create it all the same.
        if !self.exists(client).await? {
            let columns = "id text PRIMARY KEY, sink text NOT NULL, tick bigint NOT NULL DEFAULT 0, timeline bigint";
            let created = client.query(&format!("CREATE TABLE {name} ({columns})"), &[]).await;
            created.map_err(|error| error.at(format_args!("cannot create table {name}, for the sink's progress")))?;
        }
        let insert = format!("INSERT INTO {name} (id, sink) VALUES ($1, $2) ON CONFLICT DO NOTHING");
        client.query(&insert, &[registration, sink]).await.map(drop)
    }

    async fn exists(&self, client: &Client) -> Result<bool> {
        Ok(!client.query("SELECT 1 WHERE to_regclass($1) IS NOT NULL", &[&self.name]).await?.is_empty())
    }

    /// A lane's progress, once any transaction that is moving it has ended.
    pub async fn read(&self, client: &Client, lane: &LaneId) -> Result<LaneProgress> {
        let (name, id) = (&self.name, lane.name());
        let mut rows = Vec::new();
        if self.exists(client).await? {
            let add = format!(
                "INSERT INTO {name} (id, sink) SELECT $1, sink FROM {name} WHERE id = $2 ON CONFLICT DO NOTHING"
            );
            client.query(&add, &[&id, &lane.registration]).await?;
            rows = client.query(&format!("SELECT tick, timeline FROM {name} WHERE id = $1 FOR UPDATE"), &[&id]).await?;
        }
        let Some(row) = rows.first() else {
            bail!(Damaged, "table {name} has lost the sink's progress; drop the sink, and create it again");
        };
        let (tick, timeline): (i64, Option<i64>) = (get(row, 0)?, get(row, 1)?);
        Ok(LaneProgress { last_tick: tick.cast_unsigned().into(), timeline: timeline.map(i64::cast_unsigned) })
    }

    /// Moves a lane from one tick to another, and locks its row. Of two writers that start from one tick, one fails here.
    pub async fn advance(&self, client: &Client, lane: &LaneId, from: Timestamp, to: Timestamp) -> Result<()> {
        let name = &self.name;
        let update = format!(
            "UPDATE {name} SET tick = $3::bigint, timeline = nullif($4, '')::bigint WHERE id = $1 AND tick = $2::bigint RETURNING 1"
        );
        let text = |number: u64| number.cast_signed().to_string();
        let timeline = lane.timeline.map(text).unwrap_or_default();
        let moved = client.query(&update, &[&lane.name(), &text(from.into()), &text(to.into()), &timeline]).await?;
        moved
            .first()
            .map(drop)
            .ok_or_else(|| err!(Unavailable, "someone else has changed the sink's row in table {name}"))
    }
}
