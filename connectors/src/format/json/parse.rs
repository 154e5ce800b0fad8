//! Takes JSON apart one level at a time. The parts stay text, so numbers lose no digits, nothing is built that
//! no column wants, and no depth of nesting reaches the stack.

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

/// The one value that `text` holds, without the space round it.
pub(super) fn value(text: &str) -> Result<&str> {
    serde_json::from_str::<&RawValue>(text).map(RawValue::get).map_err(invalid)
}

/// The text in a value that is known to be a string.
#[inline]
pub(super) fn string(json: &str) -> Result<Cow<'_, str>> {
    match json.as_bytes().contains(&b'\\') {
        true => serde_json::from_str(json).map(Cow::Owned).map_err(invalid),
        false => Ok(Cow::Borrowed(&json[1..json.len() - 1])),
    }
}

/// Gives `each` the name and value of every member of the one object that `json` must be.
#[inline]
pub(super) fn members<'a>(json: &'a str, each: impl FnMut(&str, &'a str) -> Result<()>) -> Result<()> {
    let mut parser = serde_json::Deserializer::from_str(json);
    let outcome = parser.deserialize_map(Members(each)).map_err(invalid)?;
    parser.end().map_err(invalid).and(outcome)
}

/// Gives `each` every item of a value that is known to be an array.
pub(super) fn items<'a>(json: &'a str, each: impl FnMut(&'a str) -> Result<()>) -> Result<()> {
    serde_json::Deserializer::from_str(json).deserialize_seq(Items(each)).map_err(invalid)?
}

/// The values of the members with these names, but for nulls.
pub(super) fn pick<'a, const N: usize>(json: &'a str, names: [&str; N]) -> Result<[Option<&'a str>; N]> {
    let mut found = [None; N];
    members(json, |name, value| {
        if let Some(place) = names.iter().position(|wanted| *wanted == name) {
            found[place] = (value != "null").then_some(value);
        }
        Ok(())
    })?;
    Ok(found)
}

#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members<F>(F);

impl<'a, F: FnMut(&str, &'a str) -> Result<()>> Visitor<'a> for Members<F> {
    type Value = Result<()>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    #[inline]
    fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<Self::Value, A::Error> {
        while let Some((Name(name), value)) = members.next_entry::<_, &RawValue>()? {
            if let Err(error) = self.0(&name, value.get()) {
                // The parser insists on reaching the end.
                while members.next_entry::<Name, &RawValue>()?.is_some() {}
                return Ok(Err(error));
            }
        }
        Ok(Ok(()))
    }
}

struct Items<F>(F);

impl<'a, F: FnMut(&'a str) -> Result<()>> Visitor<'a> for Items<F> {
    type Value = Result<()>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'a>>(mut self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut outcome = Ok(());
        while let Some(item) = items.next_element::<&RawValue>()? {
            outcome = outcome.and_then(|()| self.0(item.get()));
        }
        Ok(outcome)
    }
}
