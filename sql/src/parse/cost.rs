//! Estimates the memory of a statement from its tokens, before its syntax tree or its plan is built.
//!
//! A plan has a copy of a `WITH` clause for each use, so a few clauses that each read the last one twice make a huge plan.

use std::collections::HashMap;

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Word};
use ticklane_core::{Result, bail};

pub(super) const TREE_BYTES_PER_TOKEN: usize = 256;
const TREE_BYTES_PER_SELECT: usize = 8 << 10;
/// What a token adds to the copies of the tree and the plans that are made of it.
const PLAN_BYTES_PER_TOKEN: usize = 1 << 10;
/// A relation or a `SELECT` takes as much in a plan as this many tokens.
const TOKENS_PER_RELATION: usize = 16;
/// Plans are dropped and run recursively, so the stack limits how deep clauses and joins nest.
const DEPTH_MAX: usize = 2500;
/// With more clauses than this, their plans are not copied as each is planned.
const COPIED_CLAUSES_MAX: usize = 32;
/// A larger plan takes long to make.
const QUICK_PLAN_BYTES_MAX: usize = 256 << 10;

#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    pub tree_bytes: usize,
    pub plan_bytes: usize,
    /// Whether planning it may take more than a few milliseconds.
    pub is_slow: bool,
    pub shares_with_clauses: bool,
}

/// The size of a query with the clauses that it reads written out.
#[derive(Clone, Copy, Default)]
struct Size {
    tokens: usize,
    depth: usize,
}

/// The text inside one pair of brackets.
#[derive(Default)]
struct Level {
    size: Size,
    /// The relations in the current `FROM`, if the text is in one. Each is one more level of joins.
    relations: Option<usize>,
    /// The name of the `WITH` clause that these brackets are the query of.
    clause: Option<String>,
    /// The last name that followed `WITH` or a comma.
    last_name: Option<String>,
}

impl Level {
    fn add(&mut self, inner: Size) {
        self.size.tokens = self.size.tokens.saturating_add(inner.tokens);
        self.size.depth = self.size.depth.max(inner.depth + self.relations.unwrap_or(0));
    }
}

impl Cost {
    /// Fails if the statement's plan would be too deep.
    pub(super) fn of(tokens: &[TokenWithSpan]) -> Result<Self> {
        let mut clauses: HashMap<String, Size> = HashMap::new();
        let mut outer: Vec<Level> = Vec::new();
        let mut level = Level::default();
        // A clause is planned whether it is read or not.
        let mut clause_tokens_max = 0;
        let mut has_with = false;
        let mut previous = &Token::EOF;
        for TokenWithSpan { token, span } in tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_)))
        {
            level.size.tokens = level.size.tokens.saturating_add(1 + text_bytes(token) / 128);
            let starts_item = matches!(previous, Token::Comma | Token::LParen);
            let starts_relation =
                level.relations.is_some() && (starts_item || is_any(previous, &[Keyword::FROM, Keyword::JOIN]));
            if starts_relation {
                level.relations = level.relations.map(|relations| relations + 1);
                let clause = if let Token::Word(word) = token { clauses.get(&name(word)).copied() } else { None };
                let Size { tokens, depth } = clause.unwrap_or_default();
                level.add(Size { tokens: tokens.saturating_add(TOKENS_PER_RELATION), depth });
            }
            match token {
                Token::LBracket | Token::LBrace => outer.push(std::mem::take(&mut level)),
                Token::LParen => {
                    let is_clause = is_any(previous, &[Keyword::AS, Keyword::MATERIALIZED]);
                    let clause = level.last_name.take_if(|_| is_clause);
                    let inner = Level { clause, relations: starts_relation.then_some(0), ..Level::default() };
                    outer.push(std::mem::replace(&mut level, inner));
                }
                Token::RParen | Token::RBracket | Token::RBrace => {
                    let closed = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                    if let Some(name) = closed.clause {
                        clause_tokens_max = clause_tokens_max.max(closed.size.tokens);
                        clauses.insert(name, closed.size);
                    } else {
                        level.add(closed.size);
                    }
                }
                Token::Word(word) => {
                    if has_with && (starts_item || is_any(previous, &[Keyword::WITH, Keyword::RECURSIVE])) {
                        level.last_name = Some(name(word));
                    }
                    match word.keyword {
                        Keyword::WITH => has_with = true,
                        Keyword::FROM if !is_any(previous, &[Keyword::DISTINCT]) => level.relations = Some(0),
                        Keyword::SELECT => {
                            level.relations = None;
                            level.add(Size { tokens: TOKENS_PER_RELATION, depth: 0 });
                        }
                        Keyword::WHERE | Keyword::BY | Keyword::VALUES => level.relations = None,
                        _ => {}
                    }
                }
                _ => {}
            }
            if level.size.depth > DEPTH_MAX {
                bail!(
                    Invalid,
                    "line {}: the statement is nested too deeply, with over {DEPTH_MAX} joins and WITH clauses that read each \
                     other; keep a part of the result in a table or a view",
                    span.start.line
                );
            }
            previous = token;
        }
        let tree_bytes = tokens.iter().map(|token| tree_bytes(&token.token)).sum();
        let shares_with_clauses = clauses.len() > COPIED_CLAUSES_MAX;
        let plan_bytes = level.size.tokens.max(clause_tokens_max).saturating_mul(PLAN_BYTES_PER_TOKEN);
        Ok(Self { tree_bytes, plan_bytes, is_slow: plan_bytes > QUICK_PLAN_BYTES_MAX, shares_with_clauses })
    }
}

/// What a token adds to a syntax tree.
pub(super) fn tree_bytes(token: &Token) -> usize {
    match token {
        Token::Whitespace(_) => 0,
        Token::Word(word) if word.keyword == Keyword::SELECT => TREE_BYTES_PER_SELECT,
        _ => TREE_BYTES_PER_TOKEN + text_bytes(token),
    }
}

/// The length of a token that can be long.
fn text_bytes(token: &Token) -> usize {
    match token {
        Token::Word(Word { value: text, .. })
        | Token::Number(text, _)
        | Token::SingleQuotedString(text)
        | Token::EscapedStringLiteral(text)
        | Token::HexStringLiteral(text) => text.len(),
        Token::DollarQuotedString(quoted) => quoted.value.len(),
        _ => 0,
    }
}

fn name(word: &Word) -> String {
    if word.quote_style.is_some() { word.value.clone() } else { word.value.to_ascii_lowercase() }
}

fn is_any(token: &Token, keywords: &[Keyword]) -> bool {
    matches!(token, Token::Word(word) if keywords.contains(&word.keyword))
}
