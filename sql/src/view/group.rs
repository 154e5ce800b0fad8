//! Plans `GROUP BY`, `DISTINCT`, sessions, and the first rows of each group.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Aggregate as DfAggregate, Expr as Df, SortExpr, Window};
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Aggregate, Function, Op, Order, Ranking, Reduce, Top};
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::view::totals;

use super::builder::{Builder, Col, Rel, check_keeps, check_sorts};
use super::scalar::{Scalar, logged, value_of};
use super::{listed, written};
use crate::aggregates;

/// An aggregate and its argument, with the column that it gives.
pub(super) struct Call {
    pub function: Function,
    pub argument: Option<Scalar>,
    pub distinct: bool,
    pub result: Col,
}

impl Call {
    pub fn count(argument: Scalar) -> Self {
        let result = Col::new("count", DataType::Int64);
        Self { function: Function::Count, argument: Some(argument), distinct: false, result }
    }

    fn of(expr: &Df, schema: &DFSchema, result: Col) -> Result<Self> {
        let Df::AggregateFunction(call) = expr.clone().unalias_nested().data else {
            bail!(Invalid, "a view cannot keep the aggregate {expr}");
        };
        let (name, parameters) = (call.func.name(), &call.params);
        let function = aggregates::function(name).ok_or_else(|| {
            let way_round = match name {
                "first_value" | "last_value" => "for that or DISTINCT ON, keep the rows whose row_number() is 1",
                _ => "it has count, sum, avg, min, max, bool_and, bool_or, the variances and the standard deviations",
            };
            err!(Invalid, "a view cannot keep the aggregate {name}; {way_round}")
        })?;
        let mut argument = match &parameters.args[..] {
            [] => Scalar::constant(true)?,
            [only] => Scalar::of(only, schema)?,
            _ => bail!(Invalid, "in a view, {name} takes one value; put several in a struct"),
        };
        let is_extreme = matches!(function, Function::Min | Function::Max);
        if is_extreme {
            check_sorts(&argument)?;
        } else if totals(function, &argument.kind, &result.kind).is_none() {
            bail!(Invalid, "a view cannot keep {name} of {}; turn it into a number first", argument.kind);
        }
        let distinct = parameters.distinct && !is_extreme;
        if distinct {
            argument = argument.comparable()?;
        }
        // Every aggregate skips NULL, so that is what a row which is filtered out becomes.
        if let Some(filter) = &parameters.filter {
            let branches = vec![(logged(filter, schema)?, argument.expr)];
            argument.expr = Expr::Case { value: None, branches, otherwise: None };
        }
        let counts_rows =
            function == Function::Count && !distinct && value_of(&argument.expr).is_some_and(|value| !value.is_null());
        let result = Col { is_required: function == Function::Count, ..result };
        Ok(Self { function, argument: (!counts_rows).then_some(argument), distinct, result })
    }
}

/// Which ranks of which order to keep.
pub(super) struct Ranks<'a> {
    pub partition: &'a [Df],
    pub order: &'a [SortExpr],
    pub ranking: Ranking,
    pub skip: u64,
    pub last: u64,
    /// The name of the column that gets the rank, if one does.
    pub column: Option<&'a str>,
}

impl Builder {
    /// One row for each value of `keys`, which are taken as they are, byte for byte.
    pub fn reduce(&mut self, input: &Rel, keys: Vec<Scalar>, calls: Vec<Call>, note: String) -> Result<Rel> {
        self.reduce_in(input, keys, calls, None, note)
    }

    fn reduce_in(
        &mut self,
        input: &Rel,
        mut scalars: Vec<Scalar>,
        calls: Vec<Call>,
        session_gap: Option<i64>,
        note: String,
    ) -> Result<Rel> {
        let (keys, mut aggregates, mut results) = (scalars.len(), Vec::new(), Vec::new());
        for Call { function, argument, distinct, result } in calls {
            argument.iter().try_for_each(|argument| input.check_usable(&argument.expr))?;
            let column = argument.map(|argument| {
                scalars.iter().position(|known| known.expr == argument.expr).unwrap_or_else(|| {
                    scalars.push(argument);
                    scalars.len() - 1
                })
            });
            aggregates.push(Aggregate { function, column, distinct });
            results.push(result);
        }
        let input = self.map(input, scalars)?;
        check_keeps(&input.columns)?;
        let mut columns: Vec<_> =
            input.columns[..keys].iter().map(|key| Col { session: None, ..key.clone() }).collect();
        if let (Some(_), [others @ .., start, end]) = (session_gap, &mut columns[..]) {
            if end.bound.is_none() || !input.appends_only {
                bail!(Invalid, "sessions need the event time of a stream; create it WITH (event_time = 'column')");
            }
            // A session can go on for ever, so only its end says when it is over.
            others.iter_mut().chain([start]).for_each(|key| key.bound = None);
        }
        // A key alone never changes, so with rows that only come there is nothing to wait for.
        let is_final = aggregates.is_empty() && input.appends_only && session_gap.is_none();
        let mut closing = self.closing(&mut columns);
        closing.iter_mut().for_each(|closing| closing.emits &= !is_final);
        let appends_only = is_final || closing.as_ref().is_some_and(|closing| closing.emits);
        columns.extend(results);
        let plan = Reduce { keys, aggregates, session_gap, closing, appends_only: input.appends_only };
        let result = self.add(Op::Reduce(plan), &[&input], columns, note)?;
        Ok(Rel { appends_only, unique: Some((0..keys).collect()), ..result })
    }

    pub fn aggregate(&mut self, input: &Rel, plan: &DfAggregate) -> Result<Rel> {
        if plan.group_expr.iter().any(|key| matches!(key, Df::GroupingSet(_))) {
            bail!(Invalid, "a view cannot keep ROLLUP, CUBE or GROUPING SETS; write a UNION ALL of the groupings");
        }
        let schema = plan.input.schema();
        let results = plan.schema.fields().iter().skip(plan.group_expr.len());
        let calls = plan.aggr_expr.iter().zip(results);
        let calls =
            calls.map(|(call, field)| Call::of(call, schema, Col::new(field.name(), field.data_type().clone())));
        let calls = calls.collect::<Result<Vec<_>>>()?;

        // The edges of a session go last, as one time twice.
        let (mut keys, mut places, mut session) = (Vec::new(), Vec::new(), None);
        for key in &plan.group_expr {
            let key = Scalar::of(key, schema)?;
            let edge = if let Expr::Column(number) = key.expr { input.columns[number].session } else { None };
            places.push(edge.map_or(Ok(keys.len()), |(_, is_end)| Err(usize::from(is_end))));
            match edge {
                Some((gap, _)) => session = Some((gap, key)),
                None => keys.push(key.comparable()?),
            }
        }
        let places: Vec<_> = places.into_iter().map(|place| place.unwrap_or_else(|edge| keys.len() + edge)).collect();
        keys.extend(session.iter().flat_map(|(_, time)| [time.clone(), time.clone()]));
        let aggregates = keys.len()..keys.len() + calls.len();

        let note = match (&plan.aggr_expr[..], &plan.group_expr[..]) {
            ([], keys) => format!("Distinct {}", listed(keys.iter().map(written))),
            (calls, []) => format!("Aggregate {}", listed(calls.iter().map(written))),
            (calls, keys) => {
                format!("Aggregate {} by {}", listed(calls.iter().map(written)), listed(keys.iter().map(written)))
            }
        };
        let result = self.reduce_in(input, keys, calls, session.map(|(gap, _)| gap), note)?;
        self.map(&result, result.pick(places.into_iter().chain(aggregates)))
    }

    pub fn top(&mut self, input: &Rel, schema: &DFSchema, ranks: &Ranks<'_>) -> Result<Rel> {
        let Ranks { partition, order, ranking, skip, last, column } = *ranks;
        let keys = partition.iter().map(|key| Scalar::of(key, schema)).collect::<Result<_>>()?;
        let sorts = order.iter().map(|sort| Scalar::of(&sort.expr, schema)).collect::<Result<Vec<_>>>()?;
        sorts.iter().try_for_each(check_sorts)?;
        let (keyed, mut places) = self.keyed(input, keys, sorts)?;

        let (keys, mut columns) = (partition.len(), keyed.columns[..keyed.columns.len() - order.len()].to_vec());
        let closing = self.closing(&mut columns[..keys]);
        columns[keys..].iter_mut().for_each(|column| column.bound = None);
        let is_lone = ranking == Ranking::RowNumber && last <= 1;
        let unique = if is_lone { Some((0..keys).collect()) } else { keyed.unique.clone() };
        places.extend(column.map(|_| columns.len()));
        columns.extend(column.map(|name| Col { is_required: true, ..Col::new(name, DataType::UInt64) }));

        let within = if partition.is_empty() {
            String::new()
        } else {
            format!(" for each {}", listed(partition.iter().map(written)))
        };
        let sorts = order.iter().map(|sort| written(&sort.expr) + if sort.asc { "" } else { " DESC" });
        let note = format!("Top {last} by {}{within}", listed(sorts));
        let order = order.iter().map(|sort| Order { descending: !sort.asc, nulls_first: sort.nulls_first }).collect();
        let appends_only = closing.as_ref().is_some_and(|closing| closing.emits);
        let gives_rank = column.is_some();
        let plan = Top { keys, order, ranking, skip, last, gives_rank, closing, appends_only: input.appends_only };
        let result = Rel { appends_only, unique, ..self.add(Op::Top(plan), &[&keyed], columns, note)? };
        self.map(&result, result.pick(places))
    }

    /// A window function, of whose values only those up to `last` are wanted.
    pub fn rank(&mut self, input: &Rel, plan: &Window, last: Option<u64>) -> Result<Rel> {
        let calls: Vec<_> = plan.window_expr.iter().map(|call| call.clone().unalias_nested().data).collect();
        let [Df::WindowFunction(call)] = &calls[..] else {
            bail!(Invalid, "a view can have one window function in each SELECT; nest the queries");
        };
        let name = call.fun.name();
        let ranking = match name {
            "row_number" => Ranking::RowNumber,
            "rank" => Ranking::Rank,
            "dense_rank" => Ranking::DenseRank,
            _ => bail!(
                Invalid,
                "a view cannot keep {name}() OVER (…), only row_number, rank and dense_rank; \
                 join with a GROUP BY, or use it in a query on the view"
            ),
        };
        let Some(last) = last else {
            bail!(
                Invalid,
                "a view keeps {name}() only for the first rows, as one change could renumber all others; \
                 add a filter such as QUALIFY {name}() OVER (…) <= 10"
            );
        };
        let (partition, order) = (&call.params.partition_by, &call.params.order_by);
        self.top(input, plan.input.schema(), &Ranks { partition, order, ranking, skip: 0, last, column: Some(name) })
    }
}
