//! Views on the real engine, against their queries run once.

mod cases;
mod random;
mod rig;
mod time;

/// The seeds to try: the first `count`, or those that `TICKLANE_SEEDS` gives as `FROM..TO`.
fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = std::env::var("TICKLANE_SEEDS").ok();
    given
        .as_ref()
        .and_then(|range| range.split_once(".."))
        .map_or(0..count, |(from, to)| from.parse().unwrap()..to.parse().unwrap())
}

/// Prints a seed if the test fails while it is in use.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to repeat this failure, set TICKLANE_SEEDS={}..{}", self.0, self.0 + 1);
        }
    }
}
