//! Plans what depends on a clock: windows by `now()`, and temporal filters, which admit or retract rows as time passes.

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::DataType;
use ticklane_core::event_time::{as_micros, format_interval};
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Op, TemporalFilter, TimeBound, ViewDefinition};
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail};

use super::bounds::{is_stored_time, split_offset};
use super::builder::PlanBuilder;
use super::relation::{ColumnInfo, Relation, check_encodable};
use super::scalar::{Scalar, any_part, comparison, conjuncts, reads_clock};
use crate::expr::all_of;
use crate::function::markers;

/// A comparison with `now()`. Its result changes when the clock passes the row's `time` plus `lag`.
struct ClockComparison<'a> {
    time: &'a Expr,
    lag: i64,
    /// Whether it then becomes true, rather than false.
    appears: bool,
}

impl<'a> ClockComparison<'a> {
    fn of(condition: &'a Expr) -> Option<Self> {
        let is_clock = |side| matches!(split_offset(side).0, Expr::Call { function, .. } if function == markers::NOW);
        let (time, now, appears, changes_when_equal) = match comparison(condition)? {
            (time, operator @ ("<" | "<="), now) if is_clock(now) => (time, now, true, operator == "<="),
            (now, operator @ ("<" | "<="), time) if is_clock(now) => (time, now, false, operator == "<"),
            _ => return None,
        };
        let (_, offset) = split_offset(now);
        Some(Self { time, lag: offset.saturating_neg().saturating_sub(changes_when_equal.into()), appears })
    }
}

impl PlanBuilder {
    /// Adds an operator that retracts or admits each row when the clock of `plan` passes its `time`.
    pub fn temporal_filter(
        &mut self,
        input: &Relation,
        time: Scalar,
        plan: TemporalFilter,
        note: String,
    ) -> Result<Relation> {
        input.check_resolved()?;
        check_encodable(&input.columns)?;
        let timed = self.map(input, [vec![time], input.all()].concat())?;
        let columns = input.columns.iter().map(|column| ColumnInfo { bound: None, ..column.clone() }).collect();
        let appends_only = input.appends_only && plan.appears_when_due;
        let result = self.add(Op::TemporalFilter(plan), &[&timed], columns, note)?;
        Ok(Relation { appends_only, unique: input.unique.clone(), ..result })
    }

    /// A projection whose values may use the time of the tick that brings a row.
    pub fn map_in_tick_time(&mut self, input: &Relation, mut scalars: Vec<Scalar>) -> Result<Relation> {
        let is_tick_time = |part: &Expr| matches!(part, Expr::Call { function, .. } if function == markers::TICK_TIME);
        if !scalars.iter().any(|scalar| any_part(&scalar.expr, is_tick_time)) {
            return self.map(input, scalars);
        }
        if !input.appends_only {
            bail!(Invalid, "a window by now() needs rows that are never retracted, such as a stream's");
        }
        let bound = Some(TimeBound { streams: BTreeSet::new(), lag: 0 });
        let time = ColumnInfo { is_non_null: true, bound, ..ColumnInfo::new("now", Type::TimestampTz.to_arrow()) };
        let timed = self.add(Op::TickTime, &[input], [&input.columns[..], &[time]].concat(), "Add the tick's time")?;
        for scalar in &mut scalars {
            scalar.expr.visit(&mut |part| {
                if is_tick_time(part) {
                    *part = Expr::Column(input.columns.len());
                }
            });
        }
        self.map(&timed, scalars)
    }

    /// A filter whose conditions may compare a time with `now()`.
    pub fn filter_in_time(&mut self, input: &Relation, condition: &Expr, note: &str) -> Result<Relation> {
        let (timed, untimed): (Vec<_>, Vec<_>) = conjuncts(condition).into_iter().partition(reads_clock);
        if timed.is_empty() {
            return self.filter(input, condition.clone(), note);
        }
        let mut result = match all_of(untimed) {
            Some(untimed) => self.filter(input, untimed, note)?,
            None => input.clone(),
        };
        for condition in &timed {
            let Some(ClockComparison { time, lag, appears }) = ClockComparison::of(condition) else {
                bail!(
                    Invalid,
                    "in a view, now() plus or minus a fixed interval can only be compared with a time, by <, <=, > or >="
                );
            };
            let time = match split_offset(time) {
                (&Expr::Column(index), 0) if is_stored_time(&result.columns[index].data_type) => result.column(index),
                _ => Scalar::new(time.clone(), DataType::Null).cast(&Type::TimestampTz.to_arrow())?,
            };
            let note = format!("{} by the clock: {note}", if appears { "Admit" } else { "Expire" });
            result = self.temporal_filter(
                &result,
                time,
                TemporalFilter { streams: BTreeSet::new(), lag, appears_when_due: appears },
                note,
            )?;
        }
        Ok(result)
    }

    /// Checks the option `emit` against a query's result, and applies `retention`.
    pub fn apply_time_options(&mut self, result: Relation, source: &ViewDefinition) -> Result<Relation> {
        const HINT: &str = "group a stream that has an event time by window_start or window_end";
        if source.emits_on_close && !result.appends_only {
            bail!(
                Invalid,
                "emit = 'on_close' needs a result that time makes final, but this one can always change; {HINT}"
            );
        }
        let Some(retention) = source.retention else { return Ok(result) };
        let bounded =
            result.columns.iter().enumerate().filter_map(|(index, column)| Some((index, column.bound.clone()?)));
        let Some((index, bound)) = bounded
            .filter(|(index, _)| !result.columns[*index].data_type.is_nested())
            .min_by_key(|(_, bound)| bound.lag)
        else {
            bail!(Invalid, "retention needs a column that says when a row has closed; {HINT}, and select that");
        };
        let plan = TemporalFilter {
            lag: bound.lag.saturating_add(as_micros(retention)),
            streams: bound.streams,
            appears_when_due: false,
        };
        let note = format!("Retain for {} after {} has closed", format_interval(retention), result.columns[index].name);
        self.temporal_filter(&result, result.column(index), plan, note)
    }
}
