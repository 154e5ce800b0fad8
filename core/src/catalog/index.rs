//! The definitions of indexes. The workers build the indexes, segment by segment.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::collection::Collection;
use super::definition::CollectionKind;
use super::names::check_name;
use crate::schema::{Properties, Type, find_column, quote};
use crate::{Error, Result, bail, err};

const FLAT: &str = "FLAT";
/// All but `FLAT` are served by HNSW.
const VECTOR_INDEX_TYPES: [&str; 12] = [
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
/// These are only recorded, for clients that expect to create them. Nothing is built.
const SCALAR_INDEX_TYPES: [&str; 6] = ["AUTOINDEX", "BITMAP", "INVERTED", "NGRAM", "STL_SORT", "TRIE"];

/// A numeric parameter of HNSW.
struct HnswParameter {
    name: &'static str,
    allowed: RangeInclusive<usize>,
}

const CONNECTIVITY: HnswParameter = HnswParameter { name: "M", allowed: 2..=2048 };
const EXPANSION: HnswParameter = HnswParameter { name: "efConstruction", allowed: 1..=65_536 };

/// How the distance between two vectors is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Metric {
    /// Euclidean distance.
    L2,
    /// The inner product. Larger is nearer.
    InnerProduct,
    /// Cosine similarity. Larger is nearer.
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
    /// Its id, which is never reused.
    pub id: u64,
    /// Its name within its collection.
    pub name: String,
    /// The index of its column.
    pub column: usize,
    /// The metric, if the column is a vector.
    pub metric: Option<Metric>,
    /// The type of index that was requested, in upper case.
    #[serde(rename = "kind")]
    pub index_type: String,
    /// All the parameters that were given. Only `M` and `efConstruction` have an effect.
    pub parameters: Properties,
}

impl Index {
    /// Whether flushed segments get an HNSW graph for it.
    pub fn builds_hnsw(&self) -> bool {
        self.metric.is_some() && self.index_type != FLAT
    }

    /// The parameter `M`, if it was given: the number of links that each row has in the graph.
    pub fn connectivity(&self) -> Option<usize> {
        self.parameters.get(CONNECTIVITY.name)?.parse().ok()
    }

    /// The parameter `efConstruction`, if it was given: the number of candidates that are considered when a row is
    /// added to the graph.
    pub fn expansion(&self) -> Option<usize> {
        self.parameters.get(EXPANSION.name)?.parse().ok()
    }
}

/// An index as a client requests it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IndexDefinition {
    /// Its name within its collection.
    pub name: String,
    /// The name of its column.
    pub column: String,
    /// The metric, which a vector column needs.
    pub metric: Option<Metric>,
    /// The type of index, in any case.
    #[serde(rename = "kind")]
    pub index_type: String,
    /// The parameters of that type.
    pub parameters: Properties,
}

impl IndexDefinition {
    /// Validates the definition against its collection, and returns the index.
    pub(super) fn resolve(&self, collection: &Collection, id: u64) -> Result<Index> {
        check_name(&self.name)?;
        if collection.kind == CollectionKind::Stream {
            bail!(Invalid, "{collection} keeps no rows, so there are none to index");
        }
        let column = find_column(&collection.columns, &self.column)?;
        let index_type = self.index_type.to_uppercase();
        let is_vector = matches!(collection.columns[column].data_type, Type::Vector(_));
        let index_types: &[_] = if is_vector { &VECTOR_INDEX_TYPES } else { &SCALAR_INDEX_TYPES };
        if !index_types.contains(&index_type.as_str()) {
            bail!(
                Invalid,
                "column {} can have no index of type {index_type}; it takes {}",
                quote(&self.column),
                index_types.join(", ")
            );
        }
        if is_vector && self.metric.is_none() {
            bail!(Invalid, "an index on a vector needs a metric: L2, IP or COSINE");
        }
        for HnswParameter { name, allowed } in [CONNECTIVITY, EXPANSION] {
            if let Some(given) = self.parameters.get(name)
                && !given.parse().is_ok_and(|number| allowed.contains(&number))
            {
                bail!(Invalid, "{name} must be from {} to {}, not {given}", allowed.start(), allowed.end());
            }
        }
        let metric = if is_vector { self.metric } else { None };
        Ok(Index { id, name: self.name.clone(), column, metric, index_type, parameters: self.parameters.clone() })
    }
}
