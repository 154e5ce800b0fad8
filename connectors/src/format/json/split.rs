//! Splits JSON one level at a time with `serde_json`, for Kafka records and for files.
//!
//! The pieces stay text, so numbers lose no digits, nothing is built that no column reads, and no depth of nesting can
//! overflow the stack.

use std::borrow::Cow;
use std::fmt;

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use ticklane_core::{Error, Result, err};

#[cold]
fn invalid(error: serde_json::Error) -> Error {
    err!(Invalid, "it is not valid JSON: {error}")
}

/// The one value that `text` holds, without the space around it.
pub(crate) fn value(text: &str) -> Result<&str> {
    serde_json::from_str::<&RawValue>(text).map(RawValue::get).map_err(invalid)
}

/// The text in a value that is known to be a string.
#[inline]
pub(crate) fn string(json: &str) -> Result<Cow<'_, str>> {
    if json.as_bytes().contains(&b'\\') {
        serde_json::from_str(json).map(Cow::Owned).map_err(invalid)
    } else {
        Ok(Cow::Borrowed(&json[1..json.len() - 1]))
    }
}

/// Calls `each` with the name and value of every member of `json`, which must be one object.
#[inline]
pub(crate) fn members<'a>(json: &'a str, mut each: impl FnMut(&str, &'a str) -> Result<()>) -> Result<()> {
    let mut parser = serde_json::Deserializer::from_str(json);
    let outcome =
        parser.deserialize_map(MemberVisitor(|name: Cow<'a, str>, value| each(&name, value))).map_err(invalid)?;
    parser.end().map_err(invalid).and(outcome)
}

/// Calls `each` with every item of a value that is known to be an array.
pub(crate) fn items<'a>(json: &'a str, each: impl FnMut(&'a str) -> Result<()>) -> Result<()> {
    serde_json::Deserializer::from_str(json).deserialize_seq(ItemVisitor(each)).map_err(invalid)?
}

/// The values of the members with these names. A null counts as absent.
pub(crate) fn pick<'a, const N: usize>(json: &'a str, names: [&str; N]) -> Result<[Option<&'a str>; N]> {
    let mut found = [None; N];
    members(json, |name, value| {
        if let Some(index) = names.iter().position(|wanted| *wanted == name) {
            found[index] = (value != "null").then_some(value);
        }
        Ok(())
    })?;
    Ok(found)
}

/// The names and values of an object's members, in order.
pub(crate) struct Members<'a>(pub Vec<(Cow<'a, str>, &'a str)>);

/// Splits the object that `text` starts with, and returns its length in bytes too. Anything may follow it.
pub(crate) fn leading_object(text: &str) -> Result<(Members<'_>, usize), serde_json::Error> {
    let mut objects = serde_json::Deserializer::from_str(text).into_iter();
    let members = objects.next().unwrap_or(Ok(Members(Vec::new())))?;
    Ok((members, objects.byte_offset()))
}

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        let mut members = Vec::with_capacity(32);
        let collect = MemberVisitor(|name, value| {
            members.push((name, value));
            Ok(())
        });
        deserializer.deserialize_map(collect)?.map_err(serde::de::Error::custom)?;
        Ok(Self(members))
    }
}

/// A name that is borrowed unless it has an escape.
#[derive(Deserialize)]
struct MemberName<'a>(#[serde(borrow)] Cow<'a, str>);

struct MemberVisitor<F>(F);

impl<'a, F: FnMut(Cow<'a, str>, &'a str) -> Result<()>> Visitor<'a> for MemberVisitor<F> {
    type Value = Result<()>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    #[inline]
    fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<Self::Value, A::Error> {
        while let Some((MemberName(name), value)) = members.next_entry::<_, &RawValue>()? {
            if let Err(error) = self.0(name, value.get()) {
                // `serde_json` reports a syntax error unless the whole object is consumed.
                while members.next_entry::<MemberName, &RawValue>()?.is_some() {}
                return Ok(Err(error));
            }
        }
        Ok(Ok(()))
    }
}

struct ItemVisitor<F>(F);

impl<'a, F: FnMut(&'a str) -> Result<()>> Visitor<'a> for ItemVisitor<F> {
    type Value = Result<()>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut outcome = Ok(());
        while let Some(item) = items.next_element::<&RawValue>()? {
            if outcome.is_ok() {
                outcome = self.0(item.get());
            }
        }
        Ok(outcome)
    }
}
