//! Turns a script into ticks, through the checks and encodings that real writes pass.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use ticklane_core::catalog::{BuildStep, Catalog, Collection, DdlRequest, Edit};
use ticklane_core::expr::Compiler;
use ticklane_core::message::{Action, Message, Pack, Part, Tick, Write, split_write};
use ticklane_core::protocol::WatermarkTracker;
use ticklane_core::schema::Column;
use ticklane_core::{Result, Timestamp};

/// 2025-01-01T00:00:00Z.
const START_MS: u64 = 1_735_689_600_000;

/// Stands in for the proxy, the coordinator and the log.
#[derive(Default)]
pub(super) struct Log {
    pub now: Timestamp,
    pub catalog: Arc<Catalog>,
    /// The parts of the next tick.
    parts: Vec<Part>,
    /// The writes of the next tick that move event time.
    writes: Vec<Write>,
    progress: WatermarkTracker,
    next_id: u64,
    pub packs: Vec<Arc<Pack>>,
}

impl Log {
    pub fn new() -> Self {
        Self { now: Timestamp::from_millis(START_MS), next_id: 1, ..Self::default() }
    }

    fn next_timestamp(&mut self) -> Timestamp {
        self.now = self.now.step(1);
        self.now
    }

    /// Commits the writes so far, and these edits.
    pub fn tick(&mut self, edits: Vec<Edit>) {
        for edit in &edits {
            self.progress.apply_edit(edit, &self.catalog);
            Arc::make_mut(&mut self.catalog).apply(edit);
        }
        let previous = self.packs.last().map_or(Timestamp::MIN, |pack| pack.time);
        let tick =
            Tick { time: self.next_timestamp(), previous, writes: std::mem::take(&mut self.writes), ..Tick::default() };
        let pack = Pack {
            time: tick.time,
            edits,
            catalog: self.catalog.clone(),
            written: self.parts.iter().map(|part| part.collection).collect(),
            parts: std::mem::take(&mut self.parts),
            bytes: 0,
            in_place: Vec::new(),
            barrier: None,
            watermarks: self.progress.watermarks_at(&tick, Timestamp::MIN, &self.catalog),
        };
        self.progress.apply(&tick.writes, &self.catalog);
        self.progress.adopt(&pack.watermarks);
        self.packs.push(Arc::new(pack));
    }

    pub fn has_writes(&self) -> bool {
        !self.parts.is_empty()
    }

    /// Commits DDL in a tick, after any earlier writes.
    pub fn define(&mut self, request: &DdlRequest) -> Result<()> {
        if self.has_writes() {
            self.tick(Vec::new());
        }
        let mut request = request.clone();
        // A test's streams have no history.
        match &mut request {
            DdlRequest::Install { backfills, .. } => backfills.clear(),
            DdlRequest::CreateView(view) => view.discards_state |= view.backfill.take().is_some(),
            _ => {}
        }
        let edits = self.catalog.plan(&request, self.next_id, self.now.step(1))?;
        self.next_id += request.ids_needed();
        if !edits.is_empty() {
            self.tick(edits);
        }
        // Nothing here is too slow to wait for.
        let new_version = self.catalog.hidden_collections().find(|it| it.replaces().is_some()).map(|it| it.id);
        new_version.map_or(Ok(()), |id| self.define(&DdlRequest::Build(BuildStep::Promote(id))))
    }

    /// `defaults` gives the values of a column that the rows of a put lack.
    pub fn write(
        &mut self,
        collection: &Collection,
        action: &Action,
        rows: &RecordBatch,
        compiler: Option<&dyn Compiler>,
        defaults: &dyn Fn(&Column) -> Result<Option<ArrayRef>>,
    ) -> Result<()> {
        collection.check_writable()?;
        let rows = match action {
            Action::Put => collection.conform(rows, compiler, |column| defaults(&collection.columns[column]))?,
            _ => rows.clone(),
        };
        let time = self.next_timestamp();
        if let Some(declared) = collection.event_time.as_ref().filter(|_| *action == Action::Put) {
            let reach = Some(declared.max_event_time(rows.column(declared.column), time)?);
            self.writes.push(Write {
                time,
                collection: collection.id,
                parts: Vec::new(),
                advance: None,
                bytes: 0,
                max_event_time: reach,
                source_progress: None,
            });
        }
        for mut part in split_write(collection, action, &rows, self.packs.len() + self.parts.len(), 1 << 20)? {
            if let Message::Part(part) = Message::decode(&part.stamp(time))? {
                self.parts.push(part);
            }
        }
        Ok(())
    }
}
