//! The `ticklane` command, with no graphs of its own.

/// Batches are large and short-lived; the system allocator would hand each back to the kernel.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ticklane::App::new().main()
}
