//! Replacements and backfills: starts them, takes them on step by step, and tells how far they are.
//!
//! All that they have reached is in the catalog and in the positions of sources. So any proxy goes on where another has stopped.

mod driver;
mod progress;
mod promote;
mod start;

pub use self::driver::BuildDriver;
pub use self::progress::BuildReport;
