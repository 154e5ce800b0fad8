//! A batch-level node that keeps a text for each row of `large`, and so has state that cannot be evicted.

use serde::{Deserialize, Serialize};
use ticklane::{Change, Graph, Node, Result, Route, Step};

#[derive(Clone, Serialize, Deserialize)]
struct Text {
    s: String,
}

struct Keep;

impl Node for Keep {
    type State = Vec<String>;

    fn operate(&self, texts: &mut Vec<String>, step: &mut Step<'_>) -> Result<()> {
        for batch in step.input(0) {
            for change in batch.to_rows::<Change<Text>>()? {
                match change {
                    Change::Add(text) => texts.push(text.s),
                    Change::Remove(_) => _ = texts.pop(),
                }
            }
        }
        Ok(())
    }
}

pub fn graph() -> Graph {
    let graph = Graph::new("texts");
    graph.sql("CREATE TABLE large (n BIGINT, s TEXT)");
    graph.node("keep", Keep).input(graph.read::<Change<Text>>("large"), Route::Sharded);
    graph
}
