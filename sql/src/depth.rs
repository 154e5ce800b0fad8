//! Bounds how deep a statement's tree can be, before it is built.
//!
//! The parser limits brackets, but reads a chain such as `1 + 1 + …` in a loop. All that then walks or
//! drops the tree recurses, and would run out of stack. Planning arithmetic also takes time cubic in its depth.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use ticklane_core::{Result, bail};

const CHAIN_TOKENS_MAX: usize = 2000;
const OPERATORS_MAX: usize = 200;
/// A step in a query's plan takes more stack than one in an expression.
const TOKENS_PER_SET_OPERATION: usize = 4;

/// What is known of the inside of one pair of brackets.
#[derive(Default)]
struct Level {
    /// The tokens since the last comma, and the deepest brackets among them.
    chain: usize,
    inner: usize,
    /// `UNION` and its like chain across commas.
    set_operations: usize,
    deepest: usize,
    /// The signs of arithmetic in the formula that is being read, the most in any brackets of it, and the most so far.
    operators: usize,
    inner_operators: usize,
    most_operators: usize,
}

impl Level {
    fn count_operators(&mut self, token: &Token) {
        use Keyword::{AND, ELSE, FROM, OR, THEN, WHEN, WHERE};
        let parts_formulas = |keyword| matches!(keyword, AND | OR | WHEN | THEN | ELSE | FROM | WHERE);
        match token {
            Token::Plus | Token::Minus | Token::Mul | Token::Div | Token::Mod => self.operators += 1,
            Token::Comma => (self.operators, self.inner_operators) = (0, 0),
            Token::Word(word) if parts_formulas(word.keyword) => (self.operators, self.inner_operators) = (0, 0),
            _ => {}
        }
        self.most_operators = self.most_operators.max(self.operators + self.inner_operators);
    }
}

pub(crate) fn check(tokens: &[TokenWithSpan]) -> Result<()> {
    let (mut outer, mut level) = (Vec::new(), Level::default());
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::Whitespace(_) => continue,
            Token::SemiColon => level = Level::default(),
            Token::Comma => (level.chain, level.inner) = (0, 0),
            Token::LParen | Token::LBracket | Token::LBrace => outer.push(std::mem::take(&mut level)),
            Token::RParen | Token::RBracket | Token::RBrace => {
                let closed = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                (level.chain, level.inner) = (level.chain + 1, level.inner.max(closed.deepest));
                level.inner_operators = level.inner_operators.max(closed.most_operators);
            }
            Token::Word(word) if matches!(word.keyword, Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT) => {
                (level.chain, level.set_operations) = (0, level.set_operations + TOKENS_PER_SET_OPERATION);
            }
            _ => level.chain += 1,
        }
        level.count_operators(token);
        if level.most_operators > OPERATORS_MAX {
            bail!(
                Invalid,
                "line {}: the statement is nested too deeply, with over {OPERATORS_MAX} signs in one formula; \
                 work out its parts in a subquery",
                span.start.line
            );
        }
        level.deepest = level.deepest.max(level.chain + level.inner + level.set_operations);
        if level.deepest > CHAIN_TOKENS_MAX {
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
