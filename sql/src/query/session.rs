//! Configures DataFusion, once for all statements.

use std::cell::LazyCell;
use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder, TaskContext};
use datafusion::optimizer::single_distinct_to_groupby::SingleDistinctToGroupBy;
use datafusion::optimizer::{Optimizer, OptimizerRule};
use datafusion::prelude::SessionConfig;
use ticklane_core::schema::quote;
use ticklane_core::{Result, bail};
use ticklane_dataflows::function::Function;

use crate::function::approx_distinct::ApproxDistinct;
use crate::function::nans::EqualNans;
use crate::function::window_results::WindowResults;
use crate::function::{
    self, aggregates, bounded, checked, json, markers, operands, ordered, percentiles, spellings, user_defined,
};
use crate::memory::queries::QueryPool;
use crate::memory::{MemoryPool, QueryLimits};
use crate::rewrite::constant_filters::PushDownFilters;
use crate::rewrite::fences::AddFences;
use crate::rewrite::join_keys::{EliminateCrossJoins, ExtractKeys};
use crate::rewrite::microseconds::Microseconds;
use crate::rewrite::outer_names::OuterNames;
use crate::rewrite::using::PairedNames;
use crate::rewrite::zeros::EqualZeros;

/// The bounds on the memory of requests.
#[derive(Clone)]
pub(crate) struct MemoryLimits {
    pub pool: Arc<MemoryPool>,
    pub queries: QueryLimits,
}

impl Default for MemoryLimits {
    fn default() -> Self {
        Self { pool: MemoryPool::new(usize::MAX >> 1), queries: QueryLimits::default() }
    }
}

impl MemoryLimits {
    /// The size above which a query's batches are made smaller. Each query has several under way that are not counted.
    pub fn batch_bytes_max(&self) -> usize {
        (self.pool.capacity().min(self.queries.bytes_max) / 128).clamp(4 << 20, 64 << 20)
    }
}

pub(crate) struct Session {
    pub state: SessionState,
    /// Shared by all queries, because making one copies the table of functions.
    pub task_context: Arc<TaskContext>,
    pub limits: MemoryLimits,
}

impl Session {
    pub fn new(user_functions: &[Function], limits: MemoryLimits) -> Self {
        let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
        config.options_mut().sql_parser.map_string_types_to_utf8view = false;
        config.options_mut().execution.time_zone = "+00:00".parse().ok();
        // A join's filter can end up on the wrong column, and no scan here takes such filters anyway.
        let optimizer = &mut config.options_mut().optimizer;
        optimizer.enable_dynamic_filter_pushdown = false;
        optimizer.enable_join_dynamic_filter_pushdown = false;
        optimizer.enable_topk_dynamic_filter_pushdown = false;
        optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        // This rule would sum in two steps, and so round twice.
        let mut rules = Optimizer::new().rules;
        rules.retain(|rule| rule.name() != SingleDistinctToGroupBy::new().name());
        let corrected: [Arc<dyn OptimizerRule + Send + Sync>; 3] = [
            Arc::new(ExtractKeys::default()),
            Arc::new(EliminateCrossJoins::default()),
            Arc::new(PushDownFilters::default()),
        ];
        for rule in &mut rules {
            if let Some(own) = corrected.iter().find(|own| own.name() == rule.name()) {
                *rule = own.clone();
            }
        }
        let mut builder = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(runtime(&limits))
            .with_default_features()
            .with_optimizer_rules(rules)
            .with_analyzer_rule(Arc::new(Microseconds))
            .with_analyzer_rule(Arc::new(EqualNans))
            .with_analyzer_rule(Arc::new(EqualZeros))
            .with_analyzer_rule(Arc::new(checked::CheckIntegers))
            .with_analyzer_rule(Arc::new(bounded::BoundCalls))
            .with_analyzer_rule(Arc::new(AddFences));
        builder.expr_planners().get_or_insert_default().insert(0, Arc::new(PairedNames));
        builder.expr_planners().get_or_insert_default().push(Arc::new(json::ArrowOperators));
        builder.expr_planners().get_or_insert_default().push(Arc::new(operands::CheckOperands));
        builder.expr_planners().get_or_insert_default().push(Arc::new(spellings::Spellings));
        builder.expr_planners().get_or_insert_default().insert(0, Arc::new(ApproxDistinct));
        builder.expr_planners().get_or_insert_default().insert(0, Arc::new(OuterNames));
        builder.expr_planners().get_or_insert_default().push(Arc::new(WindowResults));
        builder.scalar_functions().get_or_insert_default().extend(function::scalar_functions(user_functions));
        for function in builder.aggregate_functions().iter_mut().flatten() {
            *function = percentiles::precise(aggregates::exact(function.clone()));
        }
        builder.aggregate_functions().get_or_insert_default().extend(ordered::aggregates().map(Arc::new));
        let user_aggregates = user_functions.iter().filter_map(user_defined::aggregate).map(Arc::new);
        builder.aggregate_functions().get_or_insert_default().extend(user_aggregates);
        let state = builder.build();
        Self { task_context: state.task_ctx(), state, limits }
    }
}

/// The configuration for a query that has run out of memory once. It takes the least memory that it can.
pub(super) fn for_spilling(mut config: SessionConfig) -> SessionConfig {
    // A hash join cannot spill. A sort-merge join can, but is planned only for several partitions.
    config.options_mut().optimizer.prefer_hash_join = false;
    config.with_target_partitions(2).with_sort_spill_reservation_bytes(2 << 20)
}

fn runtime(limits: &MemoryLimits) -> Arc<RuntimeEnv> {
    let folder = limits.queries.spill_folder.clone();
    let spilling = folder.map_or(DiskManagerMode::Disabled, |folder| DiskManagerMode::Custom(Arc::new(folder)));
    // A merge would otherwise open files until the pool is full, and leave nothing for the query's other merges.
    let fan_in = (limits.pool.capacity().min(limits.queries.bytes_max) / (16 << 20)).clamp(4, 16);
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(QueryPool::new(limits.pool.clone(), limits.queries.clone())))
        .with_disk_manager_builder(
            DiskManagerBuilder::default().with_mode(spilling).with_max_spill_merge_fan_in(fan_in),
        );
    runtime.build_arc().expect("it opens no file yet")
}

/// Fails if the name of a user-defined function is taken, or would need quotes.
pub fn check_functions(functions: &[Function]) -> Result<()> {
    let built_in = LazyCell::new(|| Session::new(&[], MemoryLimits::default()).state);
    for (index, Function { name, .. }) in functions.iter().enumerate() {
        let is_taken = built_in.scalar_functions().contains_key(name)
            || built_in.aggregate_functions().contains_key(name)
            || built_in.window_functions().contains_key(name)
            || built_in.higher_order_functions().contains_key(name)
            || markers::is_reserved(name);
        if (is_taken && !function::is_replaceable(name)) || functions[..index].iter().any(|other| other.name == *name) {
            bail!(Invalid, "SQL has a function {name} already; give yours another name");
        }
        if quote(name) != *name {
            bail!(Invalid, "the function {name:?} needs a name of lower-case letters, digits and underscores");
        }
    }
    Ok(())
}
