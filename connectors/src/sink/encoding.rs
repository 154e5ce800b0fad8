//! Decides how a sink expresses the changes of its query, and refuses a mode that would lose some.

use ticklane_core::catalog::{ConnectorKind, Definition};
use ticklane_core::schema::{find_column, quote};
use ticklane_core::{Result, bail, err};

/// How a sink expresses changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SinkMode {
    /// A record for each row. There must be no retractions.
    Append,
    /// A record for each key's new row, and a tombstone for a key that is gone.
    Upsert,
    /// A record with the row before and after.
    Debezium,
}

/// A mode, and the key that goes with it.
pub(crate) struct ChangeEncoding {
    pub mode: SinkMode,
    /// The key's columns. There are none in the key of a query that has one row at most.
    pub key: Option<Vec<usize>>,
    /// Whether no two rows have the same key, so that a retraction and an insertion with one key are an update.
    pub has_unique_key: bool,
}

/// Whether a sink has no retractions to write.
pub(crate) fn is_append_only(sink: &Definition) -> bool {
    // Whoever reads dead letters wants to hear of each once, and not that it has expired.
    sink.view().is_some_and(|query| {
        query.appends_only || (query.unique_key.is_none() && query.inputs.len() == 1 && sink.reads_dead_letters())
    })
}

impl ChangeEncoding {
    /// Takes the mode and the key that the user has given, and has the query decide the rest.
    pub fn new(sink: &Definition, mode: Option<SinkMode>, key_names: Option<&[String]>) -> Result<Self> {
        let query = sink.view().ok_or_else(|| err!(Internal, "a sink has no query"))?;
        let is_append_only = is_append_only(sink);
        let mode = mode.unwrap_or(if is_append_only { SinkMode::Append } else { SinkMode::Upsert });
        let key: Option<Vec<usize>> = match (key_names, mode) {
            (Some(names), _) => {
                let columns: Result<_> = names.iter().map(|name| find_column(&sink.columns, name)).collect();
                Some(columns.map_err(|error| error.at("key"))?)
            }
            (None, SinkMode::Append) => None,
            // A row and its retraction must stay in order, and so need one key.
            (None, SinkMode::Debezium) if query.unique_key.is_none() && !is_append_only => {
                Some((0..sink.columns.len()).collect())
            }
            (None, _) => query.unique_key.clone(),
        };
        let has_unique_key = match (&key, &query.unique_key) {
            (Some(key), Some(unique)) => unique.iter().all(|column| key.contains(column)),
            _ => false,
        };
        let is_kafka = sink.connector.as_ref().is_none_or(|connector| connector.kind() == ConnectorKind::Kafka);
        let (or_debezium, or_use_debezium) =
            if is_kafka { (" or 'debezium'", ", or use mode = 'debezium'") } else { ("", "") };
        match (mode, &query.unique_key) {
            (SinkMode::Append, _) if !is_append_only => bail!(
                Invalid,
                "the query can change or lose rows, which mode = 'append' cannot express; use mode = 'upsert'{or_debezium}, \
                 or for windows emit = 'on_close'"
            ),
            (SinkMode::Upsert, _) if is_append_only && key.is_none() => {
                bail!(Invalid, "mode = 'upsert' needs key = 'column, …'")
            }
            (SinkMode::Upsert, Some(unique)) if !is_append_only && !has_unique_key => {
                let names: Vec<_> = unique.iter().map(|&number| quote(&sink.columns[number].name)).collect();
                bail!(
                    Invalid,
                    "several rows could have the same key, which mode = 'upsert' cannot express; the key must have {}",
                    names.join(", ")
                )
            }
            (SinkMode::Upsert, None) if !is_append_only => bail!(
                Invalid,
                "the query can lose rows, and has no columns that are known to be unique, so upserts cannot express it; \
                 select a primary key or the GROUP BY columns{or_use_debezium}"
            ),
            _ => {}
        }
        Ok(Self { mode, key, has_unique_key })
    }
}
