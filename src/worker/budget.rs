//! Says when live state has outgrown the memory budget.
//!
//! State gets two thirds of it. The rest is for the log in flight, old versions, checkpoints and queries.

use indicatif::HumanBytes;
use ticklane_core::{Error, err};
use ticklane_dataflows::engine::Engine;

use super::Run;

const HOLDERS_NAMED: usize = 3;

impl Run {
    pub(super) fn state_bytes(&self, engine: &Engine) -> usize {
        self.store.size_in_bytes() + self.indexes.size_in_bytes() + engine.state_bytes()
    }

    pub(super) fn is_full(&self, engine: &Engine) -> bool {
        self.state_bytes(engine) > self.settings.memory_budget / 3 * 2
    }

    /// The refusal that writers get, which names the largest holders.
    pub(super) fn refusal(&self, engine: &Engine) -> Error {
        let catalog = self.progress.lock().fed.1.clone();
        let collections = self.store.sizes().into_iter().filter_map(|(id, bytes)| {
            Some(((bytes + self.indexes.size_of(id)) as u64, catalog.by_id(id)?.to_string()))
        });
        let nodes = engine.counts().into_iter().map(|node| (node.state_bytes, format!("node {}", node.name)));
        let mut holders: Vec<_> = collections.chain(nodes).filter(|(bytes, _)| *bytes > 0).collect();
        holders.sort_unstable_by(|a, b| b.cmp(a));
        let named = holders.iter().take(HOLDERS_NAMED).map(|(bytes, name)| format!("{name} ({})", HumanBytes(*bytes)));
        err!(
            Full,
            "a worker is out of memory: its state takes {}, over two thirds of its budget of {} (setting memory.budget), \
             and the largest holders are {}; delete or drop something, raise the budget, or add a worker",
            HumanBytes(self.state_bytes(engine) as u64),
            HumanBytes(self.settings.memory_budget as u64),
            named.collect::<Vec<_>>().join(", ")
        )
    }
}
