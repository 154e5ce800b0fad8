//! Users' Rust functions and aggregates, for SQL to call.

mod aggregate;
mod values;

use std::fmt;
use std::sync::Arc;

pub use aggregate::SqlAggregate;
use arrow_array::ArrayRef;
use ticklane_core::accumulator::MakeAccumulator;
use ticklane_core::schema::Type;
use ticklane_core::{Result, bail, err};
pub use values::{SqlResult, SqlValue};

use crate::panics::guard;

/// A function or closure of one to four [`SqlValue`]s that returns a [`SqlResult`].
pub trait SqlFunction<Arguments>: Send + Sync + 'static {
    #[doc(hidden)]
    fn into_function(self, name: &str) -> Function;
}

type ColumnFn = dyn Fn(&[ArrayRef], usize) -> crate::node::Result<ArrayRef> + Send + Sync;

/// A user's function or aggregate, over whole columns.
#[derive(Clone)]
pub struct Function {
    /// Its name in SQL.
    pub name: String,
    /// The types of its arguments.
    pub arguments: Vec<Type>,
    /// The type of its result.
    pub result: Type,
    body: FunctionBody,
}

#[derive(Clone)]
enum FunctionBody {
    Scalar(Arc<ColumnFn>),
    Aggregate(MakeAccumulator),
}

impl Function {
    /// The aggregate `A`, under this name.
    pub fn aggregate<A: SqlAggregate>(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            arguments: vec![A::Value::sql_type()],
            result: <A::Output as SqlResult>::Value::sql_type(),
            body: FunctionBody::Aggregate(aggregate::accumulators::<A>(name)),
        }
    }

    /// What makes its accumulators, if it is an aggregate.
    pub fn accumulators(&self) -> Option<&MakeAccumulator> {
        if let FunctionBody::Aggregate(make) = &self.body { Some(make) } else { None }
    }

    /// A scalar function's result for each of `rows` rows. An error or a panic on any row fails them all.
    pub fn call(&self, columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let FunctionBody::Scalar(call) = &self.body else { bail!(Internal, "{} is an aggregate", self.name) };
        guard(|| call(columns, rows)).map_err(|error| err!(Invalid, "{}(): {error}", self.name))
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
                let body = FunctionBody::Scalar(Arc::new(call));
                Function { name: name.to_owned(), arguments, result: R::Value::sql_type(), body }
            }
        }
    )+};
}

functions! { (A a) (A a, B b) (A a, B b, C c) (A a, B b, C c, D d) }
