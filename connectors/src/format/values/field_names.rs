//! Finds the column, or the struct field, that a name in a record refers to.
//!
//! A name refers to the field of exactly that name, or else to the only one that differs just in case.

use std::collections::HashMap;

use ticklane_core::Error;
use ticklane_core::schema::quote;

use super::display::unescaped_prefix_length;

const CACHED_NAMES_MAX: usize = 4096;
const CACHED_NAME_BYTES_MAX: usize = 256;

/// The index of the field that a name refers to.
#[derive(Clone, Copy)]
pub(super) enum NameMatch {
    Exact(usize),
    IgnoringCase(usize),
    None,
}

pub(super) struct FieldNames {
    /// What error messages call a field: "column" or "field".
    noun: &'static str,
    names: Vec<String>,
    exact: HashMap<String, usize>,
    lowercase: HashMap<String, NameMatch>,
    /// The names of the last record in their order, which nearly always are those of the next. None needs a JSON
    /// escape.
    cache: Vec<(String, NameMatch)>,
}

impl FieldNames {
    pub fn new(noun: &'static str, names: Vec<String>) -> Self {
        let mut lowercase = HashMap::new();
        for (index, name) in names.iter().enumerate() {
            let entry = lowercase.entry(name.to_lowercase());
            entry.and_modify(|ambiguous| *ambiguous = NameMatch::None).or_insert(NameMatch::IgnoringCase(index));
        }
        let exact = names.iter().cloned().zip(0..).collect();
        Self { noun, names, exact, lowercase, cache: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str)
    }

    pub fn look_up(&self, name: &str) -> NameMatch {
        match self.exact.get(name) {
            Some(index) => NameMatch::Exact(*index),
            None => self.lowercase.get(&name.to_lowercase()).copied().unwrap_or(NameMatch::None),
        }
    }

    /// Looks up the name at `position` in a record, without hashing it if the last record had it there too.
    #[inline]
    pub fn look_up_at(&mut self, position: usize, name: &str) -> NameMatch {
        match self.cache.get(position) {
            Some((cached, found)) if cached == name => *found,
            _ => self.look_up_and_cache(position, name),
        }
    }

    /// The name that the last record had at `position`.
    #[inline]
    pub fn cached(&self, position: usize) -> Option<(&str, NameMatch)> {
        self.cache.get(position).map(|(name, found)| (name.as_str(), *found))
    }

    fn look_up_and_cache(&mut self, position: usize, name: &str) -> NameMatch {
        let found = self.look_up(name);
        if name.len() <= CACHED_NAME_BYTES_MAX && unescaped_prefix_length(name.as_bytes()) == name.len() {
            if let Some((cached_name, cached_match)) = self.cache.get_mut(position) {
                name.clone_into(cached_name);
                *cached_match = found;
            } else if self.cache.len() < CACHED_NAMES_MAX {
                self.cache.push((name.to_owned(), found));
            }
        }
        found
    }

    /// Prefixes an error with the name of the field that caused it.
    pub fn locate(&self, index: usize, error: Error) -> Error {
        error.at(format_args!("{} {}", self.noun, quote(&self.names[index])))
    }
}
