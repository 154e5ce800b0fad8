//! The `insert` node: applies writes to shards in timestamp order, and emits the changes.
//!
//! Changes are built only for a collection that somebody reads them from.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{BooleanArray, RecordBatch};
use arrow_buffer::BooleanBuffer;
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use ticklane_core::batch::origin::{Origins, own_row};
use ticklane_core::batch::{Batch, Target};
use ticklane_core::catalog::{Collection, DEAD_LETTERS};
use ticklane_core::expr::{Compiler, Expr, Program};
use ticklane_core::key::Keys;
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{convert, salvage};
use ticklane_core::{Result, bail};
use ticklane_storage::table::{Counts, RowId, Store};

use super::letters::{Volume, shed};
use super::views::node_name;
use crate::node::{self, Ddl, Node, Step};

pub(super) struct Insert {
    pub store: Arc<Store>,
    pub compiler: Option<Arc<dyn Compiler>>,
    /// Whether it is the one that writes `dead_letters`.
    pub keeps_letters: bool,
}

impl Node for Insert {
    /// The shards live in the store, where readers can reach them. This is no less than what `dead_letters` holds.
    type State = Option<Volume>;

    fn operate(&self, volume: &mut Option<Volume>, step: &mut Step<'_>) -> node::Result<()> {
        if !self.keeps_letters {
            return Ok(self.apply(step.input(0), step)?);
        }
        self.apply(&self.letters_of_dropped(step)?, step)?;
        self.apply(step.input(0), step)?;
        *volume = volume.map(|known| step.input(0).iter().fold(known, |known, batch| known.with(&batch.rows)));
        if volume.is_none_or(|volume| volume.exceeds(10)) {
            let (changes, left) = shed(&self.store, step.moment.catalog.get(DEAD_LETTERS)?, step.time())?;
            self.apply(&changes, step)?;
            *volume = Some(left);
        }
        Ok(())
    }
}

impl Insert {
    fn apply(&self, batches: &[Batch], step: &mut Step<'_>) -> Result<()> {
        let catalog = &step.moment.catalog;
        for batch in batches {
            let Some(collection) = catalog.by_id(batch.target.collection) else { continue };
            let followed = catalog.reader_of(&collection.name).is_some()
                || catalog.views_on(collection.id).next().is_some()
                || self.store.is_followed(collection.id);
            let changes = match &batch.target.action {
                Action::Put => self.put(collection, batch, followed, step)?,
                Action::MutateAll(mutation) | Action::MutateKeys(mutation) => {
                    self.mutate(collection, batch, mutation, step)?
                }
                Action::Reject => bail!(Internal, "bad records have passed the dd node"),
            };
            let target = Target { action: Action::Put, ..batch.target.clone() };
            for changes in changes.into_iter().filter(|changes| followed && !changes.is_empty()) {
                step.emit(0, Batch { target: target.clone(), ..changes });
            }
        }
        Ok(())
    }

    /// The retractions of the dead letters of the views that this tick drops.
    fn letters_of_dropped(&self, step: &Step<'_>) -> Result<Vec<Batch>> {
        let dropped =
            step.ddl().filter_map(|ddl| if let Ddl::Dropped(name) = ddl { Some(node_name(name)) } else { None });
        let (dropped, letters): (Vec<_>, _) = (dropped.collect(), step.moment.catalog.get(DEAD_LETTERS)?);
        let Some(shard) = self.store.shard(letters.id, 0).filter(|_| !dropped.is_empty()) else {
            return Ok(Vec::new());
        };
        let mut batches = Vec::new();
        for slice in shard.read().scan(step.time())? {
            let (rows, ids) = (slice.read(None)?, slice.ids());
            let nodes = rows.column(1).as_string::<i32>().clone();
            let paths = ids.iter().map(|&id| [own_row(0), 0, (id >> 32) as u32, id as u32]);
            let own = Batch::new(rows, Origins::new(0, step.time(), paths));
            let mut own = own.filter(|row| dropped.iter().any(|name| name == nodes.value(row)))?;
            own.target.collection = letters.id;
            let all = BooleanBuffer::new_set(own.len());
            batches.extend((!own.is_empty()).then(|| own.retracting(Some(all))));
        }
        Ok(batches)
    }

    fn put(&self, collection: &Arc<Collection>, batch: &Batch, followed: bool, step: &Step<'_>) -> Result<Vec<Batch>> {
        self.store.write(collection, batch.target.shard, |shard| {
            let displacers = shard.put(step.time(), &batch.rows, batch.retracted.as_ref())?;
            if !followed {
                return Ok(Vec::new());
            }
            let old = Batch::new(shard.removed()?, batch.origins.take(displacers.iter().map(|&row| row as usize)));
            Ok(changes(old, batch.filter(|row| batch.diff(row) > 0)?).into())
        })
    }

    fn mutate(
        &self,
        collection: &Arc<Collection>,
        part: &Batch,
        mutation: &Mutation,
        step: &mut Step<'_>,
    ) -> Result<Vec<Batch>> {
        let Target { shard, time, .. } = part.target;
        let slices = match (self.store.shard(collection.id, shard), &part.target.action) {
            (None, _) => Vec::new(),
            (Some(shard), Action::MutateKeys(_)) => shard.read().look_up(step.time(), &Keys::of_all(&part.rows)?)?,
            (Some(shard), _) => shard.read().scan(step.time())?,
        };
        let mutator = Mutator::new(collection, mutation, self.compiler.as_deref())?;
        let (mut counts, mut emitted) = (Counts::default(), Vec::new());
        for slice in slices {
            let ids = slice.ids();
            // Above any row number, as a source's write has both rows and deletes.
            let paths = ids.iter().map(|&id| [1 << 30 | shard as u32, (id >> 32) as u32, id as u32]);
            let all = Batch::new(slice.read(None)?, Origins::new(shard as u32, time, paths));
            let outcome = salvage(ids.len(), |rows| mutator.apply(&all.rows.slice(rows.start, rows.len())));
            outcome.bad.iter().for_each(|(row, error)| step.faults.add_row(&all, *row, error));
            counts.failed += outcome.bad.len() as u64;

            let matched = outcome
                .good
                .iter()
                .flat_map(|(rows, (matches, _))| matches.set_indices().map(|row| (rows.start + row) as u32));
            let matched: Vec<_> = matched.collect();
            if matched.is_empty() {
                continue;
            }
            counts.changed += matched.len() as u64;
            let matched_ids: Vec<RowId> = matched.iter().map(|&row| ids[row as usize]).collect();
            let old = all.take(matched)?;
            let new = concat_batches(collection.schema(), outcome.good.iter().map(|(_, (_, new))| new))?;
            self.store
                .write(collection, shard, |shard| shard.replace(step.time(), matched_ids, &old.rows, new.clone()))?;
            let new_origins = old.origins.take(0..new.num_rows());
            emitted.extend(changes(old, Batch::new(new, new_origins)));
        }
        self.store.count(step.time(), time, counts);
        Ok(emitted)
    }
}

/// -1 of `old` and +1 of `new`, such that at equal origins the -1 comes first.
fn changes(old: Batch, new: Batch) -> [Batch; 2] {
    let all = BooleanBuffer::new_set(old.len());
    [Batch::new(old.rows, old.origins.then(0)).retracting(Some(all)), Batch::new(new.rows, new.origins.then(1))]
}

/// A mutation that is ready to run.
struct Mutator<'a> {
    collection: &'a Collection,
    filter: Option<Program>,
    assignments: Vec<(usize, Program)>,
}

impl<'a> Mutator<'a> {
    fn new(collection: &'a Collection, mutation: &Mutation, compiler: Option<&dyn Compiler>) -> Result<Self> {
        let compile = |expr: &Expr| match compiler {
            Some(compiler) => compiler.compile(expr, collection.schema()),
            None => bail!(Internal, "this engine cannot run expressions"),
        };
        let assignments =
            mutation.assignments.iter().map(|(column, expr)| Ok((*column, compile(expr)?))).collect::<Result<_>>()?;
        Ok(Self { collection, filter: mutation.filter.as_ref().map(compile).transpose()?, assignments })
    }

    /// Which rows match, and what they become: nothing, for a delete.
    fn apply(&self, rows: &RecordBatch) -> Result<(BooleanBuffer, RecordBatch)> {
        let matches = match &self.filter {
            None => BooleanBuffer::new_set(rows.num_rows()),
            Some(filter) => match filter(rows)?.as_boolean_opt() {
                Some(verdicts) => verdicts.iter().map(|verdict| verdict == Some(true)).collect(),
                None => bail!(Invalid, "the filter is not a condition"),
            },
        };
        if self.assignments.is_empty() || matches.count_set_bits() == 0 {
            return Ok((matches, rows.slice(0, 0)));
        }
        let old = filter_record_batch(rows, &BooleanArray::new(matches.clone(), None))?;
        let mut columns = old.columns().to_vec();
        for (column, value) in &self.assignments {
            columns[*column] =
                convert(&value(&old)?, &self.collection.columns[*column]).map_err(|misfit| misfit.error)?;
        }
        Ok((matches, RecordBatch::try_new(self.collection.schema().clone(), columns)?))
    }
}
