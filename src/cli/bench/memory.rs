//! Watches this process's memory during a job that must not make it grow.
//!
//! The job's rows are in memory from start to end, so whatever is added is the server's.

use std::time::Duration;

use ticklane_core::{Result, bail};

use crate::cli::output::note;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
/// The queues between writers and workers fill and drain by about this much.
const GROWTH_MIB_MAX: i64 = 64;

/// This process's anonymous resident memory. Only Linux reports it.
fn resident_mib() -> Option<i64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let (_, rest) = status.split_once("RssAnon:")?;
    let kib: i64 = rest.split_whitespace().next()?.parse().ok()?;
    Some(kib >> 10)
}

/// Runs `work`, and fails if the memory rises from its second quarter to its last. In the first, buffers fill.
pub async fn check_no_growth<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(before) = resident_mib() else {
        note("the process's memory is checked only on Linux");
        return work.await;
    };
    let mut work = std::pin::pin!(work);
    let mut samples = Vec::new();
    let done = loop {
        samples.extend(resident_mib().map(|mib| mib - before));
        if let Ok(done) = tokio::time::timeout(SAMPLE_INTERVAL, &mut work).await {
            break done?;
        }
    };
    check_samples(samples)?;
    Ok(done)
}

fn check_samples(mut samples: Vec<i64>) -> Result<()> {
    let count = samples.len();
    let median = |quarter: usize| {
        let samples = &mut samples[quarter * count / 4..(quarter + 1) * count / 4];
        samples.sort_unstable();
        samples.get(samples.len() / 2).copied()
    };
    let [Some(first), Some(second), Some(third), Some(last)] = [0, 1, 2, 3].map(median) else { return Ok(()) };
    note(format_args!("in each quarter of the run, the server has added {first}, {second}, {third} and {last} MiB"));
    if last - second > GROWTH_MIB_MAX {
        bail!(Internal, "the server's memory keeps growing: it may add {GROWTH_MIB_MAX} MiB after the second quarter");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_growth_fails_but_a_start_or_a_spike_does_not() {
        assert!(check_samples((0..200).collect::<Vec<_>>()).is_err());
        assert!(
            check_samples((0..200).map(|at| if at == 190 { 900 } else { (at * 5).min(200) }).collect::<Vec<_>>())
                .is_ok()
        );
    }
}
