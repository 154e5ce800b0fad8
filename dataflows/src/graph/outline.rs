//! What flows where, by name, for whoever draws it.

use serde::{Deserialize, Serialize};

use super::{GraphPlan, Op, Plan, Stage};
use crate::catalog::{Collection, Writer};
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

impl Collection {
    /// The name of the node that writes it and nothing else, if there is one.
    pub fn own_node(&self) -> Option<String> {
        match &self.writer {
            Writer::Clients => None,
            Writer::System => Some(self.name.clone()),
            Writer::Graph(graph) => Some(format!("{graph}.{}", self.name)),
            Writer::Query(_) => Some(format!("{VIEW_STATE}{}", self.name)),
        }
    }
}
