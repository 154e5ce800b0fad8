//! `map`, `filter`, `flat_map` and `key_by`. A row on which the closure panics becomes a dead letter.

use std::sync::Arc;

use ticklane_core::batch::row::to_json;
use ticklane_core::batch::{Origins, Row};
use ticklane_core::key::Key;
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

/// The rows of one chunk that go to one worker.
struct KeyedRows<T, K> {
    origins: Origins,
    rows: Vec<T>,
    keys: Vec<(u64, K)>,
}

/// Computes each row's key and its hash, and addresses the row to the worker that owns the key's group.
pub fn key_by<T: Row, K: Row>(key_of: Arc<impl Fn(&T) -> K + 'static>, layout: GenerationLayout) -> Box<dyn Operator>
where
    (u64, K): Row,
{
    let mut encoded = Vec::new();
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            let origins = rows.origins();
            let capacity = origins.len() / layout.workers() * 9 / 8;
            let empty = |_| KeyedRows {
                origins: Origins::with_capacity(origins.path_len(), capacity),
                rows: Vec::with_capacity(capacity),
                keys: Vec::with_capacity(capacity),
            };
            let mut by_worker: Vec<_> = (0..layout.workers()).map(empty).collect();
            rows.for_each_value(&mut cx.errors, |origin, row: T, errors| {
                encoded.clear();
                match catch_panic(|| key_of(&row))
                    .and_then(|key| write_msgpack(key.plain().0, &mut encoded).map(|()| key))
                {
                    Ok(key) => {
                        let hash = Key::String(&encoded).hash();
                        let worker = layout.worker_of_group(KeyGroup::of_hash(hash, layout.key_groups));
                        let keyed = &mut by_worker[worker.0];
                        keyed.origins.push(origin);
                        keyed.rows.push(row);
                        keyed.keys.push((hash, key));
                    }
                    Err(error) => errors.add(origin, &error, to_json(&row)),
                }
            })?;
            for (worker, KeyedRows { origins, rows, keys }) in by_worker.into_iter().enumerate() {
                cx.emit_to(worker, Rows::Values { origins, rows: AnyRows::new(rows), keys: Some(AnyRows::new(keys)) });
            }
        }
        Ok(())
    })
}
