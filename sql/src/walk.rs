//! Every traversal of DataFusion's trees, each compiled once.
//!
//! DataFusion's traversals are generic over their closure, so each call site would compile all the code that takes a
//! plan or an expression apart. These take `dyn` closures instead. Use them, and not the methods of `TreeNode`.
//! Add no other visitor of sqlparser's either: each compiles a traversal of the whole SQL grammar.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};

type Rewrite<'a, T> = &'a mut dyn FnMut(T) -> Result<Transformed<T>>;

/// Rewrites every node of a plan and of its subqueries, inputs first.
pub(crate) fn rewrite_plan(plan: LogicalPlan, rewrite: Rewrite<'_, LogicalPlan>) -> Result<LogicalPlan> {
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

/// Replaces the inputs of one node of a plan. It keeps its schema.
pub(crate) fn rewrite_inputs(
    node: LogicalPlan,
    rewrite: &mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    Ok(node.map_children(|input| rewrite(input).map(Transformed::yes))?.data)
}

/// Rewrites each top-level expression of one node of a plan.
pub(crate) fn rewrite_node_exprs(node: LogicalPlan, rewrite: Rewrite<'_, Expr>) -> Result<Transformed<LogicalPlan>> {
    node.map_expressions(rewrite)
}

/// The same, but each keeps the name by which other nodes refer to it.
pub(crate) fn rewrite_named_exprs(node: LogicalPlan, rewrite: Rewrite<'_, Expr>) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&node);
    let mut keep_name = |expr: Expr| {
        let name = names.save(&expr);
        Ok(rewrite(expr)?.update_data(|expr| name.restore(expr)))
    };
    // Each expression in a `ROLLUP` or the like is a column of its own.
    rewrite_node_exprs(node, &mut |expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut keep_name),
        _ => keep_name(expr),
    })
}

/// The same, but the node keeps its schema unchecked, so its expressions may read columns that its input does not have yet.
pub(crate) fn rewrite_exprs_unchecked(node: LogicalPlan, rewrite: Rewrite<'_, Expr>) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(mut projection) = node else { return Ok(rewrite_named_exprs(node, rewrite)?.data) };
    for expr in &mut projection.expr {
        let name = NamePreserver::new_for_projection().save(expr);
        *expr = name.restore(rewrite(std::mem::take(expr))?.data);
    }
    Ok(LogicalPlan::Projection(projection))
}

/// Rewrites every node of an expression, operands first.
pub(crate) fn rewrite_expr(expr: Expr, rewrite: Rewrite<'_, Expr>) -> Result<Transformed<Expr>> {
    expr.transform_up(rewrite)
}

/// Rewrites every node of a compiled expression, operands first.
pub(crate) fn rewrite_physical_expr(
    expr: Arc<dyn PhysicalExpr>,
    rewrite: Rewrite<'_, Arc<dyn PhysicalExpr>>,
) -> Result<Arc<dyn PhysicalExpr>> {
    Ok(expr.transform_up(rewrite)?.data)
}

/// Rewrites every operator of a plan that is ready to run, inputs first.
pub(crate) fn rewrite_physical_plan(
    plan: Arc<dyn ExecutionPlan>,
    rewrite: Rewrite<'_, Arc<dyn ExecutionPlan>>,
) -> Result<Arc<dyn ExecutionPlan>> {
    Ok(plan.transform_up(rewrite)?.data)
}

/// Visits every node of a plan and of its subqueries, inputs first.
pub(crate) fn for_each_plan_node(plan: &LogicalPlan, visit: &mut dyn FnMut(&LogicalPlan)) -> Result<()> {
    let mut nodes = Vec::new();
    let mut pending = vec![plan];
    while let Some(node) = pending.pop() {
        nodes.push(node);
        pending.extend(node.inputs());
    }
    for node in nodes.into_iter().rev() {
        node.apply_subqueries(|subquery| for_each_plan_node(subquery, visit).map(|()| TreeNodeRecursion::Continue))?;
        visit(node);
    }
    Ok(())
}

/// Whether a plan has a subquery in an expression, or a lateral one.
pub(crate) fn has_subquery(plan: &LogicalPlan) -> bool {
    let mut is_found = false;
    _ = for_each_plan_node(plan, &mut |node| is_found |= matches!(node, LogicalPlan::Subquery(_)));
    is_found
}

/// How deep the subqueries in a plan's expressions nest.
pub(crate) fn subquery_depth(plan: &LogicalPlan) -> usize {
    let mut depth = 0;
    let mut pending = vec![plan];
    while let Some(node) = pending.pop() {
        _ = node.apply_subqueries(|subquery| {
            depth = depth.max(1 + subquery_depth(subquery));
            Ok(TreeNodeRecursion::Continue)
        });
        pending.extend(node.inputs());
    }
    depth
}

/// Visits each top-level expression of one node of a plan.
pub(crate) fn for_each_node_expr(node: &LogicalPlan, visit: &mut dyn FnMut(&Expr)) {
    _ = node.apply_expressions(|expr| go_on(visit, expr));
}

/// Visits the direct operands of an expression, in order.
pub(crate) fn for_each_operand(expr: &Expr, visit: &mut dyn FnMut(&Expr)) {
    _ = expr.apply_children(|operand| go_on(visit, operand));
}

/// Visits every node of an expression.
pub(crate) fn for_each_part(expr: &Expr, visit: &mut dyn FnMut(&Expr)) {
    _ = expr.apply(|part| go_on(visit, part));
}

fn go_on(visit: &mut dyn FnMut(&Expr), expr: &Expr) -> Result<TreeNodeRecursion> {
    visit(expr);
    Ok(TreeNodeRecursion::Continue)
}

/// The one visitor of syntax trees.
struct Syntax<'a> {
    select: &'a mut dyn FnMut(&mut ast::Select),
    query: &'a mut dyn FnMut(&mut ast::Query),
    /// It also gets the depth, and no part of a path of fields.
    expr: &'a mut dyn FnMut(&mut ast::Expr, usize),
    /// How many subqueries it is inside of.
    depth: usize,
    /// How many paths of fields it is inside of.
    paths: usize,
}

impl VisitorMut for Syntax<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<()> {
        (self.query)(query);
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<()> {
        (self.select)(select);
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        self.paths += usize::from(matches!(expr, ast::Expr::CompoundFieldAccess { .. }));
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        match expr {
            ast::Expr::CompoundFieldAccess { .. } => self.paths -= 1,
            _ if self.paths == 0 => (self.expr)(expr, self.depth),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Visits every `SELECT` of a statement, inner ones first.
pub(crate) fn for_each_select(statement: &mut ast::Statement, select: &mut dyn FnMut(&mut ast::Select)) {
    _ = statement.visit(&mut Syntax { select, query: &mut |_| {}, expr: &mut |_, _| {}, depth: 0, paths: 0 });
}

/// Visits every query of a statement, inner ones first.
pub(crate) fn for_each_query(statement: &mut ast::Statement, query: &mut dyn FnMut(&mut ast::Query)) {
    _ = statement.visit(&mut Syntax { select: &mut |_| {}, query, expr: &mut |_, _| {}, depth: 0, paths: 0 });
}

fn visit_exprs(select: &mut ast::Select, expr: &mut dyn FnMut(&mut ast::Expr, usize)) {
    _ = select.visit(&mut Syntax { select: &mut |_| {}, query: &mut |_| {}, expr, depth: 0, paths: 0 });
}

/// Visits the expressions in a `SELECT` and in its subqueries, operands first.
pub(crate) fn for_each_select_expr(select: &mut ast::Select, visit: &mut dyn FnMut(&mut ast::Expr)) {
    visit_exprs(select, &mut |expr, _| visit(expr));
}

/// Visits the unqualified names of columns in a `SELECT`, but for those in its `FROM` and in its subqueries.
pub(crate) fn for_each_bare_name(select: &mut ast::Select, bare_name: &mut dyn FnMut(&mut ast::Expr)) {
    let from = std::mem::take(&mut select.from);
    visit_exprs(select, &mut |expr, depth| {
        if depth == 0 && matches!(expr, ast::Expr::Identifier(_)) {
            bare_name(expr);
        }
    });
    select.from = from;
}

/// Clones a part of a syntax tree.
///
/// A derived `clone` is `#[inline]`, so an optimized build compiles it, for the whole SQL grammar, in every codegen
/// unit that calls it. The instances of this function share one unit.
#[inline(never)]
pub(crate) fn clone_ast<T: Clone>(node: &T) -> T {
    node.clone()
}
