//! A view's plan, as it is logged.
//!
//! The form is our own. Saved state is filed under the numbers of its nodes, so a view keeps the plan that it was
//! created with, whatever a later SQL planner would make of its text.
//!
//! Every keyed operator takes its key from the first columns of its input. All times are in microseconds.

use std::collections::BTreeSet;
use std::time::Duration;

use arrow_array::RecordBatch;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::catalog::CollectionId;
use crate::expr::Expr;
use crate::message::ipc;

/// The version of the plan's form, and of the state that its operators save.
pub const VERSION: u32 = 1;

/// What a view's maker wrote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// The query.
    pub text: String,
    /// The names given to its columns, if any were.
    pub names: Vec<String>,
    /// Whether a window's result appears only once the window has closed.
    pub emits_on_close: bool,
    /// How long, in event time, a result is kept after it has closed.
    pub retention: Option<Duration>,
}

/// A view that SQL defines.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    /// The [`VERSION`] that it was planned under.
    pub version: u32,
    /// What it was planned from.
    pub source: Source,
    /// The collections that its query names, or whose watermarks it follows.
    pub inputs: BTreeSet<CollectionId>,
    /// Its operators. Each comes after its inputs, and the last gives the view's rows.
    pub nodes: Vec<Node>,
    /// Whether it never loses a row.
    pub appends_only: bool,
    /// What the watermark says of each column.
    pub bounds: Vec<Option<Bound>>,
    /// Columns in which no two rows are alike, if any are known. They may hold NULL.
    pub unique: Option<Vec<usize>>,
}

/// Views are the same if they were written alike.
impl PartialEq for View {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Eq for View {}

/// One operator.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// What it does.
    pub op: Op,
    /// The numbers of the nodes that it reads.
    pub inputs: Vec<usize>,
    /// The columns that it gives.
    pub shape: Shape,
    /// What it does, in the words of the query.
    pub note: String,
}

/// Typed columns as an Arrow IPC stream. Only that of an [`Op::Constant`] has rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape(Bytes);

impl Shape {
    /// Takes the columns and rows of a batch.
    pub fn new(rows: &RecordBatch) -> Result<Self> {
        let mut bytes = Vec::new();
        ipc::write(rows, &mut bytes)?;
        Ok(Self(bytes.into()))
    }

    pub fn rows(&self) -> Result<RecordBatch> {
        ipc::read(self.0.clone())
    }
}

/// What a node does.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Op {
    /// Some columns of a collection.
    Read {
        collection: CollectionId,
        columns: Vec<usize>,
    },
    /// The rows of the node's shape.
    Constant,
    Map(Vec<Expr>),
    Filter(Expr),
    /// Replaces these lists with their items, side by side. NULL lists give one row if they are `kept`.
    Unnest {
        columns: Vec<usize>,
        keeps_null: bool,
        keeps_empty: bool,
    },
    /// Takes the last column off, and gives each row as many times as that says.
    Repeat,
    Union,
    Reduce(Reduce),
    Top(Top),
    /// Keeps its input by key, for any number of joins to share.
    Arrange {
        keys: usize,
        /// Whether the input never loses a row.
        appends_only: bool,
    },
    Join(Join),
    Expire(Expire),
}

impl Op {
    /// Whether it takes each tick once and whole, rather than batch by batch.
    pub fn needs_whole_ticks(&self) -> bool {
        !matches!(
            self,
            Self::Read { .. } | Self::Map(_) | Self::Filter(_) | Self::Unnest { .. } | Self::Repeat | Self::Union
        )
    }

    /// Whether a clock can make it act in a tick that brings it no rows.
    pub fn is_timed(&self) -> bool {
        match self {
            Self::Reduce(Reduce { closing, .. }) | Self::Top(Top { closing, .. }) => closing.is_some(),
            Self::Join(join) => join.sides.iter().any(|side| matches!(side, Side::Timed(..))),
            Self::Expire(_) => true,
            _ => false,
        }
    }

    /// How many of the first columns say which worker a row goes to, on an input that is exchanged.
    pub fn routed_by(&self, input: usize, columns: usize) -> Option<usize> {
        match self {
            Self::Reduce(reduce) => Some(reduce.keys - if reduce.session_gap.is_some() { 2 } else { 0 }),
            Self::Top(Top { keys, .. }) | Self::Arrange { keys, .. } => Some(*keys),
            Self::Join(join) => (join.sides[input] != Side::Arranged).then_some(join.keys),
            Self::Expire(_) => Some(columns),
            _ => None,
        }
    }
}

/// Gives one row for each key: the key, and then the aggregates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Reduce {
    /// With none, there is always exactly one row.
    pub keys: usize,
    pub aggregates: Vec<Aggregate>,
    /// If set, the last two keys come in as each row's time, and go out as the start and end of its session.
    pub session_gap: Option<i64>,
    pub closing: Option<Closing>,
    /// Whether the input never loses a row.
    pub appends_only: bool,
}

/// A function of the values in one column that are not NULL.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Aggregate {
    pub function: Function,
    /// With none, it counts rows.
    pub column: Option<usize>,
    pub distinct: bool,
}

/// An aggregate function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Function {
    Count,
    Sum,
    Average,
    Min,
    Max,
    /// The variance of a sample or of a population, or its square root.
    Spread {
        sample: bool,
        root: bool,
    },
}

/// Gives the first rows of each key. The last columns of its input are what it sorts by, and do not go out.
///
/// Ties break on the other columns, each rising with NULL last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Top {
    pub keys: usize,
    pub order: Vec<Order>,
    pub ranking: Ranking,
    /// The ranks that are kept, counted from 1: those above `skip`, up to `last`.
    pub skip: u64,
    pub last: u64,
    /// Whether the rank goes out, as a last column.
    pub gives_rank: bool,
    pub closing: Option<Closing>,
    /// Whether the input never loses a row, so that one which falls out can be forgotten.
    pub appends_only: bool,
}

/// How one column sorts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Order {
    pub descending: bool,
    pub nulls_first: bool,
}

/// How rows that sort alike are numbered, as by the SQL functions of these names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
}

/// Gives the columns of both inputs, for each two rows that have one key and pass the filter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Join {
    pub keys: usize,
    pub filter: Option<Expr>,
    pub sides: [Side; 2],
}

/// How a join remembers one of its inputs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Side {
    /// The input is an [`Op::Arrange`], which remembers all.
    Arranged,
    /// It keeps a row until this column of it has passed the bound.
    Timed(usize, Bound),
    /// It keeps nothing, so a row meets the other side only as of its own tick. Only the left side can pass.
    Passing {
        /// Whether a row that meets none goes out, filled up with NULL.
        outer: bool,
    },
}

/// Holds rows until a clock has passed their time, which is in the first column and does not go out.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expire {
    /// The streams whose lowest watermark is the clock. With none, it is the tick's own time.
    pub streams: BTreeSet<CollectionId>,
    /// A row's time has passed once it is more than this behind the clock.
    pub lag: i64,
    /// Whether a row appears at that point. Otherwise it is there until then.
    pub appears: bool,
}

/// A promise about a column of times: no change to come is more than `lag` behind the streams' lowest watermark.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Bound {
    pub streams: BTreeSet<CollectionId>,
    pub lag: i64,
}

impl Bound {
    /// The same promise, with more slack.
    #[must_use]
    pub fn lagging(&self, more: i64) -> Self {
        Self { streams: self.streams.clone(), lag: self.lag.saturating_add(more) }
    }

    /// What holds for a column whose changes keep either promise.
    #[must_use]
    pub fn or(&self, other: &Self) -> Self {
        Self { streams: &self.streams | &other.streams, lag: self.lag.max(other.lag) }
    }
}

/// When a key can no longer change, so that its state is freed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Closing {
    /// The streams whose lowest watermark is the clock.
    pub streams: BTreeSet<CollectionId>,
    /// Columns of the key, each with its lag. The first that has passed closes the key.
    pub columns: Vec<(usize, i64)>,
    /// Whether a key's rows go out only then.
    pub emits: bool,
}
