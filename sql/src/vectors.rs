//! `l2_distance`, `cosine_distance` and `inner_product`.
//!
//! Between a `VECTOR` and anything that could be stored in its place, they give just what a search ranks by.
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
use ticklane_storage::table::{Ruler, Vectors};

use crate::{external, failure};

pub(crate) fn functions() -> [ScalarUDF; 3] {
    let of_arrays = [
        (Metric::L2, distance::array_distance_udf()),
        (Metric::Cosine, cosine_distance::cosine_distance_udf()),
        (Metric::InnerProduct, inner_product::inner_product_udf()),
    ];
    of_arrays.map(|(metric, of_arrays)| {
        ScalarUDF::new_from_impl(Measure {
            metric,
            of_arrays,
            signature: Signature::user_defined(Volatility::Immutable),
        })
    })
}

/// The metric of a function, if it is one of these.
pub(crate) fn metric_of(function: &ScalarUDF) -> Option<Metric> {
    function.inner().downcast_ref::<Measure>().map(|measure| measure.metric)
}

/// The type of the first of these that is a vector.
fn vector_type<'a>(kinds: impl IntoIterator<Item = &'a DataType>) -> Option<Type> {
    kinds.into_iter().filter_map(|kind| Type::from_arrow(kind).ok()).find(|kind| matches!(kind, Type::Vector(_)))
}

/// Converts values as if they were to be stored as `kind`.
pub(crate) fn as_vectors(values: &ArrayRef, kind: &Type) -> Result<ArrayRef> {
    let unfit = |_| err!(Invalid, "a {kind} can only be compared with as many finite numbers");
    convert(values, &Column::new("", kind.clone(), true)).map_err(unfit)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Measure {
    metric: Metric,
    of_arrays: Arc<ScalarUDF>,
    signature: Signature,
}

impl Measure {
    fn measure(&self, arguments: &[ColumnarValue], kind: &Type, rows: usize) -> Result<Float64Array> {
        // A constant stays one row.
        let column = |argument: &ColumnarValue| match argument {
            ColumnarValue::Array(values) => as_vectors(values, kind),
            ColumnarValue::Scalar(value) => as_vectors(&value.to_array().map_err(failure)?, kind),
        };
        let (mut from, mut to) = (column(&arguments[0])?, column(&arguments[1])?);
        if to.len() < from.len() {
            std::mem::swap(&mut from, &mut to);
        }
        let (from_count, to_count, from, to) = (from.len(), to.len(), Vectors::of(&from)?, Vectors::of(&to)?);
        let measure = |row: usize| {
            let distance =
                f64::from(Ruler::new(self.metric, from.get(row % from_count)?).distance(to.get(row % to_count)?));
            Some(match self.metric {
                Metric::L2 => distance.sqrt(),
                Metric::Cosine => 1.0 + distance,
                Metric::InnerProduct => 0.0 - distance,
            })
        };
        Ok((0..rows).map(measure).collect())
    }
}

impl ScalarUDFImpl for Measure {
    fn name(&self) -> &str {
        if self.metric == Metric::L2 { "l2_distance" } else { self.of_arrays.name() }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arguments: &[DataType]) -> DfResult<Vec<DataType>> {
        match vector_type(arguments) {
            None => self.of_arrays.coerce_types(arguments),
            Some(kind) if arguments.len() == 2 && arguments.iter().all(|one| kind.accepts(one)) => {
                Ok(arguments.to_vec())
            }
            Some(_) => plan_err!("{} takes two vectors, such as a column and [0.5, 1.0]", self.name()),
        }
    }

    fn return_type(&self, _: &[DataType]) -> DfResult<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> DfResult<ColumnarValue> {
        let Some(kind) = vector_type(call.arg_fields.iter().map(|field| field.data_type())) else {
            return self.of_arrays.invoke_with_args(call);
        };
        let measured = self.measure(&call.args, &kind, call.number_rows).map_err(external)?;
        Ok(ColumnarValue::Array(Arc::new(measured)))
    }
}
