//! The Rust types that functions for SQL take and return.

use std::fmt::Display;
use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Float32Array, Float64Array, Int32Array, Int64Array, StringArray,
};
use ticklane_core::schema::Type;

/// A type that a function can take and return: `bool`, `i32`, `i64`, `f32`, `f64`, `String`, `Vec<u8>`, or an
/// `Option` of one.
pub trait SqlValue: Sized + sealed::Sealed {
    #[doc(hidden)]
    fn sql_type() -> Type;
    /// The values of a column, with `None` for a NULL that this type cannot hold.
    #[doc(hidden)]
    fn read(column: &dyn Array) -> impl Iterator<Item = Option<Self>>;
    #[doc(hidden)]
    fn write(values: impl Iterator<Item = Option<Self>>) -> ArrayRef;
}

/// What a function can return: a [`SqlValue`], or a `Result` of one.
pub trait SqlResult: sealed::Sealed {
    #[doc(hidden)]
    type Value: SqlValue;
    #[doc(hidden)]
    fn into_value(self) -> Result<Self::Value, String>;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! values {
    ($($rust:ty: $variant:ident, $array:ty;)+) => {$(
        impl sealed::Sealed for $rust {}

        impl SqlValue for $rust {
            fn sql_type() -> Type {
                Type::$variant
            }

            fn read(column: &dyn Array) -> impl Iterator<Item = Option<Self>> {
                column.as_any().downcast_ref::<$array>().into_iter().flatten().map(|value| value.map(Into::into))
            }

            fn write(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
                Arc::new(values.collect::<$array>())
            }
        }
    )+};
}

values! {
    bool: Boolean, BooleanArray;
    i32: Int32, Int32Array;
    i64: Int64, Int64Array;
    f32: Float32, Float32Array;
    f64: Float64, Float64Array;
    String: Text, StringArray;
    Vec<u8>: Bytes, BinaryArray;
}

impl<T: SqlValue> sealed::Sealed for Option<T> {}

impl<T: SqlValue> SqlValue for Option<T> {
    fn sql_type() -> Type {
        T::sql_type()
    }

    fn read(column: &dyn Array) -> impl Iterator<Item = Option<Self>> {
        T::read(column).map(Some)
    }

    fn write(values: impl Iterator<Item = Option<Self>>) -> ArrayRef {
        T::write(values.map(Option::flatten))
    }
}

impl<T: SqlValue> SqlResult for T {
    type Value = T;

    fn into_value(self) -> Result<T, String> {
        Ok(self)
    }
}

impl<T: SqlValue, E: Display> sealed::Sealed for Result<T, E> {}

impl<T: SqlValue, E: Display> SqlResult for Result<T, E> {
    type Value = T;

    fn into_value(self) -> Result<T, String> {
        self.map_err(|error| error.to_string())
    }
}
