//! Applies an `UPDATE` or `DELETE` to one shard, a few rows at a time.
//!
//! A row on which it fails stays as it is. So do the rows that would take its new values past the size that it was logged
//! with. Both follow from the log alone, so a replay changes the same rows.

use std::sync::Arc;

use arrow_array::RecordBatch;
use ticklane_core::batch::{ChangeBatch, Origins, Target};
use ticklane_core::catalog::Collection;
use ticklane_core::expr::Compiler;
use ticklane_core::key::Keys;
use ticklane_core::message::{Action, Mutation};
use ticklane_core::{Error, Result, err};
use ticklane_storage::table::{LazySlice, MutationCounts, RowId, ShardRows};

use crate::mutation::{CompiledMutation, Mutated};
use crate::operator::{DEAD_LETTER_BYTES_MAX, DEAD_LETTERS_MAX, OperatorContext, row_as_json};

/// Runs the mutation of `part`. Returns the changes only if the table `has_readers`.
pub(super) fn mutate(
    table: &Arc<Collection>,
    part: &ChangeBatch,
    mutation: &Mutation,
    compiler: Option<&dyn Compiler>,
    has_readers: bool,
    cx: &mut OperatorContext<'_>,
) -> Result<Vec<ChangeBatch>> {
    let Target { shard, time, .. } = part.target;
    let tick = cx.tick.time;
    let rows = match (cx.tables.shard(table.id, shard), &part.target.action) {
        (None, _) => ShardRows::default(),
        (Some(shard), Action::MutateKeys(_)) => shard.look_up(tick, Keys::encode_all_columns(&part.rows)?)?,
        (Some(shard), _) => shard.scan(tick)?,
    };
    let compiled = CompiledMutation::new(table, mutation, table.schema(), compiler)?;
    let mut run = ShardMutation {
        table,
        shard,
        bytes_left: Some(mutation.value_bytes_max.unwrap_or(usize::MAX)),
        dead_letter_bytes: 0,
        counts: MutationCounts::default(),
        changes: has_readers.then(Vec::new),
    };
    for slice in LazySlice::load_all(rows.into_slices()) {
        let slice = slice?;
        let ids = slice.ids();
        let stored = ChangeBatch::new(slice.read(None)?, Origins::of_mutation(shard, time, &ids));
        run.apply(&compiled, &stored, &ids, cx)?;
        cx.tables.evict_if_too_large(table.id, shard)?;
    }
    cx.tables.add_counts(tick, time, run.counts);
    Ok(run.changes.unwrap_or_default())
}

/// `old` with -1 and `new` with +1, such that at equal origins the -1 comes first.
pub(super) fn replacement(old: ChangeBatch, new: ChangeBatch) -> [ChangeBatch; 2] {
    [
        ChangeBatch::new(old.rows, old.origins.with_output(0)).retracted(),
        ChangeBatch::new(new.rows, new.origins.with_output(1)),
    ]
}

/// A mutation of one shard that is under way.
struct ShardMutation<'a> {
    table: &'a Arc<Collection>,
    shard: usize,
    /// How large its further new values may be, or `None` once a row has not fitted.
    bytes_left: Option<usize>,
    dead_letter_bytes: usize,
    counts: MutationCounts,
    /// `None` if nothing reads them.
    changes: Option<Vec<ChangeBatch>>,
}

impl ShardMutation<'_> {
    /// Applies the mutation to stored rows, which have these ids.
    fn apply(
        &mut self,
        mutation: &CompiledMutation,
        stored: &ChangeBatch,
        ids: &[RowId],
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        let mut runs = mutation.evaluate(&stored.rows);
        let mut next_row = 0;
        while self.bytes_left.is_some() {
            let Some((run, outcome)) = runs.next() else { return Ok(()) };
            match outcome {
                Ok(mutated) => {
                    let mut matched: Vec<_> =
                        mutated.is_match.set_indices().map(|row| (run.start + row) as u32).collect();
                    let fitting = self.count_fitting(&mutated);
                    next_row = matched.get(fitting).map_or(run.end, |&row| row as usize);
                    matched.truncate(fitting);
                    self.replace(stored, ids, matched, &mutated, cx)?;
                }
                Err(error) => self.fail(stored, run.start, &error, cx),
            }
        }
        let too_large = err!(Full, "the UPDATE has set more than it may in this shard (setting update.bytes_max)");
        for row in mutation.affected_rows(&stored.rows.slice(next_row, stored.len() - next_row)) {
            self.fail(stored, next_row + row, &too_large, cx);
        }
        Ok(())
    }

    /// How many of the changed rows fit, counted from the first.
    fn count_fitting(&mut self, mutated: &Mutated) -> usize {
        let fits = |&size: &usize| {
            self.bytes_left = self.bytes_left.and_then(|left| left.checked_sub(size));
            self.bytes_left.is_some()
        };
        mutated.value_sizes().into_iter().take_while(fits).count()
    }

    /// Changes the `matched` rows, which are the first that `mutated` has values for.
    fn replace(
        &mut self,
        stored: &ChangeBatch,
        ids: &[RowId],
        matched: Vec<u32>,
        mutated: &Mutated,
        cx: &OperatorContext<'_>,
    ) -> Result<()> {
        if matched.is_empty() {
            return Ok(());
        }
        self.counts.changed += matched.len() as u64;
        let matched_ids = matched.iter().map(|&row| ids[row as usize]).collect();
        let old = stored.clone().keep(matched)?;
        let mut columns = old.columns().to_vec();
        for (number, values) in &mutated.values {
            columns[*number] = values.slice(0, old.len());
        }
        let new_count = if mutated.values.is_empty() { 0 } else { old.len() };
        let new = RecordBatch::try_new(self.table.schema().clone(), columns)?.slice(0, new_count);
        let (old_rows, new) = cx.tables.write(self.table, self.shard, |shard| {
            let new = shard.share_added_columns(new)?;
            shard.replace(cx.tick.time, matched_ids, &old.rows, new.clone())?;
            Ok((shard.share_added_columns(old.rows.clone())?, new))
        })?;
        if let Some(changes) = &mut self.changes {
            let new_origins = old.origins.slice(0..new_count);
            changes.extend(replacement(ChangeBatch::new(old_rows, old.origins), ChangeBatch::new(new, new_origins)));
        }
        Ok(())
    }

    /// It reports no more failures than `dead_letters` could keep. The rest are only counted.
    fn fail(&mut self, stored: &ChangeBatch, row: usize, error: &Error, cx: &mut OperatorContext<'_>) {
        self.counts.failed += 1;
        if self.counts.failed <= DEAD_LETTERS_MAX as u64 && self.dead_letter_bytes < DEAD_LETTER_BYTES_MAX {
            let input = row_as_json(&stored.rows, row);
            self.dead_letter_bytes += input.len();
            cx.errors.add(stored.origins.get(row), error, input);
        }
    }
}
