//! Plans top-k: `ORDER BY … LIMIT`, and a ranking function whose values are filtered.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr as DfExpr, SortExpr};
use ticklane_core::Result;
use ticklane_core::plan::{Op, Ranking, SortOrder, TopK};

use super::builder::PlanBuilder;
use super::notes::{comma_separated, sql_text};
use super::relation::{ColumnInfo, Relation};
use super::scalar::Scalar;

/// Which rows of each partition to keep: those with a rank above `skip`, up to `last`.
pub(super) struct RankRange<'a> {
    pub partition: &'a [DfExpr],
    pub order: &'a [SortExpr],
    pub ranking: Ranking,
    pub skip: u64,
    pub last: u64,
    /// The name of the column that gets the rank, if one does.
    pub column: Option<&'a str>,
}

impl PlanBuilder {
    pub fn top_k(&mut self, input: &Relation, schema: &DFSchema, ranks: &RankRange<'_>) -> Result<Relation> {
        let RankRange { partition, order, ranking, skip, last, column } = *ranks;
        let keys = partition.iter().map(|key| Scalar::of(key, schema)).collect::<Result<_>>()?;
        let sorts = order.iter().map(|sort| Scalar::of(&sort.expr, schema)).collect::<Result<Vec<_>>>()?;
        for sort in &sorts {
            sort.check_sortable()?;
        }
        let (keyed, mut positions) = self.keyed(input, keys, sorts)?;

        let keys = partition.len();
        let mut columns = keyed.columns[..keyed.columns.len() - order.len()].to_vec();
        let closing = self.state_cleanup(&mut columns[..keys]);
        for column in &mut columns[keys..] {
            column.bound = None;
        }
        let keeps_one_row = ranking == Ranking::RowNumber && last <= 1;
        let unique = if keeps_one_row { Some((0..keys).collect()) } else { keyed.unique.clone() };
        if let Some(name) = column {
            positions.push(columns.len());
            columns.push(ColumnInfo { is_non_null: true, ..ColumnInfo::new(name, DataType::UInt64) });
        }

        let within = if partition.is_empty() {
            String::new()
        } else {
            format!(" for each {}", comma_separated(partition.iter().map(sql_text)))
        };
        let sorts = order.iter().map(|sort| sql_text(&sort.expr) + if sort.asc { "" } else { " DESC" });
        let note = format!("Top {last} by {}{within}", comma_separated(sorts));
        let order =
            order.iter().map(|sort| SortOrder { descending: !sort.asc, nulls_first: sort.nulls_first }).collect();
        let appends_only = closing.as_ref().is_some_and(|closing| closing.emits_on_close);
        let gives_rank = column.is_some();
        let plan = TopK {
            keys,
            order,
            ranking,
            skip,
            last,
            outputs_rank: gives_rank,
            cleanup: closing,
            appends_only: input.appends_only,
        };
        let result = Relation { appends_only, unique, ..self.add(Op::TopK(plan), &[&keyed], columns, note)? };
        self.map(&result, result.select(positions))
    }
}
