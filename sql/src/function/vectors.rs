//! `l2_distance`, `cosine_distance` and `inner_product`.
//!
//! Between a `VECTOR` and anything that could be stored in its place, they return exactly what a search ranks by.
//! Between plain arrays they are DataFusion's.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Float64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::plan_err;
use datafusion::error::Result as DfResult;
use datafusion::functions_nested::{cosine_distance, distance, inner_product};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use ticklane_core::catalog::Metric;
use ticklane_core::schema::{Column, Type, convert};
use ticklane_core::{Result, err};
use ticklane_storage::table::{DistanceFn, Vectors};

use crate::error::{from_datafusion, to_datafusion};

pub(super) fn functions() -> [ScalarUDF; 3] {
    let for_arrays = [
        (Metric::L2, distance::array_distance_udf()),
        (Metric::Cosine, cosine_distance::cosine_distance_udf()),
        (Metric::InnerProduct, inner_product::inner_product_udf()),
    ];
    for_arrays.map(|(metric, for_arrays)| {
        ScalarUDF::new_from_impl(Distance {
            metric,
            for_arrays,
            signature: Signature::user_defined(Volatility::Immutable),
        })
    })
}

/// The metric of a function, if it is one of these.
pub(crate) fn metric_of(function: &ScalarUDF) -> Option<Metric> {
    function.inner().downcast_ref::<Distance>().map(|distance| distance.metric)
}

/// The type of the first of these that is a vector.
fn first_vector_type<'a>(types: impl IntoIterator<Item = &'a DataType>) -> Option<Type> {
    types.into_iter().filter_map(|data_type| Type::from_arrow(data_type).ok()).find(|ty| matches!(ty, Type::Vector(_)))
}

/// Converts values as if they were to be stored as `vector_type`.
pub(crate) fn as_vectors(values: &ArrayRef, vector_type: &Type) -> Result<ArrayRef> {
    let invalid = |_| err!(Invalid, "a {vector_type} can only be compared with as many finite numbers");
    convert(values, &Column::new("", vector_type.clone(), true)).map_err(invalid)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Distance {
    metric: Metric,
    /// DataFusion's function, for arguments that are plain arrays.
    for_arrays: Arc<ScalarUDF>,
    signature: Signature,
}

impl Distance {
    fn evaluate(&self, arguments: &[ColumnarValue], vector_type: &Type, rows: usize) -> Result<Float64Array> {
        // A constant stays one row.
        let column = |argument: &ColumnarValue| match argument {
            ColumnarValue::Array(values) => as_vectors(values, vector_type),
            ColumnarValue::Scalar(value) => as_vectors(&value.to_array().map_err(from_datafusion)?, vector_type),
        };
        let mut from = column(&arguments[0])?;
        let mut to = column(&arguments[1])?;
        if to.len() < from.len() {
            std::mem::swap(&mut from, &mut to);
        }
        let from_count = from.len();
        let to_count = to.len();
        let from = Vectors::of(&from)?;
        let to = Vectors::of(&to)?;
        let of_row = |row: usize| {
            let distance =
                f64::from(DistanceFn::new(self.metric, from.get(row % from_count)?).distance(to.get(row % to_count)?));
            Some(match self.metric {
                Metric::L2 => distance.sqrt(),
                Metric::Cosine => 1.0 + distance,
                Metric::InnerProduct => 0.0 - distance,
            })
        };
        Ok((0..rows).map(of_row).collect())
    }
}

impl ScalarUDFImpl for Distance {
    fn name(&self) -> &str {
        if self.metric == Metric::L2 { "l2_distance" } else { self.for_arrays.name() }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> DfResult<Vec<DataType>> {
        match first_vector_type(arguments) {
            None => self.for_arrays.coerce_types(arguments),
            Some(vector_type)
                if arguments.len() == 2 && arguments.iter().all(|argument| vector_type.accepts(argument)) =>
            {
                Ok(arguments.to_vec())
            }
            Some(_) => plan_err!("{} takes two vectors, such as a column and [0.5, 1.0]", self.name()),
        }
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let Some(vector_type) = first_vector_type(call.arg_fields.iter().map(|field| field.data_type())) else {
            return self.for_arrays.invoke_with_args(call);
        };
        let distances = self.evaluate(&call.args, &vector_type, call.number_rows).map_err(to_datafusion)?;
        Ok(ColumnarValue::Array(Arc::new(distances)))
    }
}
