//! `sum`, `avg`, the statistics and the aggregates of bits for one-off queries, on the accumulators that views use.
//!
//! DataFusion's own wrap on overflow, and depend on the order of rows. These fail on overflow and are exact, so a
//! query and a view of it agree to the bit. Types other than numbers are left to DataFusion.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryBuilder, BooleanArray, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{ScalarValue, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use ticklane_core::accumulator::{self, MakeAccumulator};
use ticklane_core::plan::{AggregateKind, BitOperator, Statistic};
use ticklane_dataflows::view::exact_accumulator;

use crate::error::to_datafusion;

/// The aggregate that DataFusion knows by this name, if a view can maintain it.
pub(crate) fn by_name(name: &str) -> Option<AggregateKind> {
    Some(match name {
        "count" => AggregateKind::Count,
        "sum" => AggregateKind::Sum,
        "avg" => AggregateKind::Average,
        "min" | "bool_and" | "any_value" => AggregateKind::Min,
        "max" | "bool_or" => AggregateKind::Max,
        "var" => AggregateKind::Variance { sample: true, root: false },
        "var_pop" => AggregateKind::Variance { sample: false, root: false },
        "stddev" => AggregateKind::Variance { sample: true, root: true },
        "stddev_pop" => AggregateKind::Variance { sample: false, root: true },
        "bit_and" => AggregateKind::Bits(BitOperator::And),
        "bit_or" => AggregateKind::Bits(BitOperator::Or),
        "bit_xor" => AggregateKind::Bits(BitOperator::Xor),
        _ => AggregateKind::Paired(statistic(name)?),
    })
}

fn statistic(name: &str) -> Option<Statistic> {
    Some(match name {
        "corr" => Statistic::Correlation,
        "covar_pop" => Statistic::PopulationCovariance,
        "covar_samp" => Statistic::SampleCovariance,
        "regr_avgx" => Statistic::AverageX,
        "regr_avgy" => Statistic::AverageY,
        "regr_count" => Statistic::Count,
        "regr_intercept" => Statistic::Intercept,
        "regr_r2" => Statistic::Determination,
        "regr_slope" => Statistic::Slope,
        "regr_sxx" => Statistic::SquaresX,
        "regr_sxy" => Statistic::Products,
        "regr_syy" => Statistic::SquaresY,
        _ => return None,
    })
}

/// The fields of the struct in which an accumulator takes two arguments.
fn pair_fields() -> Fields {
    ["y", "x"].map(|name| Field::new(name, DataType::Float64, true)).into_iter().collect()
}

/// The arguments of a call as one column.
fn one_column(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    match arguments {
        [only] => Ok(only.clone()),
        _ => Ok(Arc::new(StructArray::try_new(pair_fields(), arguments.to_vec(), None)?)),
    }
}

/// The exact replacement for one of DataFusion's aggregates, or else the function itself.
pub(crate) fn exact(inner: Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    match by_name(inner.name()) {
        None | Some(AggregateKind::Count | AggregateKind::Min | AggregateKind::Max) => inner,
        Some(function) => Arc::new(AggregateUDF::new_from_impl(Exact { inner, function })),
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Exact {
    inner: Arc<AggregateUDF>,
    function: AggregateKind,
}

impl Exact {
    fn groups(&self, inputs: &[FieldRef], output: &FieldRef) -> Option<Groups> {
        let input = match self.function {
            AggregateKind::Paired(_) => DataType::Struct(pair_fields()),
            _ => inputs.first()?.data_type().clone(),
        };
        Groups::new(self.function, &input, output.data_type(), Phase::Whole)
    }

    fn single_group(&self, call: &AccumulatorArgs<'_>) -> Option<Box<dyn Accumulator>> {
        let group = self.groups(call.expr_fields, &call.return_field)?;
        Some(Box::new(SingleGroup { group, seen: call.is_distinct.then(HashMap::new) }))
    }
}

impl AggregateUDFImpl for Exact {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn aliases(&self) -> &[String] {
        self.inner.aliases()
    }

    fn signature(&self) -> &Signature {
        self.inner.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.inner.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(match (self.inner.return_type(arguments)?, arguments) {
            // No column could hold the wider type.
            (DataType::Decimal256(_, scale), [DataType::Decimal128(..)]) => DataType::Decimal128(38, scale.min(38)),
            (other, _) => other,
        })
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        self.single_group(&call).map_or_else(|| self.inner.accumulator(call), Ok)
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        self.single_group(&call).map_or_else(|| self.inner.create_sliding_accumulator(call), Ok)
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        let Some(groups) = self.groups(call.input_fields, &call.return_field) else {
            return self.inner.state_fields(call);
        };
        Ok(groups.state_fields(&call))
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs<'_>) -> bool {
        !call.is_distinct && self.groups(call.expr_fields, &call.return_field).is_some()
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        let groups = self.groups(call.expr_fields, &call.return_field);
        Ok(Box::new(groups.ok_or_else(|| internal_datafusion_err!("{} has no exact accumulator", call.name))?))
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.inner.default_value(data_type)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}

/// What an accumulator takes and gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    /// From values to the result.
    Whole,
    /// From values to a serialized total.
    AddUp,
    /// From such totals to the result.
    Merge,
}

/// The accumulators of many groups. DataFusion's group `n` is in slot `first + n`.
pub(super) struct Groups {
    phase: Phase,
    make: MakeAccumulator,
    input: DataType,
    accumulator: Box<dyn accumulator::Accumulator>,
    /// How many groups have been emitted. DataFusion renumbers the rest from zero.
    first: usize,
    count: usize,
}

impl Groups {
    pub fn new(function: AggregateKind, input: &DataType, output: &DataType, phase: Phase) -> Option<Self> {
        Some(Self::of(exact_accumulator(function, input, output)?, input.clone(), phase))
    }

    pub fn of(make: MakeAccumulator, input: DataType, phase: Phase) -> Self {
        Self { phase, accumulator: make(), make, input, first: 0, count: 0 }
    }

    fn empty(&self) -> Self {
        Self::of(self.make.clone(), self.input.clone(), self.phase)
    }

    /// The columns in which DataFusion passes on the totals of a call.
    pub fn state_fields(self, call: &StateFieldsArgs<'_>) -> Vec<FieldRef> {
        let state_type = if call.is_distinct { DataType::new_list(self.input, true) } else { DataType::Binary };
        vec![Arc::new(Field::new(format!("{}[total]", call.name), state_type, true))]
    }

    /// Makes room for `count` groups in all, and returns the slots of `groups`.
    fn slots(&mut self, groups: impl Iterator<Item = usize>, count: usize) -> Vec<u32> {
        self.count = count;
        self.accumulator.grow(self.first + count);
        groups.map(|group| (self.first + group) as u32).collect()
    }

    fn serialize(&self, slots: &[u32]) -> Result<ArrayRef> {
        let mut states = BinaryBuilder::new();
        let mut bytes = Vec::new();
        for &slot in slots {
            bytes.clear();
            self.accumulator.write(slot, &mut bytes).map_err(to_datafusion)?;
            states.append_value(&bytes);
        }
        Ok(Arc::new(states.finish()))
    }

    fn finish(&self, slots: &[u32]) -> Result<ArrayRef> {
        if self.phase == Phase::AddUp {
            return self.serialize(slots);
        }
        self.accumulator.finish(slots).map_err(to_datafusion)
    }

    /// Reads the first groups, or all, and removes them.
    fn emit(&mut self, which: EmitTo, read: fn(&Self, &[u32]) -> Result<ArrayRef>) -> Result<ArrayRef> {
        let count = if let EmitTo::First(count) = which { count } else { self.count };
        let slots = self.slots(0..count, self.count);
        let values = read(self, &slots);
        self.first += count;
        self.count -= count;
        if self.count == 0 {
            *self = self.empty();
        }
        values
    }
}

impl GroupsAccumulator for Groups {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        if self.phase == Phase::Merge {
            return self.merge_batch(values, groups, count);
        }
        let diffs = match filter {
            Some(filter) => filter.iter().map(|passes| i64::from(passes == Some(true))).collect(),
            None => vec![1; groups.len()],
        };
        let slots = self.slots(groups.iter().copied(), count);
        self.accumulator.update(&slots, &one_column(values)?, &diffs).map_err(to_datafusion)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        for (slot, state) in self.slots(groups.iter().copied(), count).into_iter().zip(states[0].as_binary::<i32>()) {
            if let Some(mut state) = state {
                self.accumulator.read(slot, &mut state).map_err(to_datafusion)?;
            }
        }
        Ok(())
    }

    fn evaluate(&mut self, which: EmitTo) -> Result<ArrayRef> {
        self.emit(which, Self::finish)
    }

    fn state(&mut self, which: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.emit(which, Self::serialize)?])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let group_per_row: Vec<_> = (0..values[0].len()).collect();
        let mut groups = self.empty();
        groups.update_batch(values, &group_per_row, filter, group_per_row.len())?;
        groups.state(EmitTo::All)
    }

    fn size(&self) -> usize {
        self.accumulator.size_in_bytes(self.first + self.count)
    }
}

/// The accumulator of a query with no `GROUP BY`, or of a window function's frame.
pub(super) struct SingleGroup {
    pub group: Groups,
    /// For `DISTINCT`, the multiplicity of each value.
    pub seen: Option<HashMap<ScalarValue, i64>>,
}

impl fmt::Debug for SingleGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an exact accumulator of {}", self.group.input)
    }
}

impl SingleGroup {
    fn add(&mut self, values: &ArrayRef, diff: i64) -> Result<()> {
        let mut diffs = vec![diff; values.len()];
        if let Some(seen) = &mut self.seen {
            for (row, distinct_diff) in diffs.iter_mut().enumerate() {
                let count = seen.entry(ScalarValue::try_from_array(values, row)?.normalize()).or_default();
                *distinct_diff = i64::from(*count + diff > 0) - i64::from(*count > 0);
                *count += diff;
            }
        }
        let slots = self.group.slots(std::iter::repeat_n(0, values.len()), 1);
        self.group.accumulator.update(&slots, values, &diffs).map_err(to_datafusion)
    }

    fn read(&mut self, read: fn(&Groups, &[u32]) -> Result<ArrayRef>) -> Result<ScalarValue> {
        let slots = self.group.slots(0..1, 1);
        ScalarValue::try_from_array(&read(&self.group, &slots)?, 0)
    }
}

impl Accumulator for SingleGroup {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        if self.group.phase == Phase::Merge { self.merge_batch(values) } else { self.add(&one_column(values)?, 1) }
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&one_column(values)?, -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let Some(distinct_values) = states[0].as_list_opt::<i32>() else {
            return self.group.merge_batch(states, &vec![0; states[0].len()], 1);
        };
        for values in distinct_values.iter().flatten() {
            self.add(&values, 1)?;
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.read(Groups::finish)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let Some(seen) = &self.seen else { return Ok(vec![self.read(Groups::serialize)?]) };
        let values: Vec<_> = seen.iter().filter(|(_, count)| **count > 0).map(|(value, _)| value.clone()).collect();
        Ok(vec![ScalarValue::List(ScalarValue::new_list_nullable(&values, &self.group.input))])
    }

    fn size(&self) -> usize {
        self.group.size() + self.seen.as_ref().map_or(0, HashMap::capacity) * size_of::<(ScalarValue, i64)>()
    }
}
