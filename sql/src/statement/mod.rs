//! Plans the statements other than queries and materialized views. The result is a [`Plan`], which the proxy executes.

pub(crate) mod alter;
pub(crate) mod build;
mod computed;
pub(crate) mod create;
pub(crate) mod create_as;
pub(crate) mod insert;
pub(crate) mod mutate;
pub(crate) mod parameters;
pub(crate) mod plain_view;
mod plan;
pub(crate) mod rename;
pub(crate) mod show;
mod values;

pub use self::plan::Plan;
