//! Partitions, and loading and releasing them.
//!
//! All rows are always in memory, so loading only sets a flag, which lets Milvus clients read.

use ticklane_core::bail;
use ticklane_core::catalog::{Alteration, IfExists};
use ticklane_core::schema::Type;
use ticklane_sql::Filter;

use super::context::{RequestContext, TargetCollection};
use super::error::{ErrorCode, MilvusResult};
use super::options::check_name;
use super::proto::{
    BoolReply, CollectionRequest, ListReply, LoadProgressReply, LoadState, LoadStateReply, LoadStateRequest,
    PartitionRequest, PartitionsRequest, ShowPartitionsRequest, StatisticsReply,
};

impl TargetCollection {
    /// Loads or releases the named partitions, or all of them if none is named.
    async fn set_loaded(&self, partitions: Vec<String>, loaded: bool) -> MilvusResult {
        for name in &partitions {
            self.partition(name)?;
        }
        if loaded && self.collection.needs_loading {
            self.check_vectors_are_indexed()?;
        }
        self.alter(Alteration::Load { partitions, loaded }).await
    }

    fn check_vectors_are_indexed(&self) -> MilvusResult {
        let collection = &self.collection;
        for (number, column) in collection.columns.iter().enumerate() {
            if matches!(column.data_type, Type::Vector(_))
                && self.point.catalog.index_on(collection.id, number).is_none()
            {
                let reason =
                    format!("index not found: create one on field {} before you load {collection}", column.name);
                return Err(ErrorCode::INDEX_NOT_FOUND.error(reason));
            }
        }
        Ok(())
    }
}

impl RequestContext {
    pub(super) async fn create_partition(&self, request: PartitionRequest) -> MilvusResult {
        check_name("partition", &request.partition)?;
        let target = self.target(&request.database, &request.collection).await?;
        target.alter(Alteration::CreatePartition(request.partition, IfExists::Keep)).await
    }

    pub(super) async fn drop_partition(&self, request: PartitionRequest) -> MilvusResult {
        let target = self.target(&request.database, &request.collection).await?;
        let name = request.partition;
        if target.collection.needs_loading && target.partition(&name).is_ok_and(|partition| target.is_loaded(partition))
        {
            bail!(Invalid, "partition {name} is loaded; release it before you drop it");
        }
        target.alter(Alteration::DropPartition { name, if_exists: true }).await
    }

    pub(super) async fn has_partition(&self, request: PartitionRequest) -> MilvusResult<BoolReply> {
        let target = self.target(&request.database, &request.collection).await?;
        Ok(BoolReply { value: target.partition(&request.partition).is_ok(), status: None })
    }

    /// Oldest first.
    pub(super) async fn list_partitions(&self, request: ShowPartitionsRequest) -> MilvusResult<ListReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let mut listed =
            request.partitions.iter().map(|name| target.partition(name)).collect::<MilvusResult<Vec<_>>>()?;
        if listed.is_empty() {
            listed.extend(target.point.catalog.partitions(&target.collection));
            listed.sort_by_key(|partition| partition.id);
        }
        let mut reply = ListReply::default();
        for partition in listed.into_iter().filter(|partition| !request.only_loaded || target.is_loaded(partition)) {
            reply.push(&partition.name, partition.id, partition.created, target.is_loaded(partition));
        }
        Ok(reply)
    }

    pub(super) async fn partition_statistics(&self, request: PartitionRequest) -> MilvusResult<StatisticsReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let filter =
            target.restrict_to_partitions(Filter::default(), &[&target.partition(&request.partition)?.name])?;
        target.statistics(filter).await
    }

    pub(super) async fn load_collection(&self, request: CollectionRequest) -> MilvusResult {
        self.target(&request.database, &request.collection).await?.set_loaded(Vec::new(), true).await
    }

    pub(super) async fn release_collection(&self, request: CollectionRequest) -> MilvusResult {
        self.target(&request.database, &request.collection).await?.set_loaded(Vec::new(), false).await
    }

    async fn set_partitions(&self, request: PartitionsRequest, loaded: bool) -> MilvusResult {
        if request.partitions.is_empty() {
            bail!(Invalid, "name at least one partition");
        }
        self.target(&request.database, &request.collection).await?.set_loaded(request.partitions, loaded).await
    }

    pub(super) async fn load_partitions(&self, request: PartitionsRequest) -> MilvusResult {
        self.set_partitions(request, true).await
    }

    pub(super) async fn release_partitions(&self, request: PartitionsRequest) -> MilvusResult {
        self.set_partitions(request, false).await
    }

    /// Clients poll this until it reaches 100%, so a collection that is not loaded is an error, and not at 0%.
    pub(super) async fn load_progress(&self, request: LoadStateRequest) -> MilvusResult<LoadProgressReply> {
        self.target(&request.database, &request.collection).await?.loaded_partitions(&request.partitions)?;
        Ok(LoadProgressReply { percent: 100, refreshed_percent: 100, status: None })
    }

    pub(super) async fn load_state(&self, request: LoadStateRequest) -> MilvusResult<LoadStateReply> {
        let state = match self.load_progress(request).await {
            Ok(_) => LoadState::Loaded,
            Err(error) if error.code == ErrorCode::NOT_LOADED => LoadState::Released,
            Err(error) if error.code == ErrorCode::COLLECTION_NOT_FOUND => LoadState::Absent,
            Err(error) => return Err(error),
        };
        Ok(LoadStateReply { state: state.into(), status: None })
    }
}
