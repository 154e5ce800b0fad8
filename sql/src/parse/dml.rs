//! Takes what we support from sqlparser's `INSERT`, `UPDATE` and `DELETE`, and rejects their other clauses by name.

use datafusion::sql::sqlparser::ast::{self, ObjectName, ObjectNamePart};
use datafusion::sql::sqlparser::parser::Parser;
use ticklane_core::{Result, bail};

use super::statement::{Body, Insert, InsertSource, Mutate};
use super::tokens::{accept_word, at_statement_end, full_name, next_name, normalize};

pub(super) fn insert(insert: ast::Insert) -> Result<Body> {
    let conflict =
        insert.on.is_some() || insert.ignore || insert.or.is_some_and(|or| or != ast::SqliteOnConflict::Replace);
    let clauses = [
        (conflict, "a conflict clause (a row always replaces the one with its key)"),
        (insert.overwrite, "OVERWRITE"),
        (insert.returning.is_some() || insert.output.is_some(), "RETURNING"),
    ];
    reject_clauses("INSERT", &clauses)?;
    let (ast::TableObject::TableName(table), Some(source)) = (&insert.table, insert.source) else {
        bail!(Invalid, "INSERT takes a name, and then VALUES or a query");
    };
    let partition = match insert.partitioned.as_deref() {
        None => None,
        Some([ast::Expr::Identifier(only)]) => Some(normalize(only)),
        Some(_) => bail!(Invalid, "PARTITION takes the name of one partition"),
    };
    let after_partition = insert.after_columns.iter().map(|column| Ok(normalize(column)));
    Ok(Body::Insert(Insert {
        name: full_name(table)?,
        columns: insert.columns.iter().map(column_name).chain(after_partition).collect::<Result<_>>()?,
        partition,
        source: InsertSource::Query(source),
    }))
}

pub(super) fn update(update: ast::Update) -> Result<Body> {
    let clauses = [
        (update.from.is_some(), "FROM"),
        (update.or.is_some(), "OR"),
        (update.returning.is_some() || update.output.is_some(), "RETURNING"),
        (update.limit.is_some() || !update.order_by.is_empty(), "ORDER BY or LIMIT"),
    ];
    reject_clauses("UPDATE", &clauses)?;
    let mut assignments = Vec::new();
    for assignment in update.assignments {
        let ast::AssignmentTarget::ColumnName(column) = &assignment.target else {
            bail!(Invalid, "set one column at a time: SET a = …, b = …");
        };
        assignments.push((column_name(column)?, assignment.value));
    }
    mutate(&[update.table], assignments, update.selection)
}

pub(super) fn delete(delete: ast::Delete) -> Result<Body> {
    let clauses = [
        (delete.using.is_some() || !delete.tables.is_empty(), "USING"),
        (delete.returning.is_some() || delete.output.is_some(), "RETURNING"),
        (delete.limit.is_some() || !delete.order_by.is_empty(), "ORDER BY or LIMIT"),
    ];
    reject_clauses("DELETE", &clauses)?;
    let (ast::FromTable::WithFromKeyword(tables) | ast::FromTable::WithoutKeyword(tables)) = &delete.from;
    mutate(tables, Vec::new(), delete.selection)
}

/// Parses what follows `TRUNCATE`, which is a `DELETE` of all rows.
pub(super) fn truncate(parser: &mut Parser<'_>) -> Result<Body> {
    accept_word(parser, "TABLE");
    let name = next_name(parser)?;
    if !at_statement_end(parser) {
        bail!(Invalid, "TRUNCATE takes the name of one table, and nothing more");
    }
    Ok(Body::Mutate(Box::new(Mutate { name, alias: None, assignments: Vec::new(), filter: None, is_truncate: true })))
}

fn mutate(
    tables: &[ast::TableWithJoins],
    assignments: Vec<(String, ast::Expr)>,
    filter: Option<ast::Expr>,
) -> Result<Body> {
    match tables {
        [ast::TableWithJoins { relation: ast::TableFactor::Table { name: table, alias, args: None, .. }, joins }]
            if joins.is_empty() =>
        {
            let alias = alias.as_ref().map(|alias| normalize(&alias.name));
            Ok(Body::Mutate(Box::new(Mutate {
                name: full_name(table)?,
                alias,
                assignments,
                filter,
                is_truncate: false,
            })))
        }
        _ => bail!(Invalid, "UPDATE and DELETE work on one table"),
    }
}

/// Fails on the first clause that is present.
fn reject_clauses(verb: &str, clauses: &[(bool, &str)]) -> Result<()> {
    match clauses.iter().find(|(is_present, _)| *is_present) {
        Some((_, clause)) => bail!(Invalid, "{verb} with {clause} is not supported"),
        None => Ok(()),
    }
}

fn column_name(object: &ObjectName) -> Result<String> {
    match &object.0[..] {
        [ObjectNamePart::Identifier(ident)] => Ok(normalize(ident)),
        _ => bail!(Invalid, "{object} must be a plain name, with no dots"),
    }
}
