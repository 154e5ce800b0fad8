//! Parses a script, one piece of text at a time, so that a request can reserve the memory as it goes.
//!
//! The `VALUES` of a request's `INSERT` are parsed in runs, and each run is packed at once. So they never have a whole list of
//! tokens or a whole syntax tree.

use datafusion::sql::sqlparser::ast;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use futures::future::BoxFuture;
use ticklane_core::{Result, bail};

use super::cost::{Cost, TREE_BYTES_PER_TOKEN, tree_bytes};
use super::lexer::Lexer;
use super::packed::PackedRows;
use super::statement::{Body, InsertSource, Statement};
use super::tokens::{at_statement_end, quote_value_columns, syntax_error};
use super::{body, depth, flink, system_time};
use crate::blocking;
use crate::memory::Reservation;
use crate::walk::clone_ast;

const RUN_TOKENS_MIN: usize = 8192;
/// A longer script takes long to parse.
const QUICK_SCRIPT_BYTES_MAX: usize = 64 << 10;
/// What a statement takes beside its tree or its rows.
const STATEMENT_BYTES: usize = size_of::<Statement>() + size_of::<Body>() + 128;

/// Parses statements that are separated by semicolons. Each `?` becomes the next of `$1`, `$2` and so on.
pub fn parse(script: &str) -> Result<Vec<Statement>> {
    let mut parser = ScriptParser::new(script, false);
    while !parser.lexer.is_done() {
        parser.read_piece()?;
    }
    parser.end_statement()?;
    Ok(parser.statements)
}

/// Like [`parse`], for a client's script. The empty `reservation` grows to the memory that the statements take.
pub fn parse_request<'a>(script: &'a str, reservation: &'a mut Reservation) -> BoxFuture<'a, Result<Vec<Statement>>> {
    let parse = Box::pin(async move {
        let mut parser = ScriptParser::new(script, true);
        loop {
            parser.read_piece()?;
            reservation.resize(parser.bytes()).await?;
            if parser.lexer.is_done() {
                parser.end_statement()?;
            }
            if parser.has_packed_in_vain {
                parser = ScriptParser::new(script, false);
            } else if parser.lexer.is_done() {
                reservation.resize(parser.bytes()).await?;
                return Ok(parser.statements);
            }
        }
    });
    if script.len() > QUICK_SCRIPT_BYTES_MAX { blocking::poll(parse) } else { parse }
}

struct ScriptParser<'a> {
    lexer: Lexer<'a>,
    packs_values: bool,
    /// Whether rows were packed that turned out to be part of a query, as in `VALUES … LIMIT 1`.
    has_packed_in_vain: bool,
    placeholders: usize,
    statements: Vec<Statement>,
    /// The memory of `statements`, and of the current one's runs.
    kept_bytes: usize,
    current: PendingStatement,
}

/// The statement whose end has not been read yet.
#[derive(Default)]
struct PendingStatement {
    /// Its tokens, but for those of `runs`.
    tokens: Vec<TokenWithSpan>,
    /// The memory of those, and of the tree that they will become.
    bytes: usize,
    open_brackets: usize,
    parameter_count: usize,
    place: Place,
    runs: Vec<PackedRows>,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Start,
    /// In an `INSERT`, before its rows.
    Insert,
    /// In its rows, which start at this token. The memory of the tokens before them is given too.
    Rows {
        start: usize,
        head_bytes: usize,
    },
    Other,
}

impl<'a> ScriptParser<'a> {
    fn new(script: &'a str, packs_values: bool) -> Self {
        Self {
            lexer: Lexer::new(script),
            packs_values,
            has_packed_in_vain: false,
            placeholders: 0,
            statements: Vec::new(),
            kept_bytes: 0,
            current: PendingStatement::default(),
        }
    }

    fn bytes(&self) -> usize {
        self.kept_bytes + self.current.bytes
    }

    fn read_piece(&mut self) -> Result<()> {
        self.lexer.next_piece()?.into_iter().try_for_each(|token| self.read_token(token))
    }

    fn read_token(&mut self, mut token: TokenWithSpan) -> Result<()> {
        let current = &mut self.current;
        let is_outermost = current.open_brackets == 0;
        match (&mut token.token, current.place) {
            (Token::Whitespace(_) | Token::SemiColon, Place::Start) => return Ok(()),
            (Token::Word(word), Place::Start) if word.keyword == Keyword::INSERT && self.packs_values => {
                current.place = Place::Insert;
            }
            (_, Place::Start) => current.place = Place::Other,
            (Token::Word(word), Place::Insert | Place::Rows { .. }) if is_outermost => match word.keyword {
                Keyword::VALUES if current.runs.is_empty() => {
                    current.place = Place::Rows { start: current.tokens.len() + 1, head_bytes: current.bytes };
                }
                Keyword::SELECT | Keyword::VALUES => current.place = Place::Other,
                _ => {}
            },
            (Token::Comma, Place::Rows { start, head_bytes })
                if is_outermost && current.tokens.len() - start >= RUN_TOKENS_MIN =>
            {
                if self.pack_run(start)? {
                    self.current.bytes = head_bytes;
                    return Ok(());
                }
                self.current.place = Place::Other;
            }
            (Token::Placeholder(text), _) if text == "?" => {
                self.placeholders += 1;
                *text = format!("${}", self.placeholders);
            }
            (Token::LParen | Token::LBracket | Token::LBrace, _) => current.open_brackets += 1,
            (Token::RParen | Token::RBracket | Token::RBrace, _) if !is_outermost => current.open_brackets -= 1,
            _ => {}
        }
        if let Token::Placeholder(text) = &token.token
            && let Some(Ok(number)) = text.get(1..).map(str::parse)
        {
            self.current.parameter_count = self.current.parameter_count.max(number);
        }
        let is_end = token.token == Token::SemiColon;
        // A list that grows by doubling may be half empty.
        self.current.bytes += 2 * size_of::<TokenWithSpan>() + tree_bytes(&token.token);
        self.current.tokens.push(token);
        if is_end { self.end_statement() } else { Ok(()) }
    }

    /// Packs the tokens from `start` on, if they are rows and nothing else.
    fn pack_run(&mut self, start: usize) -> Result<bool> {
        let tokens = self.current.tokens.split_off(start);
        depth::check(&tokens)?;
        let count = count_words_and_signs(&tokens);
        let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens);
        let values = parser.parse_values(false, false).map_err(syntax_error)?;
        if !at_statement_end(&parser) {
            self.current.tokens.extend(parser.into_tokens());
            return Ok(false);
        }
        self.keep_run(PackedRows::new(&values), count);
        Ok(true)
    }

    fn keep_run(&mut self, run: PackedRows, tokens: usize) {
        self.kept_bytes += run.literal_bytes() + run.expr_tokens(tokens) * TREE_BYTES_PER_TOKEN;
        self.current.runs.push(run);
    }

    fn end_statement(&mut self) -> Result<()> {
        let tokens = std::mem::take(&mut self.current.tokens);
        let Some(line) = tokens.first().map(|first| first.span.start.line) else { return Ok(()) };
        depth::check(&tokens)?;
        let mut cost = Cost::of(&tokens)?;
        let count = count_words_and_signs(&tokens);
        let mut parser = statement_parser(system_time::respell(quote_value_columns(tokens)));
        let mut body = match whole_statement(&mut parser) {
            Ok(body) => body,
            Err(error) => {
                let tokens = flink::respell(parser.into_tokens())?.ok_or(error)?;
                cost = Cost::of(&tokens)?;
                whole_statement(&mut statement_parser(tokens))?
            }
        };
        if let Body::Insert(insert) = &mut body
            && let Some(values) = insert.values()
        {
            // The rows become columns with no plan.
            cost.plan_bytes = 0;
            cost.is_slow = !self.current.runs.is_empty() || count > RUN_TOKENS_MIN;
            if self.packs_values {
                self.keep_run(PackedRows::new(values), count);
                insert.source = InsertSource::Packed(std::mem::take(&mut self.current.runs));
                cost.tree_bytes = 0;
            }
        }
        self.has_packed_in_vain |= !self.current.runs.is_empty();
        self.kept_bytes += STATEMENT_BYTES + cost.tree_bytes;
        self.statements.push(Statement {
            line,
            body: body.into(),
            cost,
            parameter_count: self.current.parameter_count,
        });
        self.current = PendingStatement::default();
        Ok(())
    }
}

fn statement_parser(tokens: Vec<TokenWithSpan>) -> Parser<'static> {
    Parser::new(&GenericDialect).with_recursion_limit(depth::PARSER_DEPTH_MAX).with_tokens_with_locations(tokens)
}

fn whole_statement(parser: &mut Parser<'_>) -> Result<Body> {
    let body = body::parse(parser)?;
    if !at_statement_end(parser) {
        return parser.expected("the end of the statement", parser.peek_token()).map_err(syntax_error);
    }
    Ok(body)
}

/// Parses the stored text of a view's query.
pub(crate) fn parse_query(text: &str) -> Result<(Box<ast::Query>, Cost)> {
    if let [Statement { body, cost, .. }] = &parse(text)?[..]
        && let Body::Query(statement) = &**body
        && let ast::Statement::Query(query) = &**statement
    {
        return Ok((clone_ast(query), *cost));
    }
    bail!(Damaged, "the stored text of a view is not one query")
}

fn count_words_and_signs(tokens: &[TokenWithSpan]) -> usize {
    tokens.iter().filter(|token| !matches!(token.token, Token::Whitespace(_))).count()
}
