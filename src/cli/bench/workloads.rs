//! The benchmark's jobs: the rows that each writer sends, made before the clock starts, and the right answer.

use std::fmt;
use std::sync::Arc;

use arrow_array::{ArrayRef, FixedSizeListArray, Float32Array, Int64Array, RecordBatch};
use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};
use ticklane_core::{Result, bail};

use super::views;
use crate::cli::output::note;
use crate::client::Client;
use crate::{Batch, Context, Graph, KeyedNode};

pub const WRITERS: usize = 4;
const INGEST_KEYS: usize = 1_000_000;
const NODE_KEYS: usize = 100_000;
const DIMENSIONS: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Workload {
    /// Upserts of 4 integers over 1M keys
    Ingest,
    /// Inserts with 128 floats
    Vectors,
    /// A counting node over 100,000 keys
    Node,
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
    pub create: String,
    pub drop: String,
    pub input: String,
    pub output: String,
    /// An expression over a row of the output.
    pub value: &'static str,
    /// The writes before the clock starts.
    pub loaded: Arc<[RecordBatch]>,
    /// The writes of each client. No two clients upsert one key, so their order does not matter.
    pub writers: Arc<[Vec<RecordBatch>]>,
    /// What `value` must be in the end, for each id.
    pub expected: Arc<[Option<i64>]>,
    /// The most state that the output may have in the end, if it is a view that must free its own.
    pub state_bytes_max: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Event {
    id: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Tally {
    id: i64,
    events: i64,
}

struct Count;

impl KeyedNode for Count {
    type Key = i64;
    type In = Event;
    type Out = Tally;
    type State = i64;

    fn on_row(&self, events: &mut i64, event: Event, cx: &mut Context<Self>) -> crate::Result<()> {
        *events += 1;
        cx.emit(Tally { id: event.id, events: *events });
        Ok(())
    }
}

pub fn integers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

impl Workload {
    pub fn graph(self) -> Option<Graph> {
        (self == Self::Node).then(|| {
            let graph = Graph::new("bench");
            graph.read::<Event>("events").key_by(|event| event.id).node("count", Count).upsert_to("tallies", ["id"]);
            graph
        })
    }

    pub fn job(self, rows: Option<usize>) -> Result<Job> {
        const INTEGERS: &str = "id BIGINT PRIMARY KEY, a BIGINT, b BIGINT, c BIGINT";
        let (default_rows, batch_rows, writers, columns, value) = match self {
            Self::Ingest => (20_000_000, 20_000, WRITERS, INTEGERS, "a + b + c"),
            Self::Vectors => (1_000_000, 2_000, WRITERS, "id BIGINT PRIMARY KEY, v VECTOR(128)", "v[1] + v[128]"),
            Self::Node => (10_000_000, 20_000, WRITERS, "", "events"),
            Self::Latency => (2_000, 1, 1, INTEGERS, "a + b + c"),
            Self::Writes => (50_000, 1, 128, INTEGERS, "a + b + c"),
            Self::Group | Self::Join | Self::Change => return views::over_facts(self, rows),
            Self::Window => return views::over_windows(rows),
            Self::Topics => bail!(Internal, "that workload has no writers"),
        };
        let (rows, mut random) = (rows.unwrap_or(default_rows), fastrand::Rng::with_seed(1));
        let keys = match self {
            Self::Ingest => INGEST_KEYS,
            Self::Node => NODE_KEYS,
            _ => rows,
        };
        let (mut expected, mut batches) = (vec![None; keys], vec![Vec::new(); writers]);
        for (number, start) in (0..rows).step_by(batch_rows).enumerate() {
            let id = |row| match self {
                Self::Ingest => random.usize(..keys / writers) * writers + number % writers,
                Self::Node => random.usize(..keys),
                _ => row,
            };
            let ids: Vec<_> = (start..rows.min(start + batch_rows)).map(id).collect();
            let mut columns = vec![("id", integers(ids.iter().map(|&id| id as i64)))];
            columns.extend(self.values(&ids, &mut expected, &mut random)?);
            batches[number % writers].push(RecordBatch::try_from_iter(columns)?);
        }

        let table = format!("bench_{self}_{:08x}", fastrand::u32(..));
        let (input, output, create, drop) = match self {
            Self::Node => ("events".to_owned(), "tallies".to_owned(), String::new(), String::new()),
            _ => (
                table.clone(),
                table.clone(),
                format!("CREATE TABLE {table} ({columns})"),
                format!("DROP TABLE {table}"),
            ),
        };
        Ok(Job {
            workload: self,
            create,
            drop,
            input,
            output,
            value,
            loaded: Arc::default(),
            state_bytes_max: None,
            writers: batches.into(),
            expected: expected.into(),
        })
    }

    /// The other columns of rows with these ids. It notes in `expected` what they lead to.
    fn values(
        self,
        ids: &[usize],
        expected: &mut [Option<i64>],
        random: &mut fastrand::Rng,
    ) -> Result<Vec<(&'static str, ArrayRef)>> {
        Ok(match self {
            Self::Group | Self::Join | Self::Change | Self::Window | Self::Topics => Vec::new(),
            Self::Ingest | Self::Latency | Self::Writes => {
                let [a, b, c] = [(); 3].map(|()| Vec::from_iter(ids.iter().map(|_| random.i64(0..1 << 60))));
                ids.iter().enumerate().for_each(|(row, &id)| expected[id] = Some(a[row] + b[row] + c[row]));
                vec![("a", integers(a)), ("b", integers(b)), ("c", integers(c))]
            }
            Self::Vectors => {
                // Whole numbers, so that their sums are exact.
                let floats = Vec::from_iter((0..ids.len() * DIMENSIONS).map(|_| f32::from(random.i16(..))));
                for (vector, &id) in floats.chunks(DIMENSIONS).zip(ids) {
                    expected[id] = Some((vector[0] + vector[DIMENSIONS - 1]) as i64);
                }
                let (item, floats) = (Field::new_list_field(DataType::Float32, true), Float32Array::from(floats));
                vec![(
                    "v",
                    Arc::new(FixedSizeListArray::try_new(item.into(), DIMENSIONS as i32, Arc::new(floats), None)?),
                )]
            }
            Self::Node => {
                ids.iter().for_each(|&id| *expected[id].get_or_insert(0) += 1);
                Vec::new()
            }
        })
    }
}

impl Job {
    /// A strong read of one row.
    pub fn look_up(&self, id: usize) -> String {
        format!("SELECT * FROM {} WHERE id = {}", self.output, id % self.expected.len())
    }

    /// Compares every row of the output with the model.
    pub async fn check(&self, client: &Client) -> Result<()> {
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
                if found.get_mut(id as usize).is_none_or(|slot| slot.replace(value).is_some()) {
                    bail!(Internal, "the result is wrong: it has a row too many with id {id}");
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
