//! Finds `INTERSECT ALL` and `EXCEPT ALL`, for which DataFusion returns the wrong number of duplicate rows.
//!
//! It reads tokens, because a visitor of the syntax tree is costly to compile.

use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::Token;

/// The first operator other than `UNION` that is followed by `ALL`.
pub(super) fn find_unsupported<'a>(tokens: impl Iterator<Item = &'a Token>) -> Option<&'static str> {
    let mut previous = [&Token::EOF; 2];
    for token in tokens.filter(|token| !matches!(token, Token::Whitespace(_))) {
        if let ([before, Token::Word(operator)], Token::Word(quantifier)) = (previous, token)
            && quantifier.keyword == Keyword::ALL
            // In `* EXCEPT all` and `t.minus all`, `all` is the name of a column.
            && !matches!(before, Token::Mul | Token::Period)
        {
            match operator.keyword {
                Keyword::INTERSECT => return Some("INTERSECT"),
                Keyword::EXCEPT => return Some("EXCEPT"),
                Keyword::MINUS => return Some("MINUS"),
                _ => {}
            }
        }
        previous = [previous[1], token];
    }
    None
}

#[cfg(test)]
mod tests {
    use crate::parse;

    #[test]
    fn operators_are_found_at_any_depth_and_only_in_their_own_statement() {
        for (text, expected) in [
            ("SELECT 1 EXCEPT ALL SELECT 2", Some("EXCEPT")),
            ("WITH c AS (SELECT 1 intersect /* both */ all SELECT 2) SELECT 3", Some("INTERSECT")),
            ("INSERT INTO t SELECT (SELECT count(*) MINUS ALL SELECT 2)", Some("MINUS")),
            ("CREATE SINK s AS SELECT * FROM a EXCEPT ALL SELECT * FROM b WITH (topic = 't')", Some("EXCEPT")),
            ("SELECT 1 UNION ALL SELECT 2 EXCEPT SELECT ALL 3", None),
            ("SELECT 'EXCEPT ALL', \"except\" \"all\" FROM t", None),
            ("SELECT * EXCEPT all FROM t", None),
        ] {
            let statements = parse(&format!("SELECT 1; {text}; SELECT 2")).unwrap();
            let found: Vec<_> = statements.iter().map(|statement| statement.unsupported_operator).collect();
            assert_eq!(found, [None, expected, None], "{text}");
        }
    }
}
