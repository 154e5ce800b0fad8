//! Indexes, flushes, compactions and segments.

use std::time::Duration;

use ticklane_core::catalog::{Alteration, IfExists, Index, IndexDefinition, Metric};
use ticklane_core::schema::Type;
use ticklane_core::{Timestamp, bail, err};
use tokio::time::{Instant, sleep};

use super::context::{RequestContext, TargetCollection};
use super::error::{ErrorCode, MilvusResult, reject_unsupported};
use super::options::{check_name, nested_params, pairs, properties};
use super::proto::{
    BoolReply, CollectionRequest, CompactionReply, CompactionRequest, CompactionState, CompactionStateReply,
    CompactionStateRequest, CreateIndexRequest, FlushReply, FlushRequest, FlushStateRequest, IndexDescription,
    IndexProgressReply, IndexRequest, IndexState, IndexStateReply, IndexesReply, LoadedSegment, LoadedSegmentsReply,
    Longs, SegmentState, SegmentsRequest, StoredSegment, StoredSegmentsReply,
};
use super::schema::find_field;
use super::system::shard_name;

const INDEX_TYPE_KEY: &str = "index_type";
const METRIC_TYPE_KEY: &str = "metric_type";
const AUTO_INDEX: &str = "AUTOINDEX";
/// A segment has the rows of all partitions.
const ALL_PARTITIONS: i64 = -1;
/// A client that is told "not flushed yet" sleeps for half a second, so the server waits as long before it says so.
const FLUSH_WAIT_MAX: Duration = Duration::from_millis(500);
const FLUSH_POLL_INTERVAL: Duration = Duration::from_millis(10);

impl TargetCollection {
    /// The indexes that match the request's index name and field. An empty one matches any.
    fn indexes(&self, request: &IndexRequest) -> Vec<&Index> {
        let matches_or_unset = |asked: &str, real: &str| asked.is_empty() || asked == real;
        let all = self.point.catalog.indexes(self.collection.id);
        all.filter(|index| {
            matches_or_unset(&request.name, &index.name) && matches_or_unset(&request.field, self.field_of(index))
        })
        .collect()
    }

    fn field_of(&self, index: &Index) -> &str {
        &self.collection.columns[index.column].name
    }

    async fn describe(&self, index: &Index, before: Timestamp) -> MilvusResult<IndexDescription> {
        let progress = self.proxy.admin.index_progress(&self.collection, index, before).await?;
        let pending = progress.rows.saturating_sub(progress.indexed_rows);
        // Parameters that were sent inside `params` are returned only inside it.
        let inner = nested_params(&index.parameters)?;
        let mut parameters = pairs([(INDEX_TYPE_KEY, &index.index_type)]);
        parameters.extend(pairs(index.metric.map(|metric| (METRIC_TYPE_KEY, metric))));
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

fn at_most_one<T>(mut found: Vec<T>) -> MilvusResult<Option<T>> {
    if found.len() > 1 {
        bail!(Invalid, "the collection has several indexes; name one");
    }
    Ok(found.pop())
}

impl RequestContext {
    pub(super) async fn create_index(&self, request: CreateIndexRequest) -> MilvusResult {
        let target = self.target(&request.database, &request.collection).await?;
        let column = request.field;
        let number = find_field(&target.collection, &column);
        let number = number.ok_or_else(|| err!(Invalid, "{} has no field {column}", target.collection))?;
        if !request.name.is_empty() {
            check_name("index", &request.name)?;
        }
        let mut parameters = properties(request.parameters);
        parameters.extend(nested_params(&parameters)?);
        let mut take = |name| parameters.remove(name).filter(|value| !value.is_empty());
        let kind = take(INDEX_TYPE_KEY).unwrap_or_else(|| AUTO_INDEX.to_owned());
        let is_vector = matches!(target.collection.columns[number].data_type, Type::Vector(_));
        let metric = match take(METRIC_TYPE_KEY) {
            Some(name) if is_vector => Some(name.parse()?),
            _ => (kind == AUTO_INDEX).then_some(Metric::Cosine),
        };
        let name = if request.name.is_empty() { column.clone() } else { request.name };
        target
            .alter(Alteration::CreateIndex(
                IndexDefinition { name, column, metric, index_type: kind, parameters },
                IfExists::MustMatch,
            ))
            .await
    }

    pub(super) async fn drop_index(&self, request: IndexRequest) -> MilvusResult {
        let target = self.target(&request.database, &request.collection).await?;
        let Some(index) = at_most_one(target.indexes(&request))? else { return Ok(()) };
        if target.collection.needs_loading && target.loaded_partitions(&[]).is_ok() {
            bail!(Invalid, "{} is loaded; release it before you drop its index", target.collection);
        }
        target.alter(Alteration::DropIndex { name: index.name.clone(), if_exists: true }).await
    }

    pub(super) async fn describe_indexes(&self, request: IndexRequest) -> MilvusResult<IndexesReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let mut indexes = Vec::new();
        let before = if request.before == 0 { Timestamp::MAX } else { request.before.into() };
        for index in target.indexes(&request) {
            indexes.push(target.describe(index, before).await?);
        }
        if indexes.is_empty() {
            return Err(ErrorCode::INDEX_NOT_FOUND
                .error(format_args!("index not found: {} has no such index", target.collection)));
        }
        Ok(IndexesReply { indexes, status: None })
    }

    pub(super) async fn index_state(&self, request: IndexRequest) -> MilvusResult<IndexStateReply> {
        let index = at_most_one(self.describe_indexes(request).await?.indexes)?.unwrap_or_default();
        Ok(IndexStateReply { state: index.state, status: None })
    }

    pub(super) async fn index_progress(&self, request: IndexRequest) -> MilvusResult<IndexProgressReply> {
        let index = at_most_one(self.describe_indexes(request).await?.indexes)?.unwrap_or_default();
        Ok(IndexProgressReply { indexed_rows: index.indexed_rows, rows: index.rows, status: None })
    }

    /// A flush is a checkpoint, so it covers all collections.
    pub(super) async fn flush(&self, request: FlushRequest) -> MilvusResult<FlushReply> {
        let catalog = self.catalog(&request.database, 0).await?;
        for name in &request.collections {
            self.find(&catalog, &request.database, name)?;
        }
        let tick = self.proxy().await?.admin.start_flush().await?;
        Ok(FlushReply {
            database: self.database(&request.database).to_owned(),
            sealed_segments: request.collections.iter().map(|name| (name.clone(), Longs::default())).collect(),
            timestamps: request.collections.iter().map(|name| (name.clone(), tick.into())).collect(),
            status: None,
        })
    }

    pub(super) async fn flush_state(&self, request: FlushStateRequest) -> MilvusResult<BoolReply> {
        let proxy = self.proxy().await?;
        let deadline = Instant::now() + FLUSH_WAIT_MAX;
        // Older clients ask by segments, and have no timestamp.
        let tick = if request.timestamp == 0 { proxy.admin.flush().await? } else { request.timestamp.into() };
        loop {
            let value = proxy.admin.is_flushed(tick).await?;
            if value || Instant::now() >= deadline {
                return Ok(BoolReply { value, status: None });
            }
            sleep(FLUSH_POLL_INTERVAL).await;
        }
    }

    /// Each checkpoint merges and rewrites the segments that are due, so a compaction is a flush. Its id is the flush's tick.
    pub(super) async fn compact(&self, request: CompactionRequest) -> MilvusResult<CompactionReply> {
        reject_unsupported([
            (request.unsupported_clustering, "clustering compaction"),
            (request.unsupported_target_size != 0, "the target_size of a compaction"),
        ])?;
        let catalog = self.catalog(&request.database, 0).await?;
        self.find_by_name_or_id(&catalog, &request.database, &request.collection, request.id)?;
        Ok(CompactionReply { id: self.proxy().await?.admin.start_flush().await?.into(), status: None })
    }

    pub(super) async fn compaction_state(&self, request: CompactionStateRequest) -> MilvusResult<CompactionStateReply> {
        let proxy = self.proxy().await?;
        let tick = Timestamp::from(request.id);
        if tick > proxy.metadata.newest_linearizable().await?.tick {
            bail!(Invalid, "no compaction has the id {}", request.id);
        }
        let state =
            if proxy.admin.is_flushed(tick).await? { CompactionState::Completed } else { CompactionState::Executing };
        Ok(CompactionStateReply { state: state.into(), status: None })
    }

    pub(super) async fn stored_segments(&self, request: SegmentsRequest) -> MilvusResult<StoredSegmentsReply> {
        let TargetCollection { proxy, collection, .. } = self.target(&request.database, &request.collection).await?;
        let state = SegmentState::Flushed.into();
        let mut segments = proxy.admin.segments(&collection).await?;
        if !request.states.is_empty() && !request.states.contains(&state) {
            segments.clear();
        }
        let segments = segments.into_iter().map(|segment| StoredSegment {
            id: segment.id as i64,
            collection: collection.id.0 as i64,
            partition: ALL_PARTITIONS,
            rows: segment.rows as i64,
            state,
            channel: shard_name(&proxy.settings, &collection, segment.shard),
        });
        Ok(StoredSegmentsReply { segments: segments.collect(), status: None })
    }

    pub(super) async fn loaded_segments(&self, request: CollectionRequest) -> MilvusResult<LoadedSegmentsReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let id = target.collection.id;
        let mut segments = target.proxy.admin.segments(&target.collection).await?;
        if target.loaded_partitions(&[]).is_err() {
            segments.clear();
        }
        let segments = segments.into_iter().map(|segment| {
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
