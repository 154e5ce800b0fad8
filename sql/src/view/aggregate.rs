//! Plans `GROUP BY`, `DISTINCT` and session windows.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::{Aggregate as DfAggregate, AggregateUDF, Expr as DfExpr};
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Aggregate, AggregateKind, Op, Reduce};
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::view::exact_accumulator;

use super::builder::PlanBuilder;
use super::notes::{comma_separated, sql_text};
use super::ordered_aggregates::OrderedAggregate;
use super::relation::{ColumnInfo, Relation, SessionBoundary, check_encodable};
use super::scalar::{Scalar, find_or_push, logged, remap_columns, value_of};
use crate::error::type_name;
use crate::expr::{cast, is_null, not};
use crate::function::aggregates;
use crate::function::user_defined::is_user_defined;

/// An aggregate and its argument, with its output column.
pub(super) struct AggregateCall {
    function: AggregateKind,
    /// Set if it is one of the program's own.
    name: Option<String>,
    /// `None` counts rows.
    argument: Option<Scalar>,
    distinct: bool,
    result: ColumnInfo,
}

impl AggregateCall {
    pub fn count(argument: Scalar) -> Self {
        let result = ColumnInfo::new("count", DataType::Int64);
        Self { function: AggregateKind::Count, name: None, argument: Some(argument), distinct: false, result }
    }

    pub fn min(argument: Scalar) -> Self {
        let result = ColumnInfo::new(&argument.name, argument.data_type.clone());
        Self { function: AggregateKind::Min, result, ..Self::count(argument) }
    }

    /// Also returns the query's result, as a function of column 0, which is that of the call.
    fn of(expr: &DfExpr, schema: &DFSchema, result: ColumnInfo) -> Result<(Self, Scalar)> {
        let DfExpr::AggregateFunction(call) = expr.clone().unalias_nested().data else {
            bail!(Invalid, "a view cannot keep the aggregate {expr}");
        };
        let AggregateFunctionParams { args, distinct, filter, .. } = &call.params;
        let (name, data_type) = (result.name.clone(), result.data_type.clone());
        let ordered = if is_user_defined(&call.func) { None } else { OrderedAggregate::of(&call, schema)? };
        let Some(OrderedAggregate { function, entry, result: expr, function_type }) = ordered else {
            let call = Self::new(&call.func, args, *distinct, filter.as_deref(), schema, result)?;
            return Ok((call, Scalar { expr: Expr::Column(0), data_type, name }));
        };
        let distinct = *distinct && function == AggregateKind::List;
        let call = Self {
            function,
            name: None,
            argument: Some(entry),
            distinct,
            result: ColumnInfo::new(&name, function_type),
        };
        Ok((call, Scalar { expr: cast(expr, &data_type)?, data_type, name }))
    }

    /// The calls of a plan, and the result of each.
    fn all_of(plan: &DfAggregate) -> Result<(Vec<Self>, Vec<Scalar>)> {
        let results = plan.schema.fields().iter().skip(plan.schema.fields().len() - plan.aggr_expr.len());
        let calls = plan.aggr_expr.iter().zip(results);
        calls
            .map(|(call, field)| {
                Self::of(call, plan.input.schema(), ColumnInfo::new(field.name(), field.data_type().clone()))
            })
            .collect()
    }

    /// Its logged form, which has no column yet, and its argument.
    pub fn into_parts(self) -> (Aggregate, Option<Scalar>) {
        (Aggregate { function: self.function, column: None, distinct: self.distinct, name: self.name }, self.argument)
    }

    pub fn new(
        definition: &AggregateUDF,
        arguments: &[DfExpr],
        distinct: bool,
        filter: Option<&DfExpr>,
        schema: &DFSchema,
        result: ColumnInfo,
    ) -> Result<Self> {
        let name = definition.name();
        let user_defined = is_user_defined(definition).then_some(AggregateKind::UserDefined);
        let function = user_defined
            .or(aggregates::by_name(name))
            .ok_or_else(|| err!(Invalid, "a view cannot keep the aggregate {name}; run it in a query on a view"))?;
        let mut argument = match arguments {
            [] => Scalar::constant(true)?,
            [only] => Scalar::of(only, schema)?,
            _ => {
                let parts = arguments.iter().map(|part| Scalar::of(part, schema)).collect::<Result<Vec<_>>>()?;
                let conditions = parts.iter().map(|part| not(is_null(part.expr.clone()))).collect();
                Scalar::struct_of(parts).only_if(conditions)
            }
        };
        let is_min_or_max = matches!(function, AggregateKind::Min | AggregateKind::Max);
        if is_min_or_max {
            argument.check_sortable()?;
        } else if user_defined.is_none()
            && exact_accumulator(function, &argument.data_type, &result.data_type).is_none()
        {
            let given = type_name(&argument.data_type);
            bail!(Invalid, "a view cannot keep {name} of {given}; turn it into a number first");
        }
        let distinct = distinct && !is_min_or_max;
        if distinct {
            argument = argument.comparable()?;
        }
        // Every aggregate skips NULL, so `FILTER` turns the rejected values into NULL.
        if let Some(filter) = filter {
            argument = argument.only_if(vec![logged(filter, schema)?]);
        }
        let counts_rows = function == AggregateKind::Count
            && !distinct
            && value_of(&argument.expr).is_some_and(|value| !value.is_null());
        let result = ColumnInfo { is_non_null: function == AggregateKind::Count, ..result };
        let name = user_defined.map(|_| name.to_owned());
        Ok(Self { function, name, argument: (!counts_rows).then_some(argument), distinct, result })
    }
}

impl PlanBuilder {
    /// Groups by `keys`, which are compared byte for byte.
    pub fn reduce(
        &mut self,
        input: &Relation,
        keys: Vec<Scalar>,
        calls: Vec<AggregateCall>,
        note: String,
    ) -> Result<Relation> {
        self.reduce_with_sessions(input, keys, calls, None, note)
    }

    /// With a `session_gap`, the last two keys are the start and the end of the session.
    fn reduce_with_sessions(
        &mut self,
        input: &Relation,
        mut scalars: Vec<Scalar>,
        calls: Vec<AggregateCall>,
        session_gap: Option<i64>,
        note: String,
    ) -> Result<Relation> {
        let keys = scalars.len();
        let mut aggregates = Vec::new();
        let mut results = Vec::new();
        for AggregateCall { function, name, argument, distinct, result } in calls {
            let mut column = None;
            if let Some(argument) = argument {
                input.check_usable(&argument.expr)?;
                column = Some(find_or_push(&mut scalars, argument));
            }
            aggregates.push(Aggregate { function, column, distinct, name });
            results.push(result);
        }
        let input = self.map(input, scalars)?;
        check_encodable(&input.columns)?;
        let mut columns: Vec<_> =
            input.columns[..keys].iter().map(|key| ColumnInfo { session: None, ..key.clone() }).collect();
        if let (Some(_), [others @ .., start, end]) = (session_gap, &mut columns[..]) {
            if end.bound.is_none() || !input.appends_only {
                bail!(Invalid, "sessions need the event time of a stream; create it WITH (event_time = 'column')");
            }
            // A session can go on for ever, so only its end says when it is over.
            for key in others.iter_mut().chain([start]) {
                key.bound = None;
            }
        }
        // A `DISTINCT` of append-only rows never retracts, so it need not wait for its groups to close.
        let is_final = aggregates.is_empty() && input.appends_only && session_gap.is_none();
        let mut closing = self.state_cleanup(&mut columns);
        if let Some(closing) = &mut closing {
            closing.emits_on_close &= !is_final;
        }
        let appends_only = is_final || closing.as_ref().is_some_and(|closing| closing.emits_on_close);
        columns.extend(results);
        let plan = Reduce { keys, aggregates, session_gap, cleanup: closing, appends_only: input.appends_only };
        let result = self.add(Op::Reduce(plan), &[&input], columns, note)?;
        Ok(Relation { appends_only, unique: Some((0..keys).collect()), ..result })
    }

    /// Leaves out the rows on which a key or an argument of `plan` fails, so that several `GROUP BY`s list each such row once.
    pub fn without_failing_rows(&mut self, input: &Relation, plan: &DfAggregate, keys: &[&DfExpr]) -> Result<Relation> {
        let schema = plan.input.schema();
        let mut values = keys.iter().map(|key| Scalar::of(key, schema)).collect::<Result<Vec<_>>>()?;
        values.extend(AggregateCall::all_of(plan)?.0.into_iter().filter_map(|call| call.argument));
        values.retain(|value| !matches!(value.expr, Expr::Column(_) | Expr::Constant(_)));
        let computed = self.map(input, [input.all(), values].concat())?;
        self.map(&computed, computed.select(0..input.columns.len()))
    }

    /// The aggregates of `plan` for each value of `group_expr`.
    pub fn group_by(&mut self, input: &Relation, plan: &DfAggregate, group_expr: &[DfExpr]) -> Result<Relation> {
        let schema = plan.input.schema();
        let (calls, results) = AggregateCall::all_of(plan)?;

        // A session's start and end are the last two keys. In the input both hold the row's time.
        let group_by = group_expr.iter().map(|key| Scalar::of(key, schema)).collect::<Result<Vec<_>>>()?;
        let boundary =
            |key: &Scalar| if let Expr::Column(index) = key.expr { input.columns[index].session } else { None };
        let plain_keys = group_by.iter().filter(|key| boundary(key).is_none()).count();
        let mut keys = Vec::new();
        let mut positions = Vec::new();
        let mut session_gap = None;
        let mut session_time = None;
        for key in group_by {
            if let Some(SessionBoundary { gap_micros, is_end }) = boundary(&key) {
                positions.push(plain_keys + usize::from(is_end));
                session_gap = Some(gap_micros);
                session_time = Some(key);
            } else {
                positions.push(keys.len());
                keys.push(key.comparable()?);
            }
        }
        if let Some(time) = session_time {
            keys.extend([time.clone(), time]);
        }
        let aggregates = keys.len()..keys.len() + calls.len();

        let note = match (&plan.aggr_expr[..], group_expr) {
            ([], keys) => format!("Distinct {}", comma_separated(keys.iter().map(sql_text))),
            (calls, []) => format!("Aggregate {}", comma_separated(calls.iter().map(sql_text))),
            (calls, keys) => {
                format!(
                    "Aggregate {} by {}",
                    comma_separated(calls.iter().map(sql_text)),
                    comma_separated(keys.iter().map(sql_text))
                )
            }
        };
        let result = self.reduce_with_sessions(input, keys, calls, session_gap, note)?;
        let results = results
            .into_iter()
            .zip(aggregates)
            .map(|(value, column)| Scalar { expr: remap_columns(&value.expr, |_| column), ..value });
        self.map(&result, result.select(positions).into_iter().chain(results).collect())
    }
}
