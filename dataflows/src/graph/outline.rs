//! The names of nodes and the edges between them, for `status` and the console to draw.

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Collection, WrittenBy};

use super::plan::{GraphPlan, Plan};
use super::stage::{Op, StagePlan};

/// What the name of a view's node starts with, and the names of its saved state.
pub(crate) const VIEW_PREFIX: &str = "view ";

/// What a view is called in metrics and dead letters.
pub(crate) fn view_node_name(view: &str) -> String {
    format!("{VIEW_PREFIX}{view}")
}

/// One end of an edge.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Vertex {
    /// A node, by its name in the metrics.
    Node(String),
    /// A collection, by its full name.
    Collection(String),
}

impl GraphPlan {
    fn vertex(&self, stage: &StagePlan) -> Vertex {
        match &stage.op {
            Op::Read { .. } | Op::Write(_) => Vertex::Collection(stage.name.clone()),
            _ => Vertex::Node(self.node_name(stage)),
        }
    }
}

impl Plan {
    /// The edges of all its graphs.
    pub fn edges(&self) -> Vec<(Vertex, Vertex)> {
        let mut edges = Vec::new();
        for graph in &self.graphs {
            for stage in &graph.stages {
                let inputs = stage.inputs.iter().map(|edge| graph.vertex(&graph.stages[edge.stage]));
                edges.extend(inputs.map(|input| (input, graph.vertex(stage))));
            }
        }
        edges
    }
}

/// The name of the node that writes a collection and nothing else, if there is one.
pub fn writer_node_name(collection: &Collection) -> Option<String> {
    match &collection.writer {
        WrittenBy::Clients => None,
        WrittenBy::System => Some(collection.name.clone()),
        WrittenBy::Graph(graph) => Some(format!("{graph}.{}", collection.name)),
        WrittenBy::Query(_) => Some(view_node_name(&collection.name)),
    }
}
