//! A seeded simulation: the real proxy, coordinator and reader on an unreliable log, stores and network.
//!
//! Time is virtual and all runs on one thread, so a seed repeats exactly. What clients were told is then
//! checked against a plain model of the log. `SEED=N` runs one seed, and `SEEDS=N` that many.

mod cluster;
mod history;
mod network;
mod worker;
mod world;

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use self::cluster::{Cluster, Fault};
use self::world::FaultRates;

const FAULT_PERIOD: Duration = Duration::from_secs(20);

fn simulate(seed: u64, fault_rates: FaultRates, faults: &[Fault]) -> history::RunSummary {
    // The jitter of retries comes from this thread's generator.
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { Cluster::start(seed, fault_rates).await.run_with_faults(faults, FAULT_PERIOD).await })
}

fn for_each_seed(seeds: u64, fault_rates: FaultRates, faults: &[Fault]) {
    let variable = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seeds = match variable("SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..variable("SEEDS").unwrap_or(seeds),
    };
    let mut acknowledged = 0;
    let mut restores = 0;
    for seed in seeds {
        let summary = std::panic::catch_unwind(AssertUnwindSafe(|| simulate(seed, fault_rates, faults)));
        let summary = summary.unwrap_or_else(|_| panic!("seed {seed} failed; repeat it with SEED={seed}"));
        acknowledged += summary.acknowledged;
        restores += summary.restores;
    }
    assert!(acknowledged > 0, "the faults let no write through, so nothing was tested");
    assert!(restores > 0, "no worker started from a checkpoint, so none was tested");
}

#[test]
fn everything_goes_wrong_at_once() {
    for_each_seed(60, FaultRates::HIGH, &Fault::ALL);
}

#[test]
fn a_seed_repeats_exactly() {
    let run = |seed| simulate(seed, FaultRates::HIGH, &Fault::ALL);
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn a_deposed_writer_appends_behind_a_tick() {
    let fault_rates = FaultRates { late_appends: 0.1, ..FaultRates::NONE };
    for_each_seed(
        10,
        fault_rates,
        &[Fault::FreezeProxy, Fault::FreezeCoordinator, Fault::RevokeLease, Fault::StaleTick],
    );
}

#[test]
fn a_tick_waits_for_a_slow_proxy_and_for_one_that_has_just_joined() {
    for_each_seed(10, FaultRates { part_delay: Duration::from_millis(700), ..FaultRates::NONE }, &[Fault::CrashProxy]);
}

#[test]
fn definitions_keep_their_place_in_time_with_a_slow_store_and_a_dying_coordinator() {
    for_each_seed(10, FaultRates { kv_delay: Duration::from_secs(5), ..FaultRates::NONE }, &[Fault::CrashCoordinator]);
}

#[test]
fn timestamps_rise_whatever_the_clock_does() {
    for_each_seed(10, FaultRates::NONE, &[Fault::JumpClock, Fault::CrashCoordinator]);
}

#[test]
fn a_write_whose_reply_is_lost_commits_once() {
    for_each_seed(10, FaultRates { lost_calls: 0.1, ..FaultRates::NONE }, &[Fault::CrashProxy]);
}

#[test]
fn checkpoints_hold_through_changing_workers_and_writes_that_land_out_of_order() {
    let fault_rates = FaultRates { part_delay: Duration::from_millis(300), slow_calls: 0.02, ..FaultRates::NONE };
    for_each_seed(
        20,
        fault_rates,
        &[Fault::CrashWorker, Fault::FreezeWorker, Fault::CloseGeneration, Fault::CrashCoordinator],
    );
}
