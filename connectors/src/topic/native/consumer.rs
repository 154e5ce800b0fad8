//! Fetches with a thread for each leader. They gather records while the caller is busy, until a batch is full.
//!
//! When any of them fails, all are replaced, and start from the offsets that the caller has been given.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use parking_lot::{Condvar, Mutex};
use ticklane_core::{Error, ErrorKind, Result, bail, err};

use super::brokers::{Brokers, Leaders, persist};
use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, check, text};
use super::record_batch::BatchDecoder;
use crate::topic::fetched::BATCH_BYTES;
use crate::topic::reader::PartitionAssignment;
use crate::topic::{CALL_TIME_MAX, Fetched};

/// How long a broker keeps a fetch that finds nothing. A thread that is no longer needed ends after this.
const WAIT_MS: i32 = 500;
const PARTITION_BYTES_MIN: usize = 256 << 10;
const READ_COMMITTED: i8 = 1;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A leader that is cut off does not know that it has been replaced, so the others are asked this often.
const LEADERS_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Gathered {
    fetched: Fetched,
    /// Once it is set, nothing more is gathered.
    ended: Option<Error>,
    /// How many threads have yet to get their first good reply.
    unproven: usize,
}

/// Where the threads leave what they have read.
#[derive(Default)]
struct FetchBuffer {
    gathered: Mutex<Gathered>,
    changed: Condvar,
}

impl FetchBuffer {
    fn add(&self, fetched: Fetched) -> Result<()> {
        let mut gathered = self.gathered.lock();
        self.changed.wait_while(&mut gathered, |it| it.ended.is_none() && !it.fetched.has_room_for(&fetched));
        gathered.ended.clone().map_or(Ok(()), Err)?;
        if !fetched.next.is_empty() {
            gathered.fetched.append(fetched);
            self.changed.notify_all();
        }
        Ok(())
    }

    fn take(&self, patience: Duration) -> Result<Fetched> {
        let mut gathered = self.gathered.lock();
        self.changed.wait_while_for(&mut gathered, |it| it.ended.is_none() && it.fetched.next.is_empty(), patience);
        self.changed.notify_all();
        match &gathered.ended {
            Some(error) if gathered.fetched.next.is_empty() => Err(error.clone()),
            _ => Ok(std::mem::take(&mut gathered.fetched)),
        }
    }

    fn end(&self, why: Error) {
        self.gathered.lock().ended.get_or_insert(why);
        self.changed.notify_all();
    }
}

/// Reads the partitions of one leader until something fails, or the tray has ended.
fn follow(
    access: &ClientSettings,
    leader: &Address,
    leaders: &Leaders,
    mut wanted: PartitionAssignment,
    tray: &FetchBuffer,
) -> Result<()> {
    let mut link = BrokerConnection::open(access, leader)?;
    let share = (BATCH_BYTES / wanted.from.len()).max(PARTITION_BYTES_MIN) as i32;
    for (round, turn) in (0..wanted.from.len()).cycle().enumerate() {
        let mut partitions = Vec::from_iter(wanted.from.iter().map(|(&partition, &offset)| {
            let asked = FetchPartition::default().with_partition(partition as i32);
            let asked = asked.with_current_leader_epoch(leaders.of(partition).map_or(-1, |leader| leader.epoch));
            asked.with_fetch_offset(offset as i64).with_partition_max_bytes(share)
        }));
        // Only the first is sure to get something.
        partitions.rotate_left(turn);
        let topic = FetchTopic::default().with_topic(text(&wanted.topic).into()).with_partitions(partitions);
        let request = FetchRequest::default().with_topics(vec![topic]).with_isolation_level(READ_COMMITTED);
        let reply =
            link.call(&request.with_max_wait_ms(WAIT_MS).with_min_bytes(1).with_max_bytes(BATCH_BYTES as i32))?;
        check(reply.error_code)?;

        let found = || reply.responses.iter().flat_map(|topic| &topic.partitions);
        let mut fetched = Fetched::default();
        fetched.bytes.reserve(found().flat_map(|it| &it.records).map(|batches| batches.len()).sum());
        for found in found() {
            check(found.error_code)?;
            let partition = found.partition_index as u32;
            let next = wanted.from.get_mut(&partition).ok_or_else(|| err!(Invalid, "a reply has another partition"))?;
            let aborted = found.aborted_transactions.iter().flatten().map(|it| (it.first_offset, it.producer_id.0));
            let mut unpacker = BatchDecoder::new((partition, *next), aborted.collect(), wanted.has_headers);
            let mut batches = found.records.as_deref().unwrap_or_default();
            while unpacker.unpack(&mut batches, &mut fetched)? {
                *next = fetched.next[&partition];
                // What is compressed may be many times the reply.
                if fetched.size_in_bytes() > 2 * BATCH_BYTES {
                    tray.add(std::mem::take(&mut fetched))?;
                }
            }
        }
        tray.gathered.lock().unproven -= usize::from(round == 0);
        tray.add(fetched)?;
    }
    Ok(())
}

/// The threads that are at work. Dropping it ends them.
struct FetcherPool {
    tray: Arc<FetchBuffer>,
    leaders: Arc<Leaders>,
    /// When those were last confirmed.
    asked: Instant,
}

impl Drop for FetcherPool {
    fn drop(&mut self) {
        self.tray.end(err!(Unavailable, "nobody reads on"));
    }
}

pub(in crate::topic) struct Reader {
    brokers: Brokers,
    topic_id: Option<u128>,
    crew: Option<FetcherPool>,
    failing_since: Option<Instant>,
}

impl Reader {
    pub fn new(access: Arc<ClientSettings>) -> Self {
        Self { brokers: Brokers::new(access), topic_id: None, crew: None, failing_since: None }
    }

    fn start(&mut self, wanted: &PartitionAssignment) -> Result<FetcherPool> {
        let (leaders, shares) = persist(|| {
            let (leaders, mut shares) = (self.brokers.leaders(&wanted.topic)?, BTreeMap::<_, BTreeMap<_, _>>::new());
            if *self.topic_id.get_or_insert(leaders.topic_id) != leaders.topic_id {
                bail!(Misplaced, "it has been replaced");
            }
            for (&partition, &offset) in &wanted.from {
                shares.entry(leaders.of(partition)?.address.clone()).or_default().insert(partition, offset);
            }
            Ok((Arc::new(leaders), shares))
        })?;
        let crew = FetcherPool { tray: Arc::default(), leaders, asked: Instant::now() };
        crew.tray.gathered.lock().unproven = shares.len();
        for (leader, from) in shares {
            let (access, wanted) = (self.brokers.access.clone(), PartitionAssignment { from, ..wanted.clone() });
            let (leaders, tray) = (crew.leaders.clone(), crew.tray.clone());
            let run = move || follow(&access, &leader, &leaders, wanted, &tray).unwrap_or_else(|error| tray.end(error));
            let spawned = std::thread::Builder::new().name("kafka-fetch".into()).spawn(run);
            spawned.map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?;
        }
        Ok(crew)
    }

    /// `wanted` must have moved past all that earlier calls have given.
    pub fn fetch(&mut self, wanted: &PartitionAssignment, patience: Duration) -> Result<Fetched> {
        let crew = self.crew.take().map_or_else(|| self.start(wanted), Ok);
        let mut crew = crew.map_err(|error| self.brokers.explain(error))?;
        let error = match crew.tray.take(patience) {
            Ok(fetched) if crew.asked.elapsed() < LEADERS_INTERVAL => {
                self.crew = Some(crew);
                return Ok(fetched);
            }
            Ok(fetched) => {
                crew.asked = Instant::now();
                let has_moved = self.brokers.leaders(&wanted.topic).is_ok_and(|leaders| leaders != *crew.leaders);
                self.crew = (!has_moved).then_some(crew);
                return Ok(fetched);
            }
            Err(error) => error,
        };
        let has_worked = crew.tray.gathered.lock().unproven == 0;
        let since = *self.failing_since.insert(self.failing_since.filter(|_| !has_worked).unwrap_or_else(Instant::now));
        if error.kind() != ErrorKind::Unavailable || since.elapsed() > CALL_TIME_MAX {
            return Err(self.brokers.explain(error));
        }
        std::thread::sleep(RETRY_PAUSE);
        Ok(Fetched::default())
    }
}
