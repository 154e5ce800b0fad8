//! Works out the types of a statement's parameters from the places where they stand.

use std::collections::BTreeMap;

use datafusion::common::{DFSchema, TableReference};
use datafusion::logical_expr::{Cast, Expr, LogicalPlan};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast;
use ticklane_core::catalog::split_name;
use ticklane_core::schema::{Type, find_column};

use super::insert;
use crate::parse::{Body, Cell, Insert, InsertSource, Mutate, column_type};
use crate::query::Planner;
use crate::walk::{clone_ast, for_each_node_expr, for_each_part, for_each_plan_node};

/// By the number of the parameter. Where one stands in several places, the first decides.
#[derive(Default)]
struct Types(BTreeMap<usize, Type>);

/// What cannot be planned gives no types. Its error comes when it runs.
pub(crate) fn types(planner: &Planner<'_>, body: &Body) -> BTreeMap<usize, Type> {
    let mut types = Types::default();
    _ = match body {
        Body::Query(query) => types.add_query(planner, query),
        Body::Insert(insert) => types.add_insert(planner, insert),
        Body::Mutate(mutate) => types.add_mutate(planner, mutate),
        _ => None,
    };
    types.0
}

impl Types {
    fn add(&mut self, placeholder: &str, data_type: Type) {
        if let Some(number) = placeholder.get(1..).and_then(|number| number.parse().ok()) {
            self.0.entry(number).or_insert(data_type);
        }
    }

    /// For a value that goes into a column.
    fn add_value(&mut self, value: &ast::Expr, column: &Type) {
        let (value, data_type) = match value {
            ast::Expr::Cast { expr, data_type, .. } => (&**expr, column_type(data_type).ok()),
            _ => (value, Some(column.clone())),
        };
        if let (ast::Expr::Value(value), Some(data_type)) = (value, data_type)
            && let ast::Value::Placeholder(name) = &value.value
        {
            self.add(name, data_type);
        }
    }

    fn add_expr(&mut self, expr: &Expr) {
        for_each_part(expr, &mut |part| {
            let (placeholder, field) = match part {
                Expr::Placeholder(placeholder) => (placeholder, placeholder.field.as_ref()),
                Expr::Cast(Cast { expr, field }) if let Expr::Placeholder(placeholder) = &**expr => {
                    (placeholder, Some(field))
                }
                _ => return,
            };
            if let Some(Ok(data_type)) = field.map(|field| Type::from_arrow(field.data_type())) {
                self.add(&placeholder.id, data_type);
            }
        });
    }

    fn add_node(&mut self, node: &LogicalPlan) {
        for_each_node_expr(node, &mut |expr| match (node, expr) {
            (LogicalPlan::Limit(_), Expr::Placeholder(placeholder)) => self.add(&placeholder.id, Type::Int64),
            _ => self.add_expr(expr),
        });
    }

    fn add_query(&mut self, planner: &Planner<'_>, query: &ast::Statement) -> Option<()> {
        let plan = planner.logical_plan(query).ok()?;
        for_each_plan_node(&plan, &mut |node| self.add_node(node)).ok()
    }

    fn add_insert(&mut self, planner: &Planner<'_>, statement: &Insert) -> Option<()> {
        let runs = match &statement.source {
            InsertSource::Packed(runs) => runs,
            InsertSource::Query(query) => return self.add_query(planner, &ast::Statement::Query(clone_ast(query))),
        };
        let collection = planner.context.catalog.resolve(&statement.name).ok()?;
        let width = runs.first()?.widths().next()?;
        if runs.iter().flat_map(|run| run.widths()).any(|other| other != width) {
            return None;
        }
        for (position, column) in insert::columns(collection, statement, width).ok()?.iter().enumerate() {
            for cell in runs.iter().flat_map(|run| run.column(position)) {
                if let Cell::Expr(value) = cell {
                    self.add_value(value, &column.data_type);
                }
            }
        }
        Some(())
    }

    fn add_mutate(&mut self, planner: &Planner<'_>, mutate: &Mutate) -> Option<()> {
        let collection = planner.context.catalog.resolve(&mutate.name).ok()?;
        for (name, value) in &mutate.assignments {
            self.add_value(value, &collection.columns[find_column(&collection.columns, name).ok()?].data_type);
        }
        let qualifier = TableReference::bare(mutate.alias.as_deref().unwrap_or(split_name(&mutate.name).1));
        let schema = DFSchema::try_from_qualified_schema(qualifier, collection.schema()).ok()?;
        for sql in mutate.assignments.iter().map(|(_, value)| value).chain(&mutate.filter) {
            self.add_expr(
                &SqlToRel::new(planner).sql_to_expr(clone_ast(sql), &schema, &mut PlannerContext::new()).ok()?,
            );
        }
        Some(())
    }
}
