//! Keeps users' failures from stopping the graph: catches them, and turns them into dead letters.

use std::any::Any;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Arc, Once};

use arrow_array::{ArrayRef, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_json::writer::{LineDelimited, WriterBuilder};
use arrow_schema::SchemaRef;
use ticklane_core::batch::Batch;
use ticklane_core::batch::origin::{Origin, Origins};
use ticklane_core::{Error, Result, err};

use crate::node;

thread_local! {
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a user's code, and gives its error or panic as an error.
#[inline]
pub(crate) fn guard<T>(call: impl FnOnce() -> node::Result<T>) -> Result<T> {
    let was_guarded = GUARDED.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(call));
    GUARDED.set(was_guarded);
    match outcome {
        Ok(result) => result.map_err(|error| err!(Invalid, "{error}")),
        Err(payload) => Err(err!(Invalid, "panicked: {}", panic_text(payload.as_ref()))),
    }
}

/// The same, for code that can fail only by panicking.
#[inline]
pub(crate) fn catch<T>(call: impl FnOnce() -> T) -> Result<T> {
    guard(|| Ok(call()))
}

pub(super) fn panic_text(payload: &(dyn Any + Send)) -> &str {
    payload
        .downcast_ref::<&str>()
        .copied()
        .or_else(|| payload.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("(no message)")
}

/// Whether a panic is timely's way to say that another worker has gone.
pub(super) fn is_lost_peer(payload: &(dyn Any + Send)) -> bool {
    const STARTS: [&str; 4] = ["timely communication error", "MergeQueue", "Send thread panic", "Recv thread panic"];
    STARTS.iter().any(|start| panic_text(payload).starts_with(start))
}

/// Stops the panics that are handled from being printed: users' are in `dead_letters`, and timely's end a generation.
pub(super) fn quiet_guarded_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !GUARDED.get() && !is_lost_peer(info.payload()) {
                print(info);
            }
        }));
    });
}

/// A row as a dead letter shows it.
pub(crate) fn row_as_json(rows: &RecordBatch, row: usize) -> String {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
    match writer.write(&rows.slice(row, 1)) {
        Ok(()) => String::from_utf8_lossy(writer.into_inner().trim_ascii_end()).into_owned(),
        Err(error) => serde_json::Value::from(format!("unprintable: {error}")).to_string(),
    }
}

/// The rows on which one stage failed during one tick.
#[derive(Default)]
pub(crate) struct Faults {
    /// The instance and input at work. One row can reach several of each.
    pub place: [u32; 2],
    origins: Vec<Origins>,
    /// Each one's reason, its input as JSON, and who has failed if not the stage.
    texts: Vec<[String; 3]>,
}

impl Faults {
    pub fn len(&self) -> usize {
        self.texts.len()
    }

    #[cold]
    pub fn add(&mut self, origin: Origin<'_>, reason: &Error, input: String) {
        self.origins.push(origin.alone(&self.place));
        self.texts.push([reason.to_string(), input, String::new()]);
    }

    /// Takes the bad records of a source, whose columns are reason and input.
    pub(super) fn add_rejects(&mut self, rejects: &Batch, source: &str) -> Result<()> {
        let (reasons, inputs) = (rejects.column::<&str>("reason")?, rejects.column::<&str>("input")?);
        for (row, origin) in rejects.origins.iter().enumerate() {
            // They are numbered apart from the rows of their write, which may fail here too.
            self.origins.push(origin.alone(&[self.place[0], u32::MAX]));
            self.texts.push(
                [reasons.get(row), inputs.get(row), Some(source)].map(|text| text.unwrap_or_default().to_owned()),
            );
        }
        Ok(())
    }

    #[cold]
    pub fn add_row(&mut self, batch: &Batch, row: usize, reason: &Error) {
        self.add(batch.origins.get(row), reason, row_as_json(&batch.rows, row));
    }

    /// The rows for `dead_letters`. `edge` sets them apart from other stages' failures on the same rows.
    pub(super) fn into_batch(self, node: &str, edge: u32, schema: &SchemaRef) -> Result<Batch> {
        let origins: Vec<_> = self.origins.iter().collect();
        let order = Origins::merge(&origins);
        let origins = Origins::gather(&origins, &order).by_edge(edge);
        let times = TimestampMicrosecondArray::from_iter_values(
            origins.iter().map(|origin| origin.time().millis() as i64 * 1000),
        );
        let text = |which: usize| {
            Arc::new(StringArray::from_iter_values(order.iter().map(|&(fault, _)| &self.texts[fault][which])))
        };
        let nodes = order.iter().map(|&(fault, _)| self.texts[fault][2].as_str());
        let columns: Vec<ArrayRef> = vec![
            Arc::new(times.with_data_type(schema.field(0).data_type().clone())),
            Arc::new(StringArray::from_iter_values(nodes.map(|own| if own.is_empty() { node } else { own }))),
            text(0),
            text(1),
        ];
        Ok(Batch::new(RecordBatch::try_new(schema.clone(), columns)?, origins))
    }
}
