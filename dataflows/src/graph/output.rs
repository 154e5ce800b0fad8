//! The collections in which a [`Flow`] can end, and [`Output`], which declares more of them than their row type says.

use std::time::Duration;

use ticklane_core::batch::{Row, RowType};
use ticklane_core::catalog::CollectionKind;

use super::builder::Flow;
use super::output_spec::OutputSpec;
use super::stage::Op;

impl<'g, T: Row> Flow<'g, T> {
    /// Declares the SQL type of a column of the output in which the flow ends, such as `DECIMAL(12, 2)`.
    pub fn column(self, name: &str, sql_type: &str) -> Output<'g, T> {
        Output::new(self).column(name, sql_type)
    }

    /// Declares the event time of the output in which the flow ends. See [`Output::event_time`].
    pub fn event_time(self, column: &str, lateness: Duration) -> Output<'g, T> {
        Output::new(self).event_time(column, lateness)
    }

    /// Keeps every row in a new view, which SQL can read.
    pub fn append_to(self, view: &str) {
        Output::new(self).append_to(view);
    }

    /// Keeps the newest row for each value of the `key` columns in a new view, which SQL can read.
    ///
    /// A [`Change::Remove`](ticklane_core::batch::Change::Remove) deletes the row with its key.
    pub fn upsert_to<'k>(self, view: &str, key: impl IntoIterator<Item = &'k str>) {
        Output::new(self).upsert_to(view, key);
    }

    /// Writes to a new stream, which keeps nothing. Other graphs and `ticklane tail` can read it.
    pub fn stream_to(self, stream: &str) {
        Output::new(self).stream_to(stream);
    }
}

/// A flow with declarations for the collection in which it is about to end.
#[must_use = "an output must end in a collection"]
pub struct Output<'g, T> {
    flow: Flow<'g, T>,
    spec: OutputSpec,
}

impl<'g, T: Row> Output<'g, T> {
    pub(super) fn new(flow: Flow<'g, T>) -> Self {
        let (kind, row) = (CollectionKind::View, RowType::of::<T>());
        Self { flow, spec: OutputSpec { kind, key: Vec::new(), row, types: Vec::new(), event_time: None } }
    }

    /// Declares the SQL type of a column, such as `DECIMAL(12, 2)`. A row whose value does not fit becomes a dead letter.
    pub fn column(mut self, name: &str, sql_type: &str) -> Self {
        self.spec.types.push((name.to_owned(), sql_type.to_owned()));
        self
    }

    /// Declares the event time, so that windows can follow. The column is a time, or an `i64` of Unix microseconds.
    ///
    /// The output's watermark stays `lateness` behind the lowest of the streams upstream, and a row before it becomes a
    /// dead letter. So allow for as long as a node may hold a row back.
    pub fn event_time(mut self, column: &str, lateness: Duration) -> Self {
        self.spec.event_time = Some((column.to_owned(), lateness));
        self
    }

    /// As [`Flow::append_to`].
    pub fn append_to(self, view: &str) {
        let is_declared = !self.spec.types.is_empty() || self.spec.event_time.is_some();
        let flow = if is_declared { self.flow.into_values() } else { self.flow.with_own_columns() };
        _ = flow.graph.add::<()>(view, vec![flow.edge], Op::Write(self.spec));
    }

    /// As [`Flow::upsert_to`].
    pub fn upsert_to<'k>(mut self, view: &str, key: impl IntoIterator<Item = &'k str>) {
        self.spec.key = key.into_iter().map(str::to_owned).collect();
        self.append_to(view);
    }

    /// As [`Flow::stream_to`].
    pub fn stream_to(mut self, stream: &str) {
        self.spec.kind = CollectionKind::Stream;
        self.append_to(stream);
    }
}
