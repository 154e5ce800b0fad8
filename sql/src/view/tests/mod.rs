//! Views on the real engine, against their queries run once.

mod cases;
mod random;
mod rig;
mod time;

/// The seeds to try: that of `SEED`, or as many as `SEEDS` says, or else `count`.
fn seeds(count: u64) -> std::ops::Range<u64> {
    let given = |name| std::env::var(name).ok().map(|number| number.parse().unwrap());
    given("SEED").map_or(0..given("SEEDS").unwrap_or(count), |seed| seed..seed + 1)
}

/// Prints a seed if the test fails while it is in use.
struct Seed(u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("to repeat this failure, set SEED={}", self.0);
        }
    }
}
