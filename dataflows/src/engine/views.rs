//! Builds the dataflow of a view: a stage for each node of its plan, between its inputs and its shards.
//!
//! ```text
//! collections -> operators -+-> settle -> insert -> the view
//!                           +-> settle -> faults -> dead_letters
//! ```
//!
//! A view's changes take the tick's timestamp, retractions first. But one that only filters and maps rows that
//! are never retracted keeps their order, and so has nothing to sort.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::{ArrayRef, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_buffer::BooleanBuffer;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use ticklane_core::batch::Batch;
use ticklane_core::batch::origin::{Origins, own_row};
use ticklane_core::catalog::{Catalog, Collection, CollectionId, DEAD_LETTERS, Kind};
use ticklane_core::plan::{Op, View};
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_storage::state::{Delta, Record};
use ticklane_storage::table::{Feed, Store};
use timely::dataflow::Scope;
use timely::dataflow::operators::Concatenate;

use super::bus::{Import, import, publish};
use super::instances::Instances;
use super::parcel::{Chunk, Rows};
use super::render::Builder;
use super::ship::ship;
use super::stage::{Counters, Intake};
use super::worker::Local;
use super::{Logic, Moment, Outputs, Wire};
use crate::graph::VIEW_STATE;
use crate::view::{self, Changes, Operator, Share, Turn};

/// What a view is called in `status` and in `dead_letters`.
pub(super) fn node_name(view: &str) -> String {
    format!("{VIEW_STATE}{view}")
}

/// A stage with no state, given the chunks of all its inputs.
struct Stateless<F>(F);

impl<F: FnMut(&Moment, Vec<Chunk>, &mut [Vec<Chunk>]) -> Result<()>> Logic for Stateless<F> {
    fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
        self.0(moment, inputs.into_iter().flatten().collect(), &mut out.edges)
    }
}

pub(super) fn stateless(
    run: impl FnMut(&Moment, Vec<Chunk>, &mut [Vec<Chunk>]) -> Result<()> + 'static,
) -> Box<dyn Logic> {
    Box::new(Stateless(run))
}

pub(super) fn batch_of(chunk: Chunk) -> Result<Batch> {
    let Rows::Columns(batch) = chunk.rows else { bail!(Internal, "a view was given values instead of columns") };
    Ok(batch)
}

fn changes_of(chunk: Chunk) -> Result<Changes> {
    Changes::from_columns(batch_of(chunk)?.rows.into_parts().1)
}

/// Changes travel as batches with no origins, whose last column is the difference.
#[derive(Clone)]
struct Envelope(SchemaRef);

impl Envelope {
    fn new(columns: &Schema) -> Self {
        let fields = columns.fields().iter().cloned().chain([Arc::new(Field::new("", DataType::Int64, false))]);
        Self(Arc::new(Schema::new(Vec::from_iter(fields))))
    }

    fn wrap(&self, to: usize, changes: Changes) -> Result<Chunk> {
        let rows = RecordBatch::try_new(self.0.clone(), changes.into_columns())?;
        Ok(Chunk::batch(to, Batch::new(rows, Origins::default())))
    }
}

fn fault_schema() -> SchemaRef {
    Column::to_arrow(&["reason", "input"].map(|name| Column::new(name, Type::Text, false)))
}

/// What all stages of one view on one worker have in common.
struct Common {
    id: CollectionId,
    /// The tick that creates it, unless a checkpoint has that.
    created: Option<Timestamp>,
    share: Share,
    store: Arc<Store>,
    counters: Arc<Counters>,
    faults: Envelope,
}

impl Common {
    /// Runs an operator. What fails goes to `faults`, for the one worker that settles it.
    fn step(
        &self,
        operator: &mut dyn Operator,
        moment: &Moment,
        inputs: Vec<Vec<Changes>>,
        faults: &mut Vec<Changes>,
    ) -> Result<Vec<Changes>> {
        let (tick, watermarks) = (moment.time, &moment.watermarks);
        let (is_first, finished) = (self.created == Some(tick), &|| self.store.finished());
        let mut turn = Turn { tick, is_first, finished, watermarks, out: Vec::new(), faults: Vec::new() };
        operator.step(inputs, &mut turn)?;
        faults.append(&mut turn.faults);
        Ok(turn.out)
    }

    fn report(&self, faults: Vec<Changes>, into: &mut Vec<Chunk>) -> Result<()> {
        faults.into_iter().try_for_each(|faults| self.faults.wrap(0, faults).map(|chunk| into.push(chunk)))
    }
}

/// One node of the plan. Its outputs are its changes and its faults.
struct Step {
    common: Rc<Common>,
    operator: Box<dyn Operator>,
    envelope: Envelope,
    state_name: Option<String>,
    is_timed: bool,
    /// The time from which it wants to run even without input.
    wakes: Option<Timestamp>,
}

impl Logic for Step {
    fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
        let exists = moment.catalog.by_id(self.common.id).is_some();
        self.wakes = (self.is_timed && exists).then(|| moment.time.step(1));
        if !exists {
            return Ok(());
        }
        let inputs = inputs.into_iter().map(|chunks| chunks.into_iter().map(changes_of).collect());
        let (inputs, mut faults) = (inputs.collect::<Result<_>>()?, Vec::new());
        for changes in self.common.step(self.operator.as_mut(), moment, inputs, &mut faults)? {
            out.edges[0].push(self.envelope.wrap(self.common.share.worker, changes)?);
        }
        self.common.report(faults, &mut out.edges[1])
    }

    fn alarm(&self) -> Option<Timestamp> {
        self.wakes
    }

    fn keeps_state(&self) -> bool {
        self.state_name.is_some()
    }

    fn state_name(&self) -> Option<&str> {
        self.state_name.as_deref()
    }

    fn open(&mut self, saved: Vec<Record>) -> Result<()> {
        self.operator.restore(&saved)
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.operator.save(delta)
    }

    fn state_bytes(&self) -> usize {
        self.operator.size_in_bytes()
    }
}

/// One shard's changes of one tick as they are stored: the retractions and then the rest, each with its origin.
fn settled(changes: &[Changes], schema: &SchemaRef, tick: Timestamp, place: [u32; 2]) -> Result<Vec<Batch>> {
    let ([source, shard], mut batches) = (place, Vec::new());
    for (is_added, runs) in (0..).zip(view::settle(changes, schema)?) {
        let mut count = 0;
        for rows in runs {
            let numbers = count..count + rows.num_rows() as u32;
            count = numbers.end;
            let origins = Origins::new(shard, tick, numbers.map(|row| [own_row(0), source, is_added, shard, row]));
            let retracted = (is_added == 0).then(|| BooleanBuffer::new_set(rows.num_rows()));
            batches.push(Batch::new(rows, origins).retracting(retracted));
        }
    }
    Ok(batches)
}

/// One view's dataflow under construction.
struct Rendering<'a, 's> {
    builder: Builder<'a, 's>,
    local: &'a Rc<Local>,
    scope: Scope<'s, u64>,
    collection: &'a Arc<Collection>,
    catalog: &'a Catalog,
    name: String,
    common: Rc<Common>,
    faults: Vec<Wire<'s>>,
}

type Built = (Box<dyn Operator>, SchemaRef);

impl<'s> Rendering<'_, 's> {
    /// The first tick that this engine runs the view for.
    fn start(&self) -> Timestamp {
        self.common.created.unwrap_or(self.local.shared.start.0.step(1))
    }

    fn import(&self, input: CollectionId) -> Result<Wire<'s>> {
        let collection =
            self.catalog.by_id(input).ok_or_else(|| err!(Damaged, "a collection that it reads is gone"))?;
        let (collection, fill) = (collection.clone(), self.common.created.is_some());
        Ok(import(
            self.local,
            self.scope,
            Import::Collection { collection, from: self.start(), fill },
            Some(self.common.id),
        ))
    }

    /// Adds a stage whose second output is its faults.
    fn fallible(&mut self, intake: Intake, logic: Box<dyn Logic>, inputs: Vec<Wire<'s>>) -> Wire<'s> {
        let mut outputs = self.builder.add(&self.name, intake, logic, inputs, 2);
        self.faults.extend(outputs.pop());
        outputs.remove(0)
    }

    /// Addresses changes to workers or shards, as `scatter` splits them.
    fn route(
        &mut self,
        input: Wire<'s>,
        schema: &Schema,
        scatter: impl Fn(Changes) -> Result<Vec<(usize, Changes)>> + 'static,
    ) -> Wire<'s> {
        let envelope = Envelope::new(schema);
        let route = stateless(move |_, chunks, out| {
            for chunk in chunks {
                for (to, changes) in scatter(changes_of(chunk)?)? {
                    out[0].push(envelope.wrap(to, changes)?);
                }
            }
            Ok(())
        });
        self.builder.pipe(&self.name, Intake::Prelude, route, input)
    }

    fn read(&mut self, input: CollectionId, columns: Vec<usize>, envelope: Envelope) -> Result<Wire<'s>> {
        let worker = self.common.share.worker;
        let read = stateless(move |_, chunks, out| {
            for chunk in chunks {
                let batch = batch_of(chunk)?;
                let values = columns.iter().map(|&number| batch.rows.column(number).clone()).collect();
                let diffs = Vec::from_iter((0..batch.len()).map(|row| batch.diff(row)));
                out[0].push(envelope.wrap(worker, Changes::new(values, diffs))?);
            }
            Ok(())
        });
        let rows = self.import(input)?;
        Ok(self.builder.pipe(&self.name, Intake::Eager, read, rows))
    }

    fn operators(&mut self, view: &View, built: Vec<Built>) -> Result<Wire<'s>> {
        let (mut edges, share) = (Vec::<(Wire<'s>, SchemaRef)>::new(), self.common.share);
        for (number, (node, (operator, schema))) in view.nodes.iter().zip(built).enumerate() {
            let envelope = Envelope::new(&schema);
            if let Op::Read { collection, columns } = &node.op {
                edges.push((self.read(*collection, columns.clone(), envelope)?, schema));
                continue;
            }
            let mut inputs = Vec::new();
            for (place, &input) in node.inputs.iter().enumerate() {
                let (wire, schema) = edges[input].clone();
                inputs.push(match node.op.routed_by(place, schema.fields().len()) {
                    Some(keys) if share.workers > 1 => self.route(wire, &schema, move |all| share.scatter(all, keys)),
                    _ => wire,
                });
            }
            if inputs.is_empty() {
                inputs.push(import(self.local, self.scope, Import::Nothing, Some(self.common.id)));
            }
            let (waits, is_timed) = (node.op.needs_whole_ticks(), node.op.is_timed());
            let step = Step {
                common: self.common.clone(),
                operator,
                envelope,
                state_name: waits.then(|| format!("{VIEW_STATE}{} {number}", self.common.id.0)),
                is_timed,
                wakes: if is_timed { Some(self.start()) } else { self.common.created.filter(|_| waits) },
            };
            let intake = if waits { Intake::Complete(self.local.site.owner()) } else { Intake::Prelude };
            edges.push((self.fallible(intake, Box::new(step), inputs), schema));
        }
        edges.pop().map(|(last, _)| last).ok_or_else(|| err!(Damaged, "its plan is empty"))
    }

    /// Ends changes in the view's shards.
    fn store(&mut self, changes: Wire<'s>) {
        let (collection, site) = (self.collection.clone(), self.local.site);
        let (schema, shards, owner) =
            (collection.schema().clone(), collection.shards.into(), site.shard_owner(&collection));
        let scatter = move |changes| view::scatter_by_key(changes, collection.schema(), &collection.key, shards);
        let (routed, id) = (self.route(changes, &schema, scatter), self.common.id);
        let settle = stateless(move |moment, chunks, out| {
            let mut by_shard = BTreeMap::<_, Vec<_>>::new();
            for chunk in chunks {
                by_shard.entry(chunk.to).or_default().push(changes_of(chunk)?);
            }
            for (shard, changes) in by_shard {
                for mut batch in settled(&changes, &schema, moment.time, [0, shard as u32])? {
                    (batch.target.collection, batch.target.shard) = (id, shard);
                    out[0].push(Chunk::batch(shard, batch));
                }
            }
            Ok(())
        });
        let settled = self.builder.pipe(&self.name, Intake::Complete(owner), settle, routed);
        if self.collection.kind == Kind::Sink {
            return ship(&mut self.builder, self.local, &self.name, self.collection, settled);
        }
        let insert = Instances::boxed(self.builder.insert(), owner.instances_of(site.worker, shards), false);
        let stored = self.builder.pipe(&self.name, Intake::Prelude, insert, settled);
        publish(self.local, Some(Feed::of(self.collection)), stored);
    }

    /// The whole of a view that keeps the order of its rows.
    fn in_order(&mut self, input: CollectionId, columns: Vec<usize>, mut built: Vec<Built>) -> Result<()> {
        let (common, schema) = (self.common.clone(), self.collection.schema().clone());
        let steps = stateless(move |moment, chunks, out| {
            for chunk in chunks {
                let (batch, mut faults) = (batch_of(chunk)?, Vec::new());
                let values = columns.iter().map(|&number| batch.rows.column(number).clone()).collect();
                // Every difference is 1, and these steps only carry it along. So it can say which row is which.
                let mut changes = vec![Changes::new(values, Vec::from_iter(0..batch.len() as i64))];
                for (operator, _) in &mut built {
                    changes = common.step(operator.as_mut(), moment, vec![changes], &mut faults)?;
                }
                for changes in changes {
                    let origins = batch.origins.take(changes.diffs.iter().map(|&row| row as usize));
                    out[0].push(Chunk::batch(0, Batch::new(changes.rows(&schema)?, origins)));
                }
                faults.iter_mut().for_each(|faults: &mut Changes| faults.diffs = vec![1; faults.len()].into());
                common.report(faults, &mut out[1])?;
            }
            Ok(())
        });
        let rows = self.import(input)?;
        let rows = self.fallible(Intake::Prelude, steps, vec![rows]);
        match self.collection.kind {
            Kind::Sink => ship(&mut self.builder, self.local, &self.name, self.collection, rows),
            _ => self.builder.write(&self.name, self.collection, rows),
        }
        Ok(())
    }

    /// Sends the faults that outlast their tick to `dead_letters`, and takes back those that have gone.
    fn report_faults(self) -> Result<()> {
        let (letters, name, common) =
            (self.catalog.get(DEAD_LETTERS)?.schema().clone(), self.name.clone(), self.common);
        let settle = stateless(move |moment, chunks, out| {
            let faults = chunks.into_iter().map(changes_of).collect::<Result<Vec<_>>>()?;
            for mut batch in settled(&faults, &fault_schema(), moment.time, [common.id.0 as u32, 0])? {
                let time = TimestampMicrosecondArray::from_value(moment.time.millis() as i64 * 1000, batch.len());
                let first: [ArrayRef; 2] = [
                    Arc::new(time.with_data_type(letters.field(0).data_type().clone())),
                    Arc::new(StringArray::new_repeated(&name, batch.len())),
                ];
                batch.rows = RecordBatch::try_new(letters.clone(), [&first, batch.rows.columns()].concat())?;
                common.counters.failures.fetch_add(if batch.diff(0) > 0 { batch.len() as u64 } else { 0 }, Relaxed);
                out[0].push(Chunk::batch(0, batch));
            }
            Ok(())
        });
        let Self { mut builder, local, scope, collection, name, faults, .. } = self;
        if !faults.is_empty() {
            let letters = builder.pipe(&name, Intake::Complete(local.site.owner()), settle, scope.concatenate(faults));
            publish(local, (!collection.reads_dead_letters()).then_some(Feed::Faults), letters);
        }
        Ok(())
    }
}

/// The dataflow of a view, from the tick that has `created` it or else from the checkpoint.
pub(super) fn view(
    local: &Rc<Local>,
    scope: Scope<'_, u64>,
    (collection, view): (&Arc<Collection>, &View),
    catalog: &Catalog,
    created: Option<Timestamp>,
) -> Result<()> {
    let Some(compiler) = &local.shared.compiler else { bail!(Internal, "this engine cannot run expressions") };
    let (site, name) = (local.site, node_name(&collection.name));
    let share = Share { worker: site.worker, workers: site.workers, key_groups: site.key_groups };
    let built = view::operators(view, compiler.as_ref(), share)?;
    let (store, counters, faults) = (local.shared.store.clone(), local.counters(&name), Envelope::new(&fault_schema()));
    let common = Rc::new(Common { id: collection.id, created, share, store, counters, faults });
    let builder = Builder::new(local, scope, true);
    let mut rendering = Rendering { builder, local, scope, collection, catalog, name, common, faults: Vec::new() };

    let is_step = |node: &ticklane_core::plan::Node| matches!(node.op, Op::Map(_) | Op::Filter(_));
    match view.nodes.split_first().map(|(first, rest)| (&first.op, rest)) {
        Some((Op::Read { collection, columns }, rest)) if view.appends_only && rest.iter().all(is_step) => {
            rendering.in_order(*collection, columns.clone(), built)?;
        }
        _ => {
            let changes = rendering.operators(view, built)?;
            rendering.store(changes);
        }
    }
    rendering.report_faults()
}
