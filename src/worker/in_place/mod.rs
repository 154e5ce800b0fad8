//! Adds to each pack the rows of the sources that are read in place, which no channel carries.
//!
//! A source runs in the worker process that owns its partitions, and leaves its decoded rows here before it commits.
//! Any other write of such a source, such as one from before this generation, is replayed from the topic.

mod handover;
mod replay;
mod tail;

use std::collections::BTreeMap;

use ticklane_core::catalog::CollectionId;
use ticklane_core::message::Pack;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, bail};

use self::replay::TopicReplay;
use super::generation::GenerationState;
use crate::coordinator::Coordination;

pub(super) struct InPlaceRows<'a> {
    generation: &'a GenerationState,
    coordinator: &'a dyn Coordination,
    replays: BTreeMap<CollectionId, TopicReplay>,
}

impl<'a> InPlaceRows<'a> {
    pub fn new(generation: &'a GenerationState, coordinator: &'a dyn Coordination) -> Self {
        Self { generation, coordinator, replays: BTreeMap::new() }
    }

    /// It waits for as long as a topic is away, or lacks records that no user has given up.
    pub async fn add_to(&mut self, pack: &mut Pack) -> Result<()> {
        let generation = self.generation;
        let writes = std::mem::take(&mut pack.in_place);
        if writes.is_empty() && !self.replays.is_empty() && generation.has_replayed() {
            self.replays.clear();
        }
        for write in &writes {
            let (Some(stream), Some(read)) = (pack.catalog.by_id(write.collection).cloned(), write.in_place()) else {
                bail!(Damaged, "a write is for collection {}, which does not exist", write.collection.0);
            };
            let own = match generation.take_decoded(&stream, read) {
                Some(own) => {
                    self.replays.remove(&stream.id);
                    own
                }
                None => {
                    let replay = self.replays.entry(stream.id).or_default();
                    let (own, lost) = replay.read(generation, self.coordinator, &stream, read).await?;
                    pack.parts.extend(replay::dead_letters(&stream, write.time, &lost)?);
                    own
                }
            };
            generation.add_replay_need(stream.id, read.oldest_ms, own.records.size_in_bytes());
            if generation.tables.has_subscribers(stream.id) {
                tail::publish_whole_rows(generation, pack, &stream, write.time, read, &own).await?;
            }
            pack.bytes += own.rows.iter().map(size_in_bytes).sum::<usize>();
            pack.parts.extend(read.parts(&stream, write.time, |range| own.has(range), &own.rows)?);
        }
        if !writes.is_empty() {
            pack.parts.sort_by_key(|part| part.time);
        }
        Ok(())
    }
}
