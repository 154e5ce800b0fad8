//! Recognizes a query that only fetches rows by key, such as `SELECT a, b FROM t WHERE id IN (1, $1)`.
//!
//! Planning such a query takes many times longer than running it, so it goes from its syntax tree straight to a scan.
//! Nothing here fails: a query that is invalid, or has anything more, is left to DataFusion.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Field;
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, GroupByExpr, ObjectName, SelectFlavor, SelectItem, SelectItemQualifiedWildcardKind,
    SetExpr, TableAlias, TableFactor, UnaryOperator, Value, WildcardAdditionalOptions,
};
use ticklane_core::catalog::{Collection, CollectionKind};

use super::keys::{all_combinations, key_values};
use crate::context::Context;
use crate::parse::{full_name, normalize};
use crate::snapshot::Scan;

pub(super) struct PointLookup {
    pub scan: Scan,
    /// The columns of the result.
    pub fields: Vec<Field>,
}

impl PointLookup {
    pub fn of(query: &ast::Statement, context: &Context) -> Option<Self> {
        let select = SimpleSelect::of(query)?;
        let collection = context.catalog.resolve(&full_name(select.table).ok()?).ok()?;
        if !matches!(collection.kind, CollectionKind::Table | CollectionKind::View) {
            return None;
        }
        let qualifier = match select.alias {
            None => select.table.0.last()?.as_ident()?,
            Some(TableAlias { explicit: _, name, columns, at: None }) if columns.is_empty() => name,
            Some(_) => return None,
        };
        let scope = Scope { context, collection, qualifier: normalize(qualifier) };
        let keys = scope.keys(select.filter)?;
        let (columns, fields) = scope.projection(select.projection)?.into_iter().unzip();
        let scan = Scan { collection: collection.clone(), columns, keys: Some(keys), filter: None, limit: None };
        Some(Self { scan, fields })
    }
}

/// A `SELECT … FROM table WHERE …` that has no other clause.
struct SimpleSelect<'a> {
    projection: &'a [SelectItem],
    table: &'a ObjectName,
    alias: Option<&'a TableAlias>,
    filter: &'a Expr,
}

impl<'a> SimpleSelect<'a> {
    /// The patterns name every field, so that a clause which sqlparser gains cannot be ignored by mistake.
    #[rustfmt::skip]
    fn of(query: &'a ast::Statement) -> Option<Self> {
        let ast::Statement::Query(query) = query else { return None };
        let ast::Query {
            body, locks, pipe_operators,
            with: None, order_by: None, limit_clause: None, fetch: None, for_clause: None, settings: None,
            format_clause: None,
        } = &**query else { return None };
        let SetExpr::Select(select) = &**body else { return None };
        let ast::Select {
            projection, from, selection: Some(filter), group_by: GroupByExpr::Expressions(group_by, group_modifiers),
            optimizer_hints, lateral_views, connect_by, cluster_by, distribute_by, sort_by, named_window,
            distinct: None, select_modifiers: None, top: None, exclude: None, into: None, prewhere: None, having: None,
            qualify: None, value_table_mode: None, flavor: SelectFlavor::Standard,
            select_token: _, top_before_distinct: _, window_before_qualify: _,
        } = &**select else { return None };
        let [ast::TableWithJoins { relation, joins }] = &from[..] else { return None };
        let TableFactor::Table {
            name, alias, with_hints, partitions, index_hints,
            args: None, version: None, with_ordinality: false, json_path: None, sample: None,
        } = relation else { return None };
        let other_clauses = [
            locks.len(), pipe_operators.len(), group_by.len(), group_modifiers.len(), optimizer_hints.len(),
            lateral_views.len(), connect_by.len(), cluster_by.len(), distribute_by.len(), sort_by.len(),
            named_window.len(), joins.len(), with_hints.len(), partitions.len(), index_hints.len(),
        ];
        let is_simple = !projection.is_empty() && other_clauses.iter().all(|&count| count == 0);
        is_simple.then_some(Self { projection, table: name, alias: alias.as_ref(), filter })
    }
}

/// What the names and placeholders of the query refer to.
struct Scope<'a> {
    context: &'a Context,
    collection: &'a Collection,
    /// The name that may come before that of a column.
    qualifier: String,
}

impl Scope<'_> {
    /// The index in the collection, and the field in the result, of each selected column.
    fn projection(&self, items: &[SelectItem]) -> Option<Vec<(usize, Field)>> {
        let field = |index: usize| (index, self.collection.schema().field(index).clone());
        let mut selected = Vec::new();
        for item in items {
            match item {
                SelectItem::UnnamedExpr(expr) => selected.push(field(self.column(expr)?)),
                SelectItem::ExprWithAlias { expr, alias } => {
                    let (index, field) = field(self.column(expr)?);
                    selected.push((index, field.with_name(normalize(alias))));
                }
                _ if self.is_wildcard(item) => selected.extend((0..self.collection.columns.len()).map(field)),
                _ => return None,
            }
        }
        // DataFusion has its own rules for a name that is repeated.
        let mut names: Vec<_> = selected.iter().map(|(_, field)| field.name()).collect();
        names.sort_unstable();
        names.is_sorted_by(|a, b| a < b).then_some(selected)
    }

    fn is_wildcard(&self, item: &SelectItem) -> bool {
        let options = match item {
            SelectItem::Wildcard(options) => options,
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options)
                if name.0.len() == 1 && full_name(name).is_ok_and(|name| name == self.qualifier) =>
            {
                options
            }
            _ => return false,
        };
        matches!(
            options,
            WildcardAdditionalOptions {
                wildcard_token: _,
                opt_ilike: None,
                opt_exclude: None,
                opt_except: None,
                opt_replace: None,
                opt_rename: None,
                opt_alias: None
            }
        )
    }

    /// The index of the column that an expression names.
    fn column(&self, expr: &Expr) -> Option<usize> {
        let ident = match expr {
            // DataFusion takes `@name` for a variable.
            Expr::Identifier(ident) if !ident.value.starts_with('@') => ident,
            Expr::CompoundIdentifier(path) => match &path[..] {
                [qualifier, ident] if normalize(qualifier) == self.qualifier && !self.qualifier.starts_with('@') => {
                    ident
                }
                _ => return None,
            },
            _ => return None,
        };
        let name = normalize(ident);
        self.collection.columns.iter().position(|column| column.name == name)
    }

    /// The keys that a filter selects, if it is one list of values for each column of the key and nothing else.
    fn keys(&self, filter: &Expr) -> Option<RecordBatch> {
        let conditions = operands(filter, &BinaryOperator::And);
        if conditions.len() != self.collection.key.len() {
            return None;
        }
        let mut lists = Vec::new();
        for &index in &self.collection.key {
            let literals = conditions.iter().find_map(|condition| self.listed_values(condition, index))?;
            lists.push(key_values(&literals, &self.collection.columns[index])?);
        }
        all_combinations(self.collection, &lists)
    }

    /// The values that a condition lists for a column, by `=`, `IN` and `OR`.
    fn listed_values(&self, condition: &Expr, column: usize) -> Option<Vec<ScalarValue>> {
        let is_column = |expr| self.column(expr) == Some(column);
        let mut values = Vec::new();
        for alternative in operands(condition, &BinaryOperator::Or) {
            match alternative {
                Expr::BinaryOp { left, op: BinaryOperator::Eq, right } if is_column(left) => {
                    values.push(self.constant(right)?)
                }
                Expr::BinaryOp { left, op: BinaryOperator::Eq, right } if is_column(right) => {
                    values.push(self.constant(left)?)
                }
                Expr::InList { expr, list, negated: false } if is_column(expr) => {
                    for item in list {
                        values.push(self.constant(item)?);
                    }
                }
                _ => return None,
            }
        }
        Some(values)
    }

    /// The value of a literal or a parameter, with the type that DataFusion gives it.
    fn constant(&self, expr: &Expr) -> Option<ScalarValue> {
        let integer = |text: &str| {
            text.parse::<i64>().map(ScalarValue::from).or_else(|_| text.parse::<u64>().map(ScalarValue::from)).ok()
        };
        match expr {
            Expr::Value(literal) => match &literal.value {
                Value::Number(digits, false) => integer(digits),
                Value::SingleQuotedString(text) => Some(text.as_str().into()),
                Value::Boolean(truth) => Some((*truth).into()),
                Value::Null => Some(ScalarValue::Null),
                Value::Placeholder(name) => ScalarValue::try_from_array(self.context.parameter(name)?, 0).ok(),
                _ => None,
            },
            Expr::UnaryOp { op: UnaryOperator::Minus, expr } => match &**expr {
                Expr::Value(ast::ValueWithSpan { value: Value::Number(digits, false), .. }) => {
                    integer(&format!("-{digits}"))
                }
                _ => None,
            },
            _ => None,
        }
    }
}

/// The operands of a chain of `operator`, through any brackets. A chain can be too long for recursion.
fn operands<'a>(expr: &'a Expr, operator: &BinaryOperator) -> Vec<&'a Expr> {
    let mut operands = Vec::new();
    let mut pending = vec![expr];
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::Nested(inner) => pending.push(inner),
            Expr::BinaryOp { left, op, right } if op == operator => pending.extend([&**left, right]),
            _ => operands.push(expr),
        }
    }
    operands
}
