// SHIM
//! The proxy's calls from before it was split by job.
#![allow(dead_code)]

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use ticklane_connectors::objects::Objects;
use ticklane_core::catalog::{Catalog, Collection, Index, Request};
use ticklane_core::schema::Column;
use ticklane_core::{Result, Timestamp};
use ticklane_sql::{Rows, Scan, Supply};
use ticklane_storage::checkpoint::Pieces;
use ticklane_storage::table::{Counts, Nearest};

use super::admin::{IndexProgress, Segment};
use super::queries::Hits;
use super::writer::Receipt;
use super::{Change, Point, Proxy};

#[rustfmt::skip]
impl Proxy {
    pub async fn newest(&self, strong: bool) -> Result<Point> { if strong { self.metadata.newest_linearizable().await } else { self.metadata.newest().await } }
    pub fn known_catalog(&self) -> Arc<Catalog> { self.metadata.cached_catalog() }
    pub async fn catalog_as_of(&self, time: Timestamp) -> Result<Arc<Catalog>> { self.metadata.catalog_as_of(time).await }
    pub async fn write(&self, change: Change) -> Result<Receipt> { self.writer.write(change).await }
    pub async fn define(&self, request: Request) -> Result<bool> { self.writer.define(request).await }
    pub async fn gather(&self, rows: Rows) -> Result<RecordBatch> { self.writer.collect_rows(rows).await }
    pub fn default_values(&self, column: &Column, rows: usize) -> Result<Option<ArrayRef>> { self.writer.default_values(column, rows) }
    pub fn check_write_size(&self, bytes: usize) -> Result<()> { self.writer.check_size(bytes) }
    pub async fn caught_up(&self) -> Result<()> { self.queries.wait_until_caught_up().await }
    pub async fn counts(&self, table: &Collection, write: Receipt) -> Result<Counts> { self.queries.mutation_counts(table, write).await }
    pub async fn count(&self, scan: Scan) -> Result<usize> { self.queries.count(scan).await }
    pub async fn select(&self, scan: Scan, offset: usize, bytes_max: usize) -> Result<RecordBatch> { self.queries.select(scan, offset, bytes_max).await }
    pub async fn search(&self, scan: Scan, nearest: Nearest, offset: usize) -> Result<Hits> { self.queries.search(scan, nearest, offset).await }
    pub async fn tail(&self, name: &str) -> Result<Rows> { self.queries.tail(name).await }
    pub async fn allocate(&self, supply: Supply, count: u32) -> Result<u64> { self.admin.allocate(supply, count).await }
    pub async fn backup(&self, store: Arc<dyn Objects>) -> Result<Pieces> { self.admin.backup(store).await }
    pub async fn start_flush(&self) -> Result<Timestamp> { self.admin.start_flush().await }
    pub async fn is_flushed(&self, tick: Timestamp) -> Result<bool> { self.admin.is_flushed(tick).await }
    pub async fn flush(&self) -> Result<Timestamp> { self.admin.flush().await }
    pub async fn segments(&self, collection: &Collection) -> Result<Vec<Segment>> { self.admin.segments(collection).await }
    pub async fn index_progress(&self, collection: &Collection, index: &Index, before: Timestamp) -> Result<IndexProgress> { self.admin.index_progress(collection, index, before).await }
}
