//! Plans a join with `FOR SYSTEM_TIME AS OF`: as of `now()` it is a lookup join, and as of an event time an `ASOF JOIN`.

use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, FunctionArg, FunctionArgExpr, Ident, JoinOperator, ObjectName, TableFactor,
};
use ticklane_core::catalog::Catalog;

use crate::parse::{AS_OF, full_name};
use crate::walk::clone_ast;

/// The error for one that [`respell`] has left as it is.
pub(crate) const USAGE: &str = "FOR SYSTEM_TIME AS OF goes on the right side of a JOIN or LEFT JOIN. A table or view takes \
    now(), and a stream with an event time takes a column. For other rows, use ASOF JOIN";

pub(crate) fn respell(select: &mut ast::Select, catalog: &Catalog) {
    for from in &mut select.from {
        // A later join of these kinds would keep rows that a condition in `WHERE` removes.
        let keeps_left_rows_only = |join: &ast::Join| {
            use JoinOperator as J;
            !matches!(join.join_operator, J::Right(_) | J::RightOuter(_) | J::FullOuter(_))
        };
        for index in 0..from.joins.len() {
            let can_filter = from.joins[index..].iter().all(keeps_left_rows_only);
            let Some(Some(has_match)) = respell_join(&mut from.joins[index], catalog, can_filter) else { continue };
            select.selection = Some(match select.selection.take() {
                Some(other) => binary(Expr::Nested(other.into()), BinaryOperator::And, has_match),
                None => has_match,
            });
        }
    }
}

fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: left.into(), op, right: right.into() }
}

/// Whether this is a spelling of `now()`.
pub(crate) fn is_now(time: &Expr) -> bool {
    let text = time.to_string().to_lowercase();
    ["now()", "proctime()", "current_timestamp"].contains(&text.as_str())
}

/// If it respells an inner join as an `ASOF JOIN`, it gives the condition that removes the rows with no match.
fn respell_join(join: &mut ast::Join, catalog: &Catalog, can_filter: bool) -> Option<Option<Expr>> {
    let TableFactor::Table { name, alias, args, .. } = &mut join.relation else { return None };
    let call = args.as_mut().filter(|_| name.to_string().eq_ignore_ascii_case(AS_OF))?;
    let [FunctionArg::Unnamed(FunctionArgExpr::Expr(collection)), FunctionArg::Unnamed(FunctionArgExpr::Expr(time))] =
        &call.args[..]
    else {
        return None;
    };
    if is_now(time) {
        call.args.pop();
        *name = vec![Ident::new("lookup")].into();
        return Some(None);
    }
    let parts = match collection {
        Expr::Identifier(name) => vec![name.clone()],
        Expr::CompoundIdentifier(parts) => parts.clone(),
        _ => return None,
    };
    let qualifier = alias.as_ref().map(|alias| &alias.name).or(parts.last())?.clone();
    let stream_name = ObjectName::from(parts);
    let stream = catalog.resolve(&full_name(&stream_name).ok()?).ok()?;
    let event_time = Ident::with_quote('"', &stream.columns[stream.event_time.as_ref()?.column].name);
    let version_time = || Expr::CompoundIdentifier(vec![qualifier.clone(), event_time.clone()]);
    let (constraint, has_match) = match &join.join_operator {
        JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (clone_ast(on), None),
        JoinOperator::Join(on) | JoinOperator::Inner(on) if can_filter => {
            (clone_ast(on), Some(Expr::IsNotNull(version_time().into())))
        }
        _ => return None,
    };
    let match_condition = binary(clone_ast(time), BinaryOperator::GtEq, version_time());
    join.join_operator = JoinOperator::AsOf { match_condition, constraint };
    (*name, *args) = (stream_name, None);
    Some(has_match)
}
