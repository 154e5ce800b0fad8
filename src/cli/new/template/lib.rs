//! This project's graph: it counts the clicks on each URL.

use serde::{Deserialize, Serialize};
use ticklane_nodes::{Context, Graph, KeyedNode, Result};

/// A row of the stream `clicks`.
#[derive(Clone, Serialize, Deserialize)]
struct Click {
    url: String,
}

/// A row of the view `hits`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Hits {
    url: String,
    hits: u64,
}

struct Count;

impl KeyedNode for Count {
    type Key = String;
    type In = Click;
    type Out = Hits;
    /// Ticklane keeps one for each key, through crashes and changes of size.
    type State = u64;

    fn on_row(&self, hits: &mut u64, click: Click, cx: &mut Context<Self>) -> Result<()> {
        *hits += 1;
        cx.emit(Hits { url: click.url, hits: *hits });
        Ok(())
    }
}

/// The graph that the program runs, and that the tests play.
pub fn graph() -> Graph {
    let graph = Graph::new("web");
    let clicks = graph.read::<Click>("clicks");
    clicks.key_by(|click| click.url.clone()).node("count", Count).upsert_to("hits", ["url"]);
    graph
}

#[cfg(test)]
mod tests {
    use ticklane_nodes::Harness;

    use super::*;

    #[test]
    fn each_url_has_its_own_count() -> Result<()> {
        let clicks = ["/a", "/b", "/a"].map(|url| Click { url: url.into() });
        let outcome = Harness::new(graph()).write("clicks", clicks).run()?;

        let mut rows = outcome.rows::<Hits>("hits")?;
        rows.sort_by_key(|row| row.url.clone());
        assert_eq!(rows, [Hits { url: "/a".into(), hits: 2 }, Hits { url: "/b".into(), hits: 1 }]);
        Ok(())
    }
}
