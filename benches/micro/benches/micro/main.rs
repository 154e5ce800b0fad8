//! Micro-benchmarks: `cargo bench -p ticklane-micro [NAME]`. Each checks its result, so none can measure a failure.

mod codecs;
mod insert;
mod log;
mod protocol;

use criterion::Criterion;

/// As in the server.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for bench in [protocol::oracle, protocol::tick, log::append_and_read, insert::upserts, codecs::round_trips] {
        bench(&mut criterion);
    }
    criterion.final_summary();
}
