//! A job: the SQL that sets a workload up, the rows that each writer sends, and the expected result.
//!
//! All rows are generated before the clock starts.

use std::fmt;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use ticklane_core::{Result, bail};

use crate::Batch;
use crate::cli::output::note;
use crate::client::FlightClient;

/// How many clients write at once, in most workloads.
pub const WRITERS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// Upserts of 4 integers over 1M keys
    Ingest,
    /// Inserts with 128 floats
    Vectors,
    /// A counting node over 100,000 keys
    Node,
    /// A call of 50 ms for each row, 1,000 at once
    Calls,
    /// One write, then a strong read
    Latency,
    /// Writes of one row each, from 128 clients
    Writes,
    /// Upserts over 1M keys, under a view of counts and sums in 1,000 groups
    Group,
    /// The same, with the groups from a joined table of 100,000 rows
    Join,
    /// One upsert, then a read of a view that joins and groups; --rows is the size of the table [default: 1M]
    Change,
    /// A stream under a view of tumbling windows, whose state must stay small and its memory flat
    Window,
    /// JSON from topic to topic, exactly once, and then its latency at a light load; needs --kafka
    Topics,
}

impl fmt::Display for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Clone)]
pub struct Job {
    pub workload: Workload,
    pub setup_sql: String,
    pub teardown_sql: String,
    /// The collection that is written.
    pub input: String,
    /// The collection that is read and checked.
    pub output: String,
    /// The SQL expression that is checked for each row of the output.
    pub value: &'static str,
    /// The writes before the clock starts.
    pub preload: Arc<[RecordBatch]>,
    /// The writes of each client. No two clients upsert one key, so their order does not matter.
    pub writers: Arc<[Vec<RecordBatch>]>,
    /// The final `value` of each row, indexed by id. `None` means that the row must be absent.
    pub expected: Arc<[Option<i64>]>,
    /// The limit on the output's final state, if it is a view that must clean its state up.
    pub state_bytes_max: Option<u64>,
}

pub fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

impl Job {
    /// A strong read of one row.
    pub fn point_query(&self, id: usize) -> String {
        format!("SELECT * FROM {} WHERE id = {}", self.output, id % self.expected.len())
    }

    /// Compares every row of the output with the model.
    pub async fn check(&self, client: &FlightClient) -> Result<()> {
        if let Some(bytes_max) = self.state_bytes_max {
            let nodes = client.status().await?.processes.into_iter().flat_map(|process| process.nodes);
            let bytes: u64 = nodes.filter(|node| node.name.ends_with(&self.output)).map(|node| node.state_bytes).sum();
            note(format_args!("the view ends with {bytes} bytes of state"));
            if bytes > bytes_max {
                bail!(Internal, "the view has not freed its state: it may have {bytes_max} bytes");
            }
        }
        let query = format!("SELECT id, CAST({} AS BIGINT) AS value FROM {}", self.value, self.output);
        let mut found = vec![None; self.expected.len()];
        for rows in client.query(&query).await?.into_iter().map(Batch::from_arrow) {
            for (&id, &value) in rows.column::<i64>("id")?.values().iter().zip(rows.column::<i64>("value")?.values()) {
                match found.get_mut(id as usize) {
                    Some(slot @ None) => *slot = Some(value),
                    _ => bail!(Internal, "the result is wrong: the row with id {id} is unexpected or repeated"),
                }
            }
        }
        match (0..found.len()).find(|&id| found[id] != self.expected[id]) {
            Some(id) => {
                bail!(Internal, "the result is wrong: id {id} has {:?}, not {:?}", found[id], self.expected[id])
            }
            None => Ok(()),
        }
    }
}
