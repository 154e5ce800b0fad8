//! Checks the size of a worker's live state against the memory budget.
//!
//! State gets two thirds of the budget. The rest is for the log in flight, old versions, checkpoints and queries.

use indicatif::HumanBytes;
use ticklane_core::{Error, err};

use super::RunningGeneration;

/// How many of the largest collections and nodes an error names.
const LARGEST_NAMED: usize = 3;

impl RunningGeneration {
    pub(super) fn state_bytes(&self) -> usize {
        self.generation.tables.size_in_bytes() + self.generation.indexes.size_in_bytes() + self.engine.state_bytes()
    }

    pub(super) fn is_out_of_memory(&self) -> bool {
        self.state_bytes() > self.generation.settings.memory_budget / 3 * 2
    }

    /// The error that writers get, if the state is over its budget.
    pub(super) fn out_of_memory_error(&self) -> Option<Error> {
        self.is_out_of_memory().then(|| {
            err!(
                Full,
                "a worker is out of memory: its state takes {}, over two thirds of its budget of {} (setting memory.budget), \
                 and the largest holders are {}; delete or drop something, raise the budget, or add a worker",
                HumanBytes(self.state_bytes() as u64),
                HumanBytes(self.generation.settings.memory_budget as u64),
                self.largest_holders().join(", ")
            )
        })
    }

    fn largest_holders(&self) -> Vec<String> {
        let catalog = self.generation.catalog();
        let mut holders = Vec::new();
        for (id, table_bytes) in self.generation.tables.sizes() {
            if let Some(collection) = catalog.by_id(id) {
                holders.push(((table_bytes + self.generation.indexes.size_of(id)) as u64, collection.to_string()));
            }
        }
        for node in self.engine.node_metrics() {
            holders.push((node.state_bytes, format!("node {}", node.name)));
        }
        holders.retain(|(bytes, _)| *bytes > 0);
        holders.sort_unstable_by(|a, b| b.cmp(a));
        holders.iter().take(LARGEST_NAMED).map(|(bytes, name)| format!("{name} ({})", HumanBytes(*bytes))).collect()
    }
}
