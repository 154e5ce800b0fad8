//! Turns those of Flink's spellings that sqlparser cannot read into ours, token by token.
//!
//! It is applied only to a statement that does not parse as it is, so `row < 5` keeps its meaning.
//!
//! | Flink's | ours |
//! | --- | --- |
//! | `TABLE(TUMBLE(TABLE t, DESCRIPTOR(ts), size))` | `TUMBLE(t, ts, size)` |
//! | `ROW<a INT>`, `MAP<TEXT, INT>` | `STRUCT<a INT>`, `MAP(TEXT, INT)` |

use std::collections::BTreeSet;

use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use ticklane_core::{Result, bail, err};

use super::tokens::{is_word, word_name};

/// Each window function, with the names of its arguments after `DATA` and `TIMECOL`.
const WINDOWS: [(&str, &[&str]); 4] =
    [("TUMBLE", &["SIZE"]), ("HOP", &["SLIDE", "SIZE"]), ("CUMULATE", &["STEP", "SIZE"]), ("SESSION", &["GAP"])];
const AFTER_GROUP_BY: [&str; 9] =
    ["HAVING", "ORDER", "LIMIT", "QUALIFY", "WINDOW", "UNION", "EXCEPT", "INTERSECT", "WITH"];

/// The statement in our spellings, unless it has none of Flink's.
pub(super) fn respell(mut tokens: Vec<TokenWithSpan>) -> Result<Option<Vec<TokenWithSpan>>> {
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let respelled = respell_types(&respell_windows(&tokens)?);
    Ok((respelled != tokens).then_some(respelled))
}

fn token_at(tokens: &[TokenWithSpan], index: usize) -> &Token {
    tokens.get(index).map_or(&Token::EOF, |token| &token.token)
}

/// Splits at the commas that are outside of brackets. It ends at an unpaired bracket, or at a token that `is_end`.
///
/// Returns the items, and how many tokens they and their commas have.
fn split_list(tokens: &[TokenWithSpan], is_end: fn(&Token) -> bool) -> (Vec<&[TokenWithSpan]>, usize) {
    let (mut items, mut start, mut depth) = (Vec::new(), 0, 0);
    let mut end = tokens.len();
    for (index, TokenWithSpan { token, .. }) in tokens.iter().enumerate() {
        match token {
            _ if depth == 0 && (matches!(token, Token::RParen | Token::SemiColon) || is_end(token)) => {
                end = index;
                break;
            }
            Token::LParen => depth += 1,
            Token::RParen => depth -= 1,
            Token::Comma if depth == 0 => items.push(&tokens[std::mem::replace(&mut start, index + 1)..index]),
            _ => {}
        }
    }
    items.push(&tokens[start..end]);
    (items, end)
}

fn respell_windows(mut tokens: &[TokenWithSpan]) -> Result<Vec<TokenWithSpan>> {
    let mut respelled = Vec::new();
    while let [first, rest @ ..] = tokens {
        let is_wrapped = is_word(&first.token, "TABLE") && *token_at(rest, 0) == Token::LParen;
        let call = &tokens[if is_wrapped { 2 } else { 0 }..];
        let starts_with_table = is_word(token_at(call, 2), "TABLE") || *token_at(call, 3) == Token::RArrow;
        let window = WINDOWS.iter().find(|(name, _)| is_word(token_at(call, 0), name));
        let Some(&(name, lengths)) = window.filter(|_| *token_at(call, 1) == Token::LParen && starts_with_table) else {
            respelled.push(first.clone());
            tokens = rest;
            continue;
        };
        let usage = || {
            let (line, lengths) = (first.span.start.line, lengths.join(", ").to_lowercase());
            err!(
                Invalid,
                "line {line}: {name} is written as TABLE({name}(TABLE name, DESCRIPTOR(time_column), {lengths}))"
            )
        };
        let (arguments, length) = split_list(&call[2..], |_| false);
        let brackets = 1 + usize::from(is_wrapped);
        let (closing, after) = call[2 + length..].split_at_checked(brackets).ok_or_else(usage)?;
        let arguments = in_order(arguments, lengths).ok_or_else(usage)?;
        let ([table_word, table @ ..], [descriptor, _, time, _]) = (arguments[0], arguments[1]) else {
            return Err(usage());
        };
        let partition_start = table.iter().position(|token| is_word(&token.token, "PARTITION"));
        let (table, partition) = table.split_at(partition_start.unwrap_or(table.len()));
        if !is_word(&table_word.token, "TABLE")
            || !is_word(&descriptor.token, "DESCRIPTOR")
            || closing.iter().any(|token| token.token != Token::RParen)
            || (name != "SESSION" && !partition.is_empty())
        {
            return Err(usage());
        }
        if name == "SESSION" {
            check_session_groups(partition.get(2..).unwrap_or_default(), after)?;
        }
        respelled.extend_from_slice(&call[..2]);
        respelled.extend_from_slice(table);
        for argument in [std::slice::from_ref(time)].iter().chain(&arguments[2..]) {
            respelled.push(TokenWithSpan::new(Token::Comma, first.span));
            respelled.extend_from_slice(argument);
        }
        respelled.push(closing[0].clone());
        tokens = after;
    }
    Ok(respelled)
}

/// The values of a call's arguments, of which any may be named, as in `SIZE => …`. `None` unless it has each once.
fn in_order<'a>(arguments: Vec<&'a [TokenWithSpan]>, lengths: &[&str]) -> Option<Vec<&'a [TokenWithSpan]>> {
    let names = [&["DATA", "TIMECOL"], lengths].concat();
    let mut values = vec![None; names.len()];
    for (position, argument) in arguments.into_iter().enumerate() {
        let (position, value) = match argument {
            [name, arrow, value @ ..] if arrow.token == Token::RArrow => {
                (names.iter().position(|known| is_word(&name.token, known))?, value)
            }
            value => (position, value),
        };
        if values.get_mut(position)?.replace(value).is_some() {
            return None;
        }
    }
    values.into_iter().collect()
}

/// Our sessions are those of each group. They are Flink's only if the `GROUP BY` has just the columns of the `PARTITION BY`.
fn check_session_groups(partition: &[TokenWithSpan], after_call: &[TokenWithSpan]) -> Result<()> {
    let (_, group_start) = split_list(after_call, |token| is_word(token, "GROUP"));
    let group_by = after_call.get(group_start + 2..).filter(|_| is_word(token_at(after_call, group_start), "GROUP"));
    let (items, _) =
        split_list(group_by.unwrap_or_default(), |token| AFTER_GROUP_BY.iter().any(|it| is_word(token, it)));
    let column = |item: &[TokenWithSpan]| match item {
        [name] | [_, TokenWithSpan { token: Token::Period, .. }, name] => word_name(&name.token),
        _ => None,
    };
    let grouped = items.into_iter().map(column).collect::<Option<BTreeSet<_>>>().map(|mut names| {
        names.retain(|name| name != "window_start" && name != "window_end");
        names
    });
    if grouped != Some(partition.iter().filter_map(|token| word_name(&token.token)).collect()) {
        bail!(
            Invalid,
            "SESSION needs a GROUP BY that names window_start or window_end, the columns of its PARTITION BY, and nothing else"
        );
    }
    Ok(())
}

fn respell_types(tokens: &[TokenWithSpan]) -> Vec<TokenWithSpan> {
    let mut respelled = Vec::new();
    // What closes each angle bracket that is open.
    let mut closers = Vec::new();
    for (index, TokenWithSpan { token, span }) in tokens.iter().enumerate() {
        let mut push = |token| respelled.push(TokenWithSpan::new(token, *span));
        let previous = index.checked_sub(1).map_or(&Token::EOF, |previous| token_at(tokens, previous));
        match token {
            _ if is_word(token, "ROW") && *token_at(tokens, index + 1) == Token::Lt => {
                push(Token::make_keyword("STRUCT"));
            }
            Token::Lt if is_word(previous, "MAP") => {
                closers.push(Token::RParen);
                push(Token::LParen);
            }
            Token::Lt if ["ROW", "STRUCT", "ARRAY"].iter().any(|name| is_word(previous, name)) => {
                closers.push(Token::Gt);
                push(Token::Lt);
            }
            Token::Gt => push(closers.pop().unwrap_or(Token::Gt)),
            Token::ShiftRight if closers.len() > 1 => closers.drain(closers.len() - 2..).rev().for_each(push),
            other => push(other.clone()),
        }
    }
    respelled
}
