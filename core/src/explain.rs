//! `EXPLAIN` for views: the plan's operators as a tree, with the state that each keeps and what bounds it.

use std::collections::BTreeMap;

use crate::catalog::{Catalog, Collection, CollectionId, CollectionKind, WrittenBy};
use crate::plan::{AggregateKind, JoinSide, Op, StateCleanup, ViewPlan};

/// One line of `EXPLAIN`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ExplainLine {
    /// What the operator does, indented below the operator that reads it.
    pub operator: String,
    /// The state that it keeps, if any.
    pub keeps: Option<String>,
    /// What bounds the size of that state.
    pub limit: Option<&'static str>,
}

/// What bounds the number of rows that an operator outputs or keeps, from the tightest bound to none.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SizeBound {
    Fixed,
    Expiring,
    TableSize,
    Unbounded,
}

impl SizeBound {
    fn describe(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::Expiring => "freed as time passes",
            Self::TableSize => "follows the size of its tables",
            Self::Unbounded => "grows without bound",
        }
    }

    fn of_collections(catalog: &Catalog) -> BTreeMap<CollectionId, Self> {
        let in_order = catalog.with_dependents_in_order(catalog.collections().map(|it| it.id).collect());
        let mut known = BTreeMap::new();
        for collection in in_order.into_iter().filter_map(|id| catalog.by_id(id)) {
            known.insert(collection.id, Self::of(collection, &known));
        }
        known
    }

    fn of(collection: &Collection, known: &BTreeMap<CollectionId, Self>) -> Self {
        match (&collection.writer, collection.kind) {
            (WrittenBy::Query(view), _) => view.sizes(known).pop().unwrap_or(Self::Fixed),
            (WrittenBy::Graph(_), CollectionKind::View) if collection.key.is_empty() => Self::Unbounded,
            (_, CollectionKind::Stream) => Self::Unbounded,
            _ => Self::TableSize,
        }
    }
}

impl ViewPlan {
    /// The size bound of each node's output, given those of the collections.
    fn sizes(&self, known: &BTreeMap<CollectionId, SizeBound>) -> Vec<SizeBound> {
        let mut sizes: Vec<SizeBound> = Vec::new();
        for node in &self.nodes {
            sizes.push(match &node.op {
                Op::Read { collection, .. } => known.get(collection).copied().unwrap_or(SizeBound::Fixed),
                Op::Reduce(reduce) if reduce.keys == 0 => SizeBound::Fixed,
                Op::TopK(top) if top.keys == 0 => SizeBound::Fixed,
                Op::TemporalFilter(expire) if !expire.appears_when_due => SizeBound::Expiring,
                _ => node.inputs.iter().map(|&input| sizes[input]).max().unwrap_or(SizeBound::Fixed),
            });
        }
        sizes
    }

    /// Describes the state that a node keeps, and returns its size bound.
    fn state(&self, index: usize, sizes: &[SizeBound]) -> Option<(String, SizeBound)> {
        let node = &self.nodes[index];
        let input = node.inputs.first().map_or(SizeBound::Fixed, |&input| sizes[input]);
        let until_closed =
            |closing: &Option<StateCleanup>, size| if closing.is_some() { SizeBound::Expiring } else { size };
        Some(match &node.op {
            Op::Reduce(reduce) => {
                let has_values = reduce.aggregates.iter().any(|aggregate| match aggregate.function {
                    AggregateKind::Min | AggregateKind::Max => !reduce.appends_only,
                    AggregateKind::List | AggregateKind::Nth(_) => true,
                    _ => aggregate.distinct,
                });
                let (what, size) =
                    if has_values { ("the distinct values of", input) } else { ("a row for", sizes[index]) };
                (format!("{what} each group"), until_closed(&reduce.cleanup, size))
            }
            Op::TopK(top) if top.appends_only => {
                (format!("the first {} rows of each group", top.last), until_closed(&top.cleanup, sizes[index]))
            }
            Op::TopK(top) => ("all rows, in order".to_owned(), until_closed(&top.cleanup, input)),
            Op::Window(window) if window.time_bound.is_some() => {
                let size = if window.keys == 0 { SizeBound::Expiring } else { input };
                ("the latest rows of each group".to_owned(), until_closed(&window.cleanup, size))
            }
            Op::Window(window) => ("all rows, in order".to_owned(), until_closed(&window.cleanup, input)),
            Op::Arrange { .. } => ("all rows".to_owned(), input),
            Op::Join(join) => {
                let sides = ["left", "right"].into_iter().zip(&join.sides);
                let expiring: Vec<_> =
                    sides.filter(|(_, side)| matches!(side, JoinSide::Expiring(..))).map(|(name, _)| name).collect();
                if expiring.is_empty() {
                    return None;
                }
                (format!("the {} rows that can still match", expiring.join(" and ")), SizeBound::Expiring)
            }
            Op::AsOfJoin(join) if join.time_bound.is_some() => {
                let size = if join.keys == 0 { SizeBound::Expiring } else { sizes[index] };
                ("the latest right row of each key, and the rows ahead of the watermark".to_owned(), size)
            }
            Op::AsOfJoin(_) => ("all rows of both sides, in order".to_owned(), sizes[index]),
            Op::Recursion(_) => {
                ("the rows of each round, and those that they are joined with".to_owned(), sizes[index])
            }
            Op::TemporalFilter(_) => ("the rows whose time is to come".to_owned(), SizeBound::Expiring),
            _ => return None,
        })
    }

    /// Returns a line for the view's own rows, and then one for each operator, from the output to the inputs.
    pub fn explain(&self, name: &str, catalog: &Catalog) -> Vec<ExplainLine> {
        let sizes = self.sizes(&SizeBound::of_collections(catalog));
        let line = |operator, state: Option<(String, SizeBound)>| {
            let (keeps, limit) = state.map(|(keeps, size)| (keeps, size.describe())).unzip();
            ExplainLine { operator, keeps, limit }
        };
        let mut lines = vec![line(format!("View {name}"), sizes.last().map(|&size| ("its rows".to_owned(), size)))];
        let readers = |index| self.nodes.iter().flat_map(|node| &node.inputs).filter(|&&input| input == index).count();
        let mut is_shown = vec![false; self.nodes.len()];
        let mut stack = Vec::new();
        if let Some(last) = self.nodes.len().checked_sub(1) {
            stack.push((last, 1));
        }
        while let Some((index, depth)) = stack.pop() {
            let node = &self.nodes[index];
            let indent = "  ".repeat(depth);
            if is_shown[index] {
                lines.push(line(format!("{indent}Shared #{index}"), None));
                continue;
            }
            is_shown[index] = true;
            // A node that only rearranges columns has no description, and is hidden unless it is shared.
            let label = if readers(index) > 1 { format!("#{index} ") } else { String::new() };
            let is_visible = !(node.description.is_empty() && label.is_empty());
            if is_visible {
                let text = format!("{indent}{label}{}", node.description).trim_end().to_owned();
                lines.push(line(text, self.state(index, &sizes)));
            }
            stack.extend(node.inputs.iter().rev().map(|&input| (input, depth + usize::from(is_visible))));
        }
        lines
    }
}
