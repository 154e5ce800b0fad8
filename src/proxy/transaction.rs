//! What a client's transaction needs of a proxy: reads at one tick, and plans that are not yet carried out.

use std::collections::BTreeMap;

use arrow_array::RecordBatch;
use futures::StreamExt;
use ticklane_core::Result;
use ticklane_core::schema::Type;
use ticklane_sql::{Context, Plan, RequestMemory, Statement};

use super::Proxy;
use super::queries::Pinning;

/// A tick that stays readable for as long as this is kept.
#[derive(Clone)]
pub struct ReadTick(Context);

impl Proxy {
    /// A tick that has every write acknowledged so far.
    pub async fn read_tick(&self) -> Result<ReadTick> {
        self.planning_context(Some(Pinning::Everywhere), None).await.map(ReadTick)
    }

    /// Plans a query or a write, and changes nothing. What it reads is as of `tick`, or else of the newest.
    pub async fn plan_at(
        &self,
        statement: &Statement,
        parameters: Option<&RecordBatch>,
        tick: Option<&ReadTick>,
        memory: &RequestMemory,
    ) -> Result<Plan> {
        let plan_memory = self.reserve_plan(statement, memory).await?;
        let deadline = self.metadata.read_deadline();
        let _permit = if statement.reads() { Some(self.queries.admit(deadline).await?) } else { None };
        let (context, mut plan) = match tick {
            Some(ReadTick(context)) => {
                let context = Context { parameters: parameters.cloned(), ..context.clone() };
                let plan = self.plan_and_prefetch(statement, &context).await?;
                (context, plan)
            }
            None => self.plan(statement, parameters, deadline).await?,
        };
        if let Plan::Query(rows) | Plan::Insert { rows, .. } = &mut plan
            && statement.reads()
        {
            let batches = std::mem::replace(&mut rows.batches, futures::stream::empty().boxed());
            let held = (plan_memory, context);
            rows.batches = self.scheduler.queries.resume(batches).inspect(move |_| _ = &held).boxed();
        }
        Ok(plan)
    }

    /// The types of those parameters, by number, whose place in a statement shows one.
    pub async fn parameter_types(
        &self,
        statement: &Statement,
        memory: &RequestMemory,
    ) -> Result<BTreeMap<usize, Type>> {
        let _plan_memory = self.reserve_plan(statement, memory).await?;
        Ok(self.sql.parameter_types(statement, &self.planning_context(None, None).await?))
    }
}
