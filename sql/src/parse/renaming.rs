//! What a `RENAME` does to the text of a view that reads its subject.

use datafusion::sql::sqlparser::ast::{
    self, FunctionArg, FunctionArgExpr, Ident, ObjectName, SelectItem, TableAlias, TableFactor, TableWithJoins,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};
use ticklane_core::catalog::split_name;
use ticklane_core::schema::quote;
use ticklane_core::{Result, bail, err};

use super::script::parse_query;
use super::system_time::AS_OF;
use super::tokens::{full_name, is_word, word_name};
use crate::walk::for_each_select;

/// The table functions whose first argument names a collection.
const READING_FUNCTIONS: [&str; 6] = ["tumble", "hop", "cumulate", "session", "lookup", AS_OF];

fn tokens_of(text: &str) -> Result<Vec<Token>> {
    let mut tokens = Tokenizer::new(&GenericDialect, text).tokenize().map_err(|error| err!(Damaged, "{error}"))?;
    tokens.retain(|token| !matches!(token, Token::Whitespace(_)));
    Ok(tokens)
}

/// Whether a query could mean something else, or nothing, once a column of its input has another name.
pub(crate) fn depends_on_column(text: &str, old: &str, new: &str) -> Result<bool> {
    let is_name = |token: &Token| word_name(token).is_some_and(|name| name == old || name == new);
    let mut depends = tokens_of(text)?.iter().any(|token| is_name(token) || is_word(token, "NATURAL"));
    for_each_select(&mut ast::Statement::Query(parse_query(text)?.0), &mut |select| {
        let is_wildcard =
            |item: &SelectItem| matches!(item, SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..));
        depends |= select.projection.is_empty() || select.projection.iter().any(is_wildcard);
    });
    Ok(depends)
}

/// The same query, once the collection or plain view `old` is called `new`. Both are full names, in one database.
pub(crate) fn with_new_name(text: &str, old: &str, new: &str) -> Result<String> {
    let tokens = tokens_of(text)?;
    let (bare_old, bare_new) = (split_name(old).1, split_name(new).1);
    let is_old = |token: &Token| word_name(token).is_some_and(|name| name == bare_old);
    let is_new = |token: &Token| word_name(token).is_some_and(|name| name == bare_new);
    let has_with = tokens.iter().any(|token| is_word(token, "WITH"));
    for window in tokens.windows(4) {
        let [before, name, next, after] = window else { continue };
        let starts_clause = *before == Token::Comma || is_word(before, "WITH") || is_word(before, "RECURSIVE");
        let has_query =
            is_word(next, "AS") && (*after == Token::LParen || is_word(after, "MATERIALIZED") || is_word(after, "NOT"));
        if has_with && starts_clause && (is_old(name) || is_new(name)) && (has_query || *next == Token::LParen) {
            bail!(Invalid, "it has a WITH clause that is called {name}");
        }
        if *before == Token::Period && is_old(name) && *next == Token::Period {
            bail!(Invalid, "it names a column by its database and its table");
        }
        if *name == Token::VerticalBarRightAngleBracket {
            bail!(Invalid, "it has the operator {name}");
        }
    }
    let is_qualifier = tokens.windows(2).any(|pair| is_old(&pair[0]) && pair[1] == Token::Period);
    let new_ident = match Tokenizer::new(&GenericDialect, &quote(bare_new)).tokenize().as_deref() {
        Ok([Token::Word(word)]) if word.keyword == Keyword::NoKeyword && word.quote_style.is_none() => {
            Ident::new(bare_new)
        }
        _ => Ident::with_quote('"', bare_new),
    };
    let renamer = Renamer { old, new: new_ident, needs_alias: is_qualifier || tokens.iter().any(is_new) };
    let mut query = ast::Statement::Query(parse_query(text)?.0);
    for_each_select(&mut query, &mut |select| select.from.iter_mut().for_each(|from| renamer.rename_in(from)));
    Ok(query.to_string())
}

struct Renamer<'a> {
    old: &'a str,
    new: Ident,
    /// Whether the rest of the query must go on knowing the relation by its old name.
    needs_alias: bool,
}

impl Renamer<'_> {
    fn rename_in(&self, from: &mut TableWithJoins) {
        for factor in from.joins.iter_mut().map(|join| &mut join.relation).chain([&mut from.relation]) {
            match factor {
                TableFactor::NestedJoin { table_with_joins, .. } => self.rename_in(table_with_joins),
                TableFactor::Table { name, alias, args: None, .. } => {
                    if full_name(name).is_ok_and(|name| name == self.old)
                        && let Some(ast::ObjectNamePart::Identifier(last)) = name.0.last_mut()
                    {
                        self.replace(last, alias);
                    }
                }
                TableFactor::Table { name, alias, args: Some(call), .. } => {
                    let path = match call.args.first_mut() {
                        Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(ast::Expr::Identifier(name)))) => {
                            std::slice::from_mut(name)
                        }
                        Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(ast::Expr::CompoundIdentifier(path)))) => path,
                        _ => continue,
                    };
                    if READING_FUNCTIONS.contains(&name.to_string().to_lowercase().as_str())
                        && full_name(&ObjectName::from(path.to_vec())).is_ok_and(|name| name == self.old)
                        && let Some(last) = path.last_mut()
                    {
                        self.replace(last, alias);
                    }
                }
                _ => {}
            }
        }
    }

    fn replace(&self, name: &mut Ident, alias: &mut Option<TableAlias>) {
        let name = std::mem::replace(name, self.new.clone());
        if self.needs_alias {
            alias.get_or_insert(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        }
    }
}
