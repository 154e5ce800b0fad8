//! Parses a filter by recursive descent, and folds arithmetic on constants.

use std::collections::BTreeMap;

use serde_json::{Number, Value};
use ticklane_core::{Result, bail, err};

use super::lex::{self, Token};

/// Each level becomes up to three in the logged expression, which is evaluated recursively.
const DEPTH_MAX: usize = 32;
/// How much of the filter a syntax error quotes.
const SHOWN_CHARS_MAX: usize = 24;
const COMPARISONS: [&str; 6] = ["==", "!=", "<", "<=", ">", ">="];

#[derive(Clone, Debug)]
pub(super) enum Ast {
    Constant(Value),
    /// A field, and the path of member names and array indexes into it.
    Field(String, Vec<Value>),
    Arithmetic(Box<Ast>, &'static str, Box<Ast>),
    Compare(Box<Ast>, &'static str, Box<Ast>),
    In(Box<Ast>, Vec<Value>),
    Like(Box<Ast>, String),
    IsNull(Box<Ast>),
    Call(String, Vec<Ast>),
    Not(Box<Ast>),
    All(Vec<Ast>),
    Any(Vec<Ast>),
}

struct Parser<'a> {
    token: Token<'a>,
    /// The text from that token on.
    here: &'a str,
    /// The text after that token.
    rest: &'a str,
    values: &'a BTreeMap<String, Value>,
    depth: usize,
}

/// The syntax tree of a filter, unless it is empty.
pub(super) fn parse(text: &str, values: &BTreeMap<String, Value>) -> Result<Option<Ast>> {
    let mut parser = Parser { token: Token::End, here: text, rest: text, values, depth: 0 };
    parser.advance()?;
    let node = if parser.token == Token::End { None } else { Some(parser.disjunction()?) };
    if parser.token == Token::End { Ok(node) } else { parser.expected("the end of the filter") }
}

fn not(node: Ast) -> Ast {
    Ast::Not(Box::new(node))
}

fn not_if(negated: bool, node: Ast) -> Ast {
    if negated { not(node) } else { node }
}

impl<'a> Parser<'a> {
    fn advance(&mut self) -> Result<Token<'a>> {
        self.here = self.rest.trim_start();
        let (token, rest) = lex::next(self.here)?;
        self.rest = rest;
        Ok(std::mem::replace(&mut self.token, token))
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        match self.here.chars().take(SHOWN_CHARS_MAX).collect::<String>() {
            found if found.is_empty() => bail!(Invalid, "expected {what}, but the filter ends"),
            found => bail!(Invalid, "expected {what} at {found:?}"),
        }
    }

    /// Consumes the next token if it is one of these words or symbols, and returns which.
    fn accept_any(&mut self, choices: &[&'static str]) -> Result<Option<&'static str>> {
        let (Token::Word(text) | Token::Symbol(text)) = self.token else { return Ok(None) };
        let found = choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(text));
        if found.is_some() {
            self.advance()?;
        }
        Ok(found)
    }

    fn accept(&mut self, choice: &'static str) -> Result<bool> {
        Ok(self.accept_any(&[choice])?.is_some())
    }

    fn expect(&mut self, choice: &'static str) -> Result<()> {
        if self.accept(choice)? { Ok(()) } else { self.expected(choice) }
    }

    fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > DEPTH_MAX {
            bail!(Invalid, "it is nested over {DEPTH_MAX} deep");
        }
        Ok(())
    }

    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        let inner = self.descend().and_then(|()| read(self));
        self.depth = depth;
        inner
    }

    fn chain(
        &mut self,
        symbols: &[&'static str],
        operand: fn(&mut Self) -> Result<Ast>,
        join: fn(Vec<Ast>) -> Ast,
    ) -> Result<Ast> {
        let mut operands = vec![operand(self)?];
        while self.accept_any(symbols)?.is_some() {
            operands.push(operand(self)?);
        }
        Ok(if operands.len() == 1 { operands.remove(0) } else { join(operands) })
    }

    fn disjunction(&mut self) -> Result<Ast> {
        self.chain(&["or", "||"], Self::conjunction, Ast::Any)
    }

    fn conjunction(&mut self) -> Result<Ast> {
        self.chain(&["and", "&&"], Self::negation, Ast::All)
    }

    fn negation(&mut self) -> Result<Ast> {
        if self.accept_any(&["not", "!"])?.is_some() {
            self.nested(Self::negation).map(not)
        } else if self.accept("exists")? {
            Ok(not(Ast::IsNull(Box::new(self.atom()?))))
        } else {
            self.predicate()
        }
    }

    fn predicate(&mut self) -> Result<Ast> {
        let mut left = Box::new(self.sum()?);
        if self.accept("is")? {
            let negated = self.accept("not")?;
            self.expect("null")?;
            return Ok(not_if(negated, Ast::IsNull(left)));
        }
        let negated = self.accept("not")?;
        if let Some(word) = self.accept_any(&["in", "like"])? {
            return match (word, self.constant()?) {
                ("in", Value::Array(list)) => Ok(not_if(negated, Ast::In(left, list))),
                ("like", Value::String(pattern)) => Ok(not_if(negated, Ast::Like(left, pattern))),
                (_, other) => bail!(Invalid, "{word} cannot take {other}"),
            };
        }
        if negated {
            return self.expected("in or like");
        }
        // As in Python, `a < b < c` means `a < b and b < c`.
        let mut comparisons = Vec::new();
        while let Some(symbol) = self.accept_any(&COMPARISONS)? {
            let right = Box::new(self.sum()?);
            comparisons.push(Ast::Compare(std::mem::replace(&mut left, right.clone()), symbol, right));
        }
        Ok(if comparisons.len() > 1 { Ast::All(comparisons) } else { comparisons.pop().unwrap_or(*left) })
    }

    fn terms(&mut self, symbols: &[&'static str], term: fn(&mut Self) -> Result<Ast>) -> Result<Ast> {
        let depth = self.depth;
        let mut left = term(self)?;
        while let Some(symbol) = self.accept_any(symbols)? {
            left = arithmetic(left, symbol, term(self)?)?;
            if !matches!(left, Ast::Constant(_)) {
                self.descend()?;
            }
        }
        self.depth = depth;
        Ok(left)
    }

    fn sum(&mut self) -> Result<Ast> {
        self.terms(&["+", "-"], Self::product)
    }

    fn product(&mut self) -> Result<Ast> {
        self.terms(&["*", "/", "%"], Self::signed)
    }

    fn signed(&mut self) -> Result<Ast> {
        if let Some(symbol) = self.accept_any(&["+", "-"])? {
            return arithmetic(Ast::Constant(0.into()), symbol, self.nested(Self::signed)?);
        }
        let base = self.atom()?;
        if self.accept("**")? { arithmetic(base, "**", self.nested(Self::signed)?) } else { Ok(base) }
    }

    fn constant(&mut self) -> Result<Value> {
        let start = self.here;
        match self.sum()? {
            Ast::Constant(value) => Ok(value),
            _ => {
                self.here = start;
                self.expected("a constant")
            }
        }
    }

    /// Reads items with commas between them, and then `close`.
    fn list<T>(&mut self, close: &'static str, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.accept(close)? {
            items.push(self.nested(item)?);
            if !self.accept(",")? && self.token != Token::Symbol(close) {
                return self.expected(close);
            }
        }
        Ok(items)
    }

    fn atom(&mut self) -> Result<Ast> {
        if let Some(truth) = self.accept_any(&["true", "false"])? {
            return Ok(Ast::Constant((truth == "true").into()));
        }
        let start = self.here;
        Ok(match self.advance()? {
            Token::Constant(value) => Ast::Constant(value),
            Token::Symbol("[") => Ast::Constant(self.list("]", Self::constant)?.into()),
            Token::Symbol("(") => {
                let inner = self.nested(Self::disjunction)?;
                self.expect(")")?;
                inner
            }
            Token::Symbol("{") => {
                let Token::Word(name) = self.token else { return self.expected("the name of a parameter") };
                self.advance()?;
                self.expect("}")?;
                Ast::Constant(self.values.get(name).cloned().ok_or_else(|| err!(Invalid, "{{{name}}} has no value"))?)
            }
            Token::Word(name) if self.accept("(")? => Ast::Call(name.to_lowercase(), self.list(")", Self::sum)?),
            Token::Word(name) => Ast::Field(name.to_owned(), self.nested(Self::path)?),
            Token::Symbol(_) | Token::End => {
                self.here = start;
                return self.expected("a field or a constant");
            }
        })
    }

    fn path(&mut self) -> Result<Vec<Value>> {
        let mut steps = Vec::new();
        while self.accept("[")? {
            self.descend()?;
            steps.push(self.constant()?);
            self.expect("]")?;
        }
        Ok(steps)
    }
}

fn arithmetic(left: Ast, symbol: &'static str, right: Ast) -> Result<Ast> {
    if matches!((symbol, &right), ("/" | "%", Ast::Constant(zero)) if zero.as_f64() == Some(0.0)) {
        bail!(Invalid, "it divides by zero");
    }
    match (&left, &right) {
        (Ast::Constant(a), Ast::Constant(b)) => {
            let result = a.as_number().zip(b.as_number()).and_then(|(a, b)| fold(a, symbol, b));
            Ok(Ast::Constant(result.ok_or_else(|| err!(Invalid, "{a} {symbol} {b} gives no number"))?.into()))
        }
        _ => Ok(Ast::Arithmetic(Box::new(left), symbol, Box::new(right))),
    }
}

/// Two integers give an integer, unless it overflows or the exponent is negative.
fn fold(a: &Number, symbol: &str, b: &Number) -> Option<Number> {
    let integer = a.as_i128().zip(b.as_i128()).and_then(|(a, b)| match symbol {
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        "*" => a.checked_mul(b),
        "/" => a.checked_div(b),
        "%" => a.checked_rem(b),
        _ => a.checked_pow(b.try_into().ok()?),
    });
    integer.and_then(Number::from_i128).or_else(|| {
        let a = a.as_f64()?;
        let b = b.as_f64()?;
        Number::from_f64(match symbol {
            "+" => a + b,
            "-" => a - b,
            "*" => a * b,
            "/" => a / b,
            "%" => a % b,
            _ => a.powf(b),
        })
    })
}
