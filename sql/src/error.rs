//! Converts errors from and to DataFusion's. One of ours that passes through DataFusion comes back unchanged.

use datafusion::arrow::datatypes::DataType;
use datafusion::error::DataFusionError;
use datafusion::functions_window::all_default_window_functions;
use ticklane_core::schema::Type;
use ticklane_core::{Error, err};

const OUT_OF_MEMORY: &str = "the running queries need more memory than the settings query.bytes_max and request.bytes_max allow; narrow this one";

/// Whether an operator was refused memory.
pub(crate) fn is_out_of_memory(error: &Error) -> bool {
    error.to_string() == OUT_OF_MEMORY
}

/// The root cause, without DataFusion's prefixes or its request for a bug report.
pub(crate) fn from_datafusion(error: DataFusionError) -> Error {
    let text = match error.find_root() {
        DataFusionError::External(inner) => {
            return inner.downcast_ref().cloned().unwrap_or_else(|| err!(Invalid, "{inner}"));
        }
        DataFusionError::NotImplemented(text) => format!("not supported: {text}"),
        DataFusionError::ResourcesExhausted(_) => OUT_OF_MEMORY.to_owned(),
        root => root.message().into_owned(),
    };
    err!(Invalid, "{}", text.split("\nThis issue was likely caused").next().unwrap_or_default())
}

/// The same for an error of planning, in SQL's words. The errors of rows are not reworded, as dead letters are stored with them.
pub(crate) fn from_planning(error: DataFusionError) -> Error {
    let is_ours = matches!(error.find_root(), DataFusionError::External(_));
    let error = from_datafusion(error);
    if is_ours {
        return error;
    }
    // A product of decimals outgrows any type that the other term is given.
    let text = error.to_string().replace("cast the non-recursive term to the intended type", "cast both to one type");
    if let Some((cause, call)) = text.split_once("No function matches the given name and argument types '")
        && let Some((call, _)) = call.split_once("'. ")
    {
        // A function that checks its own arguments says what it takes.
        let own_hint = cause.split_once("coercion failed with: Error during planning: ");
        let hint = match (own_hint, part_between(cause, " expected ", " arguments but received")) {
            (Some((_, hint)), _) => with_sql_types(hint.trim_end_matches([' ', '.'])),
            (None, Some(count)) if !cause.contains("signature") => {
                format!("the number of its arguments must be {count}")
            }
            _ => "cast its arguments".to_owned(),
        };
        return err!(Invalid, "there is no {}; {hint}", with_sql_types(call));
    }
    if let Some(name) = part_between(&text, "Invalid function '", "'")
        && all_default_window_functions().iter().any(|function| function.name() == name)
    {
        return err!(Invalid, "{name} is a window function, and needs OVER, as in {name}(…) OVER (ORDER BY …)");
    }
    if let Some(column) = part_between(&text, "While expanding wildcard, column \"", "\" must appear in the GROUP BY") {
        return err!(Invalid, "the column {column} must be in GROUP BY, or inside an aggregate such as min({column})");
    }
    // What follows would be a dump of a syntax tree or a plan.
    if let Some(dump) = text.strip_prefix("not supported: ").filter(|rest| rest.contains(" { ")) {
        let start = dump.split(['(', '{']).next().unwrap_or_default().trim_end();
        return err!(Invalid, "not supported: {}", start.trim_start_matches("Unsupported ast node in sqltorel: "));
    }
    err!(Invalid, "{}", with_sql_types(text.split("\n\tCandidate functions").next().unwrap_or_default()))
}

fn part_between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}

/// A type's name in SQL, if it has one.
pub(crate) fn type_name(data_type: &DataType) -> String {
    match data_type {
        DataType::Interval(_) | DataType::Duration(_) => "INTERVAL".to_owned(),
        _ => Type::from_arrow(data_type).map_or_else(|_| data_type.to_string(), |sql_type| sql_type.to_string()),
    }
}

/// Replaces Arrow's names of types, outside of quotes.
fn with_sql_types(mut text: &str) -> String {
    let mut result = String::new();
    while let Some(first) = text.chars().next() {
        let word = text.find(|next: char| !next.is_alphanumeric() && next != '_').unwrap_or(text.len());
        let quoted = matches!(first, '\'' | '"').then(|| text[1..].find(first)).flatten().map(|length| length + 2);
        let mut length = quoted.unwrap_or(word.max(first.len_utf8()));
        let whole = word + bracketed_length(&text[word..]);
        match first.is_ascii_uppercase().then(|| text[..whole].parse().ok()).flatten() {
            Some(data_type) => {
                result += &type_name(&data_type);
                length = whole;
            }
            None => result += &text[..length],
        }
        text = &text[length..];
    }
    result
}

/// The length of the brackets that a text starts with, or 0 if there are none or they are too long for a type.
fn bracketed_length(text: &str) -> usize {
    let mut depth = 0;
    let end = text.bytes().take(200).position(|byte| {
        depth += i32::from(byte == b'(') - i32::from(byte == b')');
        depth <= 0
    });
    end.filter(|_| text.starts_with('(')).map_or(0, |end| end + 1)
}

pub(crate) fn to_datafusion(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}
