//! A plan in words: its operators as a tree, and for each what it keeps and for how long.

use std::collections::BTreeMap;

use crate::catalog::{Catalog, Collection, CollectionId, Kind, Writer};
use crate::plan::{Closing, Function, Op, Side, View};

/// One line of `EXPLAIN`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Explained {
    /// What the operator does, indented below the one that reads it.
    pub operator: String,
    /// What it keeps, if anything.
    pub keeps: Option<String>,
    /// What limits that.
    pub limit: Option<&'static str>,
}

/// What limits the number of rows on an edge, or of those that an operator keeps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Size {
    Fixed,
    Timed,
    Tables,
    Endless,
}

impl Size {
    fn in_words(self) -> &'static str {
        match self {
            Self::Fixed => "fixed",
            Self::Timed => "freed as time passes",
            Self::Tables => "follows the size of its tables",
            Self::Endless => "grows without bound",
        }
    }

    fn of(collection: &Collection, known: &BTreeMap<CollectionId, Self>) -> Self {
        match (&collection.writer, collection.kind) {
            (Writer::Query(view), _) => view.sizes(known).pop().unwrap_or(Self::Fixed),
            (Writer::Graph(_), Kind::View) if collection.key.is_empty() => Self::Endless,
            (_, Kind::Stream) => Self::Endless,
            _ => Self::Tables,
        }
    }
}

impl View {
    /// The size of each node's result, given those of the collections.
    fn sizes(&self, known: &BTreeMap<CollectionId, Size>) -> Vec<Size> {
        let mut sizes: Vec<Size> = Vec::new();
        for node in &self.nodes {
            sizes.push(match &node.op {
                Op::Read { collection, .. } => known.get(collection).copied().unwrap_or(Size::Fixed),
                Op::Reduce(reduce) if reduce.keys == 0 => Size::Fixed,
                Op::Top(top) if top.keys == 0 => Size::Fixed,
                Op::Expire(expire) if !expire.appears => Size::Timed,
                _ => node.inputs.iter().map(|&input| sizes[input]).max().unwrap_or(Size::Fixed),
            });
        }
        sizes
    }

    /// What a node keeps, and what limits that.
    fn state(&self, number: usize, sizes: &[Size]) -> Option<(String, Size)> {
        let node = &self.nodes[number];
        let input = node.inputs.first().map_or(Size::Fixed, |&input| sizes[input]);
        let until_closed = |closing: &Option<Closing>, size| if closing.is_some() { Size::Timed } else { size };
        Some(match &node.op {
            Op::Reduce(reduce) => {
                let has_values = reduce.aggregates.iter().any(|aggregate| match aggregate.function {
                    Function::Min | Function::Max => !reduce.appends_only,
                    _ => aggregate.distinct,
                });
                let (what, size) =
                    if has_values { ("the distinct values of", input) } else { ("a row for", sizes[number]) };
                (format!("{what} each group"), until_closed(&reduce.closing, size))
            }
            Op::Top(top) if top.appends_only => {
                (format!("the first {} rows of each group", top.last), until_closed(&top.closing, sizes[number]))
            }
            Op::Top(top) => ("all rows, in order".to_owned(), until_closed(&top.closing, input)),
            Op::Arrange { .. } => ("all rows".to_owned(), input),
            Op::Join(join) => {
                let sides = ["left", "right"].into_iter().zip(&join.sides);
                let timed: Vec<_> =
                    sides.filter(|(_, side)| matches!(side, Side::Timed(..))).map(|side| side.0).collect();
                timed
                    .first()
                    .map(|_| (format!("the {} rows that can still match", timed.join(" and ")), Size::Timed))?
            }
            Op::Expire(_) => ("the rows whose time is to come".to_owned(), Size::Timed),
            _ => return None,
        })
    }

    /// The view's own rows, and then its operators from the last to the first.
    pub fn explain(&self, name: &str, catalog: &Catalog) -> Vec<Explained> {
        // Ids rise, so a view comes after all that it reads.
        let (mut collections, mut known) = (Vec::from_iter(catalog.collections()), BTreeMap::new());
        collections.sort_by_key(|collection| collection.id);
        collections.into_iter().for_each(|collection| _ = known.insert(collection.id, Size::of(collection, &known)));
        let sizes = self.sizes(&known);
        let line = |operator, state: Option<(String, Size)>| {
            let (keeps, limit) = state.map(|(keeps, size)| (keeps, size.in_words())).unzip();
            Explained { operator, keeps, limit }
        };
        let mut lines = vec![line(format!("View {name}"), sizes.last().map(|&size| ("its rows".to_owned(), size)))];
        let readers =
            |number| self.nodes.iter().flat_map(|node| &node.inputs).filter(|&&input| input == number).count();
        let mut is_shown = vec![false; self.nodes.len()];
        let mut stack = Vec::from_iter(self.nodes.len().checked_sub(1).map(|last| (last, 1)));
        while let Some((number, depth)) = stack.pop() {
            let (node, indent) = (&self.nodes[number], "  ".repeat(depth));
            if std::mem::replace(&mut is_shown[number], true) {
                lines.push(line(format!("{indent}Shared #{number}"), None));
                continue;
            }
            // A step that only moves columns about has no note, and would say nothing to a reader.
            let label = if readers(number) > 1 { format!("#{number} ") } else { String::new() };
            let is_visible = !(node.note.is_empty() && label.is_empty());
            if is_visible {
                let text = format!("{indent}{label}{}", node.note).trim_end().to_owned();
                lines.push(line(text, self.state(number, &sizes)));
            }
            stack.extend(node.inputs.iter().rev().map(|&input| (input, depth + usize::from(is_visible))));
        }
        lines
    }
}
