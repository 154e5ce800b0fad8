//! The tests' program. `LEDGER` picks its graph: a version of the ledger (1 by default), `every-state`, `countdown`,
//! `texts` or `no-graph`.
//!
//! `LIFE_CYCLE` adds that version of the graph `life_cycle`.

mod countdown;
mod every_state;
mod graph;
mod life_cycle;
mod texts;

use std::process::ExitCode;

use ticklane::App;

fn main() -> ExitCode {
    let app = match std::env::var("LEDGER").as_deref().unwrap_or("1") {
        "no-graph" => App::new(),
        "countdown" => App::new().graph(countdown::countdown()).graph(countdown::copy()),
        "texts" => App::new().graph(texts::graph()),
        "every-state" => App::new().function("twice", every_state::twice).graph(every_state::graph()),
        version => App::new().graph(graph::ledger(version.parse().expect("LEDGER must name a graph"))),
    };
    match std::env::var("LIFE_CYCLE") {
        Ok(version) => app.graph(life_cycle::graph(version.parse().expect("LIFE_CYCLE must be a version"))).main(),
        Err(_) => app.main(),
    }
}
