//! An aggregate as two: one that adds up values to a total, and one that merges totals to the result.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, GroupsAccumulator, Signature, Volatility};
use ticklane_core::plan::AggregateKind;

use super::aggregates::{Groups, Phase, SingleGroup, by_name};

pub(crate) struct TwoPhase {
    pub add_up: Arc<AggregateUDF>,
    pub merge: Arc<AggregateUDF>,
    pub total_type: DataType,
}

impl TwoPhase {
    /// The phases of a function with one argument of this type, if they give exactly its result.
    pub fn of(whole: &Arc<AggregateUDF>, input: &DataType) -> Option<Self> {
        let function = by_name(whole.name())?;
        let output = whole.return_type(std::slice::from_ref(input)).ok()?;
        if matches!(function, AggregateKind::Min | AggregateKind::Max) {
            return Some(Self { add_up: whole.clone(), merge: whole.clone(), total_type: output });
        }
        let phase = |phase| {
            let signature = Signature::any(1, Volatility::Immutable);
            let name = whole.name().to_owned();
            let one = OnePhase { name, function, input: input.clone(), output: output.clone(), phase, signature };
            one.groups().is_ok().then(|| Arc::new(AggregateUDF::new_from_impl(one)))
        };
        Some(Self { add_up: phase(Phase::AddUp)?, merge: phase(Phase::Merge)?, total_type: DataType::Binary })
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnePhase {
    name: String,
    function: AggregateKind,
    /// The types of the whole function.
    input: DataType,
    output: DataType,
    phase: Phase,
    signature: Signature,
}

impl OnePhase {
    fn groups(&self) -> Result<Groups> {
        Groups::new(self.function, &self.input, &self.output, self.phase)
            .ok_or_else(|| internal_datafusion_err!("{} has no exact accumulator", self.name))
    }
}

impl AggregateUDFImpl for OnePhase {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(if self.phase == Phase::AddUp { DataType::Binary } else { self.output.clone() })
    }

    fn is_nullable(&self) -> bool {
        self.function != AggregateKind::Count
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        Ok(vec![Arc::new(Field::new(format!("{}[total]", call.name), DataType::Binary, true))])
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(SingleGroup { group: self.groups()?, seen: None }))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.groups()?))
    }
}
