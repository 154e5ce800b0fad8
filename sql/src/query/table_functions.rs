//! Plans `tumble`, `hop`, `cumulate`, `session`, `lookup`, `node_state` and the series in `FROM`, and hands on the joins that
//! `using` has marked.
//!
//! The first four return a collection's rows, each with a `window_start` and a `window_end`. All but session
//! windows are functions of one row, and so work in any query. A session depends on other rows, so only a view's
//! `GROUP BY` can find it. `lookup` marks a table as the right side of a view's lookup join.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{NullHandling, UnnestOptions, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, ident, lit};
use datafusion::sql::sqlparser::ast::{self, FunctionArg, FunctionArgExpr, TableFactor};
use ticklane_core::event_time::as_micros;

use super::node_state::NODE_STATE;
use super::series::{self, scan_of_call};
use super::table::{Access, Table};
use crate::error::to_datafusion;
use crate::function::markers;
use crate::function::windows::{END, OVERLAP_MAX, START, STARTS, function};
use crate::parse::{AS_OF, duration, normalize, parse_expr};
use crate::rewrite::temporal_joins::{self, is_now};
use crate::rewrite::using;
use crate::walk::clone_ast;

#[derive(Debug)]
pub(super) struct TableFunctions {
    pub is_view: bool,
}

impl RelationPlanner for TableFunctions {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        cx: &mut dyn RelationPlannerContext,
    ) -> DfResult<RelationPlanning> {
        if using::take_mark(&mut relation) {
            let plan = using::merge_columns(cx.plan(relation)?)?;
            return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))));
        }
        if let Some(feature) = unsupported_feature(&relation) {
            return plan_err!("{feature} is not supported");
        }
        if let Some(planned) = series::plan(&relation, self.is_view, cx)? {
            return Ok(RelationPlanning::Planned(Box::new(planned)));
        }
        let original = |relation| Ok(RelationPlanning::Original(Box::new(relation)));
        let TableFactor::Table { name, alias, args: Some(call), .. } = &relation else { return original(relation) };
        let name = name.to_string().to_lowercase();
        let positional = |argument: &FunctionArg| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(clone_ast(expr)),
            _ => None,
        };
        let arguments = call.args.iter().map(positional).collect::<Option<Vec<_>>>();
        let (count, usage) = match name.as_str() {
            "tumble" => (3, "tumble(collection, time_column, size)"),
            "hop" => (4, "hop(collection, time_column, slide, size)"),
            "cumulate" => (4, "cumulate(collection, time_column, step, size)"),
            "session" => (3, "session(stream, time_column, gap)"),
            "lookup" => (1, "lookup(table)"),
            AS_OF => return plan_err!("{}", temporal_joins::USAGE),
            NODE_STATE if self.is_view => {
                return plan_err!("a view cannot read {NODE_STATE}; have the node emit what the view needs");
            }
            NODE_STATE => {
                let Some(arguments) = arguments else { return original(relation) };
                let plan = scan_of_call(&name, arguments, cx)?;
                return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, clone_ast(alias)))));
            }
            _ => return original(relation),
        };
        let arguments = arguments.filter(|all| all.len() == count);
        let (path, rest) = match arguments.as_deref() {
            Some([ast::Expr::Identifier(collection), rest @ ..]) => (std::slice::from_ref(collection), rest),
            Some([ast::Expr::CompoundIdentifier(path), rest @ ..]) if path.len() == 2 => (&path[..], rest),
            _ => return plan_err!("{name} is written as {usage}"),
        };
        let collection = &path[path.len() - 1];
        let mut table = clone_ast(&relation);
        if let TableFactor::Table { name, alias, args, .. } = &mut table {
            *name = path.to_vec().into();
            *alias = None;
            *args = None;
        }
        let input = cx.plan(table)?;
        let plan = match rest {
            [] if self.is_view => as_lookup(input)?,
            [] => input,
            [_, _] if name == "session" && !self.is_view => {
                return plan_err!("only a materialized view can find sessions; create one, and query that");
            }
            [time, lengths @ ..] => {
                let time = if is_now(time) { parse_expr("now()").map_err(to_datafusion)? } else { clone_ast(time) };
                let time = markers::at_arrival(cx.sql_to_expr(time, input.schema())?.unalias());
                let lengths = lengths.iter().map(|length| duration(length).map(as_micros).map_err(to_datafusion));
                with_window_columns(&name, input, time, &lengths.collect::<DfResult<Vec<_>>>()?)?
            }
        };
        let quoted = format!("\"{}\"", normalize(collection).replace('"', "\"\""));
        let plan = if alias.is_none() { LogicalPlanBuilder::from(plan).alias(quoted)?.build()? } else { plan };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, clone_ast(alias)))))
    }
}

/// The name of a kind of relation that DataFusion cannot plan.
fn unsupported_feature(relation: &TableFactor) -> Option<&'static str> {
    Some(match relation {
        TableFactor::MatchRecognize { .. } => "MATCH_RECOGNIZE",
        TableFactor::Pivot { .. } => "PIVOT",
        TableFactor::Unpivot { .. } | TableFactor::UnpivotExpr { .. } => "UNPIVOT",
        TableFactor::JsonTable { .. } => "JSON_TABLE",
        TableFactor::OpenJsonTable { .. } => "OPENJSON",
        TableFactor::XmlTable { .. } => "XMLTABLE",
        TableFactor::TableFunction { .. } => {
            "TABLE(…) around anything but TUMBLE, HOP, CUMULATE or SESSION of TABLE name"
        }
        _ => return None,
    })
}

fn as_lookup(input: LogicalPlan) -> DfResult<LogicalPlan> {
    if let LogicalPlan::TableScan(mut scan) = input
        && let Some(table) = Table::of(&scan)
    {
        let table = Table { collection: table.collection.clone(), snapshot: None, access: Access::LookupJoin };
        scan.source = provider_as_source(Arc::new(table));
        return Ok(LogicalPlan::TableScan(scan));
    }
    plan_err!("lookup takes the name of a table or a materialized view")
}

/// Appends `window_start` and `window_end`. `lengths` is the size, after the slide if there is one, in microseconds.
fn with_window_columns(name: &str, input: LogicalPlan, time: Expr, lengths: &[i64]) -> DfResult<LogicalPlan> {
    let DataType::Timestamp(_, zone) = time.get_type(input.schema())? else {
        return plan_err!("{name} needs a TIMESTAMP or TIMESTAMPTZ, but {time} is neither");
    };
    let slide = lengths[0];
    let size = lengths[lengths.len() - 1];
    if slide == 0 || slide > size || size / slide > OVERLAP_MAX {
        return plan_err!("{name} needs lengths above zero, and a size of 1 to {OVERLAP_MAX} slides");
    }
    if [START, END].iter().any(|edge| input.schema().has_column_with_unqualified_name(edge)) {
        return plan_err!("the input of {name} has a column {START} or {END} already; rename it in a WITH clause");
    }
    let time = time.cast_to(&DataType::Timestamp(TimeUnit::Microsecond, zone), input.schema())?;
    let plan = LogicalPlanBuilder::from(input);
    let mut end = function(END).call(vec![ident(START), lit(size)]);
    let plan = match name {
        "tumble" => append_column(plan, function(START).call(vec![time, lit(size)]), START)?,
        "hop" => {
            let plan = append_column(plan, function(STARTS).call(vec![time, lit(slide), lit(size)]), START)?;
            plan.unnest_column_with_options(START, UnnestOptions::new().with_null_handling(NullHandling::Drop))?
        }
        "cumulate" if size % slide != 0 => return plan_err!("cumulate needs a size that is a whole number of steps"),
        // Its windows end where the row's hopping windows do, up to the end of its tumbling window.
        "cumulate" => {
            let start = function(START).call(vec![time.clone(), lit(size)]);
            let starts = function(STARTS).call(vec![time, lit(slide), lit(size)]);
            let mut columns: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
            columns.extend([ident(START), function(END).call(vec![ident(END), lit(size)]).alias(END)]);
            return append_column(append_column(plan, start, START)?, starts, END)?
                .unnest_column_with_options(END, UnnestOptions::new().with_null_handling(NullHandling::Drop))?
                .filter(ident(END).lt_eq(ident(START)))?
                .project(columns)?
                .build();
        }
        _ => {
            let [session_start, session_end] = markers::session(&time, size);
            end = session_end;
            append_column(plan, session_start, START)?
        }
    };
    append_column(plan, end, END)?.build()
}

fn append_column(plan: LogicalPlanBuilder, value: Expr, name: &str) -> DfResult<LogicalPlanBuilder> {
    let mut columns: Vec<_> = plan.schema().columns().into_iter().map(Expr::Column).collect();
    columns.push(value.alias(name));
    plan.project(columns)
}
