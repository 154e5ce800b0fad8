//! How much memory the process really holds, as the kernel counts it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A measurement serves for this long, so that it can be asked for at every batch.
const AGE_MAX: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
struct Measurement {
    taken: Instant,
    bytes: usize,
    /// Whether the allocator had just given back its free memory.
    is_after_release: bool,
}

static LAST: Mutex<Option<Measurement>> = Mutex::new(None);

/// The resident bytes of the process, or 0 on a system that does not tell.
pub fn resident_bytes() -> usize {
    recent(false)
}

/// Whether the process holds more than this, even once the allocator has given back its free memory.
pub fn is_resident_over(bytes_max: usize) -> bool {
    recent(false) > bytes_max && recent(true) > bytes_max
}

fn recent(after_release: bool) -> usize {
    let is_usable = |last: &Measurement| last.taken.elapsed() < AGE_MAX && (last.is_after_release || !after_release);
    if let Some(last) = LAST.lock().filter(is_usable) {
        return last.bytes;
    }
    if after_release {
        release_free_memory();
    }
    let bytes = measure().unwrap_or(0);
    *LAST.lock() = Some(Measurement { taken: Instant::now(), bytes, is_after_release: after_release });
    bytes
}

fn measure() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: usize = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib << 10)
}

/// mimalloc keeps what is freed for a second or more. That was a third of the peak of a join in `benches/state`.
#[cfg(feature = "mimalloc")]
#[expect(unsafe_code, reason = "mimalloc has no safe call for this")]
fn release_free_memory() {
    // SAFETY: `mi_collect` takes no pointer, frees only memory that is not allocated, and may be called from any thread.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[cfg(not(feature = "mimalloc"))]
fn release_free_memory() {}
