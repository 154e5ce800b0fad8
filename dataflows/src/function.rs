//! Users' Rust functions, for SQL to call.

use std::fmt::{self, Display};
use std::sync::Arc;

use arrow_array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Float32Array, Float64Array, Int32Array, Int64Array, StringArray,
};
use ticklane_core::schema::Type;
use ticklane_core::{Result, err};

use crate::panics::guard;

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

/// A function or closure of one to four [`SqlValue`]s that returns a [`SqlResult`].
pub trait SqlFunction<Arguments>: Send + Sync + 'static {
    #[doc(hidden)]
    fn into_function(self, name: &str) -> Function;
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

type ColumnFn = dyn Fn(&[ArrayRef], usize) -> crate::node::Result<ArrayRef> + Send + Sync;

/// A user's function, over whole columns.
#[derive(Clone)]
pub struct Function {
    /// Its name in SQL.
    pub name: String,
    /// The types of its arguments.
    pub arguments: Vec<Type>,
    /// The type of its result.
    pub result: Type,
    call: Arc<ColumnFn>,
}

impl Function {
    /// Its result for each of `rows` rows. An error or a panic on any row fails them all.
    pub fn call(&self, columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        guard(|| (self.call)(columns, rows)).map_err(|error| err!(Invalid, "{}(): {error}", self.name))
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:?} -> {}", self.name, self.arguments, self.result)
    }
}

macro_rules! functions {
    ($(($($type:ident $value:ident),+))+) => {$(
        impl<F, R: SqlResult, $($type: SqlValue),+> SqlFunction<($($type,)+)> for F
        where
            F: Fn($($type),+) -> R + Send + Sync + 'static,
        {
            fn into_function(self, name: &str) -> Function {
                let call = move |columns: &[ArrayRef], rows: usize| {
                    let [$($value),+] = columns else { return Err("it got the wrong number of arguments".into()) };
                    $(let mut $value = $type::read($value.as_ref());)+
                    let results = (0..rows).map(|_| {
                        let ($(Some($value),)+) = ($($value.next().flatten(),)+) else { return Ok(None) };
                        self($($value),+).into_value().map(Some)
                    });
                    Ok(R::Value::write(results.collect::<Result<Vec<_>, _>>()?.into_iter()))
                };
                let arguments = vec![$($type::sql_type()),+];
                Function { name: name.to_owned(), arguments, result: R::Value::sql_type(), call: Arc::new(call) }
            }
        }
    )+};
}

functions! { (A a) (A a, B b) (A a, B b, C c) (A a, B b, C c, D d) }
