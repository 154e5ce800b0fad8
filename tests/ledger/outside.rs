//! Graphs that reach outside. Files in the working folder record what they do, and make their other ends fail.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane::{AsyncSink, CallId, Flow, Graph, Permanent, Result, Service, Timestamp};

const DICE: Service<Question, Reply> = Service::new("dice").concurrency(20).timeout(Duration::from_secs(1));

#[derive(Clone, Serialize, Deserialize)]
pub struct Question {
    pub id: i64,
    pub text: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Reply {
    id: i64,
    value: u32,
}

/// Gives another answer every time, and records each in `asked`. It fails while the file `away` exists.
async fn roll(Question { id, text }: Question, call: CallId) -> Result<Reply> {
    if Path::new("away").exists() {
        return Err("the dice are away".into());
    }
    if text.as_deref() == Some("refuse") {
        return Err(Permanent::new("this is refused").into());
    }
    let value = fastrand::u32(..);
    OpenOptions::new()
        .create(true)
        .append(true)
        .open("asked")?
        .write_all(format!("{id},{value},{call}\n").as_bytes())?;
    Ok(Reply { id, value })
}

pub fn calls() -> Graph {
    let graph = Graph::new("calls");
    graph.sql("CREATE TABLE other (id BIGINT)");
    graph.read::<Question>("questions").map_async(DICE, roll).append_to("replies");
    graph
}

/// Writes a file for each commit, named after its partition and its last tick. It hangs while the file `stuck` exists.
struct RollingFiles {
    partition: u32,
    ids: String,
}

impl AsyncSink for RollingFiles {
    type In = Question;

    async fn open(&mut self) -> Result<Option<Timestamp>> {
        self.ids.clear();
        fs::create_dir_all(format!("out/{}", self.partition))?;
        let names = fs::read_dir(format!("out/{}", self.partition))?.flatten().map(|entry| entry.file_name());
        Ok(names.filter_map(|name| name.to_str()?.parse::<u64>().ok()).max().map(Timestamp::from))
    }

    async fn write(&mut self, _: Timestamp, rows: Vec<Question>) -> Result<()> {
        while Path::new("stuck").exists() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        self.ids.extend(rows.iter().map(|row| format!("{}\n", row.id)));
        Ok(())
    }

    fn commits_at_checkpoints(&self) -> bool {
        true
    }

    async fn commit(&mut self, last: Timestamp) -> Result<()> {
        let partial = format!("partial-{}", self.partition);
        fs::write(&partial, std::mem::take(&mut self.ids))?;
        Ok(fs::rename(partial, format!("out/{}/{}", self.partition, u64::from(last)))?)
    }
}

/// Ends a flow in three partitions of such files.
pub fn write_files(questions: Flow<'_, Question>) {
    let partitions = (0..3).map(|partition| RollingFiles { partition, ids: String::new() });
    questions.partitioned_sink("out", partitions, |question| question.id);
}

pub fn files() -> Graph {
    let graph = Graph::new("files");
    let questions = graph.read::<Question>("questions");
    write_files(questions);
    questions.map(|question| Reply { id: question.id, value: 0 }).append_to("seen");
    graph
}
