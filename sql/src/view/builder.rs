//! Builds a plan node by node, and keeps track of what is known about each result.
//!
//! Equal nodes are built once, so a common table expression or an arrangement that is used twice is shared.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use ticklane_core::codec::can_keep;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Bound, Closing, Node, Op, Shape};
use ticklane_core::{Result, bail};

use super::scalar::{Scalar, mentions, moved, reads_clock};
use super::time;
use crate::windows::{END, START, STARTS};

const NODES_MAX: usize = 2000;

/// One column of a result.
#[derive(Clone)]
pub(super) struct Col {
    pub name: String,
    pub kind: DataType,
    /// Whether it is surely never NULL.
    pub is_required: bool,
    pub bound: Option<Bound>,
    /// If it stands for an edge of a session, but so far holds the row's own time: the gap, and whether it is the end.
    pub session: Option<(i64, bool)>,
}

impl Col {
    pub fn new(name: &str, kind: DataType) -> Self {
        Self { name: name.to_owned(), kind, is_required: false, bound: None, session: None }
    }
}

/// The result of a node.
#[derive(Clone)]
pub(super) struct Rel {
    pub node: usize,
    pub columns: Vec<Col>,
    pub appends_only: bool,
    /// Columns in which no two rows are alike.
    pub unique: Option<Vec<usize>>,
    /// Whether it comes from `lookup`, and so has to be the right side of a join.
    pub is_looked_up: bool,
}

impl Rel {
    pub fn column(&self, number: usize) -> Scalar {
        let Col { name, kind, .. } = self.columns[number].clone();
        Scalar { expr: Expr::Column(number), kind, name }
    }

    pub fn pick(&self, numbers: impl IntoIterator<Item = usize>) -> Vec<Scalar> {
        numbers.into_iter().map(|number| self.column(number)).collect()
    }

    pub fn all(&self) -> Vec<Scalar> {
        self.pick(0..self.columns.len())
    }

    /// Whether an expression is surely never NULL.
    fn is_required(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column(number) => self.columns[*number].is_required,
            Expr::Call { function, arguments } if [START, STARTS, END].contains(&function.as_str()) => {
                self.is_required(&arguments[0])
            }
            _ => false,
        }
    }

    /// Fails if an expression uses what has no value yet.
    pub fn check_usable(&self, expr: &Expr) -> Result<()> {
        if reads_clock(expr) {
            bail!(
                Invalid,
                "a view can use now() only in WHERE, as in `seen > now() - INTERVAL '1 hour'`, and not under OR or NOT"
            );
        }
        if mentions(expr, |part| matches!(part, Expr::Column(number) if self.columns[*number].session.is_some())) {
            bail!(
                Invalid,
                "a session's window_start and window_end must first go into GROUP BY; \
                 to filter by them, make a view on this view"
            );
        }
        Ok(())
    }

    /// Fails unless its rows are final, so that any operator can take them.
    pub fn check_plain(&self) -> Result<()> {
        if self.is_looked_up {
            bail!(Invalid, "lookup(…) must be the right side of an inner or left join with a stream");
        }
        (0..self.columns.len()).try_for_each(|number| self.check_usable(&Expr::Column(number)))
    }
}

/// A schema whose names differ, as expressions are compiled by name.
pub(super) fn schema_of(columns: &[Col]) -> SchemaRef {
    let mut taken = BTreeSet::new();
    let field = |column: &Col| {
        let mut name = column.name.clone();
        while !taken.insert(name.clone()) {
            name.push('_');
        }
        Field::new(name, column.kind.clone(), true)
    };
    Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
}

pub(super) struct Builder {
    nodes: Vec<Node>,
    pub emits_on_close: bool,
}

impl Builder {
    pub fn new(emits_on_close: bool) -> Self {
        Self { nodes: Vec::new(), emits_on_close }
    }

    pub fn add_shaped(&mut self, op: Op, inputs: Vec<usize>, rows: &RecordBatch, note: String) -> Result<usize> {
        let node = Node { op, inputs, shape: Shape::new(rows)?, note };
        let is_same = |other: &Node| (&other.op, &other.inputs, &other.shape) == (&node.op, &node.inputs, &node.shape);
        if let Some(number) = self.nodes.iter().position(is_same) {
            return Ok(number);
        }
        if self.nodes.len() == NODES_MAX {
            bail!(Invalid, "the query needs over {NODES_MAX} operators; split it into several views");
        }
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    /// Adds a node. Of its result, only the columns and whether its inputs only append are known.
    pub fn add(&mut self, op: Op, inputs: &[&Rel], columns: Vec<Col>, note: impl Into<String>) -> Result<Rel> {
        let nodes = inputs.iter().map(|input| input.node).collect();
        let node = self.add_shaped(op, nodes, &RecordBatch::new_empty(schema_of(&columns)), note.into())?;
        let appends_only = inputs.iter().all(|input| input.appends_only);
        Ok(Rel { node, columns, appends_only, unique: None, is_looked_up: false })
    }

    pub fn map(&mut self, input: &Rel, scalars: Vec<Scalar>) -> Result<Rel> {
        let (mut exprs, mut columns, mut computed) = (Vec::new(), Vec::new(), Vec::new());
        for Scalar { mut expr, kind, name } in scalars {
            let session = time::take_session_mark(&mut expr);
            let column = match expr {
                Expr::Column(number) if session.is_none() && input.columns[number].kind == kind => {
                    Col { name, ..input.columns[number].clone() }
                }
                _ => {
                    input.check_usable(&expr)?;
                    computed.push(name.clone());
                    let bound = time::bound_of(&expr, &kind, input);
                    Col { name, kind, is_required: input.is_required(&expr), bound, session }
                }
            };
            exprs.push(expr);
            columns.push(column);
        }
        let place = |&number: &usize| exprs.iter().position(|expr| *expr == Expr::Column(number));
        let unique = input.unique.as_ref().and_then(|unique| unique.iter().map(place).collect());
        let result = Rel { columns, unique, ..input.clone() };
        if computed.is_empty() && exprs.iter().eq(input.all().iter().map(|scalar| &scalar.expr)) {
            return Ok(result);
        }

        // Moving columns about can be left to this step.
        let mut source = input.node;
        if let Node { op: Op::Map(earlier), note, inputs, .. } = &self.nodes[source]
            && note.is_empty()
        {
            let place = |number: usize| if let Expr::Column(place) = earlier[number] { place } else { number };
            (source, exprs) = (inputs[0], exprs.iter().map(|expr| moved(expr, place)).collect());
        }
        let note = if computed.is_empty() { String::new() } else { format!("Compute {}", computed.join(", ")) };
        let rows = RecordBatch::new_empty(schema_of(&result.columns));
        Ok(Rel { node: self.add_shaped(Op::Map(exprs), vec![source], &rows, note)?, ..result })
    }

    pub fn filter(&mut self, input: &Rel, condition: Expr, note: &str) -> Result<Rel> {
        input.check_usable(&condition)?;
        let node = self.add(Op::Filter(condition), &[input], input.columns.clone(), format!("Filter {note}"))?.node;
        Ok(Rel { node, ..input.clone() })
    }

    /// All rows of results that have the same types.
    pub fn union(&mut self, inputs: &[Rel]) -> Result<Rel> {
        let mut columns = inputs[0].columns.clone();
        for input in inputs {
            for (column, other) in columns.iter_mut().zip(&input.columns) {
                column.is_required &= other.is_required;
                column.bound = column.bound.as_ref().zip(other.bound.as_ref()).map(|(one, other)| one.or(other));
            }
        }
        self.add(Op::Union, &Vec::from_iter(inputs), columns, "Union")
    }

    /// The input as a keyed operator takes it: `keys`, the columns that are not among them, and `last`.
    ///
    /// Also gives the place that each of the input's columns then has. Nested ones go after the others.
    pub fn keyed(&mut self, input: &Rel, keys: Vec<Scalar>, last: Vec<Scalar>) -> Result<(Rel, Vec<usize>)> {
        let mut scalars = keys.into_iter().map(Scalar::comparable).collect::<Result<Vec<_>>>()?;
        let (mut places, mut order) = (vec![0; input.columns.len()], Vec::from_iter(0..input.columns.len()));
        order.sort_by_key(|&number| input.columns[number].kind.is_nested());
        for number in order {
            places[number] = scalars.iter().position(|key| key.expr == Expr::Column(number)).unwrap_or_else(|| {
                scalars.push(input.column(number));
                scalars.len() - 1
            });
        }
        scalars.extend(last);
        let keyed = self.map(input, scalars)?;
        check_keeps(&keyed.columns)?;
        Ok((keyed, places))
    }

    /// When the groups with these keys close, if ever. The keys' bounds become those of the operator's result.
    pub fn closing(&self, keys: &mut [Col]) -> Option<Closing> {
        let streams = keys.iter().filter_map(|key| key.bound.clone()).reduce(|one, other| one.or(&other))?.streams;
        let mut columns = Vec::new();
        for (number, bound) in keys.iter_mut().enumerate().filter_map(|(at, key)| Some((at, key.bound.as_mut()?))) {
            bound.streams = streams.clone();
            columns.push((number, bound.lag));
        }
        Some(Closing { streams, columns, emits: self.emits_on_close })
    }

    /// The nodes that `last` needs, ending with itself.
    pub fn finish(mut self, last: usize) -> Vec<Node> {
        self.nodes.truncate(last + 1);
        let mut needed = BTreeSet::from([last]);
        for (number, node) in self.nodes.iter().enumerate().rev() {
            if needed.contains(&number) {
                needed.extend(&node.inputs);
            }
        }
        let renumber = |(_, mut node): (usize, Node)| {
            node.inputs.iter_mut().for_each(|input| *input = needed.range(..*input).count());
            node
        };
        self.nodes.into_iter().enumerate().filter(|(number, _)| needed.contains(number)).map(renumber).collect()
    }
}

pub(super) fn check_keeps(columns: &[Col]) -> Result<()> {
    match columns.iter().find(|column| !can_keep(&column.kind)) {
        Some(Col { name, kind, .. }) => bail!(Invalid, "a view cannot keep {name}, of type {kind}; cast it"),
        None => Ok(()),
    }
}

/// Fails for a type whose encoding does not sort as its values do.
pub(super) fn check_sorts(Scalar { name, kind, .. }: &Scalar) -> Result<()> {
    if matches!(kind, DataType::Interval(_)) {
        bail!(Invalid, "a view cannot compare intervals, such as {name}; use extract(epoch FROM …)");
    }
    Ok(())
}
