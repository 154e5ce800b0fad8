//! A search that a seed repeats: random mutations of a target's samples.
//!
//! Each runs in a process of its own, under a cap on memory. A failure prints its seed, which `SEED` repeats.
//! `SEEDS` makes the search longer.

use std::process::Command;

use fastrand::Rng;

use crate::Target;

const MEMORY_BYTES_MAX: usize = 512 << 20;
/// As much as the threads of a server have.
const STACK_BYTES: usize = 32 << 20;
/// Set in the process that runs under the cap.
const CAPPED: &str = "UNDER_A_CAP";

fn mutate(samples: &[Vec<u8>], random: &mut Rng) -> Vec<u8> {
    let mut bytes = random.choice(samples).unwrap().clone();
    for _ in 0..1 << random.u32(..3) {
        let start = random.usize(..=bytes.len());
        let span = start..bytes.len().min(start + (1 << random.u32(..4)));
        let other = random.choice(samples).unwrap();
        let other = &other[random.usize(..other.len())..];
        match random.u8(..16) {
            0..4 => bytes[span].iter_mut().take(1).for_each(|byte| *byte ^= 1 << random.u8(..8)),
            4..6 => random.fill(&mut bytes[span]),
            // Lengths and counts at their extremes.
            6..9 => bytes[span].fill([0, 0x7f, 0xff, b'9'][random.usize(..4)]),
            9..11 => drop(bytes.drain(span)),
            11..13 => drop(bytes.splice(span, other.iter().copied().take(random.usize(..24)))),
            13 => drop(bytes.splice(span.clone(), bytes[span].repeat(1 << random.u32(..13)))),
            14 => bytes.truncate(start),
            _ => drop(bytes.splice(start.., Vec::from_iter((0..random.usize(..200)).map(|_| random.u8(..))))),
        }
    }
    bytes
}

pub fn search(seeds: u64, target: fn() -> Target) {
    if std::env::var_os(CAPPED).is_none() {
        let mut capped = Command::new("prlimit");
        capped.arg(format!("--data={MEMORY_BYTES_MAX}")).arg("--core=0").arg(std::env::current_exe().unwrap());
        capped.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]).env(CAPPED, "1");
        let output = capped.env("RUST_MIN_STACK", STACK_BYTES.to_string()).env("RUST_BACKTRACE", "0").output().unwrap();
        let printed = String::from_utf8_lossy(&output.stderr);
        let (_, last) = printed.rsplit_once("SEED=").unwrap_or_else(|| panic!("no seed was tried: {printed}"));
        return assert!(output.status.success(), "repeat it with SEED={last}");
    }
    let (mut target, number) = (target(), |name| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap()));
    for seed in number("SEED").map_or(0..number("SEEDS").unwrap_or(seeds), |seed| seed..seed + 1) {
        eprintln!("SEED={seed}");
        target.check(&mutate(&target.samples, &mut Rng::with_seed(seed)));
    }
}
