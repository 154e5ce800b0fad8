//! The last bound on queries: the memory that the process really holds.
//!
//! The pool does not count the batches between operators, nor what the allocator keeps. So each batch also checks this.

use datafusion::common::resources_err;
use datafusion::error::Result;

/// A query during which the process has grown by less is not the cause, and so is spared.
const GROWTH_BYTES_MIN: usize = 64 << 20;

/// A limit on the resident memory of the process.
#[derive(Clone, Copy, Debug)]
pub struct ResidentLimit {
    /// Queries fail past this.
    pub bytes_max: usize,
    /// Measures the resident memory. It is called for each batch, and so must be cheap.
    pub measure: fn() -> usize,
}

impl ResidentLimit {
    pub(crate) const NONE: Self = Self { bytes_max: usize::MAX, measure: || 0 };

    /// The limit for a query that starts now.
    pub(crate) fn for_query(self) -> Self {
        Self { bytes_max: self.bytes_max.max((self.measure)() + GROWTH_BYTES_MIN), ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if (self.measure)() > self.bytes_max {
            return resources_err!("the process holds too much memory");
        }
        Ok(())
    }
}
