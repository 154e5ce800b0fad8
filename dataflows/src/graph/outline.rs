//! What flows where, by name, for whoever draws it.

use serde::{Deserialize, Serialize};
use ticklane_core::catalog::{Collection, Writer};

use super::{GraphPlan, Op, Plan, Stage};
use crate::graph::VIEW_STATE;

/// One end of an edge.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Vertex {
    /// By the name that its counts have.
    Node(String),
    /// By its full name.
    Collection(String),
}

impl GraphPlan {
    fn vertex(&self, stage: &Stage) -> Vertex {
        match &stage.op {
            Op::Read { .. } | Op::Write { .. } => Vertex::Collection(stage.name.clone()),
            _ => Vertex::Node(format!("{}.{}", self.record.name, stage.name)),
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
pub fn own_node(collection: &Collection) -> Option<String> {
    match &collection.writer {
        Writer::Clients => None,
        Writer::System => Some(collection.name.clone()),
        Writer::Graph(graph) => Some(format!("{graph}.{}", collection.name)),
        Writer::Query(_) => Some(format!("{VIEW_STATE}{}", collection.name)),
    }
}
