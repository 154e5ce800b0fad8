//! A view's plan, as it is logged.
//!
//! The format is our own. Saved state is filed under the indexes of the plan's nodes, so a view keeps the plan that it
//! was created with, whatever a later SQL planner would make of its text.
//!
//! Every keyed operator takes its key from the first columns of its input. All times are in microseconds.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arrow_array::RecordBatch;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::expr::Expr;
use crate::ids::CollectionId;
use crate::{Result, ipc};

/// The version of the plan's format, and of the state that its operators save.
pub const VERSION: u32 = 1;

/// The view's SQL text and options.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ViewDefinition {
    /// The text of the query.
    pub text: String,
    /// The column names that the statement lists after the view's name, if any.
    #[serde(rename = "names")]
    pub column_names: Vec<String>,
    /// Whether a window's result appears only once the window has closed.
    pub emits_on_close: bool,
    /// How long, in event time, a result is kept after it has closed.
    pub retention: Option<Duration>,
    /// The most rounds that a `WITH RECURSIVE` may take, if that is not the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rounds_max: Option<u32>,
}

/// The plan of a materialized view or a sink.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewPlan {
    /// The [`VERSION`] that it was planned under.
    pub version: u32,
    /// The SQL that it was planned from.
    #[serde(rename = "source")]
    pub definition: ViewDefinition,
    /// The collections that its query names, or whose watermarks it follows.
    pub inputs: BTreeSet<CollectionId>,
    /// Its operators, in topological order. The last one outputs the view's rows.
    pub nodes: Vec<PlanNode>,
    /// Whether the view never retracts a row.
    pub appends_only: bool,
    /// For each column, how far its changes can lag behind the watermark, if that is known.
    #[serde(rename = "bounds")]
    pub time_bounds: Vec<Option<TimeBound>>,
    /// Columns that together are unique, if any are known. They may hold NULL.
    #[serde(rename = "unique")]
    pub unique_key: Option<Vec<usize>>,
    /// The plain views that its text names.
    #[serde(default)]
    pub plain_views: BTreeSet<CollectionId>,
    /// The revision of the SQL planner that made it, which says what faults it may have.
    #[serde(default)]
    pub planner_revision: u32,
}

/// Plans are equal if their SQL text and options are.
impl PartialEq for ViewPlan {
    fn eq(&self, other: &Self) -> bool {
        self.definition == other.definition
    }
}

impl Eq for ViewPlan {}

impl ViewPlan {
    /// Whether an operator of it closes windows, or frees state, by a watermark.
    pub fn follows_watermarks(&self) -> bool {
        self.nodes.iter().flat_map(|node| node.op.clocks()).any(|streams| !streams.is_empty())
    }

    /// Makes it read other views, which have the same columns. Watermarks are those of streams, and so stay as they are.
    pub fn replace_inputs(&mut self, new_ids: &BTreeMap<CollectionId, CollectionId>) {
        let replaced = |id: &CollectionId| *new_ids.get(id).unwrap_or(id);
        self.inputs = self.inputs.iter().map(replaced).collect();
        for node in &mut self.nodes {
            if let Op::Read { collection, .. } = &mut node.op {
                *collection = replaced(collection);
            }
        }
    }
}

/// One operator of a plan.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PlanNode {
    /// The operation.
    pub op: Op,
    /// The indexes of its input nodes.
    pub inputs: Vec<usize>,
    /// Its output columns.
    #[serde(rename = "shape")]
    pub schema: EncodedSchema,
    /// Its line in `EXPLAIN`, in the words of the query. It is empty for a node that only rearranges columns.
    #[serde(rename = "note")]
    pub description: String,
}

/// A schema, encoded as an Arrow IPC stream. Only that of an [`Op::Constant`] also has rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EncodedSchema(Bytes);

impl EncodedSchema {
    /// Encodes the schema and rows of a batch.
    pub fn new(rows: &RecordBatch) -> Result<Self> {
        let mut bytes = Vec::new();
        ipc::write(rows, &mut bytes)?;
        Ok(Self(bytes.into()))
    }

    /// Decodes the batch.
    pub fn decode(&self) -> Result<RecordBatch> {
        ipc::read(self.0.clone())
    }
}

/// The operation of a plan node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Op {
    /// Reads some columns of a collection.
    Read {
        /// The collection.
        collection: CollectionId,
        /// The indexes of the columns.
        columns: Vec<usize>,
    },
    /// Outputs the rows that are encoded with the node's schema.
    Constant,
    /// Computes one output column from each expression.
    Map(Vec<Expr>),
    /// Keeps the rows for which the expression is true.
    Filter(Expr),
    /// Replaces list columns with their items, one row for each position.
    Unnest {
        /// The indexes of the list columns, which are unnested side by side.
        columns: Vec<usize>,
        /// Whether a NULL list yields one row of NULL.
        keeps_null: bool,
        /// Whether an empty list yields one row of NULL.
        keeps_empty: bool,
    },
    /// Removes the last column, and repeats each row as many times as that column says.
    Repeat,
    /// Outputs the rows of all its inputs, as `UNION ALL` does.
    Union,
    /// Groups and aggregates.
    Reduce(Reduce),
    /// Keeps the first rows of each group.
    #[serde(rename = "Top")]
    TopK(TopK),
    /// Indexes its input by key, for any number of joins to share.
    Arrange {
        /// The number of key columns.
        keys: usize,
        /// Whether the input never retracts a row.
        appends_only: bool,
    },
    /// Joins two inputs on equal keys.
    Join(Join),
    /// Adds or retracts rows as time passes.
    #[serde(rename = "Expire")]
    TemporalFilter(TemporalFilter),
    /// Appends the results of window functions to each row.
    Window(Window),
    /// Joins each left row with the right row that is nearest before or after it.
    AsOfJoin(AsOfJoin),
    /// Appends the time of its tick to each row. Its input never retracts a row.
    TickTime,
    /// Repeats a part of the plan until it derives no more rows.
    Recursion(Recursion),
    /// In the body of a [`Recursion`], stands for its input with this index.
    Input(usize),
}

impl Op {
    /// Whether a few rows of input can give any number of rows of output.
    pub fn multiplies_rows(&self) -> bool {
        matches!(self, Self::Unnest { .. } | Self::Join(_) | Self::Recursion(_))
    }

    /// Whether the operator processes each tick once and whole, rather than batch by batch.
    pub fn needs_whole_ticks(&self) -> bool {
        !matches!(
            self,
            Self::Read { .. }
                | Self::Map(_)
                | Self::Filter(_)
                | Self::Unnest { .. }
                | Self::Repeat
                | Self::Union
                | Self::TickTime
        )
    }

    /// Whether it can output again those of its results that can still change.
    pub fn can_output_again(&self) -> bool {
        matches!(self, Self::Reduce(_) | Self::TopK(_))
    }

    /// Whether the passing of time can make the operator act in a tick that brings it no rows.
    pub fn has_timers(&self) -> bool {
        !self.clocks().is_empty()
    }

    /// Whether it has timers that follow the ticks' own time, and not a watermark.
    pub fn follows_tick_time(&self) -> bool {
        self.clocks().iter().any(|streams| streams.is_empty())
    }

    /// For each kind of timer that it has, the streams whose lowest watermark is the clock.
    fn clocks(&self) -> Vec<&BTreeSet<CollectionId>> {
        match self {
            Self::Reduce(Reduce { cleanup, .. })
            | Self::TopK(TopK { cleanup, .. })
            | Self::Window(Window { cleanup, .. }) => cleanup.iter().map(|cleanup| &cleanup.streams).collect(),
            Self::Join(join) => join.sides.iter().filter_map(JoinSide::clock).collect(),
            Self::AsOfJoin(join) => join.time_bound.iter().map(|bound| &bound.streams).collect(),
            Self::TemporalFilter(filter) => vec![&filter.streams],
            _ => Vec::new(),
        }
    }

    /// How many leading columns of an input choose a row's worker, or `None` if that input is not exchanged.
    pub fn exchange_key_len(&self, input: usize, columns: usize) -> Option<usize> {
        match self {
            Self::Reduce(reduce) => Some(reduce.keys - if reduce.session_gap.is_some() { 2 } else { 0 }),
            Self::TopK(TopK { keys, .. }) | Self::Window(Window { keys, .. }) | Self::Arrange { keys, .. } => {
                Some(*keys)
            }
            Self::Join(join) => (join.sides[input] != JoinSide::Arranged).then_some(join.keys),
            Self::AsOfJoin(join) => Some(join.keys),
            Self::TemporalFilter(_) => Some(columns),
            _ => None,
        }
    }
}

/// An aggregation. It outputs one row for each key: the key, and then the aggregates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reduce {
    /// The number of key columns. With none, there is always exactly one output row.
    pub keys: usize,
    /// The aggregates, in output order.
    pub aggregates: Vec<Aggregate>,
    /// The gap of a session window. If it is set, the last two key columns hold each row's time on input, and the start
    /// and end of its session on output.
    pub session_gap: Option<i64>,
    /// When a key's state can be freed.
    #[serde(rename = "closing")]
    pub cleanup: Option<StateCleanup>,
    /// Whether the input never retracts a row.
    pub appends_only: bool,
}

/// An aggregate of the non-NULL values of one column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    /// The aggregate function.
    pub function: AggregateKind,
    /// The index of the input column. With none, it counts rows.
    pub column: Option<usize>,
    /// Whether equal values count once.
    pub distinct: bool,
    /// The name of a function that is [`AggregateKind::UserDefined`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
}

/// An aggregate function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum AggregateKind {
    /// `count`.
    Count,
    /// `sum`.
    Sum,
    /// `avg`.
    Average,
    /// `min`.
    Min,
    /// `max`.
    Max,
    /// The variance or the standard deviation.
    #[serde(rename = "Spread")]
    Variance {
        /// Whether it is that of a sample, rather than of a population.
        sample: bool,
        /// Whether to take the square root, which gives the standard deviation.
        root: bool,
    },
    /// One of the program's own.
    UserDefined,
    /// Of some structs, the last field of each, in the order of the structs. With none, it is NULL.
    List,
    /// The value with this number in the order of the values, counted from 1. A negative number counts from the greatest.
    Nth(i64),
    /// `bit_and`, `bit_or` or `bit_xor`.
    Bits(BitOperator),
    /// A statistic of structs of two floats, y and x. A struct with a NULL in it is left out.
    Paired(Statistic),
}

/// How the bits of integers are combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BitOperator {
    /// A bit is set if all values have it.
    And,
    /// A bit is set if any value has it.
    Or,
    /// A bit is set if an odd number of values have it.
    Xor,
}

/// A statistic of a dependent variable y and an independent one x.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Statistic {
    /// `regr_count`.
    Count,
    /// `regr_avgx`.
    AverageX,
    /// `regr_avgy`.
    AverageY,
    /// `regr_sxx`.
    SquaresX,
    /// `regr_syy`.
    SquaresY,
    /// `regr_sxy`.
    Products,
    /// `covar_pop`.
    PopulationCovariance,
    /// `covar_samp`.
    SampleCovariance,
    /// `corr`.
    Correlation,
    /// `regr_r2`.
    Determination,
    /// `regr_slope`.
    Slope,
    /// `regr_intercept`.
    Intercept,
}

/// Outputs the first rows of each key. The last columns of its input are the sort columns, which are not output.
///
/// Ties are broken by the other columns, each ascending with NULL last.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TopK {
    /// The number of key columns.
    pub keys: usize,
    /// The order of each sort column.
    pub order: Vec<SortOrder>,
    /// How tied rows are ranked.
    pub ranking: Ranking,
    /// How many leading ranks are left out.
    pub skip: u64,
    /// The last rank that is kept, counted from 1.
    pub last: u64,
    /// Whether the rank is output, as a last column.
    #[serde(rename = "gives_rank")]
    pub outputs_rank: bool,
    /// When a key's state can be freed.
    #[serde(rename = "closing")]
    pub cleanup: Option<StateCleanup>,
    /// Whether the input never retracts a row, so that a row which falls out of the top can be forgotten.
    pub appends_only: bool,
}

/// Outputs each row, and then a result for each call. Its input is laid out, and its ties are broken, as for [`TopK`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    /// The number of key columns, which name a row's partition.
    pub keys: usize,
    /// The order of each sort column.
    pub order: Vec<SortOrder>,
    /// The functions, in output order.
    pub calls: Vec<WindowCall>,
    /// When a key's state can be freed.
    pub cleanup: Option<StateCleanup>,
    /// Set if rows that no change can reach are dropped: the bound of the first sort column, an ascending time that is never
    /// NULL. No running aggregate is then `DISTINCT`, and `cleanup` does not emit on close.
    pub time_bound: Option<TimeBound>,
}

/// A window function. Its arguments are input columns that are neither key nor sorted by.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WindowCall {
    /// `row_number`, `rank` or `dense_rank`.
    Rank(Ranking),
    /// `percent_rank`.
    PercentRank,
    /// `cume_dist`.
    CumulativeDistribution,
    /// `ntile`, with the number of tiles.
    Tile(u64),
    /// `lead` or `lag`.
    Shift {
        /// The index of the column whose value it gives.
        column: usize,
        /// How many rows later that value is.
        offset: i64,
        /// The index of the column that it gives if there is no such row. With none, it gives NULL.
        default: Option<usize>,
    },
    /// `first_value` or `nth_value`.
    First {
        /// The index of the column whose value it gives.
        column: usize,
        /// Which row of the frame has that value, counted from 1.
        number: u64,
        /// The frame.
        frame: Frame,
    },
    /// `last_value`.
    Last {
        /// The index of the column whose value it gives.
        column: usize,
        /// The frame.
        frame: Frame,
    },
    /// An aggregate of the frame's rows. It always has a column.
    Aggregate(Aggregate, Frame),
    /// A function of such an aggregate, whose own result may be far too large to output with each row.
    Derived {
        /// The aggregate.
        aggregate: Aggregate,
        /// The frame.
        frame: Frame,
        /// One column, with the type of the aggregate's result.
        schema: EncodedSchema,
        /// The function of that column.
        result: Expr,
    },
}

impl WindowCall {
    /// The rows that its result depends on.
    pub fn frame(&self) -> Frame {
        match *self {
            Self::Rank(Ranking::RowNumber) => Frame { unit: FrameUnit::Rows, start: None, end: Some(0) },
            Self::Rank(_) => Frame { unit: FrameUnit::Groups, start: None, end: Some(0) },
            Self::PercentRank | Self::CumulativeDistribution | Self::Tile(_) => {
                Frame { unit: FrameUnit::Rows, start: None, end: None }
            }
            Self::Shift { offset, .. } => Frame { unit: FrameUnit::Rows, start: Some(offset), end: Some(offset) },
            Self::First { frame, .. }
            | Self::Last { frame, .. }
            | Self::Aggregate(_, frame)
            | Self::Derived { frame, .. } => frame,
        }
    }

    /// The aggregate that it evaluates, if any.
    pub fn aggregate(&self) -> Option<&Aggregate> {
        match self {
            Self::Aggregate(aggregate, _) | Self::Derived { aggregate, .. } => Some(aggregate),
            _ => None,
        }
    }
}

/// The rows that a window function sees. Offsets count from the current row, and are negative before it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    /// What the offsets count.
    pub unit: FrameUnit,
    /// The offset of its first row. With none, it starts with the partition.
    pub start: Option<i64>,
    /// The offset of its last row. With none, it ends with the partition.
    pub end: Option<i64>,
}

/// What the offsets of a [`Frame`] count.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum FrameUnit {
    /// Rows.
    Rows,
    /// Groups of rows that sort equally.
    Groups,
    /// The units of the one sort column, which is stored as an integer.
    Range,
    /// The input columns with these indexes have the sort values at which each row's frame starts and ends. An edge never lies
    /// before that of an earlier row. The offsets are only bounds on their distance, as in `Range`, and `i64::MAX` is no bound.
    Between([usize; 2]),
}

/// How one column sorts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SortOrder {
    /// Whether larger values come first.
    pub descending: bool,
    /// Whether NULL comes before all values.
    pub nulls_first: bool,
}

/// How tied rows are ranked, as by the SQL window functions of these names.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ranking {
    /// 1, 2, 3: every row has a rank of its own.
    RowNumber,
    /// 1, 1, 3: ties share a rank, and leave a gap.
    Rank,
    /// 1, 1, 2: ties share a rank, and leave no gap.
    DenseRank,
}

/// Outputs the columns of both inputs, for each pair of rows that have equal keys and pass the filter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Join {
    /// The number of key columns.
    pub keys: usize,
    /// A further condition on the joined row.
    pub filter: Option<Expr>,
    /// How the left and the right input are kept.
    pub sides: [JoinSide; 2],
    /// Conditions that the filter implies, and that pairs must meet before it is evaluated. A side is searched by those on
    /// the column that it is sorted by: its time if it expires, and else its first after the key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub inequalities: Vec<Inequality>,
}

/// Says that a column of one side of a join is at most one of the other side, plus an offset. Both are encoded alike.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Inequality {
    /// The index of the left side's column, and that of the right side's.
    pub columns: [usize; 2],
    /// The side with the lesser value: 0 for the left, and 1 for the right.
    pub lesser_side: usize,
    /// It is 0 unless the columns are stored as integers of up to 64 bits.
    pub offset: i64,
}

/// Outputs each left row, and then the columns of its match, or NULLs. The last column of each input is its time, which is
/// not output. A right row has no NULL in its key or its time.
///
/// The match is the last right row with an equal key whose time does not sort after the left row's. Of several with that time,
/// it is the greatest by their other columns.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AsOfJoin {
    /// The number of key columns.
    pub keys: usize,
    /// Whether times sort descending, so that a match is later than its left row.
    pub looks_forward: bool,
    /// Whether a right row with the very same time is no match.
    pub is_strict: bool,
    /// Set if rows that no change can reach are dropped: the bound of both times, which sort ascending and are never NULL.
    pub time_bound: Option<TimeBound>,
    /// Whether a left row is output only once its time has passed that bound.
    pub emits_on_close: bool,
}

/// A recursive query. Its rows carry, as a last column that is not output, the round in which they are derived.
///
/// Its first input has the rows of round 0, and its further inputs are what the body reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recursion {
    /// Operators that have no timers, in topological order. Input 0 stands for all derived rows, and the last operator derives
    /// from each row some rows of the round after it.
    pub body: Vec<PlanNode>,
    /// The index of the node in the body that has the result.
    pub result: usize,
    /// The view fails if a row is derived in a later round than this.
    pub rounds_max: u32,
}

/// What state a join keeps for one of its inputs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum JoinSide {
    /// The input is an [`Op::Arrange`], which keeps all rows.
    Arranged,
    /// The join keeps a row until its time, in the column with this index, has passed the bound.
    #[serde(rename = "Timed")]
    Expiring(usize, TimeBound),
    /// The join keeps nothing, so a row is matched with the other side only as of its own tick. Only the left side can
    /// be stateless.
    #[serde(rename = "Passing")]
    Stateless {
        /// Whether a row without a match is output, padded with NULL.
        outer: bool,
    },
}

impl JoinSide {
    fn clock(&self) -> Option<&BTreeSet<CollectionId>> {
        match self {
            Self::Expiring(_, bound) => Some(&bound.streams),
            Self::Arranged | Self::Stateless { .. } => None,
        }
    }
}

/// Holds each row until a clock has passed its time. The time is in the first column, which is not output.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TemporalFilter {
    /// The streams whose lowest watermark is the clock. With none, the clock is the tick's timestamp.
    pub streams: BTreeSet<CollectionId>,
    /// A row's time has passed once it is more than this far behind the clock.
    pub lag: i64,
    /// Whether a row appears once its time has passed. Otherwise it appears at once, and is retracted then.
    #[serde(rename = "appears")]
    pub appears_when_due: bool,
}

/// A guarantee about a time column: no future change is more than `lag` behind the lowest watermark of `streams`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TimeBound {
    /// The streams whose watermarks count. With none, the ticks' own time takes the place of the watermark.
    pub streams: BTreeSet<CollectionId>,
    /// How far a change can be behind.
    pub lag: i64,
}

impl TimeBound {
    /// The same bound, with `more` added to its lag.
    #[must_use]
    pub fn with_more_lag(&self, more: i64) -> Self {
        Self { streams: self.streams.clone(), lag: self.lag.saturating_add(more) }
    }

    /// The bound of a column whose changes each satisfy one of the two bounds. There is none across event time and tick time.
    pub fn union(&self, other: &Self) -> Option<Self> {
        let is_same_kind = self.streams.is_empty() == other.streams.is_empty();
        is_same_kind.then(|| Self { streams: &self.streams | &other.streams, lag: self.lag.max(other.lag) })
    }
}

/// Says when a key is closed: it can no longer change, so its state is freed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StateCleanup {
    /// The streams whose lowest watermark is the clock.
    pub streams: BTreeSet<CollectionId>,
    /// The indexes of the key's time columns, each with its lag. The key closes as soon as one of them has passed.
    pub columns: Vec<(usize, i64)>,
    /// Whether a key's rows are output only when it closes.
    #[serde(rename = "emits")]
    pub emits_on_close: bool,
}
