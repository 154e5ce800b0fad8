//! Gives every NaN the same bits. Floats are compared by their bits, and a NaN with its sign set would sort before all numbers.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{Float32Type, Float64Type};
use arrow_array::{ArrayRef, ArrowPrimitiveType};

/// Replaces each NaN in a column of floats with the usual one. A column that has none is not copied.
pub fn canonical_nans(values: ArrayRef) -> ArrayRef {
    let replaced = replace::<Float64Type>(&values, f64::is_nan, f64::NAN);
    replaced.or_else(|| replace::<Float32Type>(&values, f32::is_nan, f32::NAN)).unwrap_or(values)
}

fn replace<T: ArrowPrimitiveType>(
    values: &ArrayRef,
    is_nan: impl Fn(T::Native) -> bool,
    nan: T::Native,
) -> Option<ArrayRef> {
    let floats = values.as_primitive_opt::<T>()?;
    // With no early exit, this loop uses vector instructions.
    let has_nan = floats.values().iter().fold(false, |found, &value| found | is_nan(value));
    has_nan.then(|| Arc::new(floats.unary::<_, T>(|value| if is_nan(value) { nan } else { value })) as ArrayRef)
}
