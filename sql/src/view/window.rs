//! Plans window functions. A lone rank whose values are filtered is left to `top_k`, which keeps less.

use datafusion::logical_expr::{Expr as DfExpr, Window as DfWindow};
use ticklane_core::expr::Expr;
use ticklane_core::plan::{AggregateKind, Op, SortOrder, TemporalFilter, TimeBound, Window, WindowCall};
use ticklane_core::{Result, err};

use super::bounds::is_stored_time;
use super::builder::{PlanBuilder, keyed_columns};
use super::notes::{comma_separated, sql_text};
use super::relation::{ColumnInfo, Relation, check_encodable};
use super::scalar::Scalar;
use super::top_k::RankRange;
use super::window_calls::{WindowCalls, ranking};
use crate::expr::is_null;

/// Whether a function can do without the rows that are far behind the watermark.
fn can_drop_rows(call: &WindowCall) -> bool {
    let keeps_all_values = call
        .aggregate()
        .is_some_and(|it| it.distinct || matches!(it.function, AggregateKind::List | AggregateKind::Nth(_)));
    call.frame().end.is_some() && !(call.frame().start.is_none() && keeps_all_values)
}

impl PlanBuilder {
    /// Plans functions that share their partition and their order. The query keeps the first one's values only up to `last`.
    pub fn window(&mut self, input: &Relation, plan: &DfWindow, last: Option<u64>) -> Result<Relation> {
        let call = |expr: &DfExpr| match expr.clone().unalias_nested().data {
            DfExpr::WindowFunction(call) => Ok(call),
            other => Err(err!(Invalid, "a view cannot keep {other}")),
        };
        let calls = plan.window_expr.iter().map(call).collect::<Result<Vec<_>>>()?;
        let Some(first) = calls.first() else { return Ok(input.clone()) };
        let (schema, partition, order) = (plan.input.schema(), &first.params.partition_by, &first.params.order_by);
        if let (Some(last), Some(ranking), 1) = (last, ranking(first.fun.name()), calls.len()) {
            let column = Some(first.fun.name());
            return self.top_k(input, schema, &RankRange { partition, order, ranking, skip: 0, last, column });
        }

        let keys = partition.iter().map(|key| Scalar::of(key, schema)).collect::<Result<_>>()?;
        let sorts = order.iter().map(|sort| Scalar::of(&sort.expr, schema)).collect::<Result<Vec<_>>>()?;
        sorts.iter().try_for_each(Scalar::check_sortable)?;
        let (columns, positions) = keyed_columns(input, keys)?;
        let mut arguments = WindowCalls { schema, sorts: &sorts, keys: partition.len(), columns, defaults: Vec::new() };
        let fields = plan.schema.fields().iter().skip(input.columns.len());
        let results: Vec<_> = fields.map(|field| ColumnInfo::new(field.name(), field.data_type().clone())).collect();
        let planned = calls.iter().zip(&results).map(|(call, result)| arguments.call(call, result));
        let planned = planned.collect::<Result<Vec<_>>>()?;
        let WindowCalls { keys, columns, defaults, .. } = arguments;
        let width = columns.len();
        let scalars = [columns, sorts].concat();
        let mut keyed = self.map(input, scalars.clone())?;
        check_encodable(&keyed.columns)?;
        check_encodable(&results)?;

        let mut columns = keyed.columns[..width].to_vec();
        let cleanup = self.state_cleanup(&mut columns[..keys]);
        let waits_for_close = cleanup.as_ref().is_some_and(|cleanup| cleanup.emits_on_close);
        let time =
            keyed.columns.get(width).filter(|time| time.is_non_null && is_stored_time(&time.data_type) && order[0].asc);
        let time_bound = time.and_then(|time| time.bound.clone()).filter(|_| !waits_for_close);
        let looks_only_back = planned.iter().map(WindowCall::frame).all(|frame| frame.end.is_some_and(|end| end <= 0));
        for (column, value) in columns.iter_mut().zip(&scalars).skip(keys) {
            // A change then reaches no earlier row.
            let is_time = time_bound.is_some() && looks_only_back && value.expr == scalars[width].expr;
            column.bound = column.bound.take().filter(|_| is_time);
        }
        let mut appends_only = waits_for_close;
        if let Some(TimeBound { streams, lag }) = time_bound.clone()
            && self.emits_on_close
            && looks_only_back
            && keyed.appends_only
        {
            // Rows that wait for the watermark arrive in order, so that no result changes.
            let note = format!("Admit when the watermark has passed {}", keyed.columns[width].name);
            keyed = self.temporal_filter(
                &keyed,
                keyed.column(width),
                TemporalFilter { streams, lag, appears_when_due: true },
                note,
            )?;
            appends_only = true;
        }
        let time_bound = time_bound.filter(|_| planned.iter().all(can_drop_rows));
        columns.extend(results);
        let order =
            order.iter().map(|sort| SortOrder { descending: !sort.asc, nulls_first: sort.nulls_first }).collect();
        let note = format!("Window {}", comma_separated(plan.window_expr.iter().map(sql_text)));
        let result = self.add(
            Op::Window(Window { keys, order, calls: planned, cleanup, time_bound }),
            &[&keyed],
            columns,
            note,
        )?;
        let result = Relation { appends_only, unique: keyed.unique, ..result };
        let values = (width..).zip(defaults).map(|(index, default)| {
            let mut value = result.column(index);
            if let Some(default) = default {
                let branches = vec![(is_null(Expr::Column(index)), Expr::Column(default))];
                value.expr = Expr::Case { value: None, branches, otherwise: Some(Box::new(value.expr)) };
            }
            value
        });
        self.map(&result, result.select(positions).into_iter().chain(values).collect())
    }
}
