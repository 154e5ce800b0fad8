//! Finds the mended faults of the planner that a saved view still has, as it keeps the plan that it was created with.
//!
//! Its text is planned as it is today, and once more with each fault restored. So no other change to the planner counts.

use ticklane_core::Result;
use ticklane_core::catalog::{Catalog, Definition};
use ticklane_core::plan::{Op, PlanNode, ViewPlan};
use ticklane_core::schema::Type;

use super::row_keys::with_row_keys;
use crate::rewrite::faults::Fault;

/// What each of the view's faults does to it. `define` plans its text. It fails if the text cannot be planned at all.
pub(crate) fn fault_effects(
    saved: &ViewPlan,
    catalog: &Catalog,
    define: &dyn Fn() -> Result<Definition>,
) -> Result<Vec<&'static str>> {
    let mut faults = Fault::ALL.to_vec();
    faults.retain(|fault| saved.planner_revision < fault.mended_in());
    if faults.is_empty() {
        return Ok(Vec::new());
    }
    let operators = |definition: Definition| definition.view().map(|view| view.nodes.clone());
    let today = define().map(operators);
    let saved_nodes = with_row_keys(&saved.nodes, catalog)?;
    if matches!(&today, Ok(Some(nodes)) if do_the_same(nodes, &saved_nodes)) {
        return Ok(Vec::new());
    }
    faults.retain(|&fault| match (&today, fault.restored(define).map(operators)) {
        _ if fault == Fault::Nanoseconds && reads_only_event_times(saved, catalog) => false,
        (Ok(Some(today)), Ok(Some(with_fault))) => !do_the_same(today, &with_fault),
        (today, with_fault) => today.is_ok() != with_fault.is_ok(),
    });
    if faults.is_empty() {
        today?;
    }
    Ok(faults.into_iter().map(Fault::effect).collect())
}

/// Names and descriptions do not count.
fn do_the_same(a: &[PlanNode], b: &[PlanNode]) -> bool {
    let is_same = |(a, b): (&PlanNode, &PlanNode)| {
        a.op == b.op && a.inputs == b.inputs && (a.op != Op::Constant || a.schema == b.schema)
    };
    a.len() == b.len() && a.iter().zip(b).all(is_same)
}

/// Whether it reads dates or times, and all of them follow a watermark, which keeps them near the present.
fn reads_only_event_times(view: &ViewPlan, catalog: &Catalog) -> bool {
    let mut are_event_times = Vec::new();
    for node in &view.nodes {
        let Op::Read { collection, columns } = &node.op else { continue };
        let Some(input) = catalog.by_id(*collection) else { continue };
        for &index in columns {
            if matches!(input.columns[index].data_type, Type::Date | Type::Timestamp | Type::TimestampTz) {
                let is_bounded = input.view().is_some_and(|view| matches!(view.time_bounds.get(index), Some(Some(_))));
                are_event_times.push(is_bounded || input.event_time.as_ref().is_some_and(|time| time.column == index));
            }
        }
    }
    !are_event_times.is_empty() && !are_event_times.contains(&false)
}
