//! `node_state('graph.node')` as DataFusion's `TableProvider`. A filter that fixes the key reads only those keys.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{internal_datafusion_err, plan_err};
use datafusion::error::Result as DfResult;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use ticklane_dataflows::node_state::{SCHEMA, StateScan};

use super::table::streaming_plan;
use crate::error::to_datafusion;
use crate::snapshot::{ScanPartition, Snapshot};

pub(super) const NODE_STATE: &str = "node_state";

pub(super) struct NodeState {
    node: String,
    snapshot: Option<Arc<dyn Snapshot>>,
}

impl NodeState {
    pub fn new(arguments: &[Expr], snapshot: Option<Arc<dyn Snapshot>>) -> DfResult<Self> {
        match arguments.iter().map(text_of).collect::<Option<Vec<_>>>().as_deref() {
            Some([node]) => Ok(Self { node: node.clone(), snapshot }),
            _ => plan_err!("{NODE_STATE} is written as {NODE_STATE}('graph.node')"),
        }
    }
}

fn text_of(expr: &Expr) -> Option<String> {
    Some(expr.as_literal()?.try_as_str()??.to_owned())
}

/// The only keys that can pass a filter, if it lists them.
fn listed_keys(filter: &Expr) -> Option<Vec<String>> {
    let is_key = |expr: &Expr| expr.try_as_col().is_some_and(|column| column.name == "key");
    match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_key(left) => Some(vec![text_of(right)?]),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Some([listed_keys(left)?, listed_keys(right)?].concat())
        }
        Expr::InList(test) if !test.negated && is_key(&test.expr) => test.list.iter().map(text_of).collect(),
        _ => None,
    }
}

impl fmt::Debug for NodeState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the state of {}", self.node)
    }
}

#[async_trait]
impl TableProvider for NodeState {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DfResult<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        session: &dyn Session,
        columns: Option<&[usize]>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DfResult<Arc<dyn ExecutionPlan>> {
        let mut keys = filters.iter().find_map(listed_keys);
        if let Some(keys) = &mut keys {
            keys.sort_unstable();
            keys.dedup();
        }
        let snapshot = self.snapshot.as_ref().ok_or_else(|| internal_datafusion_err!("a scan has no snapshot"))?;
        let partitions =
            snapshot.node_state(StateScan { node: self.node.clone(), keys }).await.map_err(to_datafusion)?;

        let columns: Arc<[usize]> = columns.map_or_else(|| (0..SCHEMA.fields().len()).collect(), Into::into);
        let project = |open: ScanPartition| -> ScanPartition {
            let columns = columns.clone();
            Box::new(move || {
                let columns = columns.clone();
                open().map(move |rows| Ok(rows?.project(&columns)?)).boxed()
            })
        };
        let schema = Arc::new(SCHEMA.project(&columns)?);
        streaming_plan(session, schema, partitions.into_iter().map(project).collect(), limit, 1)
    }
}
