//! A graph whose node never returns from a negative number, and another graph that reads its output.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane::{Change, Context, Graph, KeyedNode, Result};

#[derive(Clone, Serialize, Deserialize)]
struct Number {
    n: i64,
}

/// Counts down from each number, and emits how many steps it has taken in all.
struct Countdown;

impl KeyedNode for Countdown {
    type Key = ();
    type In = Change<Number>;
    type Out = Number;
    type State = i64;

    fn on_row(&self, steps: &mut i64, start: Change<Number>, cx: &mut Context<Self>) -> Result<()> {
        let mut left = start.row().n;
        while left != 0 {
            std::thread::sleep(Duration::from_millis(1));
            left -= 1;
            *steps += 1;
        }
        cx.emit(Number { n: *steps });
        Ok(())
    }
}

pub fn countdown() -> Graph {
    let graph = Graph::new("countdown");
    graph.sql("CREATE TABLE numbers (n BIGINT PRIMARY KEY); CREATE MATERIALIZED VIEW starts AS SELECT n FROM numbers");
    graph.read::<Change<Number>>("starts").key_by(|_| ()).node("count", Countdown).append_to("steps");
    graph
}

pub fn copy() -> Graph {
    let graph = Graph::new("copy");
    graph.read::<Number>("steps").append_to("copies");
    graph
}
