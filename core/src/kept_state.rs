//! Which state a view can keep when its query is replaced.
//!
//! State that follows from tables and views is built again from their rows. State that follows from a stream is kept if its
//! operator, and all that feeds it, is the same in both plans. That operator then gives the changed ones after it its results.

use std::collections::{BTreeMap, BTreeSet};

use crate::ids::CollectionId;
use crate::plan::{JoinSide, Op, PlanNode, ViewPlan};

type Nodes = BTreeSet<usize>;

/// The state of one plan.
pub(crate) struct PlanState<'a> {
    plan: &'a ViewPlan,
    is_stream: &'a dyn Fn(CollectionId) -> bool,
}

/// Whether an operator keeps anything of its input itself.
fn has_state(op: &Op) -> bool {
    match op {
        Op::Join(join) => join.sides.iter().any(|side| matches!(side, JoinSide::Expiring(..))),
        Op::Constant => false,
        _ => op.needs_whole_ticks(),
    }
}

fn has_same_types(a: &PlanNode, b: &PlanNode) -> bool {
    let types = |node: &PlanNode| {
        let rows = node.schema.decode().ok()?;
        Some(rows.columns().iter().map(|column| column.data_type().clone()).collect::<Vec<_>>())
    };
    a.schema == b.schema || (a.op != Op::Constant && types(a).is_some_and(|of_a| Some(of_a) == types(b)))
}

impl<'a> PlanState<'a> {
    pub fn new(plan: &'a ViewPlan, is_stream: &'a dyn Fn(CollectionId) -> bool) -> Self {
        Self { plan, is_stream }
    }

    /// For each node, whether a new view has all of its output, given the nodes that it has `kept`.
    fn complete_outputs(&self, kept: &Nodes) -> Vec<bool> {
        let mut is_complete = Vec::with_capacity(self.plan.nodes.len());
        for (index, node) in self.plan.nodes.iter().enumerate() {
            is_complete.push(match node.op {
                Op::Read { collection, .. } => !(self.is_stream)(collection),
                _ if kept.contains(&index) && node.op.can_output_again() && !node.op.has_timers() => true,
                _ => node.inputs.iter().all(|&input| is_complete[input]),
            });
        }
        is_complete
    }

    /// Whether a new view has all rows that it would have had from the start.
    pub fn gives_all_rows(&self, kept: &Nodes) -> bool {
        self.complete_outputs(kept).pop().unwrap_or(true)
    }

    /// The nodes whose state only streams could give, given those that are `kept`.
    fn with_stream_state(&self, kept: &Nodes) -> Nodes {
        let is_complete = self.complete_outputs(kept);
        let needs_stream = |node: &PlanNode| has_state(&node.op) && node.inputs.iter().any(|&it| !is_complete[it]);
        (0..self.plan.nodes.len()).filter(|&index| needs_stream(&self.plan.nodes[index])).collect()
    }

    /// The state that is neither `kept` nor built again, in the words of the query.
    pub fn describe_lost(&self, kept: &Nodes) -> Vec<String> {
        self.describe(&self.with_stream_state(kept) - kept)
    }

    /// The state that is `kept`, and that only streams could give.
    pub fn describe_kept(&self, kept: &Nodes) -> Vec<String> {
        self.describe(&self.with_stream_state(kept) & kept)
    }

    fn describe(&self, nodes: Nodes) -> Vec<String> {
        // An index of a join's input may have no words of its own.
        let words = |index: usize| {
            let reader = self.plan.nodes.iter().filter(|node| node.inputs.contains(&index));
            let mut texts = [&self.plan.nodes[index]].into_iter().chain(reader).map(|node| &node.description);
            texts.find(|text| !text.is_empty()).map_or("an operator".to_owned(), Clone::clone)
        };
        let mut texts: Vec<_> = nodes.into_iter().map(words).collect();
        texts.dedup();
        texts
    }

    /// A node, and all that feeds it.
    fn with_inputs(&self, last: usize) -> Nodes {
        let mut nodes = Nodes::from([last]);
        for index in (0..=last).rev() {
            if nodes.contains(&index) {
                nodes.extend(&self.plan.nodes[index].inputs);
            }
        }
        nodes
    }

    /// For each node, one of `old` that computes the same from the same inputs.
    fn matches(&self, old: &Self) -> Vec<Option<usize>> {
        let mut matches = Vec::<Option<usize>>::new();
        for node in &self.plan.nodes {
            let inputs = || node.inputs.iter().map(|&input| matches[input]);
            let is_match = |(index, other): &(usize, &PlanNode)| {
                node.op == other.op
                    && inputs().eq(other.inputs.iter().copied().map(Some))
                    && !matches.contains(&Some(*index))
                    && has_same_types(node, other)
            };
            matches.push(old.plan.nodes.iter().enumerate().find(is_match).map(|(index, _)| index));
        }
        matches
    }

    /// The nodes that take the state of one of `old`, each with the index of that one.
    ///
    /// If the view `keeps_its_rows`, the results of a node are needed only by other nodes that have state.
    pub fn kept_from(&self, old: &Self, keeps_its_rows: bool) -> BTreeMap<usize, usize> {
        let (nodes, matches) = (&self.plan.nodes, self.matches(old));
        let is_complete = self.complete_outputs(&Nodes::new());
        let mut kept = Nodes::new();
        for index in (0..nodes.len()).rev().filter(|&index| matches[index].is_some() && !is_complete[index]) {
            let op = &nodes[index].op;
            if kept.contains(&index) || !op.needs_whole_ticks() {
                continue;
            }
            let part = self.with_inputs(index);
            let outside = || (0..nodes.len()).filter(|other| !part.contains(other));
            // What feeds it gives no rows at the start, and so must feed nothing else.
            let is_shared = outside().any(|it| nodes[it].inputs.iter().any(|it| *it != index && part.contains(it)));
            let feeds_state =
                || outside().any(|it| nodes[it].op.needs_whole_ticks() && self.with_inputs(it).contains(&index));
            let has_stream_state = !self.with_stream_state(&Nodes::new()).is_disjoint(&part);
            if has_stream_state && !is_shared && (op.can_output_again() || (keeps_its_rows && !feeds_state())) {
                kept.extend(part);
            }
        }
        kept.into_iter().filter_map(|index| Some((index, matches[index]?))).collect()
    }
}
