//! The tests' program. `LEDGER` picks its graph: a version of the ledger (1 by default), `every-state`, `countdown` or
//! `no-graph`.

mod countdown;
mod every_state;
mod graph;

use std::process::ExitCode;

use ticklane::App;

fn main() -> ExitCode {
    let app = match std::env::var("LEDGER").as_deref().unwrap_or("1") {
        "no-graph" => App::new(),
        "countdown" => App::new().graph(countdown::countdown()).graph(countdown::copy()),
        "every-state" => App::new().function("twice", every_state::twice).graph(every_state::graph()),
        version => App::new().graph(graph::ledger(version.parse().expect("LEDGER must name a graph"))),
    };
    app.main()
}
