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

use self::cluster::{Cluster, Upset};
use self::world::Weather;

const STORM: Duration = Duration::from_secs(20);

fn simulate(seed: u64, weather: Weather, upsets: &[Upset]) -> history::Summary {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { Cluster::start(seed, weather).await.endure(upsets, STORM).await })
}

fn for_each_seed(seeds: u64, weather: Weather, upsets: &[Upset]) {
    let variable = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect(name));
    let seeds = variable("SEED").map_or(0..variable("SEEDS").unwrap_or(seeds), |seed| seed..seed + 1);
    let (mut acknowledged, mut restores) = (0, 0);
    for seed in seeds {
        let summary = std::panic::catch_unwind(AssertUnwindSafe(|| simulate(seed, weather, upsets)));
        let summary = summary.unwrap_or_else(|_| panic!("seed {seed} failed; repeat it with SEED={seed}"));
        (acknowledged, restores) = (acknowledged + summary.acknowledged, restores + summary.restores);
    }
    assert!(acknowledged > 0, "the storm let no write through, so nothing was tested");
    assert!(restores > 0, "no worker started from a checkpoint, so none was tested");
}

#[test]
fn everything_goes_wrong_at_once() {
    for_each_seed(60, Weather::ROUGH, &Upset::ALL);
}

#[test]
fn a_seed_repeats_exactly() {
    let run = |seed| simulate(seed, Weather::ROUGH, &Upset::ALL);
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn a_deposed_writer_appends_behind_a_tick() {
    let weather = Weather { late_appends: 0.1, ..Weather::CALM };
    for_each_seed(10, weather, &[Upset::FreezeProxy, Upset::FreezeCoordinator, Upset::RevokeLease, Upset::Zombie]);
}

#[test]
fn a_tick_waits_for_a_slow_proxy_and_for_one_that_has_just_joined() {
    for_each_seed(10, Weather { part_delay: Duration::from_millis(700), ..Weather::CALM }, &[Upset::CrashProxy]);
}

#[test]
fn definitions_keep_their_place_in_time_with_a_slow_store_and_a_dying_coordinator() {
    for_each_seed(10, Weather { kv_delay: Duration::from_secs(5), ..Weather::CALM }, &[Upset::CrashCoordinator]);
}

#[test]
fn timestamps_rise_whatever_the_clock_does() {
    for_each_seed(10, Weather::CALM, &[Upset::JumpClock, Upset::CrashCoordinator]);
}

#[test]
fn a_write_whose_reply_is_lost_counts_once() {
    for_each_seed(10, Weather { lost_calls: 0.1, ..Weather::CALM }, &[Upset::CrashProxy]);
}

#[test]
fn checkpoints_hold_through_changing_workers_and_writes_that_land_out_of_order() {
    let weather = Weather { part_delay: Duration::from_millis(300), slow_calls: 0.02, ..Weather::CALM };
    for_each_seed(
        20,
        weather,
        &[Upset::CrashWorker, Upset::FreezeWorker, Upset::CloseGeneration, Upset::CrashCoordinator],
    );
}
