//! Plans a plain view in place of its name, and records which names a statement reads.
//!
//! Inside a plain view, a collection has the columns that it had when the view was created.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::catalog::view::ViewTable;
use datafusion::common::{Column, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::planner::{RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, TableSource};
use datafusion::sql::sqlparser::ast::{self, TableFactor};
use parking_lot::Mutex;
use ticklane_core::catalog::{Collection, CollectionId, PlainView};
use ticklane_core::{Result, bail, err};

use crate::error::{from_planning, to_datafusion};
use crate::memory::{MemoryPool, Reservation};
use crate::parse::{full_name, parse_query};

/// Plain views are planned recursively, so the stack limits how deep they nest.
const DEPTH_MAX: usize = 16;
/// A plan has a copy of a view for each use, so a few views that each read the last one twice make a huge plan.
const PLAN_BYTES_MAX: usize = 40 << 20;
/// The same goes for `WITH` clauses that read a view.
const PLAN_NODES_MAX: usize = 20_000;
const TOO_LARGE: &str = "the statement is too large once its plain views are written out; materialize one of them";

/// What one statement has read so far.
#[derive(Default)]
pub(crate) struct Relations(Mutex<State>);

#[derive(Default)]
struct State {
    /// The full names in the statement's own text, but for those of `WITH` clauses.
    names: BTreeSet<String>,
    /// The plain views that are being planned, outermost first.
    open_views: Vec<Arc<PlainView>>,
    plan_bytes: usize,
    reservation: Option<Reservation>,
}

impl fmt::Debug for Relations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Relations")
    }
}

impl Relations {
    /// The full names that the statement's own text reads.
    pub fn names(&self) -> BTreeSet<String> {
        self.0.lock().names.clone()
    }

    /// How many columns of an input the current plain view sees, if there is such a view.
    ///
    /// DataFusion also asks for the names of `WITH` clauses, and then ignores the error.
    fn visible_columns(&self, input: CollectionId) -> Result<Option<usize>> {
        let state = self.0.lock();
        let Some(view) = state.open_views.last() else { return Ok(None) };
        let columns = view.inputs.get(&input).ok_or_else(|| err!(NotFound, "{view} has lost an input; replace it"))?;
        Ok(Some(*columns))
    }

    /// A collection, as the text that is being planned sees it.
    pub(super) fn as_visible(&self, collection: &Arc<Collection>) -> Result<Arc<Collection>> {
        Ok(match self.visible_columns(collection.id)? {
            Some(count) if count < collection.columns.len() => Arc::new(collection.with_first_columns(count)),
            _ => collection.clone(),
        })
    }

    /// Plans a plain view's query with `plan`.
    pub(super) fn expand(
        &self,
        view: &Arc<PlainView>,
        pool: &Arc<MemoryPool>,
        plan: &dyn Fn(&ast::Statement) -> DfResult<LogicalPlan>,
    ) -> DfResult<Arc<dyn TableSource>> {
        let query = self.open(view, pool).map_err(to_datafusion)?;
        let plan = plan(&query);
        self.0.lock().open_views.pop();
        let plan = plan.map_err(|error| to_datafusion(from_planning(error).at(view)))?;
        let name =
            |(column, stored): (Column, &ticklane_core::schema::Column)| Expr::Column(column).alias(&stored.name);
        let columns = plan.schema().columns().into_iter().zip(&view.columns).map(name).collect();
        let plan = LogicalPlan::Projection(Projection::try_new(columns, Arc::new(plan))?);
        Ok(provider_as_source(Arc::new(ViewTable::new(plan, None))))
    }

    fn open(&self, view: &Arc<PlainView>, pool: &Arc<MemoryPool>) -> Result<ast::Statement> {
        self.visible_columns(view.id)?;
        let (query, cost) = parse_query(&view.text)?;
        let mut state = self.0.lock();
        state.plan_bytes = state.plan_bytes.saturating_add(cost.plan_bytes);
        if state.plan_bytes > PLAN_BYTES_MAX {
            bail!(Invalid, "{TOO_LARGE}");
        }
        if state.open_views.len() >= DEPTH_MAX {
            bail!(Invalid, "plain views nest {DEPTH_MAX} deep at most; materialize one of them");
        }
        state
            .reservation
            .get_or_insert_with(|| pool.request().reservation(Duration::ZERO))
            .try_grow(cost.plan_bytes)?;
        state.open_views.push(view.clone());
        Ok(ast::Statement::Query(query))
    }

    /// Fails if plain views have made a plan too large. Its copies of a `WITH` clause still share their memory.
    pub(super) fn check_size(&self, plan: &LogicalPlan) -> Result<()> {
        if self.0.lock().plan_bytes == 0 {
            return Ok(());
        }
        let mut pending = vec![plan];
        for _ in 0..PLAN_NODES_MAX {
            let Some(node) = pending.pop() else { return Ok(()) };
            pending.extend(node.inputs());
        }
        bail!(Invalid, "{TOO_LARGE}")
    }
}

impl RelationPlanner for Relations {
    fn plan_relation(&self, relation: TableFactor, cx: &mut dyn RelationPlannerContext) -> DfResult<RelationPlanning> {
        if let TableFactor::Table { name, args: None, .. } = &relation
            && let Ok(full_name) = full_name(name)
        {
            let reference: TableReference = cx.object_name_to_table_reference(name.clone())?;
            let mut state = self.0.lock();
            if state.open_views.is_empty() && cx.get_cte(&reference).is_none() {
                state.names.insert(full_name);
            }
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}
