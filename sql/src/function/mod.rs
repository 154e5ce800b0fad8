//! The SQL functions that we add to DataFusion's, or put in their place.
//!
//! Logged expressions call functions by name, so the names are part of the log's format.

pub(crate) mod aggregates;
pub(crate) mod approx_distinct;
pub(crate) mod bounded;
pub(crate) mod calendar;
pub(crate) mod checked;
pub(crate) mod concat;
pub(crate) mod from_text;
mod growth;
pub(crate) mod json;
mod json_predicates;
pub(crate) mod markers;
pub(crate) mod nans;
pub(crate) mod nested_zeros;
pub(crate) mod only_value;
pub(crate) mod operands;
pub(crate) mod ordered;
pub(crate) mod percentiles;
pub(crate) mod spellings;
mod text;
pub(crate) mod two_phase;
pub(crate) mod user_defined;
pub(crate) mod uuid;
pub(crate) mod vectors;
mod window_aggregates;
pub(crate) mod window_results;
mod window_values;
pub(crate) mod windows;

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
use ticklane_dataflows::function::Function;

/// Our scalar functions, and a program's. Each replaces any of DataFusion's that has its name.
pub(crate) fn scalar_functions(user_functions: &[Function]) -> Vec<Arc<ScalarUDF>> {
    let mut functions = Vec::new();
    functions.extend(json::functions());
    functions.extend(windows::functions());
    functions.extend(calendar::functions());
    functions.extend(from_text::functions());
    functions.extend(ordered::functions());
    functions.extend(approx_distinct::functions());
    functions.extend(uuid::functions());
    functions.extend(user_functions.iter().all(|own| own.name != uuid::RANDOM).then(uuid::random));
    functions.extend([only_value::function(), nans::function(), nested_zeros::function()]);
    let is_free = |function: &ScalarUDF| user_functions.iter().all(|own| own.name != function.name());
    functions.extend(text::functions().into_iter().chain(spellings::functions()).filter(is_free));
    functions.extend(user_functions.iter().filter_map(user_defined::scalar));
    functions.extend(json_predicates::functions());
    functions.extend(vectors::functions());
    functions.into_iter().map(Arc::new).collect()
}

/// Whether a program's own function replaces the built-in one of this name. Programs could have it before SQL did.
pub(crate) fn is_replaceable(name: &str) -> bool {
    name == uuid::RANDOM
        || text::NAMES.contains(&name)
        || spellings::NAMES.contains(&name)
        || ordered::AGGREGATE_NAMES.contains(&name)
}
