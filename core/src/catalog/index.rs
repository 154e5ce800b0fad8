//! Indexes as they are defined. The workers build them, segment by segment.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Catalog, Collection, CollectionId, Edit, IfExists, Kind, Properties, check_name};
use crate::schema::{Type, find_column, quote};
use crate::{Error, Result, bail, err};

const FLAT: &str = "FLAT";
/// All but the first are served by HNSW.
const VECTOR_KINDS: [&str; 12] = [
    FLAT,
    "AUTOINDEX",
    "DISKANN",
    "HNSW",
    "HNSW_PQ",
    "HNSW_PRQ",
    "HNSW_SQ",
    "IVF_FLAT",
    "IVF_PQ",
    "IVF_RABITQ",
    "IVF_SQ8",
    "SCANN",
];
/// These are recorded, for clients that expect to make them, and build nothing.
const SCALAR_KINDS: [&str; 6] = ["AUTOINDEX", "BITMAP", "INVERTED", "NGRAM", "STL_SORT", "TRIE"];
const CONNECTIVITY: (&str, RangeInclusive<usize>) = ("M", 2..=2048);
const EXPANSION: (&str, RangeInclusive<usize>) = ("efConstruction", 1..=65_536);

/// What makes two vectors near.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Metric {
    L2,
    InnerProduct,
    Cosine,
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::L2 => "L2",
            Self::InnerProduct => "IP",
            Self::Cosine => "COSINE",
        })
    }
}

impl FromStr for Metric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut all = [Self::L2, Self::InnerProduct, Self::Cosine].into_iter();
        all.find(|metric| metric.to_string().eq_ignore_ascii_case(text))
            .ok_or_else(|| err!(Invalid, "the metric {text:?} is not supported; use L2, IP or COSINE"))
    }
}

/// An index on one column.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Index {
    /// Its id, which no other index has had.
    pub id: u64,
    /// Its name among those of its collection.
    pub name: String,
    /// The number of its column.
    pub column: usize,
    /// An index has one if its column is a vector.
    pub metric: Option<Metric>,
    /// The kind that was asked for, in upper case.
    pub kind: String,
    /// All that were given. Only `M` and `efConstruction` have an effect.
    pub parameters: Properties,
}

impl Index {
    /// Whether flushed segments get an HNSW graph for it.
    pub fn builds_hnsw(&self) -> bool {
        self.metric.is_some() && self.kind != FLAT
    }

    /// The links that each row has in the graph, if that was given.
    pub fn connectivity(&self) -> Option<usize> {
        self.parameters.get(CONNECTIVITY.0)?.parse().ok()
    }

    /// The candidates that are weighed when a row is added to the graph, if that was given.
    pub fn expansion(&self) -> Option<usize> {
        self.parameters.get(EXPANSION.0)?.parse().ok()
    }
}

/// An index as it is asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct NewIndex {
    pub name: String,
    pub column: String,
    pub metric: Option<Metric>,
    pub kind: String,
    pub parameters: Properties,
}

impl NewIndex {
    fn check(&self, collection: &Collection, id: u64) -> Result<Index> {
        check_name(&self.name)?;
        if collection.kind == Kind::Stream {
            bail!(Invalid, "{collection} keeps no rows, so there are none to index");
        }
        let (column, kind) = (find_column(&collection.columns, &self.column)?, self.kind.to_uppercase());
        let is_vector = matches!(collection.columns[column].kind, Type::Vector(_));
        let kinds: &[_] = if is_vector { &VECTOR_KINDS } else { &SCALAR_KINDS };
        if !kinds.contains(&kind.as_str()) {
            bail!(
                Invalid,
                "column {} can have no index of type {kind}; it takes {}",
                quote(&self.column),
                kinds.join(", ")
            );
        }
        if is_vector && self.metric.is_none() {
            bail!(Invalid, "an index on a vector needs a metric: L2, IP or COSINE");
        }
        for (name, range) in [CONNECTIVITY, EXPANSION] {
            if let Some(given) = self.parameters.get(name)
                && !given.parse().is_ok_and(|number| range.contains(&number))
            {
                bail!(Invalid, "{name} must be from {} to {}, not {given}", range.start(), range.end());
            }
        }
        let (name, metric) = (self.name.clone(), self.metric.filter(|_| is_vector));
        Ok(Index { id, name, column, metric, kind, parameters: self.parameters.clone() })
    }
}

impl Catalog {
    /// A collection's indexes, oldest first.
    pub fn indexes(&self, collection: CollectionId) -> impl Iterator<Item = &Index> {
        self.details.get(&collection).into_iter().flat_map(|details| details.indexes.values())
    }

    /// The index on a column, if it has one.
    pub fn index_on(&self, collection: CollectionId, column: usize) -> Option<&Index> {
        self.indexes(collection).find(|index| index.column == column)
    }

    pub(super) fn create_index(
        &self,
        collection: &Collection,
        new: &NewIndex,
        if_exists: IfExists,
        id: u64,
    ) -> Result<Option<Edit>> {
        let new = new.check(collection, id)?;
        let Some(old) = self.indexes(collection.id).find(|old| old.name == new.name || old.column == new.column) else {
            return Ok(Some(Edit::CreateIndex(collection.id, new)));
        };
        match if_exists {
            IfExists::Keep if old.name == new.name => Ok(None),
            IfExists::MustMatch if *old == (Index { id: old.id, ..new }) => Ok(None),
            _ => bail!(
                Exists,
                "{collection} already has index {} on column {}; drop that first",
                quote(&old.name),
                quote(&collection.columns[old.column].name)
            ),
        }
    }

    pub(super) fn drop_index(&self, collection: &Collection, name: &str, if_exists: bool) -> Result<Option<Edit>> {
        match self.indexes(collection.id).find(|index| index.name == name) {
            Some(index) => Ok(Some(Edit::DropIndex { collection: collection.id, id: index.id })),
            None if if_exists => Ok(None),
            None => bail!(NotFound, "{collection} has no index {}; SHOW INDEXES lists those that it has", quote(name)),
        }
    }
}
