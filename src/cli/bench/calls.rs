//! The workload `calls`: each row waits for a service, which is a timer in this process. So it measures Ticklane's part.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use serde::{Deserialize, Serialize};
use ticklane_core::Result;

use super::job::{Job, WRITERS, Workload, integers};
use crate::client::FlightClient;
use crate::{Batch, Graph, Service};

const SERVICE: Service<Question, Reply> = Service::new("service").concurrency(1000);
const CALL_TIME: Duration = Duration::from_millis(50);
const SILENCE_MAX: Duration = Duration::from_secs(30);
const DEFAULT_ROWS: usize = 300_000;
const BATCH_ROWS: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
struct Question {
    id: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Reply {
    id: i64,
    value: i64,
}

pub fn graph() -> Graph {
    let graph = Graph::new("bench");
    let call = async |Question { id }, _| {
        tokio::time::sleep(CALL_TIME).await;
        Ok(Reply { id, value: 3 * id })
    };
    graph.read::<Question>("questions").map_async(SERVICE, call).append_to("replies");
    graph
}

pub fn job(rows: Option<usize>) -> Result<Job> {
    let rows = rows.unwrap_or(DEFAULT_ROWS);
    let mut writers = vec![Vec::new(); WRITERS];
    for (number, first) in (0..rows).step_by(BATCH_ROWS).enumerate() {
        let ids = integers(first as i64..rows.min(first + BATCH_ROWS) as i64);
        writers[number % WRITERS].push(RecordBatch::try_from_iter([("id", ids)])?);
    }
    Ok(Job {
        workload: Workload::Calls,
        setup_sql: String::new(),
        teardown_sql: String::new(),
        input: "questions".to_owned(),
        output: "replies".to_owned(),
        value: "value",
        preload: Arc::default(),
        writers: writers.into(),
        expected: (0..rows as i64).map(|id| Some(3 * id)).collect(),
        state_bytes_max: None,
    })
}

/// Waits until every row has its reply, or no reply has come for a long time. The job's check then says what is missing.
pub async fn wait_for_replies(client: &FlightClient, job: &Job) -> Result<()> {
    let (mut replies, mut last_reply) = (0, Instant::now());
    while replies < job.expected.len() as i64 && last_reply.elapsed() < SILENCE_MAX {
        tokio::time::sleep(CALL_TIME).await;
        for rows in client.query("SELECT count(*) AS replies FROM replies").await? {
            let count = Batch::from_arrow(rows).column::<i64>("replies")?.values().iter().sum();
            if count > replies {
                (replies, last_reply) = (count, Instant::now());
            }
        }
    }
    Ok(())
}
