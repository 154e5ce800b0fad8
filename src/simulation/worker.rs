//! A worker whose only state is a list of the parts that it has read. It has no engine, as that runs on threads
//! that no seed could order.
//!
//! It follows the real assignment, reads with the real reader from real manifests, and acknowledges real files.
//! It is as careless as a worker may be: it never asks whether it has been replaced before it saves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_checkpoints::{CheckpointFiles, CheckpointId, Manifest, StateFile, StoredFile};
use ticklane_connectors::log::PackReader;
use ticklane_connectors::retry::Retry;
use ticklane_core::message::{Channel, Pack, from_msgpack, to_msgpack};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::protocol::WorkerInfo;
use ticklane_core::{ErrorKind, Result, Timestamp};
use tokio::time::sleep;

use super::cluster::{CHANNELS, CLUSTER};
use super::history::History;
use super::network::SimTransport;
use super::world::SimProcess;
use crate::coordinator::{Assignment, Coordination, with_timeout};

const NODE: &str = "parts";

/// For some channels, the timestamp of each part that has committed there, in order.
pub type PartLog = BTreeMap<usize, Vec<Timestamp>>;

pub fn add(part_log: &mut PartLog, pack: &Pack) {
    for part in &pack.parts {
        let collection = pack.catalog.by_id(part.collection).expect("a write outlived its table");
        let Channel::Data(channel) = collection.channel(part.shard.into(), CHANNELS) else { panic!("no data channel") };
        part_log.entry(channel.into()).or_default().push(part.time);
    }
}

pub struct Worker {
    pub process: Arc<SimProcess>,
    pub transport: SimTransport,
    pub history: Arc<Mutex<History>>,
}

impl Worker {
    pub async fn run(self) {
        let id = self.process.id;
        let mut after = 0;
        let mut backoff = Retry::SERVICE.backoff();
        loop {
            let info = WorkerInfo { id, address: String::new(), threads: 1, graphs_hash: 0 };
            let Ok(Some(assignment)) = with_timeout(self.transport.register(info, after)).await else {
                backoff.sleep().await;
                continue;
            };
            after = assignment.generation.number;
            let heartbeats = async {
                while !matches!(with_timeout(self.transport.heartbeat(after, id, None)).await, Ok(Err(_))) {
                    backoff.sleep().await;
                }
                // It is slow to stop, and so may acknowledge a checkpoint after its successors have started.
                sleep(self.process.world.random_duration(Duration::from_secs(2))).await;
            };
            tokio::select! {
                biased;
                () = heartbeats => {}
                Err(error) = self.serve(&assignment) => if error.kind() == ErrorKind::Damaged {
                    let last = with_timeout(self.transport.generation()).await;
                    if last.is_ok_and(|(last, _)| last.number == after) {
                        self.history.lock().corruption.push(error);
                    }
                },
            }
        }
    }

    async fn serve(&self, assignment: &Assignment) -> Result<()> {
        let store = self.process.as_ref();
        let generation = assignment.generation.number;
        let layout = GenerationLayout { processes: assignment.generation.members.len(), threads: 1, key_groups: 1 };
        let index = assignment.generation.index_of(store.id);
        let is_own = move |channel| Some(layout.process_of_channel(channel)) == index;
        let own: BTreeSet<_> = (0..CHANNELS).filter(|&channel| is_own(channel)).map(usize::from).collect();

        let manifest = Manifest::read(store, assignment.checkpoint.as_ref(), CLUSTER).await?;
        let mut files = Vec::new();
        let mut part_log = PartLog::new();
        let mut unsaved = PartLog::new();
        for StateFile { file, groups } in manifest.files.nodes.get(NODE).into_iter().flatten() {
            let groups = groups & &own;
            let saved: PartLog = from_msgpack(&file.get(store).await?)?;
            for (group, times) in saved {
                if groups.contains(&group) {
                    part_log.entry(group).or_default().extend(times);
                }
            }
            if !groups.is_empty() {
                files.push(StateFile { file: file.clone(), groups });
            }
        }
        self.history.lock().record_restore(manifest.replay_point.tick(), &own, &part_log);
        with_timeout(self.transport.begin_generation(generation)).await?;

        let mut being_read = None::<StoredFile>;
        let mut reader = PackReader::new(self.process.clone(), &manifest.replay_point)?.only(is_own, CHANNELS)?;
        loop {
            let pack = reader.next().await?;
            add(&mut part_log, &pack);
            add(&mut unsaved, &pack);
            let Some(barrier) = &pack.barrier else { continue };
            self.history.lock().record_state(pack.time, &own, &part_log);
            if let Some(file) = &being_read {
                file.get(store).await?;
            }
            // Merging makes garbage of files that retained manifests still name.
            if store.world.random_below(3) == 0 {
                // A long query goes on reading the first of them.
                being_read = files.first().map(|state| state.file.clone());
                files.clear();
                unsaved = part_log.clone();
            }
            let id = CheckpointId { generation, tick: pack.time };
            let file =
                StoredFile::put(store, id.file_name("state", store.id), to_msgpack(&std::mem::take(&mut unsaved))?)
                    .await?;
            files.push(StateFile { file, groups: own.clone() });
            let all_files = CheckpointFiles {
                nodes: [(NODE.to_owned(), files.clone())].into(),
                retained: being_read.iter().map(|file| file.name.clone()).collect(),
                ..CheckpointFiles::default()
            };
            _ = with_timeout(self.transport.ack_checkpoint(id, store.id, all_files.clone())).await;
            if barrier.closes_generation == Some(generation) {
                let mut backoff = Retry::UPLOAD.backoff();
                loop {
                    backoff.sleep().await;
                    _ = with_timeout(self.transport.ack_checkpoint(id, store.id, all_files.clone())).await;
                }
            }
        }
    }
}
