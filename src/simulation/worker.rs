//! A worker with a tally in place of the engine, which runs on threads that no seed could order.
//!
//! It follows the real orders, reads with the real reader from real manifests, and hands in real shares.
//! It is as careless as a worker may be: it never asks whether it has been replaced before it saves.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_connectors::log::PackReader;
use ticklane_core::message::{Channel, Pack, packed, unpack};
use ticklane_core::placement::Layout;
use ticklane_core::protocol::Recruit;
use ticklane_core::{ErrorKind, Result, Timestamp};
use ticklane_storage::checkpoint::{File, Manifest, Share, Stamp, StateFile};
use tokio::time::sleep;

use super::cluster::{CHANNELS, CLUSTER};
use super::history::History;
use super::network::Link;
use super::world::Process;
use crate::coordinator::{Coordination, Orders, ask};

const NODE: &str = "tally";
const PAUSE: Duration = Duration::from_millis(100);

/// For some channels, the timestamp of each part that has committed there, in order.
pub type Tally = BTreeMap<usize, Vec<Timestamp>>;

pub fn add(tally: &mut Tally, pack: &Pack) {
    for part in &pack.parts {
        let collection = pack.catalog.by_id(part.collection).expect("a write outlived its table");
        let Channel::Data(channel) = collection.channel(part.shard.into(), CHANNELS) else { panic!("no data channel") };
        tally.entry(channel.into()).or_default().push(part.time);
    }
}

pub struct Worker {
    pub process: Arc<Process>,
    pub link: Link,
    pub history: Arc<Mutex<History>>,
}

impl Worker {
    pub async fn run(self) {
        let (id, mut after) = (self.process.id, 0);
        loop {
            let recruit = Recruit { id, address: String::new(), threads: 1, graphs: 0 };
            let Ok(Some(orders)) = ask(self.link.enlist(recruit, after)).await else {
                sleep(PAUSE).await;
                continue;
            };
            after = orders.generation.number;
            let attend = async {
                while !matches!(ask(self.link.attend(after, id, None)).await, Ok(Err(_))) {
                    sleep(PAUSE).await;
                }
                // It is slow to stop, and so may hand in a share after its successors have started.
                sleep(self.process.world.up_to(Duration::from_secs(2))).await;
            };
            tokio::select! {
                biased;
                () = attend => {}
                Err(error) = self.serve(&orders) => if error.kind() == ErrorKind::Damaged {
                    let last = ask(self.link.generation()).await;
                    if last.is_ok_and(|(last, _)| last.number == after) {
                        self.history.lock().damage.push(error);
                    }
                },
            }
        }
    }

    async fn serve(&self, orders: &Orders) -> Result<()> {
        let (store, generation) = (self.process.as_ref(), orders.generation.number);
        let layout =
            Layout { processes: orders.generation.members.len(), threads: 1, channels: CHANNELS, key_groups: 1 };
        let place = orders.generation.place_of(store.id);
        let own: BTreeSet<_> =
            (0..CHANNELS.into()).filter(|&channel| Some(layout.process_of(channel)) == place).collect();

        let manifest = Manifest::read(store, orders.checkpoint.as_ref(), CLUSTER).await?;
        let (mut files, mut tally, mut new) = (Vec::new(), Tally::new(), Tally::new());
        for StateFile { file, groups } in manifest.files.nodes.get(NODE).into_iter().flatten() {
            let (groups, saved): (BTreeSet<_>, Tally) = (groups & &own, unpack(&file.get(store).await?)?);
            saved
                .into_iter()
                .filter(|(group, _)| groups.contains(group))
                .for_each(|(group, times)| tally.entry(group).or_default().extend(times));
            files.extend((!groups.is_empty()).then(|| StateFile { file: file.clone(), groups }));
        }
        self.history.lock().restored(manifest.bookmark.tick(), &own, &tally);
        ask(self.link.begin(generation)).await?;

        let mut reader =
            PackReader::new(self.process.clone(), &manifest.bookmark)?.only(own.iter().map(|&own| own as u16))?;
        loop {
            let pack = reader.next().await?;
            add(&mut tally, &pack);
            add(&mut new, &pack);
            let Some(mark) = &pack.mark else { continue };
            self.history.lock().reached(pack.time, &own, &tally);
            // Merging makes garbage of files that retained manifests still name.
            if store.world.below(3) == 0 {
                (files, new) = (Vec::new(), tally.clone());
            }
            let stamp = Stamp { generation, tick: pack.time };
            let file = File::put(store, stamp.name("state", store.id), packed(&std::mem::take(&mut new))?).await?;
            files.push(StateFile { file, groups: own.clone() });
            let share = Share { shards: Vec::new(), nodes: [(NODE.to_owned(), files.clone())].into() };
            _ = ask(self.link.saved(stamp, store.id, share.clone())).await;
            if mark.closes == Some(generation) {
                loop {
                    sleep(5 * PAUSE).await;
                    _ = ask(self.link.saved(stamp, store.id, share.clone())).await;
                }
            }
        }
    }
}
