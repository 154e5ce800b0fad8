//! Runs views on the real engine, and compares them with one-off queries.

mod answers;
mod cases;
mod functions;
mod joins_in_time;
mod operators;
mod random;
mod recursion;
mod replace;
pub(crate) mod rig;
mod time;
mod window_functions;

/// The seeds to try: the one in `SEED`, or the first `SEEDS`, or else the first `count`.
fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = |name| std::env::var(name).ok().map(|number| number.parse().unwrap());
    given("SEED").map_or(0..given("SEEDS").unwrap_or(count), |seed| seed..seed + 1)
}

/// Prints a seed if the test fails while it is in use.
struct SeedReporter(u64);

impl Drop for SeedReporter {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to repeat this failure, set SEED={}", self.0);
        }
    }
}
