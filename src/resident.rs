//! How much memory the process really holds, as the kernel counts it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A measurement serves for this long, so that it can be asked for at every batch.
const AGE_MAX: Duration = Duration::from_millis(5);

static LAST: Mutex<Option<(Instant, usize)>> = Mutex::new(None);

/// The resident bytes of the process, or 0 on a system that does not tell.
pub fn resident_bytes() -> usize {
    let mut last = LAST.lock();
    match *last {
        Some((measured, bytes)) if measured.elapsed() < AGE_MAX => bytes,
        _ => last.insert((Instant::now(), measure().unwrap_or(0))).1,
    }
}

fn measure() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: usize = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib << 10)
}
