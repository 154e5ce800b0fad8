//! Finds the collections upstream of a stage or a view, through graphs and views alike.

use std::collections::BTreeSet;

use ticklane_core::catalog::{Catalog, CollectionId, DEAD_LETTERS};
use ticklane_core::{Result, bail};

use super::plan::{GraphPlan, Plan};
use super::service::DynService;
use super::stage::{Op, ReadKind, StagePlan};

/// Which reads lead upstream.
#[derive(Clone, Copy, PartialEq)]
enum Follow {
    All,
    /// Not broadcasts and seeds, whose rows neither hold back a watermark nor cause calls.
    Rows,
}

impl GraphPlan {
    /// A stage, and all stages on the way to it.
    fn stages_up_to<'a>(&'a self, stage: &'a StagePlan) -> Vec<&'a StagePlan> {
        let mut found = vec![stage];
        let mut seen = BTreeSet::new();
        let mut visited = 0;
        while let Some(&stage) = found.get(visited) {
            found.extend(
                stage.inputs.iter().filter(|edge| seen.insert(edge.stage)).map(|edge| &self.stages[edge.stage]),
            );
            visited += 1;
        }
        found
    }

    /// The collections that are read on the way to a stage.
    fn inputs_of<'a>(&'a self, stage: &'a StagePlan, follow: Follow) -> Vec<&'a str> {
        let read = |stage: &'a StagePlan| match &stage.op {
            Op::Read { kind: ReadKind::ForNode(_), .. } if follow == Follow::Rows => None,
            Op::Read { collection, .. } => Some(collection.as_str()),
            _ => None,
        };
        self.stages_up_to(stage).into_iter().filter_map(read).collect()
    }
}

impl Plan {
    /// The collections that a view or a graph's output is made from.
    fn inputs_of<'a>(&'a self, name: &str, catalog: &'a Catalog, follow: Follow) -> Vec<&'a str> {
        if let Some(view) = catalog.find(name).and_then(|collection| collection.view()) {
            return view.inputs.iter().filter_map(|&id| catalog.by_id(id)).map(|input| input.name.as_str()).collect();
        }
        let writes = |stage: &&StagePlan| matches!(stage.op, Op::Write(_)) && stage.name == name;
        self.graphs
            .iter()
            .find_map(|graph| Some(graph.inputs_of(graph.stages.iter().find(writes)?, follow)))
            .unwrap_or_default()
    }

    /// These collections, and all that they are made from.
    fn upstream<'a>(&'a self, mut unvisited: Vec<&'a str>, catalog: &'a Catalog, follow: Follow) -> BTreeSet<&'a str> {
        let mut all = BTreeSet::new();
        while let Some(name) = unvisited.pop() {
            if all.insert(name) {
                unvisited.extend(self.inputs_of(name, catalog, follow));
            }
        }
        all
    }

    /// The collections whose rows can lead to rows at a stage.
    pub(super) fn upstream_of<'a>(
        &'a self,
        graph: &'a GraphPlan,
        stage: &'a StagePlan,
        catalog: &'a Catalog,
    ) -> BTreeSet<&'a str> {
        self.upstream(graph.inputs_of(stage, Follow::Rows), catalog, Follow::Rows)
    }

    /// The collections upstream of a stage that have an event time.
    pub(crate) fn event_time_streams(
        &self,
        graph: &GraphPlan,
        stage: &StagePlan,
        catalog: &Catalog,
    ) -> Vec<CollectionId> {
        let upstream = self.upstream_of(graph, stage, catalog).into_iter().filter_map(|name| catalog.find(name));
        upstream.filter(|collection| collection.event_time.is_some()).map(|stream| stream.id).collect()
    }

    /// The collections whose writes can lead to calls of a service, but for the stream of its own answers.
    pub fn causes_of_calls(&self, service: &DynService, catalog: &Catalog) -> BTreeSet<CollectionId> {
        let mut causes = BTreeSet::new();
        for graph in &self.graphs {
            let has_answers =
                |stage: &&StagePlan| graph.inputs_of(stage, Follow::Rows).contains(&service.stream.as_str());
            let nodes = graph.stages.iter().filter(|stage| stage.is_named()).filter(has_answers);
            if let Some(caller) = nodes.min_by_key(|stage| stage.depth) {
                let upstream =
                    self.upstream_of(graph, caller, catalog).into_iter().filter(|&name| name != service.stream);
                causes.extend(upstream.filter_map(|name| catalog.find(name)).map(|collection| collection.id));
            }
        }
        causes
    }

    /// Fails if these graphs would make a view wait for itself.
    pub(super) fn check_views(&self, catalog: &Catalog) -> Result<()> {
        for view in catalog.collections().filter(|collection| collection.view().is_some()) {
            let upstream = self.upstream(self.inputs_of(&view.name, catalog, Follow::All), catalog, Follow::All);
            if upstream.contains(view.name.as_str()) {
                bail!(Invalid, "{view} is in a cycle: it reads what a graph makes of it");
            }
            if upstream.contains(DEAD_LETTERS) && !view.reads_dead_letters() {
                bail!(Invalid, "{view} would read what a graph makes of {DEAD_LETTERS}, where its own failures go");
            }
        }
        Ok(())
    }
}
