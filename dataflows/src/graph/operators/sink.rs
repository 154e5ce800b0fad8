//! The last operator before a user's [`Sink`](crate::node::Sink), which itself runs on a thread of the host.

use ticklane_core::batch::{Origins, Row};

use crate::graph::io::SinkRows;
use crate::operator::{self, AnyRows, Operator};

/// Puts each tick's rows in order, and passes them to `deliver` for the sink of this name.
pub fn sink_input<T: Row>(sink: String, deliver: Box<dyn Fn(SinkRows)>) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        let mut origins = Vec::new();
        let mut chunks = Vec::new();
        for rows in inputs.rows() {
            let (chunk_origins, rows) = rows.into_values::<T>(&mut cx.errors)?;
            origins.push(chunk_origins);
            chunks.push(rows.into_iter());
        }
        let order = Origins::merge(&origins.iter().collect::<Vec<_>>());
        let rows: Vec<_> = order.into_iter().filter_map(|(chunk, _)| chunks[chunk].next()).collect();
        if !rows.is_empty() {
            deliver(SinkRows { sink: sink.clone(), tick: cx.tick.time, rows: AnyRows::new(rows).into() });
        }
        Ok(())
    })
}
