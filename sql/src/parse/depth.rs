//! Limits the depth of a statement's syntax tree, before the tree is built.
//!
//! sqlparser limits nested brackets, but reads a chain such as `1 + 1 + …` in a loop. Whatever then walks or drops
//! the tree recurses, and would overflow the stack. Planning arithmetic also takes time cubic in its depth.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use ticklane_core::{Result, bail};

const CHAIN_TOKENS_MAX: usize = 2000;
const BRACKETS_MAX: usize = 50;
/// What sqlparser may count. A subquery in an expression counts three times.
pub(super) const PARSER_DEPTH_MAX: usize = 3 * BRACKETS_MAX + 10;
const OPERATORS_MAX: usize = 200;
/// A level of a query's plan takes more stack than a level of an expression.
const TOKENS_PER_SET_OPERATION: usize = 4;

/// The counts inside one pair of brackets.
#[derive(Default)]
struct Level {
    /// The tokens since the last comma.
    chain: usize,
    /// The greatest depth of any brackets in that chain.
    inner_depth: usize,
    /// The depth added by `UNION` and the other set operators, which chain across commas.
    set_operations: usize,
    depth_max: usize,
    /// The arithmetic operators in the current formula.
    operators: usize,
    /// The most operators in any brackets of that formula.
    inner_operators: usize,
    operators_max: usize,
}

impl Level {
    fn end_formula(&mut self) {
        self.operators = 0;
        self.inner_operators = 0;
    }

    fn count_operators(&mut self, token: &Token) {
        use Keyword::{AND, ELSE, FROM, OR, THEN, WHEN, WHERE};
        let ends_formula = |keyword| matches!(keyword, AND | OR | WHEN | THEN | ELSE | FROM | WHERE);
        match token {
            Token::Plus | Token::Minus | Token::Mul | Token::Div | Token::Mod => self.operators += 1,
            Token::Comma => self.end_formula(),
            Token::Word(word) if ends_formula(word.keyword) => self.end_formula(),
            _ => {}
        }
        self.operators_max = self.operators_max.max(self.operators + self.inner_operators);
    }
}

pub(super) fn check(tokens: &[TokenWithSpan]) -> Result<()> {
    let mut outer = Vec::new();
    let mut level = Level::default();
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::Whitespace(_) => continue,
            Token::SemiColon => level = Level::default(),
            Token::Comma => {
                level.chain = 0;
                level.inner_depth = 0;
            }
            Token::LParen | Token::LBracket | Token::LBrace => outer.push(std::mem::take(&mut level)),
            Token::RParen | Token::RBracket | Token::RBrace => {
                let closed = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                level.chain += 1;
                level.inner_depth = level.inner_depth.max(closed.depth_max);
                level.inner_operators = level.inner_operators.max(closed.operators_max);
            }
            Token::Word(word) if matches!(word.keyword, Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT) => {
                level.chain = 0;
                level.set_operations += TOKENS_PER_SET_OPERATION;
            }
            _ => level.chain += 1,
        }
        if outer.len() > BRACKETS_MAX {
            let line = span.start.line;
            bail!(
                Invalid,
                "line {line}: the statement is nested too deeply, with over {BRACKETS_MAX} brackets in each other"
            );
        }
        level.count_operators(token);
        if level.operators_max > OPERATORS_MAX {
            bail!(
                Invalid,
                "line {}: the statement is nested too deeply, with over {OPERATORS_MAX} signs in one formula; \
                 work out its parts in a subquery",
                span.start.line
            );
        }
        level.depth_max = level.depth_max.max(level.chain + level.inner_depth + level.set_operations);
        if level.depth_max > CHAIN_TOKENS_MAX {
            bail!(
                Invalid,
                "line {}: the statement is nested too deeply, with a chain of over {CHAIN_TOKENS_MAX} words and signs; \
                 for many alternatives use IN",
                span.start.line
            );
        }
    }
    Ok(())
}
