//! A source and a sink of your own: the lines of `app.log` that hold `ERROR` are copied to `errors/`, each once.
//!
//! ```text
//! cargo run --example files -- run
//! echo 'ERROR the disk is full' >> app.log
//! cat errors/*.txt
//! ```

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane::{App, Fetch, Graph, Result, Sink, Source, Timestamp};

const LINES_PER_READ_MAX: usize = 10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Clone, Serialize, Deserialize)]
struct Line {
    text: String,
}

/// Follows a file that grows. Its position is a byte offset, which Ticklane commits with the rows.
struct FileSource(PathBuf);

impl Source for FileSource {
    type Out = Line;

    fn read(&mut self, position: u64) -> Result<Fetch<Line>> {
        let mut file = match File::open(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Fetch::Wait(POLL_INTERVAL)),
            opened => BufReader::new(opened?),
        };
        let mut next = file.seek(SeekFrom::Start(position))?;
        let mut rows = Vec::new();
        let mut line = Vec::new();
        while rows.len() < LINES_PER_READ_MAX {
            file.read_until(b'\n', &mut line)?;
            // The file has ended, or its last line is still being written.
            if !line.ends_with(b"\n") {
                break;
            }
            next += line.len() as u64;
            rows.push(Line { text: String::from_utf8_lossy(&line).trim_end().to_owned() });
            line.clear();
        }
        Ok(if rows.is_empty() { Fetch::Wait(POLL_INTERVAL) } else { Fetch::Rows { rows, next } })
    }
}

/// Writes a file for each tick, named for the tick. One rename stores rows and tick, so it is exactly once.
struct FolderSink(PathBuf);

impl Sink for FolderSink {
    type In = Line;

    fn open(&mut self) -> Result<Option<Timestamp>> {
        fs::create_dir_all(&self.0)?;
        let names = fs::read_dir(&self.0)?.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>>>()?;
        let ticks = names.iter().filter_map(|name| name.to_str()?.strip_suffix(".txt")?.parse::<u64>().ok());
        Ok(ticks.max().map(Timestamp::from))
    }

    fn write(&mut self, tick: Timestamp, rows: &[Line]) -> Result<()> {
        let temporary = self.0.join("draft");
        let mut file = File::create(&temporary)?;
        file.write_all(rows.iter().map(|line| line.text.clone() + "\n").collect::<String>().as_bytes())?;
        file.sync_all()?;
        fs::rename(temporary, self.0.join(format!("{:020}.txt", u64::from(tick))))?;
        Ok(File::open(&self.0)?.sync_all()?)
    }
}

fn errors(folder: &Path) -> Graph {
    let graph = Graph::new("errors");
    let lines = graph.source("lines", FileSource(folder.join("app.log")));
    lines.filter(|line| line.text.contains("ERROR")).sink("folder", FolderSink(folder.join("errors")));
    graph
}

fn main() -> ExitCode {
    App::new().graph(errors(Path::new("."))).main()
}

#[test]
fn each_whole_error_line_is_copied_once_even_by_a_replay() -> Result<()> {
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("app.log"), "ERROR one\nfine\nERROR two\nERROR unfinish")?;
    ticklane::Harness::new(errors(folder.path())).run()?;
    let written = fs::read_dir(folder.path().join("errors"))?.next().ok_or("nothing was written")??.path();
    assert_eq!(fs::read_to_string(&written)?, "ERROR one\nERROR two\n");

    fs::write(&written, "seen")?;
    ticklane::Harness::new(errors(folder.path())).run()?;
    assert_eq!(fs::read_to_string(&written)?, "seen");
    assert_eq!(fs::read_dir(folder.path().join("errors"))?.count(), 1);
    Ok(())
}
