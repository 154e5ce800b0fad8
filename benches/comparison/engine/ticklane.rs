//! Runs a script's sink on Ticklane's engine alone, over events in memory, and prints the seconds that its ticks took.
//!
//! There is no log, no decoding and no checkpoint. `benches/compare engine` sets it beside dbsp.

use std::collections::BTreeMap;
use std::error::Error;
use std::fs::File;
use std::io::{BufReader, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use arrow_schema::{DataType, Field, Schema};
use arrow_select::concat::concat_batches;
use clap::Parser;
// For the server's allocator.
use ticklane as _;
use ticklane_core::Timestamp;
use ticklane_core::batch::{ChangeBatch, SinkBatch};
use ticklane_core::catalog::{Catalog, Collection, DdlRequest, Definition, Edit, StartOffset};
use ticklane_core::message::{Action, Message, Pack, Part, Write, split_write};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::protocol::WatermarkTracker;
use ticklane_dataflows::engine::{Engine, EngineHost, EngineSetup, Network, ViewLimits};
use ticklane_dataflows::graph::SinkRows;
use ticklane_sql::{Context, Plan, Sql};
use ticklane_storage::table::Tables;

type Result<T, E = Box<dyn Error>> = std::result::Result<T, E>;

const TICK_TIME_MAX: Duration = Duration::from_secs(60);
const PART_BYTES_MAX: usize = 1 << 20;

#[derive(Parser)]
#[command(name = "ticklane", version)]
struct Arguments {
    /// Has STREAM.json for each stream: JSON Lines in the order of their member `tick`, with times in microseconds.
    input_folder: PathBuf,
    /// The number of worker threads, and of each stream's shards.
    threads: u16,
    /// Gets the sink's changes as JSON Lines, each with a member `diff`.
    changes_file: PathBuf,
    /// Creates streams and one sink.
    script: String,
}

enum Event {
    Progressed,
    Failed(ticklane_core::Error),
    Output(SinkBatch),
}

struct Host(mpsc::Sender<Event>);

impl EngineHost for Host {
    fn progressed(&self) {
        _ = self.0.send(Event::Progressed);
    }

    fn failed(&self, error: ticklane_core::Error) {
        _ = self.0.send(Event::Failed(error));
    }

    fn sink_output(&self, _: SinkRows) {}

    fn connector_output(&self, batch: SinkBatch, _: &Arc<ticklane_core::catalog::Collection>) {
        _ = self.0.send(Event::Output(batch));
    }
}

/// Makes the packs that a worker would read from its log.
struct PackBuilder {
    catalog: Arc<Catalog>,
    time: Timestamp,
    watermarks: WatermarkTracker,
}

impl PackBuilder {
    fn commit(&mut self, edits: Vec<Edit>, writes: &[Write], parts: Vec<Part>) -> Arc<Pack> {
        let watermarks = self.watermarks.watermarks(writes, &self.catalog);
        self.watermarks.apply(writes, &self.catalog);
        for edit in &edits {
            Arc::make_mut(&mut self.catalog).apply(edit);
        }
        self.time = self.time.step(1);
        Arc::new(Pack {
            time: self.time,
            edits,
            catalog: self.catalog.clone(),
            written: parts.iter().map(|part| part.collection).collect(),
            parts,
            bytes: 0,
            in_place: Vec::new(),
            barrier: None,
            watermarks,
        })
    }

    fn define(&mut self, sql: &Sql, script: &str, shards: u16) -> Result<Vec<Arc<Pack>>> {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).build()?;
        let mut packs = Vec::new();
        let mut next_id = 1;
        for statement in ticklane_sql::parse(script)? {
            let catalog = self.catalog.clone();
            let context = Context { catalog, snapshot: None, now_ms: self.time.millis(), shards, parameters: None };
            let Plan::Define(mut request) = runtime.block_on(sql.plan(&statement, &context))? else {
                return Err("the script may only create streams and a sink".into());
            };
            // A proxy would ask the brokers for the partitions of a sink's topic.
            if let DdlRequest::Create(Definition { connector: Some(connector), .. }, _) = &mut request {
                connector.state.start_offsets = vec![StartOffset::default(); shards.into()];
            }
            let edits = self.catalog.plan(&request, next_id, self.time.step(1))?;
            next_id += request.ids_needed();
            packs.push(self.commit(edits, &[], Vec::new()));
        }
        Ok(packs)
    }

    fn write(&mut self, inputs: Vec<(Arc<Collection>, RecordBatch)>) -> Result<Arc<Pack>> {
        let mut writes = Vec::new();
        let mut parts = Vec::new();
        for (stream, rows) in inputs {
            self.time = self.time.step(1);
            let split = split_write(&stream, &Action::Put, &rows, 0, PART_BYTES_MAX);
            for mut part in split.map_err(ticklane_core::Error::from)? {
                if let Message::Part(part) = Message::decode(&part.stamp(self.time))? {
                    parts.push(part);
                }
            }
            let event_time = stream.event_time.as_ref().ok_or("each stream needs an event time")?;
            writes.push(Write {
                time: self.time,
                collection: stream.id,
                parts: Vec::new(),
                advance: None,
                bytes: 0,
                max_event_time: Some(event_time.max_event_time(rows.column(event_time.column), self.time)?),
                source_progress: None,
            });
        }
        Ok(self.commit(Vec::new(), &writes, parts))
    }
}

/// A stream's rows, by their ticks.
fn read_ticks(folder: &Path, stream: &Collection) -> Result<Vec<(i64, RecordBatch)>> {
    let mut fields = stream.schema().fields().to_vec();
    fields.push(Field::new("tick", DataType::Int64, false).into());
    let file = BufReader::new(File::open(folder.join(format!("{}.json", stream.name)))?);
    let mut pieces = BTreeMap::<_, Vec<_>>::new();
    for rows in arrow_json::ReaderBuilder::new(Arc::new(Schema::new(fields))).build(file)? {
        let mut rows = rows?;
        let ticks = rows.remove_column(rows.num_columns() - 1);
        let mut start = 0;
        for run in ticks.as_primitive::<Int64Type>().values().chunk_by(i64::eq) {
            pieces.entry(run[0]).or_default().push(rows.slice(start, run.len()));
            start += run.len();
        }
    }
    pieces.into_iter().map(|(tick, pieces)| Ok((tick, concat_batches(stream.schema(), &pieces)?))).collect()
}

fn write_changes(path: &Path, changes: &[ChangeBatch]) -> Result<()> {
    let mut writer = arrow_json::LineDelimitedWriter::new(BufWriter::new(File::create(path)?));
    for batch in changes {
        let mut columns = vec![("diff", Arc::new(Int64Array::new(batch.diffs(), None)) as ArrayRef)];
        for (field, column) in batch.rows.schema_ref().fields().iter().zip(batch.columns()) {
            let is_time = matches!(field.data_type(), DataType::Timestamp(..));
            columns.push((
                field.name(),
                if is_time { arrow_cast::cast(column, &DataType::Int64)? } else { column.clone() },
            ));
        }
        writer.write(&RecordBatch::try_from_iter(columns)?)?;
    }
    writer.finish()?;
    Ok(writer.into_inner().into_inner().map(drop)?)
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    let sql = Arc::new(Sql::default());
    // Later than every event, so that none is ahead of the clock.
    let start = Timestamp::from_millis(std::time::UNIX_EPOCH.elapsed()?.as_millis().try_into()?);
    let mut builder = PackBuilder { catalog: Arc::default(), time: start, watermarks: WatermarkTracker::default() };
    let definitions = builder.define(&sql, &arguments.script, arguments.threads)?;

    let mut ticks = BTreeMap::<_, Vec<_>>::new();
    for stream in builder
        .catalog
        .collections()
        .filter(|collection| collection.event_time.is_some() && collection.view().is_none())
    {
        for (tick, rows) in read_ticks(&arguments.input_folder, stream)? {
            ticks.entry(tick).or_default().push((stream.clone(), rows));
        }
    }
    let packs = ticks.into_values().map(|inputs| builder.write(inputs)).collect::<Result<Vec<_>>>()?;

    let tables = Tables::new(Duration::ZERO, start);
    let (host, events) = mpsc::channel();
    let engine = Engine::start(EngineSetup {
        view_limits: ViewLimits::NONE,
        layout: GenerationLayout { processes: 1, threads: arguments.threads.into(), key_groups: 128 },
        network: Network::Threads,
        plan: Arc::default(),
        installed: Arc::default(),
        start: (start, Arc::default()),
        tables: tables.clone(),
        saved: BTreeMap::new(),
        compiler: Some(sql),
        host: Arc::new(Host(host)),
    })?;

    let mut changes = Vec::new();
    // One tick at a time, as dbsp runs its transactions.
    let mut run = |pack: Arc<Pack>| -> Result<()> {
        let time = pack.time;
        engine.feed(pack);
        loop {
            let is_finished = tables.finished_up_to() >= time;
            let event = if is_finished { events.try_recv().ok() } else { Some(events.recv_timeout(TICK_TIME_MAX)?) };
            match event {
                None => return Ok(()),
                Some(Event::Progressed) => {}
                Some(Event::Failed(error)) => return Err(error.into()),
                Some(Event::Output(output)) => changes.extend(output.batches),
            }
        }
    };
    definitions.into_iter().try_for_each(&mut run)?;
    let started = Instant::now();
    packs.into_iter().try_for_each(&mut run)?;
    let seconds = started.elapsed().as_secs_f64();

    write_changes(&arguments.changes_file, &changes)?;
    println!("{seconds}");
    Ok(())
}
