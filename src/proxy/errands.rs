//! What the proxy asks of the coordinator on a client's behalf: the past, timestamps and ids, flushes and indexes.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use ticklane_core::catalog::{Catalog, Collection, Index};
use ticklane_core::{Result, Timestamp};
use ticklane_sql::{Errand, Supply};

use super::{Outcome, Proxy};
use crate::coordinator::{ask, persist};

impl Proxy {
    /// The catalog as of a timestamp. One that has not been handed out yet means now.
    pub async fn catalog_as_of(&self, time: Timestamp) -> Result<Arc<Catalog>> {
        persist(self.read_deadline(), || ask(self.coordinator.catalog(time))).await
    }

    /// The first of `count` ids or timestamps in a row that nobody has had. Timestamps are later than all before them.
    pub async fn allocate(&self, supply: Supply, count: u32) -> Result<u64> {
        let attempt = || async {
            match supply {
                Supply::Ids => Ok(self.ids.take(count.into(), self.coordinator.as_ref()).await?.start),
                Supply::Timestamps => Ok(ask(self.coordinator.timestamps(count)).await?.into()),
            }
        };
        persist(self.read_deadline(), attempt).await
    }

    pub(super) async fn run_errand(&self, errand: &Errand) -> Result<Outcome> {
        let catalog = self.newest(false).await?.catalog;
        let rows = match errand {
            Errand::Flush(name) => {
                name.as_deref().map(|name| catalog.resolve(name)).transpose()?;
                return self.flush().await.map(|_| Outcome::Done("flushed all collections".to_owned(), Some(0)));
            }
            Errand::Segments(name) => self.show_segments(catalog.resolve(name)?).await?,
            Errand::Indexes(name) => self.show_indexes(catalog.resolve(name)?, &catalog).await?,
            &Errand::Allocate(supply, count) => {
                let first = self.allocate(supply, count).await?;
                let number = |number| Arc::new(UInt64Array::from(vec![number])) as ArrayRef;
                RecordBatch::try_from_iter([("first", number(first)), ("last", number(first + u64::from(count) - 1))])?
            }
        };
        Ok(Outcome::Rows(rows.into()))
    }

    async fn show_indexes(&self, collection: &Collection, catalog: &Catalog) -> Result<RecordBatch> {
        let (indexes, mut progress) = (Vec::from_iter(catalog.indexes(collection.id)), Vec::new());
        for index in &indexes {
            progress.push(self.index_progress(collection, index, Timestamp::MAX).await?);
        }
        let texts = |text: &dyn Fn(&Index) -> Option<String>| {
            Arc::new(indexes.iter().map(|index| text(index)).collect::<StringArray>()) as ArrayRef
        };
        let parameters = |index: &Index| {
            Vec::from_iter(index.parameters.iter().map(|(name, value)| format!("{name} = {value}"))).join(", ")
        };
        let columns = [
            ("name", texts(&|index| Some(index.name.clone()))),
            ("column", texts(&|index| Some(collection.columns[index.column].name.clone()))),
            ("type", texts(&|index| Some(index.kind.clone()))),
            ("metric", texts(&|index| index.metric.map(|metric| metric.to_string()))),
            ("parameters", texts(&|index| Some(parameters(index)))),
            ("flushed_rows", Arc::new(UInt64Array::from_iter_values(progress.iter().map(|it| it.rows as u64)))),
            ("indexed_rows", Arc::new(UInt64Array::from_iter_values(progress.iter().map(|it| it.indexed_rows as u64)))),
        ];
        Ok(RecordBatch::try_from_iter_with_nullable(columns.map(|(name, values)| (name, values, true)))?)
    }
}
