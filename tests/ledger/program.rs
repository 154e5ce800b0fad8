//! The tests' program with a stateful graph. `LEDGER` picks its version.

mod graph;

fn main() -> std::process::ExitCode {
    let version = std::env::var("LEDGER").map_or(1, |version| version.parse().expect("LEDGER"));
    ticklane::App::new().graph(graph::ledger(version)).main()
}
