//! Partitions, and loading and releasing them.
//!
//! All rows are always in memory, so a load is done at once. It only lets Milvus clients read.

use ticklane_core::bail;
use ticklane_core::catalog::{Alteration, IfExists};
use ticklane_core::schema::Type;
use ticklane_sql::Filter;

use super::call::{Call, Target, check_name};
use super::proto::{
    BoolReply, CollectionRequest, ListReply, LoadProgressReply, LoadState, LoadStateReply, LoadStateRequest,
    PartitionRequest, PartitionsRequest, ShowPartitionsRequest, StatisticsReply,
};
use super::refusal::{Answer, Code};

impl Target {
    /// Loads or releases the named partitions, or with none named all.
    async fn set_loaded(&self, partitions: Vec<String>, loaded: bool) -> Answer {
        let collection = &self.collection;
        partitions.iter().try_for_each(|name| self.partition(name).map(drop))?;
        for (number, column) in collection.columns.iter().enumerate().filter(|_| loaded && collection.needs_loading) {
            if matches!(column.kind, Type::Vector(_)) && self.point.catalog.index_on(collection.id, number).is_none() {
                let reason =
                    format!("index not found: create one on field {} before you load {collection}", column.name);
                return Err(Code::NO_INDEX.because(reason));
            }
        }
        self.alter(Alteration::Load { partitions, loaded }).await
    }
}

impl Call {
    pub(super) async fn create_partition(&self, request: PartitionRequest) -> Answer {
        check_name("partition", &request.partition)?;
        let target = self.target(&request.database, &request.collection).await?;
        target.alter(Alteration::CreatePartition(request.partition, IfExists::Keep)).await
    }

    pub(super) async fn drop_partition(&self, request: PartitionRequest) -> Answer {
        let (target, name) = (self.target(&request.database, &request.collection).await?, request.partition);
        if target.collection.needs_loading && target.partition(&name).is_ok_and(|partition| target.is_loaded(partition))
        {
            bail!(Invalid, "partition {name} is loaded; release it before you drop it");
        }
        target.alter(Alteration::DropPartition { name, if_exists: true }).await
    }

    pub(super) async fn has_partition(&self, request: PartitionRequest) -> Answer<BoolReply> {
        let target = self.target(&request.database, &request.collection).await?;
        Ok(BoolReply { value: target.partition(&request.partition).is_ok(), status: None })
    }

    /// Oldest first.
    pub(super) async fn list_partitions(&self, request: ShowPartitionsRequest) -> Answer<ListReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let mut listed = request.partitions.iter().map(|name| target.partition(name)).collect::<Answer<Vec<_>>>()?;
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

    pub(super) async fn partition_statistics(&self, request: PartitionRequest) -> Answer<StatisticsReply> {
        let target = self.target(&request.database, &request.collection).await?;
        let filter = target.within(Filter::default(), &[&target.partition(&request.partition)?.name])?;
        target.statistics(filter).await
    }

    pub(super) async fn load_collection(&self, request: CollectionRequest) -> Answer {
        self.target(&request.database, &request.collection).await?.set_loaded(Vec::new(), true).await
    }

    pub(super) async fn release_collection(&self, request: CollectionRequest) -> Answer {
        self.target(&request.database, &request.collection).await?.set_loaded(Vec::new(), false).await
    }

    async fn set_partitions(&self, request: PartitionsRequest, loaded: bool) -> Answer {
        if request.partitions.is_empty() {
            bail!(Invalid, "name at least one partition");
        }
        self.target(&request.database, &request.collection).await?.set_loaded(request.partitions, loaded).await
    }

    pub(super) async fn load_partitions(&self, request: PartitionsRequest) -> Answer {
        self.set_partitions(request, true).await
    }

    pub(super) async fn release_partitions(&self, request: PartitionsRequest) -> Answer {
        self.set_partitions(request, false).await
    }

    /// Clients poll this without end, so what is not loaded is refused, and not said to be at 0%.
    pub(super) async fn load_progress(&self, request: LoadStateRequest) -> Answer<LoadProgressReply> {
        self.target(&request.database, &request.collection).await?.loaded(&request.partitions)?;
        Ok(LoadProgressReply { percent: 100, refreshed_percent: 100, status: None })
    }

    pub(super) async fn load_state(&self, request: LoadStateRequest) -> Answer<LoadStateReply> {
        let state = match self.load_progress(request).await {
            Ok(_) => LoadState::Loaded,
            Err(refusal) if refusal.code == Code::NOT_LOADED => LoadState::Released,
            Err(refusal) if refusal.code == Code::NO_COLLECTION => LoadState::Absent,
            Err(refusal) => return Err(refusal),
        };
        Ok(LoadStateReply { state: state.into(), status: None })
    }
}
