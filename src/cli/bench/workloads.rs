//! Builds each workload's [`Job`]. The workloads on plain tables and on a node are here, and those on views in `views`.

use std::sync::Arc;

use arrow_array::{ArrayRef, FixedSizeListArray, Float32Array, RecordBatch};
use arrow_schema::{DataType, Field};
use serde::{Deserialize, Serialize};
use ticklane_core::{Result, bail};

use super::job::{Job, WRITERS, Workload, integers};
use super::{calls, views};
use crate::{Context, Graph, KeyedNode};

const INGEST_KEYS: usize = 1_000_000;
const NODE_KEYS: usize = 100_000;
const DIMENSIONS: usize = 128;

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

/// The sizes and columns of a workload that has no view.
struct Spec {
    default_rows: usize,
    batch_rows: usize,
    writers: usize,
    /// The table's columns, as `CREATE TABLE` takes them.
    columns: &'static str,
    /// See [`Job::value`].
    value: &'static str,
}

const INTEGER_UPSERTS: Spec = Spec {
    default_rows: 20_000_000,
    batch_rows: 20_000,
    writers: WRITERS,
    columns: "id BIGINT PRIMARY KEY, a BIGINT, b BIGINT, c BIGINT",
    value: "a + b + c",
};

impl Workload {
    /// The graph that the workload's server must run, if any.
    pub fn graph(self) -> Option<Graph> {
        if self != Self::Node {
            return (self == Self::Calls).then(calls::graph);
        }
        let graph = Graph::new("bench");
        graph.read::<Event>("events").key_by(|event| event.id).node("count", Count).upsert_to("tallies", ["id"]);
        Some(graph)
    }

    pub fn job(self, rows: Option<usize>) -> Result<Job> {
        let Spec { default_rows, batch_rows, writers, columns, value } = match self {
            Self::Calls => return calls::job(rows),
            Self::Ingest => INTEGER_UPSERTS,
            Self::Vectors => Spec {
                default_rows: 1_000_000,
                batch_rows: 2_000,
                writers: WRITERS,
                columns: "id BIGINT PRIMARY KEY, v VECTOR(128)",
                value: "v[1] + v[128]",
            },
            Self::Node => {
                Spec { default_rows: 10_000_000, batch_rows: 20_000, writers: WRITERS, columns: "", value: "events" }
            }
            Self::Latency => Spec { default_rows: 2_000, batch_rows: 1, writers: 1, ..INTEGER_UPSERTS },
            Self::Writes => Spec { default_rows: 50_000, batch_rows: 1, writers: 128, ..INTEGER_UPSERTS },
            Self::Group | Self::Join | Self::Change => return views::over_facts(self, rows),
            Self::Window => return views::over_windows(rows),
            Self::Topics => bail!(Internal, "the topics workload is not a job"),
        };
        let rows = rows.unwrap_or(default_rows);
        let mut random = fastrand::Rng::with_seed(1);
        let keys = match self {
            Self::Ingest => INGEST_KEYS,
            Self::Node => NODE_KEYS,
            _ => rows,
        };
        let mut expected = vec![None; keys];
        let mut batches = vec![Vec::new(); writers];
        for (number, start) in (0..rows).step_by(batch_rows).enumerate() {
            let id = |row| match self {
                Self::Ingest => random.usize(..keys / writers) * writers + number % writers,
                Self::Node => random.usize(..keys),
                _ => row,
            };
            let ids: Vec<_> = (start..rows.min(start + batch_rows)).map(id).collect();
            let mut columns = vec![("id", integers(ids.iter().map(|&id| id as i64)))];
            columns.extend(self.generate_columns(&ids, &mut expected, &mut random)?);
            batches[number % writers].push(RecordBatch::try_from_iter(columns)?);
        }

        let table = format!("bench_{self}_{:08x}", fastrand::u32(..));
        let job = Job {
            workload: self,
            setup_sql: format!("CREATE TABLE {table} ({columns})"),
            teardown_sql: format!("DROP TABLE {table}"),
            input: table.clone(),
            output: table,
            value,
            preload: Arc::default(),
            state_bytes_max: None,
            writers: batches.into(),
            expected: expected.into(),
        };
        if self != Self::Node {
            return Ok(job);
        }
        // The graph creates its own collections.
        Ok(Job {
            setup_sql: String::new(),
            teardown_sql: String::new(),
            input: "events".to_owned(),
            output: "tallies".to_owned(),
            ..job
        })
    }

    /// Generates the columns other than `id` for these rows, and records their effect in `expected`.
    fn generate_columns(
        self,
        ids: &[usize],
        expected: &mut [Option<i64>],
        random: &mut fastrand::Rng,
    ) -> Result<Vec<(&'static str, ArrayRef)>> {
        Ok(match self {
            Self::Group | Self::Join | Self::Change | Self::Window | Self::Topics | Self::Calls => Vec::new(),
            Self::Ingest | Self::Latency | Self::Writes => {
                let [a, b, c] = [(); 3].map(|()| ids.iter().map(|_| random.i64(0..1 << 60)).collect::<Vec<_>>());
                for (row, &id) in ids.iter().enumerate() {
                    expected[id] = Some(a[row] + b[row] + c[row]);
                }
                vec![("a", integers(a)), ("b", integers(b)), ("c", integers(c))]
            }
            Self::Vectors => {
                // Whole numbers, so that their sums are exact.
                let floats: Vec<_> = (0..ids.len() * DIMENSIONS).map(|_| f32::from(random.i16(..))).collect();
                for (vector, &id) in floats.chunks(DIMENSIONS).zip(ids) {
                    expected[id] = Some((vector[0] + vector[DIMENSIONS - 1]) as i64);
                }
                let item = Arc::new(Field::new_list_field(DataType::Float32, true));
                let floats = Arc::new(Float32Array::from(floats));
                vec![("v", Arc::new(FixedSizeListArray::try_new(item, DIMENSIONS as i32, floats, None)?))]
            }
            Self::Node => {
                for &id in ids {
                    *expected[id].get_or_insert(0) += 1;
                }
                Vec::new()
            }
        })
    }
}
