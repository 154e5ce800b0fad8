//! Fetches with a thread for each leader. They gather records while the caller is busy, until a batch is full.
//!
//! When any of them fails, all are replaced, and start from the offsets that the caller has been given.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use parking_lot::{Condvar, Mutex};
use ticklane_dataflows::{Error, ErrorKind, Result, bail, err};

use super::access::{Access, Address};
use super::batch::Unpacker;
use super::brokers::{Brokers, persist};
use super::link::{Link, check, text};
use crate::topic::fetched::BATCH_BYTES;
use crate::topic::reader::Wanted;
use crate::topic::{CALL_TIME_MAX, Fetched};

/// How long a broker keeps a fetch that finds nothing. A thread that is no longer needed ends after this.
const WAIT_MS: i32 = 500;
const PARTITION_BYTES_MIN: usize = 256 << 10;
const READ_COMMITTED: i8 = 1;
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Threads that fail sooner than this have not got over the last failure.
const PROBATION: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Gathered {
    fetched: Fetched,
    /// Once it is set, nothing more is gathered.
    ended: Option<Error>,
}

/// Where the threads leave what they have read.
#[derive(Default)]
struct Tray {
    gathered: Mutex<Gathered>,
    changed: Condvar,
}

impl Tray {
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
fn follow(access: &Access, leader: &Address, mut wanted: Wanted, tray: &Tray) -> Result<()> {
    let mut link = Link::open(access, leader)?;
    let share = (BATCH_BYTES / wanted.from.len()).max(PARTITION_BYTES_MIN) as i32;
    for turn in (0..wanted.from.len()).cycle() {
        let mut partitions = Vec::from_iter(wanted.from.iter().map(|(&partition, &offset)| {
            let asked = FetchPartition::default().with_partition(partition as i32);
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
            let mut unpacker = Unpacker::new((partition, *next), aborted.collect(), wanted.has_headers);
            let mut batches = found.records.as_deref().unwrap_or_default();
            while unpacker.unpack(&mut batches, &mut fetched)? {
                *next = fetched.next[&partition];
                // What is compressed may be many times the reply.
                if fetched.size_in_bytes() > 2 * BATCH_BYTES {
                    tray.add(std::mem::take(&mut fetched))?;
                }
            }
        }
        tray.add(fetched)?;
    }
    Ok(())
}

pub(in crate::topic) struct Reader {
    brokers: Brokers,
    topic_id: Option<u128>,
    /// That of the threads, if there are any, and when they began.
    tray: Option<(Arc<Tray>, Instant)>,
    failing_since: Option<Instant>,
}

impl Reader {
    pub fn new(access: Arc<Access>) -> Self {
        Self { brokers: Brokers::new(access), topic_id: None, tray: None, failing_since: None }
    }

    fn start(&mut self, wanted: &Wanted) -> Result<(Arc<Tray>, Instant)> {
        let shares = persist(|| {
            let (leaders, mut shares) = (self.brokers.leaders(&wanted.topic)?, BTreeMap::<_, BTreeMap<_, _>>::new());
            if *self.topic_id.get_or_insert(leaders.topic_id) != leaders.topic_id {
                bail!(Misplaced, "it has been replaced");
            }
            for (&partition, &offset) in &wanted.from {
                shares.entry(leaders.of(partition)?.clone()).or_default().insert(partition, offset);
            }
            Ok(shares)
        })?;
        let tray = Arc::new(Tray::default());
        for (leader, from) in shares {
            let (access, wanted, own) = (self.brokers.access.clone(), Wanted { from, ..wanted.clone() }, tray.clone());
            let run = move || follow(&access, &leader, wanted, &own).unwrap_or_else(|error| own.end(error));
            if let Err(error) = std::thread::Builder::new().name("kafka-fetch".into()).spawn(run) {
                tray.end(err!(Unavailable, "cannot start a thread: {error}"));
            }
        }
        Ok(self.tray.insert((tray, Instant::now())).clone())
    }

    /// `wanted` must have moved past all that earlier calls have given.
    pub fn fetch(&mut self, wanted: &Wanted, patience: Duration) -> Result<Fetched> {
        let running = self.tray.clone().map_or_else(|| self.start(wanted), Ok);
        let (tray, began) = running.map_err(|error| self.brokers.explain(error))?;
        tray.take(patience).or_else(|error| {
            self.tray = None;
            let since = self.failing_since.filter(|_| began.elapsed() < PROBATION).unwrap_or_else(Instant::now);
            self.failing_since = Some(since);
            if error.kind() != ErrorKind::Unavailable || since.elapsed() > CALL_TIME_MAX {
                return Err(self.brokers.explain(error));
            }
            std::thread::sleep(RETRY_PAUSE);
            Ok(Fetched::default())
        })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        if let Some((tray, _)) = &self.tray {
            tray.end(err!(Unavailable, "nobody reads on"));
        }
    }
}
