//! A shard's cold rows: those with the lowest ids, which are only in files. Memory has just the ids of those that are dead.
//!
//! Runs map their keys to their ids. An id that the runs give may be dead, so it is always checked here.
//! The runs of a shard with no key have the digests of its rows instead, each with an entry for every such row.

use std::sync::Arc;

use arrow_array::BooleanArray;
use roaring::RoaringTreemap;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::key::{Key, Keys};
use ticklane_core::placement::KeyGroup;

use super::digest_index::Digest;
use super::lazy_slice::LazySlice;
use super::segment_file::FileSegment;
use crate::file::Slices;
use crate::run::{Delta, RunsSnapshot, read_number, write_number};
use crate::slice::{RowId, RowSlice};

/// A shard is not divided further, so all of its index is in one key group.
pub(super) const INDEX_GROUP: KeyGroup = KeyGroup(0);

/// A file of cold rows, and which of them are dead.
#[derive(Clone)]
pub struct ColdSegment {
    /// The file.
    pub file: Arc<FileSegment>,
    /// The ids of its dead rows. It may also have ids that the file lacks.
    pub dead: Arc<RoaringTreemap>,
    /// How many of its rows are live.
    pub live_rows: usize,
}

impl ColdSegment {
    /// Its live rows with ids below `limit`.
    pub(super) fn slice(&self, collection: &Arc<Collection>, limit: RowId) -> LazySlice {
        let (Self { file, dead, .. }, collection) = (self.clone(), collection.clone());
        LazySlice::new(Some(file.clone()), move |columns| {
            let dead = dead.clone();
            let slices = file.rows.read(&collection, columns, None)?;
            Ok(Box::new(slices.map(move |slice| Ok(without(slice?.between(&(0..limit)), &dead)))))
        })
    }
}

fn without(slice: RowSlice, dead: &RoaringTreemap) -> RowSlice {
    if dead.range_cardinality(slice.id_range()) == 0 {
        return slice;
    }
    slice.filter(&BooleanArray::new(slice.ids().iter().map(|&id| !dead.contains(id)).collect(), None))
}

/// The cold rows of a shard. Readers share it, and a write copies what it changes.
#[derive(Clone, Default)]
pub struct ColdRows {
    /// In id order. Each has live rows.
    pub segments: Vec<ColdSegment>,
    /// The rows with lower ids are cold, and the others hot.
    pub end: RowId,
    /// The runs have the cold rows with lower ids. A shard with no key adds to them only when a row is retracted.
    pub indexed_end: RowId,
}

impl ColdRows {
    /// The index of the segment whose range has this id.
    #[inline]
    pub(super) fn segment_of(&self, id: RowId) -> Option<usize> {
        let index = self.segments.partition_point(|segment| segment.file.ids.end <= id);
        self.segments.get(index).is_some_and(|segment| segment.file.ids.start <= id).then_some(index)
    }

    fn is_live(&self, id: RowId, collection: &Arc<Collection>) -> Result<bool> {
        match self.segment_of(id).map(|index| &self.segments[index]) {
            Some(segment) if !segment.dead.contains(id) => segment.file.contains(id, collection),
            _ => Ok(false),
        }
    }

    /// Removes the live rows with these ids, and returns their files in id order.
    pub(super) fn remove(&mut self, ids: impl Iterator<Item = RowId>) -> Vec<Arc<FileSegment>> {
        let mut is_touched = vec![false; self.segments.len()];
        for id in ids {
            if let Some(index) = self.segment_of(id) {
                let segment = &mut self.segments[index];
                segment.live_rows -= usize::from(Arc::make_mut(&mut segment.dead).insert(id));
                is_touched[index] = true;
            }
        }
        let touched = self.segments.iter().zip(is_touched).filter(|(_, is_touched)| *is_touched);
        let files = touched.map(|(segment, _)| segment.file.clone()).collect();
        self.segments.retain(|segment| segment.live_rows > 0);
        files
    }
}

/// Reads the rows with these ascending ids from files that have them, and that are in id order.
pub(super) fn read_ids(
    files: impl Iterator<Item = Arc<FileSegment>>,
    mut ids: &[RowId],
    collection: &Arc<Collection>,
    columns: Option<&[usize]>,
) -> Slices {
    let mut reads = Vec::new();
    for file in files {
        let own = ids.split_off(..ids.partition_point(|&id| id < file.ids.end)).unwrap_or_default().to_vec();
        if !own.is_empty() {
            let collection = collection.clone();
            reads.push(LazySlice::new(None, move |columns| file.read_ids(&own, &collection, columns)).load(columns));
        }
    }
    Box::new(reads.into_iter().flatten())
}

/// The cold rows of a shard and their index, as of one moment. Its methods block, so no lock may be held meanwhile.
#[derive(Clone)]
pub(super) struct ColdIndex {
    pub collection: Arc<Collection>,
    pub rows: Arc<ColdRows>,
    pub runs: RunsSnapshot,
}

/// Calls `use_bytes` with a key as the runs have it. Words are big-endian, so that ascending ids pass all runs by.
#[inline]
fn with_key_bytes<T>(key: Key<'_>, use_bytes: impl FnOnce(&[u8]) -> T) -> T {
    match key {
        Key::Word(word) => use_bytes(&word.to_be_bytes()),
        Key::String(bytes) => use_bytes(bytes),
    }
}

fn digest_bytes((high, low): Digest) -> [u8; 16] {
    (u128::from(high) << 64 | u128::from(low)).to_be_bytes()
}

impl ColdIndex {
    /// Those of some keys that have a live row, each with its id.
    pub fn find<'a>(&self, keys: impl Iterator<Item = Key<'a>>) -> Result<Vec<(Key<'a>, RowId)>> {
        let mut keys: Vec<_> = keys.collect();
        keys.sort_unstable();
        keys.dedup();
        let (mut reader, mut live) = (self.runs.reader(), Vec::new());
        for key in keys {
            let mut found = None;
            with_key_bytes(key, |key| {
                reader.for_each_entry(INDEX_GROUP, key, |_, mut id| found = read_number(&mut id))
            })?;
            if let Some(id) = found
                && self.rows.is_live(id, &self.collection)?
            {
                live.push((key, id));
            }
        }
        Ok(live)
    }

    /// The ids of up to `count` of the newest live rows with a digest, in ascending order.
    pub fn find_equal(&self, digest: Digest, count: usize) -> Result<Vec<RowId>> {
        let mut ids = Vec::new();
        self.runs.reader().for_each_entry(INDEX_GROUP, &digest_bytes(digest), |id, _| {
            ids.extend(id.first_chunk().map(|id| RowId::from_be_bytes(*id)));
        })?;
        let mut live = Vec::new();
        while live.len() < count
            && let Some(id) = ids.pop()
        {
            live.extend(self.rows.is_live(id, &self.collection)?.then_some(id));
        }
        live.reverse();
        Ok(live)
    }

    /// The live rows that have these keys, and ids below `limit`.
    pub fn look_up(self, keys: Arc<Keys>, limit: RowId) -> LazySlice {
        LazySlice::new(None, move |columns| {
            let mut ids: Vec<_> =
                self.find(keys.iter())?.into_iter().map(|(_, id)| id).filter(|&id| id < limit).collect();
            ids.sort_unstable();
            let files = self.rows.segments.iter().map(|segment| segment.file.clone());
            Ok(read_ids(files, &ids, &self.collection, columns))
        })
    }
}

/// Changes to the runs of a shard's index.
#[derive(Default)]
pub(super) struct IndexChanges {
    pub delta: Delta,
    id: Vec<u8>,
}

impl IndexChanges {
    #[inline]
    pub fn insert_key(&mut self, key: Key<'_>, id: RowId) {
        self.id.clear();
        write_number(id, &mut self.id);
        with_key_bytes(key, |key| self.delta.replace(INDEX_GROUP, key, &self.id));
    }

    pub fn remove_key(&mut self, key: Key<'_>) {
        with_key_bytes(key, |key| self.delta.clear(INDEX_GROUP, key));
    }

    pub fn insert_digest(&mut self, digest: Digest, id: RowId) {
        self.delta.put(INDEX_GROUP, &digest_bytes(digest), &id.to_be_bytes(), &[]);
    }

    pub fn remove_digest(&mut self, digest: Digest, id: RowId) {
        self.delta.remove(INDEX_GROUP, &digest_bytes(digest), &id.to_be_bytes());
    }
}
