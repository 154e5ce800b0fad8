//! Finds the collections upstream of a stage or a view, through graphs and views alike.

use std::collections::BTreeSet;

use ticklane_core::catalog::{Catalog, CollectionId, DEAD_LETTERS};
use ticklane_core::{Result, bail};

use super::plan::{GraphPlan, Plan};
use super::stage::{Op, StagePlan};

impl GraphPlan {
    /// The collections that are read on the way to a stage.
    fn inputs_of<'a>(&'a self, stage: &'a StagePlan) -> Vec<&'a str> {
        let mut unvisited = vec![stage];
        let mut seen = BTreeSet::new();
        let mut names = Vec::new();
        while let Some(stage) = unvisited.pop() {
            if let Op::Read { collection, .. } = &stage.op {
                names.push(collection.as_str());
            }
            for edge in &stage.inputs {
                if seen.insert(edge.stage) {
                    unvisited.push(&self.stages[edge.stage]);
                }
            }
        }
        names
    }
}

impl Plan {
    /// The collections that a view or a graph's output is made from.
    fn inputs_of<'a>(&'a self, name: &str, catalog: &'a Catalog) -> Vec<&'a str> {
        if let Some(view) = catalog.find(name).and_then(|collection| collection.view()) {
            return view.inputs.iter().filter_map(|&id| catalog.by_id(id)).map(|input| input.name.as_str()).collect();
        }
        let writes = |stage: &&StagePlan| matches!(stage.op, Op::Write { .. }) && stage.name == name;
        self.graphs
            .iter()
            .find_map(|graph| Some(graph.inputs_of(graph.stages.iter().find(writes)?)))
            .unwrap_or_default()
    }

    /// These collections, and all that they are made from.
    fn upstream<'a>(&'a self, mut unvisited: Vec<&'a str>, catalog: &'a Catalog) -> BTreeSet<&'a str> {
        let mut all = BTreeSet::new();
        while let Some(name) = unvisited.pop() {
            if all.insert(name) {
                unvisited.extend(self.inputs_of(name, catalog));
            }
        }
        all
    }

    /// The streams upstream of a stage that have an event time.
    pub(crate) fn event_time_streams(
        &self,
        graph: &GraphPlan,
        stage: &StagePlan,
        catalog: &Catalog,
    ) -> Vec<CollectionId> {
        let upstream = self.upstream(graph.inputs_of(stage), catalog).into_iter().filter_map(|name| catalog.find(name));
        upstream.filter(|collection| collection.event_time.is_some()).map(|stream| stream.id).collect()
    }

    /// Fails if these graphs would make a view wait for itself.
    pub(super) fn check_views(&self, catalog: &Catalog) -> Result<()> {
        for view in catalog.collections().filter(|collection| collection.view().is_some()) {
            let upstream = self.upstream(self.inputs_of(&view.name, catalog), catalog);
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
