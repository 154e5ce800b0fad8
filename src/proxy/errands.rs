//! What the proxy asks of the coordinator on a client's behalf: the past, timestamps and ids, flushes and indexes.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, UInt64Array};
use ticklane_dataflows::catalog::Catalog;
use ticklane_dataflows::{Result, Timestamp, bail};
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
        let rows = match errand {
            Errand::Flush(_) | Errand::Segments(_) | Errand::Indexes(_) => bail!(Invalid, "it is not supported yet"),
            &Errand::Allocate(supply, count) => {
                let first = self.allocate(supply, count).await?;
                let number = |number| Arc::new(UInt64Array::from(vec![number])) as ArrayRef;
                RecordBatch::try_from_iter([("first", number(first)), ("last", number(first + u64::from(count) - 1))])?
            }
        };
        Ok(Outcome::Rows(rows.into()))
    }
}
