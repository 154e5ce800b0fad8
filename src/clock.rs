//! The roles' source of time. It is passed in, so that a test can make the wall clock jump.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ticklane_core::protocol::ClockReading;
use tokio::time::Instant;

/// A wall clock, and tokio's monotonic one.
#[derive(Clone)]
pub struct Clock {
    wall_ms: Arc<dyn Fn() -> u64 + Send + Sync>,
    start: Instant,
}

impl Clock {
    pub fn new(wall_ms: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self { wall_ms: Arc::new(wall_ms), start: Instant::now() }
    }

    pub fn system() -> Self {
        Self::new(|| SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64))
    }

    pub fn now(&self) -> ClockReading {
        ClockReading { wall_ms: (self.wall_ms)(), uptime: self.start.elapsed() }
    }
}
