//! Parses `DESCRIBE`, and the forms of `SHOW` that take `AS OF`.

use datafusion::arrow::compute::kernels::cast_utils::string_to_timestamp_nanos;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;
use ticklane_core::catalog::CollectionKind;
use ticklane_core::{Result, Timestamp, bail, err};

use super::statement::{Body, Show};
use super::tokens::{accept_one_of, accept_word, collection_kind, next_name, next_target};

/// Parses the next statement, if it is one of these.
pub(super) fn parse(parser: &mut Parser<'_>) -> Result<Option<Body>> {
    let what = if accept_word(parser, "DESCRIBE") || accept_word(parser, "DESC") {
        accept_word(parser, "TABLE");
        Show::Columns(next_name(parser)?)
    } else if accept_word(parser, "SHOW") {
        show(parser)?
    } else {
        return Ok(None);
    };
    Ok(Some(Body::Show { what, as_of: as_of(parser)? }))
}

fn show(parser: &mut Parser<'_>) -> Result<Show> {
    const LISTS: [(&str, &[CollectionKind]); 4] = [
        ("COLLECTIONS", &[CollectionKind::Table, CollectionKind::Stream, CollectionKind::View]),
        ("TABLES", &[CollectionKind::Table, CollectionKind::View]),
        ("STREAMS", &[CollectionKind::Stream]),
        ("VIEWS", &[CollectionKind::View]),
    ];
    if let Some(kinds) = accept_one_of(parser, &LISTS) {
        let database =
            if accept_word(parser, "FROM") || accept_word(parser, "IN") { Some(next_name(parser)?) } else { None };
        Ok(Show::Collections { kinds, database })
    } else if accept_word(parser, "DATABASES") {
        Ok(Show::Databases)
    } else if accept_word(parser, "ALIASES") {
        Ok(Show::Aliases)
    } else if accept_word(parser, "PARTITIONS") {
        next_target(parser).map(Show::Partitions)
    } else if accept_word(parser, "COLUMNS") && (accept_word(parser, "FROM") || accept_word(parser, "IN")) {
        next_name(parser).map(Show::Columns)
    } else if accept_word(parser, "CREATE") && collection_kind(parser, "SHOW CREATE").is_ok() {
        next_name(parser).map(Show::Create)
    } else {
        bail!(
            Invalid,
            "SHOW takes COLLECTIONS, TABLES, STREAMS, VIEWS, SOURCES, SINKS, DATABASES or ALIASES; COLUMNS, PARTITIONS, INDEXES or SEGMENTS FROM name; or CREATE TABLE name"
        )
    }
}

/// Parses an optional `AS OF`, with a timestamp or a quoted time. A time stands for the end of its millisecond.
fn as_of(parser: &mut Parser<'_>) -> Result<Option<Timestamp>> {
    if !parser.parse_keywords(&[Keyword::AS, Keyword::OF]) {
        return Ok(None);
    }
    let token = parser.next_token().token;
    let time = match &token {
        Token::Number(digits, _) => digits.parse::<u64>().ok().map(Timestamp::from),
        Token::SingleQuotedString(text) => (string_to_timestamp_nanos(text).ok())
            .map(|nanos| Timestamp::from_millis(nanos.max(0) as u64 / 1_000_000 + 1).step(-1)),
        _ => None,
    };
    time.map(Some)
        .ok_or_else(|| err!(Invalid, "AS OF takes a timestamp, or a time such as '2026-01-31 12:00:00', not {token}"))
}
