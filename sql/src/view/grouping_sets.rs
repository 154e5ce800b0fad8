//! Plans `GROUPING SETS`, `ROLLUP` and `CUBE` as the union of one `GROUP BY` for each set.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate as DfAggregate, Expr as DfExpr, GroupingSet};
use ticklane_core::{Result, bail};

use super::builder::PlanBuilder;
use super::relation::Relation;
use super::scalar::Scalar;
use crate::error::from_datafusion;

/// Each key doubles the operators of a `CUBE`, of which a view has a bounded number.
const CUBE_KEYS_MAX: usize = 8;

fn list_sets(sets: &GroupingSet) -> Result<Vec<Vec<DfExpr>>> {
    Ok(match sets {
        GroupingSet::GroupingSets(sets) => sets.clone(),
        GroupingSet::Rollup(keys) => (0..=keys.len()).map(|count| keys[..count].to_vec()).collect(),
        GroupingSet::Cube(keys) if keys.len() > CUBE_KEYS_MAX => {
            bail!(Invalid, "in a view, CUBE takes up to {CUBE_KEYS_MAX} columns; list the sets with GROUPING SETS")
        }
        GroupingSet::Cube(keys) => {
            let subset =
                |bits: usize| (0..keys.len()).filter(|key| bits >> key & 1 == 1).map(|key| keys[key].clone()).collect();
            (0..1 << keys.len()).map(subset).collect()
        }
    })
}

impl PlanBuilder {
    /// Its columns are all keys, then the id of the row's set, which `grouping()` reads, and then the aggregates.
    pub fn grouping_sets(&mut self, input: &Relation, plan: &DfAggregate, sets: &GroupingSet) -> Result<Relation> {
        let sets = list_sets(sets)?;
        let keys = grouping_set_to_exprlist(&plan.group_expr).map_err(from_datafusion)?;
        if keys.len() + (usize::BITS - sets.len().leading_zeros()) as usize > 64 {
            bail!(Invalid, "the grouping sets have too many columns; a view can tell apart about 60");
        }
        let input = &self.without_failing_rows(input, plan, &keys)?;
        let fields = plan.schema.fields();
        let mut branches = Vec::new();
        let mut masks = Vec::new();
        for set in sets {
            let own: Vec<_> = keys.iter().filter(|key| set.contains(key)).map(|&key| key.clone()).collect();
            let grouped = self.group_by(input, plan, &own)?;
            let mut scalars = Vec::new();
            for (&key, field) in keys.iter().zip(fields) {
                scalars.push(match own.iter().position(|other| other == key) {
                    Some(index) => grouped.column(index),
                    None => Scalar { name: field.name().clone(), ..Scalar::null(field.data_type())? },
                });
            }
            // As in DataFusion: a bit for each key that is left out, and above those the number of equal sets before it.
            let mask = keys.iter().fold(0_u64, |mask, key| mask << 1 | u64::from(!set.contains(key)));
            let repeats = masks.iter().filter(|&&earlier| earlier == mask).count() as u64;
            masks.push(mask);
            let id = ScalarValue::from(repeats << keys.len() | mask).cast_to(fields[keys.len()].data_type());
            scalars.push(Scalar { name: "grouping".to_owned(), ..Scalar::constant(id.map_err(from_datafusion)?)? });
            scalars.extend(grouped.select(own.len()..grouped.columns.len()));
            branches.push(self.map(&grouped, scalars)?);
        }
        if branches.is_empty() {
            bail!(Invalid, "GROUPING SETS needs a set");
        }
        Ok(Relation { unique: Some((0..=keys.len()).collect()), ..self.union(&branches)? })
    }
}
