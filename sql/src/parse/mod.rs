//! Splits a script into statements. The whole script is parsed before any of it runs.

mod admin;
mod body;
mod connectors;
mod cost;
mod create;
mod depth;
mod dml;
mod event_time;
mod flink;
mod lexer;
mod packed;
mod postgres;
mod renaming;
mod script;
mod show;
mod statement;
mod system_time;
mod tokens;
mod types;
mod values;

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

pub(crate) use self::event_time::read_watermark_option;
pub(crate) use self::packed::{Cell, PackedRows};
pub(crate) use self::postgres::{parse_catalog_query, parse_name};
pub(crate) use self::renaming::{depends_on_column, with_new_name};
pub(crate) use self::script::parse_query;
pub use self::script::{parse, parse_request};
pub(crate) use self::statement::{
    AddColumn, Body, Create, CreateAs, CreateIndex, CreateSink, CreateView, Explain, Insert, InsertSource, Mutate, Show,
};
pub use self::statement::{AdminCommand, AllocationKind, Statement};
pub(crate) use self::tokens::{full_name, normalize, parse_expr};
pub(crate) use self::types::column_type;
pub(crate) use self::values::{Literal, duration, interval_micros, is_default, literal, option_key, shard_count};

/// Whether text ends in a semicolon that is outside of all quotes and comments.
pub fn is_complete(script: &str) -> bool {
    let tokens = Tokenizer::new(&GenericDialect, script).tokenize().unwrap_or_default();
    tokens.iter().rfind(|token| !matches!(token, Token::Whitespace(_))) == Some(&Token::SemiColon)
}
pub(crate) use system_time::AS_OF;
