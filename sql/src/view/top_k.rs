//! Plans top-k: `ORDER BY … LIMIT`, and a ranking function whose values are filtered.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr as Df, SortExpr, Window};
use ticklane_core::plan::{Op, Order, Ranking, Top};
use ticklane_core::{Result, bail};

use super::builder::Builder;
use super::notes::{listed, written};
use super::relation::{Col, Rel};
use super::scalar::Scalar;

/// Which rows of each partition to keep: those with a rank above `skip`, up to `last`.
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
    pub fn top_k(&mut self, input: &Rel, schema: &DFSchema, ranks: &Ranks<'_>) -> Result<Rel> {
        let Ranks { partition, order, ranking, skip, last, column } = *ranks;
        let keys = partition.iter().map(|key| Scalar::of(key, schema)).collect::<Result<_>>()?;
        let sorts = order.iter().map(|sort| Scalar::of(&sort.expr, schema)).collect::<Result<Vec<_>>>()?;
        for sort in &sorts {
            sort.check_sortable()?;
        }
        let (keyed, mut places) = self.keyed(input, keys, sorts)?;

        let keys = partition.len();
        let mut columns = keyed.columns[..keyed.columns.len() - order.len()].to_vec();
        let closing = self.closing(&mut columns[..keys]);
        for column in &mut columns[keys..] {
            column.bound = None;
        }
        let keeps_one_row = ranking == Ranking::RowNumber && last <= 1;
        let unique = if keeps_one_row { Some((0..keys).collect()) } else { keyed.unique.clone() };
        if let Some(name) = column {
            places.push(columns.len());
            columns.push(Col { is_required: true, ..Col::new(name, DataType::UInt64) });
        }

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

    /// Plans a ranking function, of which the query keeps only the values up to `last`.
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
        let partition = &call.params.partition_by;
        let order = &call.params.order_by;
        self.top_k(input, plan.input.schema(), &Ranks { partition, order, ranking, skip: 0, last, column: Some(name) })
    }
}
