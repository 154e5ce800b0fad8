//! The whole `ticklane` command, with this project's graph in its workers.

fn main() -> std::process::ExitCode {
    ticklane::App::new().graph(nodes::graph()).main()
}
