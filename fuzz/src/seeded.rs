//! A repeatable search: seeded random mutations of a target's samples.
//!
//! Each search runs in a process of its own, under a memory limit. A failure prints its seed, which `SEED` repeats.
//! `SEEDS` makes the search longer.

use std::process::Command;

use fastrand::Rng;

use crate::Target;

const MEMORY_BYTES_MAX: usize = 512 << 20;
/// The stack size of a server's threads.
const STACK_BYTES: usize = 32 << 20;
/// A variable that is set in the process that runs under the memory limit.
const IS_LIMITED: &str = "UNDER_MEMORY_LIMIT";

fn mutate(samples: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let mut bytes = random.choice(samples).unwrap().clone();
    for _ in 0..1 << random.u32(..3) {
        let start = random.usize(..=bytes.len());
        let span = start..bytes.len().min(start + (1 << random.u32(..4)));
        let other = random.choice(samples).unwrap();
        let other = &other[random.usize(..other.len())..];
        match random.u8(..16) {
            0..4 => {
                if let Some(byte) = bytes[span].first_mut() {
                    *byte ^= 1 << random.u8(..8);
                }
            }
            4..6 => random.fill(&mut bytes[span]),
            // Lengths and counts at their extremes.
            6..9 => bytes[span].fill([0, 0x7f, 0xff, b'9'][random.usize(..4)]),
            9..11 => drop(bytes.drain(span)),
            11..13 => drop(bytes.splice(span, other.iter().copied().take(random.usize(..24)))),
            13 => drop(bytes.splice(span.clone(), bytes[span].repeat(1 << random.u32(..13)))),
            14 => bytes.truncate(start),
            _ => {
                bytes.truncate(start);
                bytes.extend((0..random.usize(..200)).map(|_| random.u8(..)));
            }
        }
    }
    bytes
}

/// Runs the current test again, in a child process under the memory limit, and reports the seed on which it fails.
fn rerun_under_memory_limit() {
    let mut child = Command::new("prlimit");
    child.arg(format!("--data={MEMORY_BYTES_MAX}")).arg("--core=0").arg(std::env::current_exe().unwrap());
    child.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]);
    child.env(IS_LIMITED, "1").env("RUST_MIN_STACK", STACK_BYTES.to_string()).env("RUST_BACKTRACE", "0");
    let output = child.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stderr);
    let (_, last) = printed.rsplit_once("SEED=").unwrap_or_else(|| panic!("no seed was tried: {printed}"));
    assert!(output.status.success(), "repeat it with SEED={last}");
}

fn number_from_env(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

/// Gives the target one mutation for each seed below `seed_count`.
pub fn search(seed_count: u64, target: fn() -> Target) {
    if std::env::var_os(IS_LIMITED).is_none() {
        return rerun_under_memory_limit();
    }
    let seeds = match number_from_env("SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number_from_env("SEEDS").unwrap_or(seed_count),
    };
    let mut target = target();
    for seed in seeds {
        eprintln!("SEED={seed}");
        target.check(&mutate(&target.samples, &mut Rng::with_seed(seed)));
    }
}
