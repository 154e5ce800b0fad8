//! Bounds how deep a statement's tree can be, before it is built.
//!
//! The parser limits brackets, but reads a chain such as `1 + 1 + …` in a loop. All that then walks or
//! drops the tree recurses, and would run out of stack.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use ticklane_dataflows::{Result, bail};

const CHAIN_TOKENS_MAX: usize = 2000;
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
            }
            Token::Word(word) if matches!(word.keyword, Keyword::UNION | Keyword::EXCEPT | Keyword::INTERSECT) => {
                (level.chain, level.set_operations) = (0, level.set_operations + TOKENS_PER_SET_OPERATION);
            }
            _ => level.chain += 1,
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
