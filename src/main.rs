//! The `ticklane` command, with no graphs of its own.

fn main() -> std::process::ExitCode {
    ticklane::App::new().main()
}
