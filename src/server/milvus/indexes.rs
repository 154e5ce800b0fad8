//! Indexes, flushes and segments.

use std::time::Duration;

use ticklane_core::catalog::{Alteration, IfExists, Index, Metric, NewIndex};
use ticklane_core::schema::Type;
use ticklane_core::{Timestamp, bail, err};
use tokio::time::{Instant, sleep};

use super::call::{Call, Target, check_name, nested, pairs, properties};
use super::proto::{
    BoolReply, CollectionRequest, CreateIndexRequest, FlushReply, FlushRequest, FlushStateRequest, IndexDescription,
    IndexProgressReply, IndexRequest, IndexState, IndexStateReply, IndexesReply, LoadedSegment, LoadedSegmentsReply,
    Longs, SegmentState, SegmentsRequest, StoredSegment, StoredSegmentsReply,
};
use super::refusal::{Answer, Code};
use super::schema::find_field;
use super::system::shard_name;

const KIND: &str = "index_type";
const METRIC: &str = "metric_type";
const AUTOMATIC: &str = "AUTOINDEX";
/// A segment has the rows of all partitions.
const ALL_PARTITIONS: i64 = -1;
/// A client that hears "not yet" sleeps for half a second, so that answer is put off for as long.
const FLUSH_WAIT_MAX: Duration = Duration::from_millis(500);
const FLUSH_POLL: Duration = Duration::from_millis(10);

impl Target {
    /// The indexes that have the name and the field of a request, as far as it gives them.
    fn indexes(&self, request: &IndexRequest) -> Vec<&Index> {
        let fits = |asked: &str, real: &str| asked.is_empty() || asked == real;
        let all = self.point.catalog.indexes(self.collection.id);
        all.filter(|index| fits(&request.name, &index.name) && fits(&request.field, self.field_of(index))).collect()
    }

    fn field_of(&self, index: &Index) -> &str {
        &self.collection.columns[index.column].name
    }

    async fn describe(&self, index: &Index, before: Timestamp) -> Answer<IndexDescription> {
        let progress = self.proxy.index_progress(&self.collection, index, before).await?;
        let pending = progress.rows.saturating_sub(progress.indexed_rows);
        // Those that came inside `params` go back inside it.
        let inner = nested(&index.parameters)?;
        let mut parameters = pairs([(KIND, &index.kind)]);
        parameters.extend(pairs(index.metric.map(|metric| (METRIC, metric))));
        parameters.extend(pairs(index.parameters.iter().filter(|(name, _)| !inner.contains_key(*name))));
        Ok(IndexDescription {
            name: index.name.clone(),
            id: index.id as i64,
            parameters,
            field: self.field_of(index).to_owned(),
            indexed_rows: progress.indexed_rows as i64,
            rows: progress.rows as i64,
            state: if pending == 0 { IndexState::Finished } else { IndexState::InProgress }.into(),
            pending_rows: pending as i64,
        })
    }
}

fn only<T>(mut found: Vec<T>) -> Answer<Option<T>> {
    if found.len() > 1 {
        bail!(Invalid, "the collection has several indexes; name one");
    }
    Ok(found.pop())
}

impl Call {
    pub(super) async fn create_index(&self, request: CreateIndexRequest) -> Answer {
        let (target, column) = (self.target(&request.database, &request.collection).await?, request.field);
        let number = find_field(&target.collection, &column);
        let number = number.ok_or_else(|| err!(Invalid, "{} has no field {column}", target.collection))?;
        if !request.name.is_empty() {
            check_name("index", &request.name)?;
        }
        let mut parameters = properties(request.parameters);
        parameters.extend(nested(&parameters)?);
        let mut take = |name| parameters.remove(name).filter(|value| !value.is_empty());
        let (kind, metric) = (take(KIND).unwrap_or_else(|| AUTOMATIC.to_owned()), take(METRIC));
        let metric = match metric.filter(|_| matches!(target.collection.columns[number].kind, Type::Vector(_))) {
            Some(name) => Some(name.parse()?),
            None => (kind == AUTOMATIC).then_some(Metric::Cosine),
        };
        let name = if request.name.is_empty() { column.clone() } else { request.name };
        target
            .alter(Alteration::CreateIndex(NewIndex { name, column, metric, kind, parameters }, IfExists::MustMatch))
            .await
    }

    pub(super) async fn drop_index(&self, request: IndexRequest) -> Answer {
        let target = self.target(&request.database, &request.collection).await?;
        let Some(index) = only(target.indexes(&request))? else { return Ok(()) };
        if target.collection.needs_loading && target.loaded(&[]).is_ok() {
            bail!(Invalid, "{} is loaded; release it before you drop its index", target.collection);
        }
        target.alter(Alteration::DropIndex { name: index.name.clone(), if_exists: true }).await
    }

    pub(super) async fn describe_indexes(&self, request: IndexRequest) -> Answer<IndexesReply> {
        let (target, mut indexes) = (self.target(&request.database, &request.collection).await?, Vec::new());
        let before = if request.before == 0 { Timestamp::MAX } else { request.before.into() };
        for index in target.indexes(&request) {
            indexes.push(target.describe(index, before).await?);
        }
        if indexes.is_empty() {
            return Err(
                Code::NO_INDEX.because(format_args!("index not found: {} has no such index", target.collection))
            );
        }
        Ok(IndexesReply { indexes, status: None })
    }

    pub(super) async fn index_state(&self, request: IndexRequest) -> Answer<IndexStateReply> {
        let index = only(self.describe_indexes(request).await?.indexes)?.unwrap_or_default();
        Ok(IndexStateReply { state: index.state, status: None })
    }

    pub(super) async fn index_progress(&self, request: IndexRequest) -> Answer<IndexProgressReply> {
        let index = only(self.describe_indexes(request).await?.indexes)?.unwrap_or_default();
        Ok(IndexProgressReply { indexed_rows: index.indexed_rows, rows: index.rows, status: None })
    }

    /// A flush is a checkpoint, and so is of all collections.
    pub(super) async fn flush(&self, request: FlushRequest) -> Answer<FlushReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        request.collections.iter().try_for_each(|name| self.find(&catalog, &request.database, name).map(drop))?;
        let tick = self.proxy().await?.start_flush().await?;
        Ok(FlushReply {
            database: self.database(&request.database).to_owned(),
            sealed_segments: request.collections.iter().map(|name| (name.clone(), Longs::default())).collect(),
            timestamps: request.collections.iter().map(|name| (name.clone(), tick.into())).collect(),
            status: None,
        })
    }

    pub(super) async fn flush_state(&self, request: FlushStateRequest) -> Answer<BoolReply> {
        let (proxy, deadline) = (self.proxy().await?, Instant::now() + FLUSH_WAIT_MAX);
        // Older clients ask by segments, and have no timestamp.
        let tick = if request.timestamp == 0 { proxy.flush().await? } else { request.timestamp.into() };
        loop {
            let value = proxy.is_flushed(tick).await?;
            if value || Instant::now() >= deadline {
                return Ok(BoolReply { value, status: None });
            }
            sleep(FLUSH_POLL).await;
        }
    }

    pub(super) async fn stored_segments(&self, request: SegmentsRequest) -> Answer<StoredSegmentsReply> {
        let Target { proxy, collection, .. } = self.target(&request.database, &request.collection).await?;
        let state = SegmentState::Flushed.into();
        let is_wanted = request.states.is_empty() || request.states.contains(&state);
        let segments =
            proxy.segments(&collection).await?.into_iter().filter(|_| is_wanted).map(|segment| StoredSegment {
                id: segment.id as i64,
                collection: collection.id.0 as i64,
                partition: ALL_PARTITIONS,
                rows: segment.rows as i64,
                state,
                channel: shard_name(&proxy.settings, &collection, segment.shard),
            });
        Ok(StoredSegmentsReply { segments: segments.collect(), status: None })
    }

    pub(super) async fn loaded_segments(&self, request: CollectionRequest) -> Answer<LoadedSegmentsReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let (id, is_loaded) = (target.collection.id, target.loaded(&[]).is_ok());
        let segments =
            target.proxy.segments(&target.collection).await?.into_iter().filter(|_| is_loaded).map(|segment| {
                let index = segment.indexed.iter().find_map(|&column| target.point.catalog.index_on(id, column));
                LoadedSegment {
                    id: segment.id as i64,
                    collection: id.0 as i64,
                    partition: ALL_PARTITIONS,
                    bytes: segment.bytes as i64,
                    rows: segment.rows as i64,
                    index: index.map(|index| index.name.clone()).unwrap_or_default(),
                    index_id: index.map_or(0, |index| index.id as i64),
                    state: SegmentState::Sealed.into(),
                }
            });
        Ok(LoadedSegmentsReply { segments: segments.collect(), status: None })
    }
}
