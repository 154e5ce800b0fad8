//! Shows a keyed node's saved keys as the rows of `node_state`.

use chrono::{DateTime, SecondsFormat};
use serde_json::{Value, json};
use ticklane_core::batch::row::value_to_json;
use ticklane_core::message::{from_msgpack, to_msgpack};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::run::RunsSnapshot;
use ticklane_storage::state::{KeyHash, StateRecord};

use super::checkpoint::read_header;
use crate::node::{KeyedNode, State};
use crate::node_state::{ENTRIES_MAX, StateRow, StateSnapshot};
use crate::panics::catch_panic;

/// `runs` must have all keys.
pub(super) fn snapshot<N: KeyedNode>(runs: RunsSnapshot, key_groups: usize) -> StateSnapshot {
    StateSnapshot::new(move |keys, visit| {
        let mut visit = |record: StateRecord| visit(catch_panic(|| describe::<N>(&record))??);
        let Some(keys) = keys else { return runs.scan_up_to(1 + ENTRIES_MAX, visit) };
        let readings = keys.iter().flat_map(|text| [serde_json::from_value(json!(text)), serde_json::from_str(text)]);
        let mut keys = readings.flatten().map(|key: N::Key| to_msgpack(&key)).collect::<Result<Vec<_>>>()?;
        keys.sort_unstable();
        keys.dedup();
        for key in keys {
            let group = KeyHash::of(&key).key_group(key_groups);
            runs.reader().get_up_to(group, &key, 1 + ENTRIES_MAX)?.map_or(Ok(()), &mut visit)?;
        }
        Ok(())
    })
}

fn describe<N: KeyedNode>(record: &StateRecord) -> Result<StateRow> {
    let (header, value) = read_header(record)?;
    let key = value_to_json(&from_msgpack::<N::Key>(&record.key)?);
    let micros = |time: Timestamp| time.millis() as i64 * 1000;
    let mut timers = Vec::new();
    timers.extend(header.timers.0.iter().map(|(name, time)| timer("tick", micros(*time), json!({ "name": name }))));
    timers.extend(header.event_timers.0.iter().map(|(name, time)| timer("event", *time, json!({ "name": name }))));
    timers.extend(header.expires.map(|time| timer("expiry", micros(time), json!({}))));
    let waiting = header.waiting.and_then(|rows| Some((rows.first()?, rows.len())));
    timers.extend(waiting.map(|(first, rows)| timer("waiting", first, json!({ "rows": rows }))));
    let state = N::State::restore(value, &record.entries[1..])?.describe()?;
    Ok([serde_json::from_str(&key).unwrap_or(key), state, Value::from(timers).to_string()])
}

fn timer(kind: &str, micros: i64, mut fields: Value) -> Value {
    fields["kind"] = kind.into();
    fields["at"] =
        DateTime::from_timestamp_micros(micros).map(|at| at.to_rfc3339_opts(SecondsFormat::AutoSi, true)).into();
    fields
}
