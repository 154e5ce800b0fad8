//! Plans the statements other than queries and views. The result is a [`Plan`], which the proxy executes.

pub(crate) mod alter;
pub(crate) mod create;
pub(crate) mod insert;
pub(crate) mod mutate;
mod plan;
pub(crate) mod show;
mod values;

pub use self::plan::Plan;
