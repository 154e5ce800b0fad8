//! The columns of a row or the fields of a struct, filled by name.
//!
//! A name means the field of exactly that name, or else the only one that differs just in case. Other names are
//! ignored, and a field that is not named is NULL.

use std::collections::HashMap;

use arrow_array::ArrayRef;
use ticklane_core::schema::{Type, quote};
use ticklane_core::{Error, Result};

use super::ConversionOptions;
use super::builder::ColumnBuilder;
use super::text::unescaped_prefix_length;

const REMEMBERED_NAMES_MAX: usize = 4096;
const REMEMBERED_NAME_BYTES_MAX: usize = 256;

#[derive(Clone, Copy)]
enum Match {
    Exact(usize),
    Alike(usize),
    None,
}

pub(super) struct StructBuilder {
    /// What errors call one of them.
    noun: &'static str,
    names: Vec<String>,
    builders: Vec<ColumnBuilder>,
    len: usize,
    /// How many of the last rows are all NULL, and not yet in the builders.
    owed: usize,
    exact: HashMap<String, usize>,
    lowered: HashMap<String, Match>,
    /// The names of the last record in their order, which nearly always are those of the next. None needs an escape.
    recent: Vec<(String, Match)>,
}

/// A row that is being added.
pub(super) struct Row<'a> {
    fields: &'a mut StructBuilder,
    named: usize,
    /// Failures under names that were only alike. They count unless the exact name follows.
    doubts: Vec<(usize, Error)>,
}

impl StructBuilder {
    pub fn new<'a>(
        noun: &'static str,
        fields: impl Iterator<Item = (&'a str, &'a Type)>,
        conversion: ConversionOptions,
    ) -> Self {
        let (names, builders): (Vec<_>, _) =
            fields.map(|(name, kind)| (name.to_owned(), ColumnBuilder::new(kind, conversion))).unzip();
        let mut lowered = HashMap::new();
        for (number, name) in names.iter().enumerate() {
            lowered.entry(name.to_lowercase()).and_modify(|twin| *twin = Match::None).or_insert(Match::Alike(number));
        }
        let exact = names.iter().cloned().zip(0..).collect();
        Self { noun, names, builders, len: 0, owed: 0, exact, lowered, recent: Vec::new() }
    }

    /// The number of whole rows.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn width(&self) -> usize {
        self.builders.len()
    }

    pub fn has(&self, name: &str) -> bool {
        !matches!(self.look_up(name), Match::None)
    }

    /// Adds a row, whose values `fill` gives. After an error, the fields must be truncated.
    #[inline]
    pub fn push(&mut self, fill: impl FnOnce(&mut Row) -> Result<()>) -> Result<()> {
        self.settle()?;
        let mut row = Row { fields: self, named: 0, doubts: Vec::new() };
        fill(&mut row)?;
        if let Some((number, error)) = row.doubts.pop() {
            return Err(self.blame(number, error));
        }
        self.end_row()
    }

    /// The same, for a reader that gives up without a reason.
    #[inline]
    pub fn push_plainly(&mut self, fill: impl FnOnce(&mut Row) -> Option<()>) -> Option<()> {
        self.settle().ok()?;
        fill(&mut Row { fields: self, named: 0, doubts: Vec::new() })?;
        self.end_row().ok()
    }

    #[inline]
    fn end_row(&mut self) -> Result<()> {
        for builder in &mut self.builders {
            if builder.len() == self.len {
                builder.push_null()?;
            }
        }
        self.len += 1;
        Ok(())
    }

    /// Adds rows that are all NULL.
    #[inline]
    pub fn push_nulls(&mut self, count: usize) {
        self.len += count;
        self.owed += count;
    }

    #[inline]
    fn settle(&mut self) -> Result<()> {
        match std::mem::take(&mut self.owed) {
            0 => Ok(()),
            owed => self.builders.iter_mut().try_for_each(|builder| builder.push_nulls(owed)),
        }
    }

    pub fn truncate(&mut self, len: usize) {
        self.owed = self.owed.saturating_sub(self.len.saturating_sub(len));
        self.len = self.len.min(len);
        self.builders.iter_mut().for_each(|builder| builder.truncate(len));
    }

    /// Gives the values as Arrow, and starts anew.
    pub fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        self.settle()?;
        self.len = 0;
        self.builders.iter_mut().map(ColumnBuilder::finish).collect()
    }

    fn blame(&self, number: usize, error: Error) -> Error {
        error.at(format_args!("{} {}", self.noun, quote(&self.names[number])))
    }

    #[inline]
    fn find(&mut self, place: usize, name: &str) -> Match {
        match self.recent.get(place) {
            Some((recent, found)) if recent == name => *found,
            _ => self.learn(place, name),
        }
    }

    fn learn(&mut self, place: usize, name: &str) -> Match {
        let found = self.look_up(name);
        if name.len() <= REMEMBERED_NAME_BYTES_MAX && unescaped_prefix_length(name.as_bytes()) == name.len() {
            if let Some(recent) = self.recent.get_mut(place) {
                name.clone_into(&mut recent.0);
                recent.1 = found;
            } else if self.recent.len() < REMEMBERED_NAMES_MAX {
                self.recent.push((name.to_owned(), found));
            }
        }
        found
    }

    fn look_up(&self, name: &str) -> Match {
        match self.exact.get(name) {
            Some(number) => Match::Exact(*number),
            None => self.lowered.get(&name.to_lowercase()).copied().unwrap_or(Match::None),
        }
    }
}

impl Row<'_> {
    /// Lets `push` give the value of the field that `name` means, if there is one.
    #[inline]
    pub fn set(&mut self, name: &str, push: impl FnOnce(&mut ColumnBuilder) -> Result<()>) -> Result<()> {
        self.named += 1;
        let len = self.fields.len;
        match self.fields.find(self.named - 1, name) {
            Match::Exact(number) => {
                if !self.doubts.is_empty() {
                    self.doubts.retain(|doubt| doubt.0 != number);
                }
                return self.set_at(number, push);
            }
            Match::Alike(number) if self.fields.builders[number].len() == len => {
                let builder = &mut self.fields.builders[number];
                if let Err(error) = push(builder) {
                    builder.truncate(len);
                    builder.push_null()?;
                    self.doubts.push((number, error));
                }
            }
            Match::Alike(_) | Match::None => {}
        }
        Ok(())
    }

    /// The builder of the field that `name` means, if there is one. `None` means that it has a value already.
    #[inline]
    pub fn vacancy(&mut self, name: &str) -> Option<Option<&mut ColumnBuilder>> {
        let found = self.fields.find(self.named, name);
        self.vacancy_of(found)
    }

    /// The name that is likely to come next.
    #[inline]
    pub fn expected(&self) -> Option<&str> {
        self.fields.recent.get(self.named).map(|(name, _)| name.as_str())
    }

    /// The [`vacancy`](Self::vacancy) of that name.
    #[inline]
    pub fn expected_vacancy(&mut self) -> Option<Option<&mut ColumnBuilder>> {
        self.vacancy_of(self.fields.recent.get(self.named)?.1)
    }

    #[inline]
    fn vacancy_of(&mut self, found: Match) -> Option<Option<&mut ColumnBuilder>> {
        self.named += 1;
        match found {
            Match::Exact(number) | Match::Alike(number) => {
                let builder = &mut self.fields.builders[number];
                (builder.len() == self.fields.len).then_some(Some(builder))
            }
            Match::None => Some(None),
        }
    }

    /// Lets `push` give the value of a field by its place. The last one given counts.
    #[inline]
    pub fn set_at(&mut self, number: usize, push: impl FnOnce(&mut ColumnBuilder) -> Result<()>) -> Result<()> {
        let builder = &mut self.fields.builders[number];
        if builder.len() > self.fields.len {
            builder.truncate(self.fields.len);
        }
        push(builder).map_err(|error| self.fields.blame(number, error))
    }
}
