//! `map`, `filter`, `flat_map` and `key_by`. A row on which the closure panics becomes a dead letter.

use std::sync::Arc;

use ticklane_core::batch::row::to_json;
use ticklane_core::batch::{Origin, Origins, Row};
use ticklane_core::key::{Key, hash_range_of};
use ticklane_core::message::write_msgpack;
use ticklane_core::placement::{GenerationLayout, KeyGroup};

use crate::operator::{self, AnyRows, Operator, Rows};
use crate::panics::catch_panic;

/// Replaces each row with those that `apply` pushes, of which there can be several only if it `multiplies`.
///
/// `apply` must leave the row in its place for as long as it can fail, so that a dead letter can show the row.
pub fn transform<T: Row, U: Row>(
    multiplies: bool,
    apply: Arc<impl Fn(&mut Option<T>, &mut Vec<U>) + 'static>,
) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            let (origins, rows) = rows.into_values::<T>(&mut cx.errors)?;
            let mut out = Vec::with_capacity(rows.len());
            let mut out_origins = Origins::with_capacity(origins.path_len() + usize::from(multiplies), rows.len());
            for (origin, mut row) in origins.iter().zip(rows.into_iter().map(Some)) {
                let start = out.len();
                if let Err(error) = catch_panic(|| apply(&mut row, &mut out)) {
                    out.truncate(start);
                    cx.errors.add(origin, &error, row.as_ref().map_or_else(|| "null".to_owned(), to_json));
                }
                if multiplies {
                    for output in 0..(out.len() - start) as u32 {
                        out_origins.push_output(origin.instance(), origin, output);
                    }
                } else if out.len() > start {
                    out_origins.push(origin);
                }
            }
            cx.emit(Rows::values(out_origins, out));
        }
        Ok(())
    })
}

/// The rows of one chunk that have one destination.
struct KeyedRows<T, K> {
    origins: Origins,
    rows: Vec<T>,
    keys: Vec<(u64, K)>,
}

/// Where [`key_by`] sends a key.
#[derive(Clone, Copy)]
pub enum Destinations {
    /// To the worker that owns its key group.
    Workers(GenerationLayout),
    /// To one of so many partitions of a sink.
    Partitions(usize),
}

impl Destinations {
    fn count(self) -> usize {
        match self {
            Self::Workers(layout) => layout.workers(),
            Self::Partitions(count) => count,
        }
    }

    #[inline]
    fn of_hash(self, hash: u64) -> usize {
        match self {
            Self::Workers(layout) => layout.worker_of_group(KeyGroup::of_hash(hash, layout.key_groups)).0,
            Self::Partitions(count) => hash_range_of(hash, count),
        }
    }
}

/// Computes each row's key and its hash, and addresses the row to the destination of that hash.
pub fn key_by<T: Row, K: Row>(
    key_of: Arc<impl Fn(Origin<'_>, &T) -> K + 'static>,
    destinations: Destinations,
) -> Box<dyn Operator>
where
    (u64, K): Row,
{
    let mut encoded = Vec::new();
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            let origins = rows.origins();
            let capacity = origins.len() / destinations.count() * 9 / 8;
            let empty = |_| KeyedRows {
                origins: Origins::with_capacity(origins.path_len(), capacity),
                rows: Vec::with_capacity(capacity),
                keys: Vec::with_capacity(capacity),
            };
            let mut by_destination: Vec<_> = (0..destinations.count()).map(empty).collect();
            rows.for_each_value(&mut cx.errors, |origin, row: T, errors| {
                encoded.clear();
                match catch_panic(|| key_of(origin, &row))
                    .and_then(|key| write_msgpack(key.plain().0, &mut encoded).map(|()| key))
                {
                    Ok(key) => {
                        let hash = Key::String(&encoded).hash();
                        let keyed = &mut by_destination[destinations.of_hash(hash)];
                        keyed.origins.push(origin);
                        keyed.rows.push(row);
                        keyed.keys.push((hash, key));
                    }
                    Err(error) => errors.add(origin, &error, to_json(&row)),
                }
            })?;
            for (to, KeyedRows { origins, rows, keys }) in by_destination.into_iter().enumerate() {
                cx.emit_to(to, Rows::Values { origins, rows: AnyRows::new(rows), keys: Some(AnyRows::new(keys)) });
            }
        }
        Ok(())
    })
}
