//! An engine with an in-memory log, whose ticks, checkpoints and crashes a test controls.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::{cast, concat_batches, filter_record_batch};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_core::catalog::{BuildStep, Catalog, Collection, DdlRequest, Edit};
use ticklane_core::expr::Compiler;
use ticklane_core::message::{Action, Message, Pack, Part, Write, from_msgpack, split_write, write_msgpack};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::protocol::WatermarkTracker;
use ticklane_core::schema::conform;
use ticklane_core::{Error, Result, Timestamp};
use ticklane_dataflows::engine::{Engine, EngineHost, EngineSetup, Network, ViewLimits};
use ticklane_dataflows::graph::SinkRows;
use ticklane_storage::run::{RunKind, Runs};
use ticklane_storage::state::{SavedState, StateRecord};
use ticklane_storage::table::{self, LazySlice, SavedShard, Tables};
use ticklane_storage::{Cache, CacheLimits};

use crate::{Context, PartialAggregate, Plan, Rows, Scan, ScanPartition, Snapshot, Sql, parse};

/// 2025-01-01T00:00:00Z.
pub const START_MS: u64 = 1_735_689_600_000;
const SHARDS: u16 = 4;

/// Sends `None` on progress, and the error on a failure.
struct Events(mpsc::Sender<Option<Error>>);

impl EngineHost for Events {
    fn progressed(&self) {
        _ = self.0.send(None);
    }

    fn failed(&self, error: Error) {
        _ = self.0.send(Some(error));
    }

    fn sink_output(&self, _: SinkRows) {}
}

struct Pinned {
    tables: table::Snapshot,
    sql: Arc<Sql>,
    /// Whether it acts as two processes, which each have half of the rows.
    is_remote: bool,
}

#[async_trait]
impl Snapshot for Pinned {
    async fn scan(&self, scan: Scan) -> Result<Vec<ScanPartition>> {
        let filter = scan.filter.map(|filter| self.sql.compile(&filter, scan.collection.schema())).transpose()?;
        let mut partitions = Vec::<ScanPartition>::new();
        for slice in LazySlice::load_all(self.tables.read(&scan.collection, scan.keys.as_ref())?) {
            let mut rows = slice?.read(None)?;
            if let Some(filter) = &filter {
                rows = filter_record_batch(&rows, cast(&filter(&rows)?, &DataType::Boolean)?.as_boolean())?;
            }
            let rows = rows.project(&scan.columns)?;
            partitions.push(Box::new(move || stream::iter([Ok(rows.clone())]).boxed()));
        }
        Ok(partitions)
    }

    fn is_remote(&self) -> bool {
        self.is_remote
    }

    async fn aggregate(&self, scan: Scan, aggregate: PartialAggregate) -> Result<Vec<ScanPartition>> {
        let schema = Arc::new(scan.collection.schema().project(&scan.columns)?);
        let mut first_half = self.scan(scan).await?;
        let second_half = first_half.split_off(first_half.len() / 2);
        let mut totals = Vec::<ScanPartition>::new();
        for half in [first_half, second_half] {
            let rows = self.sql.aggregate(schema.clone(), half, &aggregate).await?;
            let batches: Vec<_> = rows.batches.try_collect().await?;
            totals.push(Box::new(move || stream::iter(batches.clone()).map(Ok).boxed()));
        }
        Ok(totals)
    }
}

/// All collections as of one tick. They can be read after [`Rig::wait_until_idle`].
#[derive(Clone)]
pub struct AsOf {
    pub catalog: Arc<Catalog>,
    pinned: Arc<Pinned>,
}

impl AsOf {
    pub fn tick(&self) -> Timestamp {
        self.pinned.tables.tick()
    }

    /// The rows of a collection, sorted. It plans no query, and so is quick.
    pub fn rows(&self, name: &str) -> Vec<String> {
        let slices = self.pinned.tables.read(self.catalog.get(name).unwrap(), None).unwrap();
        let mut rows: Vec<_> =
            LazySlice::load_all(slices).flat_map(|slice| texts(&slice.unwrap().read(None).unwrap())).collect();
        rows.sort();
        rows
    }

    /// The reason and input of each of a view's dead letters, sorted.
    pub fn dead_letters(&self, view: &str) -> Vec<String> {
        let node = format!("|view {view}|");
        let letters = self.rows("dead_letters");
        let mut own: Vec<_> = letters.iter().filter_map(|row| Some(row.split_once(&node)?.1.to_owned())).collect();
        own.sort();
        own
    }

    pub fn context(&self) -> Context {
        let catalog = self.catalog.clone();
        let snapshot = Some(self.pinned.clone() as _);
        Context { catalog, snapshot, now_ms: self.tick().millis(), shards: SHARDS, parameters: None }
    }
}

#[derive(Default)]
struct Checkpoint {
    tick: Timestamp,
    catalog: Arc<Catalog>,
    state: BTreeMap<String, SavedState>,
    shards: Vec<SavedShard>,
}

#[derive(Default)]
struct Pending {
    parts: Vec<Part>,
    writes: Vec<Write>,
}

pub struct Running {
    pub engine: Engine,
    pub store: Arc<Tables>,
    events: mpsc::Receiver<Option<Error>>,
    is_remote: bool,
    /// Whether the state of the last checkpoint is still frozen, so that later ticks have to save the keys that they change.
    is_saving: bool,
}

pub struct Rig {
    pub running: Running,
    pub catalog: Arc<Catalog>,
    pub now: Timestamp,
    /// If there is a list, each tick is added as it is fed, and again when a crash has it replayed.
    pub history: Option<Vec<AsOf>>,
    /// The limit that each `UPDATE` is logged with.
    pub value_bytes_max: Option<usize>,
    /// Whether the engine evicts all that it can, so that nearly every access misses the cache.
    pub evicts: bool,
    /// Whether a new version is promoted in the tick after its first.
    pub promotes_at_once: bool,
    sql: Arc<Sql>,
    runtime: tokio::runtime::Runtime,
    next_id: u64,
    /// What the next tick commits.
    pending: Pending,
    progress: WatermarkTracker,
    checkpoint: Checkpoint,
    /// The ticks since the checkpoint.
    log: Vec<Arc<Pack>>,
}

fn start(checkpoint: &Checkpoint, sql: &Arc<Sql>, workers: usize, evicts: bool) -> Running {
    let cache = Cache::in_memory(CacheLimits::of(if evicts { 0 } else { usize::MAX }));
    let store = Tables::with_cache(cache, Duration::ZERO, checkpoint.tick);
    let (host, events) = mpsc::channel();
    for shard in &checkpoint.shards {
        store.restore(shard.clone()).unwrap();
    }
    let engine = Engine::start(EngineSetup {
        view_limits: ViewLimits::NONE,
        layout: GenerationLayout { processes: 1, threads: workers, key_groups: 128 },
        // Three workers send their rows as bytes and add up their own for queries, as processes do.
        network: if workers == 3 { Network::Serialized } else { Network::Threads },
        plan: Arc::default(),
        installed: checkpoint.catalog.clone(),
        start: (checkpoint.tick, checkpoint.catalog.clone()),
        tables: store.clone(),
        saved: checkpoint.state.clone(),
        compiler: Some(sql.clone()),
        host: Arc::new(Events(host)),
    });
    Running { engine: engine.unwrap(), store, events, is_remote: workers == 3, is_saving: false }
}

/// Each row as its values, with `|` between them.
pub fn texts(rows: &RecordBatch) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let columns: Vec<_> =
        rows.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
    let text = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|");
    (0..rows.num_rows()).map(text).collect()
}

impl Rig {
    pub fn new(workers: usize) -> Self {
        Self::with(Sql::default(), workers)
    }

    /// For every other seed, it starts with no cache.
    pub fn seeded(seed: u64, workers: usize) -> Self {
        let mut rig = Self::new(workers);
        if seed % 2 == 1 {
            rig.evicts = true;
            rig.crash(workers);
        }
        rig
    }

    pub fn with(sql: Sql, workers: usize) -> Self {
        let sql = Arc::new(sql);
        let checkpoint = Checkpoint::default();
        Self {
            running: start(&checkpoint, &sql, workers, false),
            evicts: false,
            promotes_at_once: true,
            catalog: Arc::default(),
            now: Timestamp::from_millis(START_MS),
            history: None,
            value_bytes_max: None,
            sql,
            runtime: tokio::runtime::Builder::new_current_thread().build().unwrap(),
            next_id: 1,
            pending: Pending::default(),
            progress: WatermarkTracker::default(),
            checkpoint,
            log: Vec::new(),
        }
    }

    fn commit(&mut self, edits: Vec<Edit>) {
        let Pending { parts, writes } = std::mem::take(&mut self.pending);
        let watermarks = self.progress.watermarks(&writes, &self.catalog);
        self.progress.apply(&writes, &self.catalog);
        for edit in &edits {
            Arc::make_mut(&mut self.catalog).apply(edit);
        }
        self.now = self.now.step(1);
        let catalog = self.catalog.clone();
        let written = parts.iter().map(|part| part.collection).collect();
        let pack = Arc::new(Pack {
            time: self.now,
            edits,
            catalog,
            written,
            parts,
            bytes: 0,
            in_place: Vec::new(),
            barrier: None,
            watermarks,
        });
        self.feed(pack.clone());
        self.log.push(pack);
    }

    fn as_of(&self, tick: Timestamp, catalog: &Arc<Catalog>) -> AsOf {
        let pinned = Pinned {
            tables: self.running.store.pin(tick).unwrap(),
            sql: self.sql.clone(),
            is_remote: self.running.is_remote,
        };
        AsOf { catalog: catalog.clone(), pinned: Arc::new(pinned) }
    }

    fn feed(&mut self, pack: Arc<Pack>) {
        let pinned = self.history.is_some().then(|| self.as_of(pack.time, &pack.catalog));
        if let Some(history) = &mut self.history {
            history.extend(pinned);
        }
        self.running.engine.feed(pack);
    }

    pub fn newest(&mut self) -> AsOf {
        self.wait_until_idle();
        self.as_of(self.now, &self.catalog)
    }

    /// Commits the writes so far, and does not wait for the workers.
    pub fn tick(&mut self) {
        self.commit(Vec::new());
    }

    /// Commits any pending writes, and waits until the workers have finished every tick.
    pub fn wait_until_idle(&mut self) {
        if !self.pending.parts.is_empty() || self.log.last().is_none_or(|last| last.time != self.now) {
            self.tick();
        }
        while self.running.store.finished_up_to() < self.now {
            if let Some(error) = self.running.events.recv_timeout(Duration::from_secs(120)).expect("a tick hangs") {
                panic!("the engine has failed: {error}");
            }
        }
    }

    /// Waits for a view to fail, and returns the cause. The rig is of no use after that.
    pub fn view_failure(&mut self) -> String {
        loop {
            if let Some(error) = self.running.events.recv_timeout(Duration::from_secs(30)).expect("no view fails") {
                return error.to_string();
            }
        }
    }

    pub fn checkpoint(&mut self) {
        self.wait_until_idle();
        self.end_save();
        self.running.engine.start_save().unwrap();
        self.running.is_saving = true;
        let saved = &mut self.checkpoint;
        let shards = self.running.store.snapshot_shards(&self.catalog);
        saved.shards = shards.iter().map(|shard| shard.to_saved().unwrap()).collect();
        let mut catalog = Vec::new();
        write_msgpack(&self.catalog, &mut catalog).unwrap();
        saved.tick = self.now;
        saved.catalog = from_msgpack(&catalog).unwrap();
        self.log.clear();
    }

    fn end_save(&mut self) {
        if std::mem::take(&mut self.running.is_saving) {
            self.checkpoint.state = self.running.engine.end_save().unwrap();
        }
    }

    /// The number of entries of operators' state in the checkpoint.
    pub fn saved_entries(&mut self) -> usize {
        self.end_save();
        let mut entries = 0;
        for (part, saved) in self.checkpoint.state.values().flat_map(|state| &state.parts) {
            let kind = match part.rsplit(' ').next() {
                Some("keys") => RunKind::State,
                Some("rows") => RunKind::Counts,
                _ => continue,
            };
            let runs = Runs::new(self.running.store.cache(), kind, Arc::new((0..128).collect()), saved);
            let count = |record: StateRecord| {
                entries += record.entries.len();
                Ok(())
            };
            runs.snapshot().scan(count).unwrap();
        }
        entries
    }

    /// Restarts from the last checkpoint, and replays the ticks since.
    pub fn crash(&mut self, workers: usize) {
        self.end_save();
        self.running.engine.join();
        let finished = self.running.store.finished_up_to();
        if let Some(history) = &mut self.history {
            history.retain(|past| past.tick() <= finished);
        }
        self.running = start(&self.checkpoint, &self.sql, workers, self.evicts);
        for pack in self.log.clone() {
            self.feed(pack);
        }
    }

    fn write(&mut self, collection: &Collection, action: &Action, rows: &RecordBatch) -> Result<()> {
        self.now = self.now.step(1);
        for mut part in split_write(collection, action, rows, self.log.len() + self.pending.parts.len(), 1 << 20)? {
            let Message::Part(part) = Message::decode(&part.stamp(self.now))? else { unreachable!() };
            self.pending.parts.push(part);
        }
        if let Some(declared) = &collection.event_time {
            let reach = Some(declared.max_event_time(rows.column(declared.column), self.now)?);
            self.pending.writes.push(Write {
                time: self.now,
                collection: collection.id,
                parts: Vec::new(),
                advance: None,
                bytes: 0,
                max_event_time: reach,
                source_progress: None,
            });
        }
        Ok(())
    }

    fn collect_rows(&self, rows: Rows) -> Result<RecordBatch> {
        let batches: Vec<_> = self.runtime.block_on(rows.batches.try_collect())?;
        Ok(concat_batches(&rows.schema, &batches)?)
    }

    /// The rows of a query run once at an earlier tick, sorted.
    pub fn query_at(&self, past: &AsOf, query: &str) -> Result<Vec<String>> {
        let Plan::Query(rows) = self.runtime.block_on(self.sql.plan(&parse(query)?[0], &past.context()))? else {
            panic!("this is no query: {query}")
        };
        let mut rows = texts(&self.collect_rows(rows)?);
        rows.sort();
        Ok(rows)
    }

    fn define(&mut self, request: &DdlRequest) -> Result<()> {
        self.tick();
        let edits = self.catalog.plan(request, self.next_id, self.now.step(1))?;
        self.next_id += request.ids_needed();
        self.commit(edits);
        Ok(())
    }

    /// Promotes the new version of a view, if there is one.
    pub fn promote(&mut self) -> Result<()> {
        let new_version = self.catalog.hidden_collections().find(|it| it.replaces().is_some()).map(|it| it.id);
        new_version.map_or(Ok(()), |id| self.define(&DdlRequest::Build(BuildStep::Promote(id))))
    }

    /// Runs a script, and returns the rows of its last query in the order that they came. Writes share a tick.
    pub fn try_run(&mut self, script: &str) -> Result<Vec<String>> {
        let mut answer = Vec::new();
        for statement in parse(script)? {
            let context = if statement.reads() {
                self.newest().context()
            } else {
                Context {
                    catalog: self.catalog.clone(),
                    snapshot: None,
                    now_ms: self.now.millis(),
                    shards: SHARDS,
                    parameters: None,
                }
            };
            match self.runtime.block_on(self.sql.plan(&statement, &context))? {
                Plan::Query(rows) => answer = texts(&self.collect_rows(rows)?),
                Plan::Insert { collection, rows } => {
                    let rows =
                        conform(&self.collect_rows(rows)?, &collection.columns, collection.schema(), |_| Ok(None))?;
                    self.write(&collection, &Action::Put, &rows)?;
                }
                Plan::Mutate { collection, mut action, keys } => {
                    if let Action::MutateAll(mutation) = &mut action {
                        Arc::make_mut(mutation).value_bytes_max = self.value_bytes_max;
                    }
                    self.write(&collection, &action, &keys)?;
                }
                Plan::Define(request) => {
                    self.define(&request)?;
                    if self.promotes_at_once {
                        self.promote()?;
                    }
                }
                Plan::CreateAs { table, .. } => panic!("{} cannot be filled here", table.name),
                Plan::Reset(collection, _) => panic!("{collection} has no source here"),
            }
        }
        Ok(answer)
    }

    #[track_caller]
    pub fn run(&mut self, script: &str) -> Vec<String> {
        match self.try_run(script) {
            Ok(rows) => rows,
            Err(error) => panic!("{error}\nin: {script}"),
        }
    }

    #[track_caller]
    pub fn sorted(&mut self, script: &str) -> Vec<String> {
        let mut rows = self.run(script);
        rows.sort();
        rows
    }

    pub fn rows(&mut self, name: &str) -> Vec<String> {
        self.newest().rows(name)
    }

    pub fn dead_letters(&mut self, view: &str) -> Vec<String> {
        self.newest().dead_letters(view)
    }

    /// At random, takes a checkpoint, and crashes and restarts on a random number of workers, with or without a cache.
    pub fn inject_faults(&mut self, random: &mut fastrand::Rng) {
        if random.u8(..3) == 0 {
            self.checkpoint();
        }
        if random.u8(..4) == 0 {
            self.evicts = !self.evicts;
            self.crash(random.usize(1..=3));
        }
    }
}
