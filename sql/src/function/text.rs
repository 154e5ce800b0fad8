//! Hashes, as lower-case hex, and Flink's `regexp_extract` and `split_index`. Each gives NULL if an argument is NULL.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray, StringBuilder};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::{exec_datafusion_err, exec_err, plan_err};
use datafusion::error::Result;
use datafusion::functions::regex::compile_regex;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use openssl::hash::{Hasher, MessageDigest};

pub(super) const NAMES: [&str; 8] =
    ["md5", "sha1", "sha224", "sha256", "sha384", "sha512", "regexp_extract", "split_index"];

pub(super) fn functions() -> [ScalarUDF; 8] {
    NAMES.map(|name| ScalarUDF::new_from_impl(Text { name, signature: Signature::user_defined(Volatility::Immutable) }))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Text {
    name: &'static str,
    signature: Signature,
}

impl ScalarUDFImpl for Text {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        use DataType::{Binary, Int64, Utf8};
        let is_text = |given: &DataType| given.is_string() || given.is_null();
        let is_integer = |given: &DataType| given.is_integer() || given.is_null();
        match (self.name, arguments) {
            ("regexp_extract", [text, pattern]) if is_text(text) && is_text(pattern) => Ok(vec![Utf8, Utf8]),
            ("regexp_extract" | "split_index", [text, other, number])
                if is_text(text) && is_text(other) && is_integer(number) =>
            {
                Ok(vec![Utf8, Utf8, Int64])
            }
            ("regexp_extract", _) => plan_err!("it takes text, a pattern, and optionally the number of a group"),
            ("split_index", _) => plan_err!("it takes text, a separator and an index"),
            (_, [value]) if is_text(value) || value.is_binary() => Ok(vec![Binary]),
            _ => plan_err!("it takes TEXT or BYTEA"),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arguments = ColumnarValue::values_to_arrays(&call.args)?;
        let results = match self.name {
            "md5" => hashes(&arguments[0], MessageDigest::md5()),
            "sha1" => hashes(&arguments[0], MessageDigest::sha1()),
            "sha224" => hashes(&arguments[0], MessageDigest::sha224()),
            "sha256" => hashes(&arguments[0], MessageDigest::sha256()),
            "sha384" => hashes(&arguments[0], MessageDigest::sha384()),
            "sha512" => hashes(&arguments[0], MessageDigest::sha512()),
            "regexp_extract" => regexp_extract(&arguments),
            _ => Ok(rows(&arguments).map(|row| row.and_then(split_index)).collect()),
        };
        Ok(ColumnarValue::Array(Arc::new(results?)))
    }
}

fn hashes(values: &ArrayRef, digest: MessageDigest) -> Result<StringArray> {
    let failed = |error| exec_datafusion_err!("the hash cannot be computed: {error}");
    let mut hasher = Hasher::new(digest).map_err(failed)?;
    let mut results = StringBuilder::new();
    for value in values.as_binary::<i32>() {
        let hash =
            value.map(|value| hasher.update(value).and_then(|()| hasher.finish())).transpose().map_err(failed)?;
        let hex = |byte: &u8| [byte >> 4, byte & 15].map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]));
        results.append_option(hash.map(|hash| hash.iter().flat_map(hex).collect::<String>()));
    }
    Ok(results.finish())
}

/// Each row's two texts and its number, which is 0 if it is left out.
fn rows(arguments: &[ArrayRef]) -> impl Iterator<Item = Option<(&str, &str, i64)>> {
    let numbers = arguments.get(2).map(AsArray::as_primitive::<Int64Type>);
    let texts = arguments[0].as_string::<i32>().iter().zip(arguments[1].as_string::<i32>());
    texts.enumerate().map(move |(row, (text, other))| {
        let number = numbers.map_or(Some(0), |numbers| numbers.is_valid(row).then(|| numbers.value(row)));
        Some((text?, other?, number?))
    })
}

fn split_index<'a>((text, separator, index): (&'a str, &str, i64)) -> Option<&'a str> {
    if separator.is_empty() { (index == 0).then_some(text) } else { text.split(separator).nth(index.try_into().ok()?) }
}

fn regexp_extract(arguments: &[ArrayRef]) -> Result<StringArray> {
    let mut results = StringBuilder::new();
    let mut last = None;
    for row in rows(arguments) {
        let Some((text, pattern, group)) = row else {
            results.append_null();
            continue;
        };
        let regex = match last.take() {
            Some((known, regex)) if known == pattern => regex,
            _ => compile_regex("regexp_extract", pattern, None)?,
        };
        let Some(group) = usize::try_from(group).ok().filter(|&group| group < regex.captures_len()) else {
            return exec_err!("the pattern of regexp_extract has no group {group}");
        };
        results.append_option(regex.captures(text).and_then(|groups| groups.get(group)).map(|found| found.as_str()));
        last = Some((pattern, regex));
    }
    Ok(results.finish())
}
