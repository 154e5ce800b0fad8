//! The last operator before a user's [`Sink`](crate::node::Sink), which itself runs in the host.

use std::collections::BTreeMap;

use ticklane_core::batch::{Origins, Row};

use crate::graph::io::SinkRows;
use crate::node::heap_bytes;
use crate::operator::{self, AnyRows, Operator};

/// How many rows of a tick are measured to estimate the memory of all.
const SAMPLE_ROWS: usize = 16;

/// Puts each tick's rows in order, and passes them to `deliver`. Chunks are addressed to `partitions`, by their numbers.
pub fn sink_input<T: Row>(partitions: Vec<String>, deliver: Box<dyn Fn(SinkRows)>) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        let mut by_partition = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        for chunk in inputs.0.into_iter().flatten() {
            let (chunk_origins, rows) = chunk.rows.into_values::<T>(&mut cx.errors)?;
            let (origins, chunks) = by_partition.entry(chunk.to).or_default();
            origins.push(chunk_origins);
            chunks.push(rows.into_iter());
        }
        for (partition, (origins, mut chunks)) in by_partition {
            let order = Origins::merge(&origins.iter().collect::<Vec<_>>());
            let rows: Vec<_> = order.into_iter().filter_map(|(chunk, _)| chunks[chunk].next()).collect();
            if !rows.is_empty() {
                let (sink, bytes) = (partitions[partition].clone(), estimate_bytes(&rows));
                deliver(SinkRows { sink, tick: cx.tick.time, bytes, rows: AnyRows::new(rows).into() });
            }
        }
        Ok(())
    })
}

fn estimate_bytes<T: Row>(rows: &[T]) -> usize {
    let mut scratch = Vec::new();
    let step = rows.len().div_ceil(SAMPLE_ROWS);
    let sampled: usize = rows.iter().step_by(step).map(|row| heap_bytes(row.plain().0, &mut scratch)).sum();
    size_of_val(rows) + sampled * step
}
