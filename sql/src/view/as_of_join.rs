//! Plans `ASOF JOIN`, which keeps every left row.

use datafusion::logical_expr::{AsOfJoin as DfAsOfJoin, Operator};
use ticklane_core::Result;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{AsOfJoin, Op};

use super::bounds::is_stored_time;
use super::builder::PlanBuilder;
use super::notes::sql_text;
use super::relation::{ColumnInfo, Relation};
use super::scalar::Scalar;
use crate::expr::{all_of, is_null, not};

impl PlanBuilder {
    pub fn as_of_join(&mut self, left: &Relation, right: &Relation, plan: &DfAsOfJoin) -> Result<Relation> {
        let condition = &plan.match_condition;
        let (mut left_values, mut right_values) = (Vec::new(), Vec::new());
        let pairs = plan.on.iter().map(|(one, other)| (one, other)).chain([(&condition.left, &condition.right)]);
        for (one, other) in pairs {
            let one = Scalar::of(one, plan.left.schema())?;
            right_values.push(Scalar::of(other, plan.right.schema())?.cast(&one.data_type)?);
            left_values.push(one);
        }
        let keys = plan.on.len();
        left_values[keys].check_sortable()?;
        let mut keyed = |input: &Relation, mut values: Vec<Scalar>| {
            let time = values.remove(keys).comparable()?;
            self.keyed(input, values, vec![time])
        };
        let (left_input, left_positions) = keyed(left, left_values)?;
        let (mut right_input, right_positions) = keyed(right, right_values)?;
        let [left_width, right_width] = [&left_input, &right_input].map(|input| input.columns.len() - 1);
        let nullable = (0..keys).chain([right_width]).filter(|&index| !right_input.columns[index].is_non_null);
        if let Some(can_match) = all_of(nullable.map(|index| not(is_null(Expr::Column(index)))).collect()) {
            right_input = self.filter(&right_input, can_match, "out NULL keys and times")?;
        }

        let looks_forward = matches!(condition.op, Operator::Lt | Operator::LtEq);
        let (left_time, right_time) = (&left_input.columns[left_width], &right_input.columns[right_width]);
        let can_free = !looks_forward && left_time.is_non_null && is_stored_time(&left_time.data_type);
        let bounds = left_time.bound.as_ref().zip(right_time.bound.as_ref()).filter(|_| can_free);
        let time_bound = bounds.and_then(|(left, right)| left.union(right));
        let emits_on_close = self.emits_on_close && time_bound.is_some();

        let left_columns =
            left_input.columns[..left_width].iter().map(|column| ColumnInfo { bound: None, ..column.clone() });
        let right_columns = right_input.columns[..right_width].iter();
        let right_columns = right_columns.map(|column| ColumnInfo::new(&column.name, column.data_type.clone()));
        let mut columns: Vec<_> = left_columns.chain(right_columns).collect();
        if let Expr::Column(time) = Scalar::of(&condition.left, plan.left.schema())?.expr {
            // A change on the right reaches no left row that is earlier.
            columns[left_positions[time]].bound.clone_from(&time_bound);
        }

        let equalities = plan.on.iter().map(|(one, other)| format!(" AND {} = {}", sql_text(one), sql_text(other)));
        let equalities: String = equalities.collect();
        let note = format!(
            "As-of join on {} {} {}{equalities}",
            sql_text(&condition.left),
            condition.op,
            sql_text(&condition.right)
        );
        let is_strict = matches!(condition.op, Operator::Lt | Operator::Gt);
        let op = Op::AsOfJoin(AsOfJoin { keys, looks_forward, is_strict, time_bound, emits_on_close });
        let joined = self.add(op, &[&left_input, &right_input], columns, note)?;
        let joined = Relation { appends_only: emits_on_close, unique: left_input.unique, ..joined };
        let positions = left_positions.into_iter().chain(right_positions.into_iter().map(|index| left_width + index));
        self.map(&joined, joined.select(positions))
    }
}
