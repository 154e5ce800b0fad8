//! [`SideOutput`]: a further output of a keyed node, with a row type of its own.

use std::any::{Any, TypeId};
use std::marker::PhantomData;

use ticklane_core::batch::{Origin, Origins, Row};

use crate::operator::Rows;

/// Names a further output of a keyed node. The node [emits to it](super::Context::emit_to), and its graph
/// [takes it](crate::graph::Flow::side_output).
///
/// ```
/// # use ticklane_dataflows::node::SideOutput;
/// const REJECTED: SideOutput<String> = SideOutput::new("rejected");
/// ```
pub struct SideOutput<T> {
    pub(crate) name: &'static str,
    rows: PhantomData<fn(T) -> T>,
}

impl<T> SideOutput<T> {
    /// The side output with this name.
    pub const fn new(name: &'static str) -> Self {
        Self { name, rows: PhantomData }
    }
}

impl<T> Clone for SideOutput<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for SideOutput<T> {}

/// A side output whose type is erased.
#[derive(Clone, Copy)]
pub(crate) struct SideOutputSpec {
    pub name: &'static str,
    row_type: TypeId,
    empty: fn() -> Box<dyn RowBuffer>,
}

impl SideOutputSpec {
    pub fn of<T: Row>(output: SideOutput<T>) -> Self {
        Self { name: output.name, row_type: TypeId::of::<T>(), empty: || Box::new(Vec::<T>::new()) }
    }

    /// Its index among a node's side outputs. It is added unless it is there.
    pub fn add_to(self, all: &mut Vec<Self>) -> usize {
        all.iter().position(|other| (other.name, other.row_type) == (self.name, self.row_type)).unwrap_or_else(|| {
            all.push(self);
            all.len() - 1
        })
    }

    /// Room for one tick's rows, whose paths have `path_len` numbers.
    pub fn start_tick(&self, path_len: usize) -> SideRows {
        SideRows { name: self.name, origins: Origins::with_capacity(path_len, 0), rows: (self.empty)() }
    }
}

trait RowBuffer: Any {
    fn len(&self) -> usize;
    fn truncate(&mut self, len: usize);
    fn into_rows(self: Box<Self>, origins: Origins) -> Rows;
}

impl<T: Row> RowBuffer for Vec<T> {
    fn len(&self) -> usize {
        self.len()
    }

    fn truncate(&mut self, len: usize) {
        self.truncate(len);
    }

    fn into_rows(self: Box<Self>, origins: Origins) -> Rows {
        Rows::values(origins, *self)
    }
}

/// One tick's rows of a side output so far. Those of the current call are *new*, and have no origins yet.
pub(crate) struct SideRows {
    name: &'static str,
    origins: Origins,
    rows: Box<dyn RowBuffer>,
}

impl SideRows {
    /// Its rows, if it is this output.
    pub fn rows_of<T: Row>(&mut self, output: SideOutput<T>) -> Option<&mut Vec<T>> {
        (self.rows.as_mut() as &mut dyn Any).downcast_mut().filter(|_| self.name == output.name)
    }

    /// Keeps the new rows, which `instance` has emitted for the row or timer with `origin`.
    pub fn keep_new(&mut self, instance: u32, origin: Origin<'_>) {
        for output in 0..(self.rows.len() - self.origins.len()) as u32 {
            self.origins.push_output(instance, origin, output);
        }
    }

    pub fn discard_new(&mut self) {
        self.rows.truncate(self.origins.len());
    }

    pub fn into_rows(self) -> Rows {
        self.rows.into_rows(self.origins)
    }
}
