//! The tests' program. `LEDGER` picks its graph: a version of the ledger (1 by default), `every-state`, `countdown`,
//! `texts`, `calls`, `files`, `fraud-2` or `no-graph`.
//!
//! `LIFE_CYCLE` adds that version of the graph `life_cycle` and, with `JOBS`, of the graph `jobs`.

mod countdown;
mod every_state;
#[path = "../../examples/fraud/main.rs"]
#[expect(dead_code, reason = "it has a main of its own")]
mod fraud;
mod graph;
mod jobs;
mod large;
mod life_cycle;
mod outside;
mod texts;

use std::process::ExitCode;

use ticklane::{App, Graph};

fn main() -> ExitCode {
    let app = match std::env::var("LEDGER").as_deref().unwrap_or("1") {
        "no-graph" => App::new(),
        "countdown" => App::new().graph(countdown::countdown()).graph(countdown::copy()),
        "calls" => App::new().graph(outside::calls()),
        "files" => App::new().graph(outside::files()),
        "fraud-2" => App::new().graph(fraud_with_further_output()),
        "large" => App::new().graph(large::graph()),
        "texts" => App::new().graph(texts::graph()),
        "every-state" => App::new().function("twice", every_state::twice).graph(every_state::graph()),
        version => App::new().graph(graph::ledger(version.parse().expect("LEDGER must name a graph"))),
    };
    let Ok(version) = std::env::var("LIFE_CYCLE") else { return app.main() };
    let version = version.parse().expect("LIFE_CYCLE must be a version");
    let app = app.graph(life_cycle::graph(version));
    match std::env::var("JOBS") {
        Ok(_) => app.aggregate::<jobs::SumOfSquares>("sum_of_squares").graph(jobs::graph(version)).main(),
        Err(_) => app.main(),
    }
}

fn fraud_with_further_output() -> Graph {
    #[derive(Clone, serde::Serialize, serde::Deserialize)]
    struct Card {
        card: String,
    }
    let graph = fraud::fraud(std::env::var("SCORES_URL").expect("SCORES_URL")).version(2);
    graph.read::<Card>("alerts").upsert_to("alerted", ["card"]);
    graph
}
