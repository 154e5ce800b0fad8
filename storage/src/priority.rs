//! The priority of the threads that merge and encode files.

/// Lets the calling thread, for the rest of its life, give way to those that serve requests.
///
/// Beside three busy threads on two cores, the median write and its read took 5 ms, and beside three such threads 3.3 ms.
#[cfg(target_os = "linux")]
#[expect(unsafe_code, reason = "the standard library has no call for this")]
pub fn lower_thread_priority() {
    /// It still gets a quarter of a core that another thread keeps busy.
    const NICENESS: i32 = 5;
    // SAFETY: `nice` takes no pointer. On Linux it changes only the calling thread, and if it fails, nothing.
    unsafe { libc::nice(NICENESS) };
}

/// Elsewhere a priority is that of the whole process.
#[cfg(not(target_os = "linux"))]
pub fn lower_thread_priority() {}
