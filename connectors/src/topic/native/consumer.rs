//! A consumer with one fetcher task for each leader. They fill a buffer while the caller is busy.
//!
//! A fetcher has a connection of its own, as a broker answers nothing else on one while it parks a fetch. Sources do not
//! share a fetch either: one that had been left out for lack of room would have to wait until the others' fetch returned.
//!
//! A partition whose leader is away waits for a new fetcher, while the others are read. When leaders have changed, all
//! fetchers are replaced. Each new one starts from the offsets that the caller has been given.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::try_join_all;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use kafka_protocol::messages::{FetchRequest, FetchResponse};
use ticklane_core::{Error, Result, bail, err};
use tokio::task::JoinSet;

use super::brokers::{Attempts, Brokers, Leaders};
use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, check_code, kafka_string};
use super::group::GroupCommitter;
use super::record_batch::{AbortedTransaction, BatchDecoder, count_records};
use crate::compute::{compute, cores, threads_for};
use crate::kafka::CALL_TIME_MAX;
use crate::retry::{Backoff, Retry, is_unavailable};
use crate::signal::Signal;
use crate::topic::fetched::{FETCH_BYTES, FETCH_RECORDS, FetchedRecords, PartitionAssignment};

/// How long a broker parks a fetch that finds nothing. It answers as soon as there is a record.
const FETCH_WAIT_MS: i32 = 2000;
const PARTITION_BYTES_MIN: usize = 256 << 10;
const REPLY_BYTES_MIN: usize = 1 << 20;
const READ_COMMITTED: i8 = 1;
/// A leader that is cut off does not know that it has been replaced, so metadata is refreshed this often.
const METADATA_INTERVAL: Duration = Duration::from_secs(30);
/// How often it is refreshed while a partition has no fetcher.
const RETRY: Retry = Retry::from_millis(50, 1000);

#[derive(Default)]
struct BufferState {
    fetched: FetchedRecords,
    /// Why the buffer takes no more records, once it is closed.
    closed: Option<Error>,
    /// The fetchers that have ended since the caller last looked.
    failures: Vec<FetcherFailure>,
    /// Whether a fetcher has had a good reply since the last failure.
    has_reply: bool,
}

struct FetcherFailure {
    partitions: Vec<u32>,
    cause: Error,
}

/// Where the fetchers leave their records. It holds about [`FETCH_BYTES`].
#[derive(Default)]
struct FetchBuffer {
    state: Signal<BufferState>,
}

impl FetchBuffer {
    /// Waits for room. Fails once the buffer is closed.
    async fn push(&self, mut fetched: FetchedRecords) -> Result<()> {
        let try_push = |state: &mut BufferState| match &state.closed {
            Some(cause) => Some(Err(cause.clone())),
            None if state.fetched.has_room_for(&fetched) => {
                state.fetched.append(std::mem::take(&mut fetched));
                Some(Ok(()))
            }
            None => None,
        };
        self.state.until(try_push).await?;
        self.state.notify();
        Ok(())
    }

    /// Waits at most `timeout` for records or failures. A fetcher's failure never comes before its records.
    async fn take(&self, timeout: Duration) -> (FetchedRecords, Vec<FetcherFailure>) {
        let try_take = |state: &mut BufferState| {
            let has_news = state.fetched.has_advanced() || !state.failures.is_empty();
            has_news.then(|| (std::mem::take(&mut state.fetched), std::mem::take(&mut state.failures)))
        };
        let taken = tokio::time::timeout(timeout, self.state.until(try_take)).await;
        self.state.notify();
        taken.unwrap_or_default()
    }

    /// The first cause is kept.
    fn close(&self, cause: Error) {
        self.state.update(|state| _ = state.closed.get_or_insert(cause));
    }
}

/// Reads the partitions that one broker leads.
struct Fetcher {
    /// It has at least one partition.
    assignment: PartitionAssignment,
    leaders: Arc<Leaders>,
    buffer: Arc<FetchBuffer>,
    /// The size of a reply that is likely to fill the buffer, given how small and how compressed the last records were.
    reply_bytes: usize,
}

impl Fetcher {
    /// Fetches until something fails or the buffer is closed.
    async fn run(mut self, settings: &Arc<ClientSettings>, leader: &Address) -> Result<()> {
        let mut connection = BrokerConnection::open(settings, leader).await?;
        for round in 0.. {
            let reply = connection.call(&self.request(round)).await?;
            check_code(reply.error_code)?;
            partitions_of(&reply).try_for_each(|data| check_code(data.error_code))?;
            self.buffer.state.lock().has_reply = true;
            if record_bytes(&reply) > 0 {
                self.decode(&reply).await?;
            }
        }
        Ok(())
    }

    /// Passes a reply's records to the buffer. Groups of its partitions are checked and decompressed side by side.
    async fn decode(&mut self, reply: &FetchResponse) -> Result<()> {
        let mut partitions = Vec::new();
        for data in partitions_of(reply).filter(|data| data.records.as_ref().is_some_and(|bytes| !bytes.is_empty())) {
            partitions.push((self.decoder_of(data)?, data.records.clone().unwrap_or_default()));
        }
        let group_size = partitions.len().div_ceil(threads_for(record_bytes(reply), cores()));
        let mut groups = Vec::new();
        while !partitions.is_empty() {
            let group = partitions.drain(..group_size.min(partitions.len())).collect();
            groups.push(compute(decode_partitions(group, self.buffer.clone())));
        }
        let mut fetched = FetchedRecords::default();
        let mut fullness = 0.0;
        for group in try_join_all(groups).await? {
            fetched.append(group.rest);
            fullness += group.fullness;
            self.assignment.offsets.extend(group.next_offsets);
        }
        self.reply_bytes = ((record_bytes(reply) as f64 / fullness) as usize).clamp(REPLY_BYTES_MIN, FETCH_BYTES);
        self.buffer.push(fetched).await
    }

    fn decoder_of(&self, data: &PartitionData) -> Result<BatchDecoder> {
        let partition = data.partition_index as u32;
        let Some(&next_offset) = self.assignment.offsets.get(&partition) else {
            bail!(Invalid, "a reply has a partition that was not asked for")
        };
        let aborted = data.aborted_transactions.iter().flatten().map(|transaction| AbortedTransaction {
            first_offset: transaction.first_offset,
            producer_id: transaction.producer_id.0,
        });
        Ok(BatchDecoder::new(partition, next_offset, aborted.collect(), self.assignment.wants_headers))
    }

    fn request(&self, round: usize) -> FetchRequest {
        let offsets = &self.assignment.offsets;
        let partition_bytes = (self.reply_bytes / offsets.len()).max(PARTITION_BYTES_MIN);
        let fetch_partition = |(&partition, &offset): (&u32, &u64)| {
            FetchPartition::default()
                .with_partition(partition as i32)
                .with_current_leader_epoch(self.leaders.of(partition).map_or(-1, |leader| leader.epoch))
                .with_fetch_offset(offset as i64)
                .with_partition_max_bytes(partition_bytes as i32)
        };
        let mut partitions: Vec<_> = offsets.iter().map(fetch_partition).collect();
        // Only the first partition of a request is sure to get records, so they take turns.
        partitions.rotate_left(round % offsets.len());
        let topic =
            FetchTopic::default().with_topic(kafka_string(&self.assignment.topic).into()).with_partitions(partitions);
        FetchRequest::default()
            .with_topics(vec![topic])
            .with_isolation_level(READ_COMMITTED)
            .with_max_wait_ms(FETCH_WAIT_MS)
            .with_min_bytes(1)
            .with_max_bytes(self.reply_bytes as i32)
    }
}

/// What some partitions of a reply have given.
#[derive(Default)]
struct DecodedPartitions {
    /// The records that are not in the buffer yet.
    rest: FetchedRecords,
    /// How many times all of their records fill the buffer.
    fullness: f64,
    next_offsets: BTreeMap<u32, u64>,
}

impl DecodedPartitions {
    fn count_rest(&mut self) {
        self.fullness += self.rest.fullness();
        self.next_offsets.extend(&self.rest.next_offsets);
    }
}

async fn decode_partitions(
    partitions: Vec<(BatchDecoder, Bytes)>,
    buffer: Arc<FetchBuffer>,
) -> Result<DecodedPartitions> {
    let mut decoded = DecodedPartitions::default();
    let claimed: usize = partitions.iter().map(|(_, batches)| count_records(batches)).sum();
    decoded.rest.records.reserve(claimed.min(FETCH_RECORDS));
    for (mut decoder, mut batches) in partitions {
        while decoder.decode_next(&mut batches, &mut decoded.rest)? {
            // Decompressed, the records may be many times the size of the reply.
            if decoded.rest.size_in_bytes() > FETCH_BYTES {
                decoded.count_rest();
                buffer.push(std::mem::take(&mut decoded.rest)).await?;
            }
        }
    }
    decoded.count_rest();
    Ok(decoded)
}

fn partitions_of(reply: &FetchResponse) -> impl Iterator<Item = &PartitionData> {
    reply.responses.iter().flat_map(|topic| &topic.partitions)
}

fn record_bytes(reply: &FetchResponse) -> usize {
    partitions_of(reply).flat_map(|data| &data.records).map(|bytes| bytes.len()).sum()
}

/// The running fetchers. Dropping it ends them.
struct FetcherPool {
    tasks: JoinSet<()>,
    buffer: Arc<FetchBuffer>,
    leaders: Arc<Leaders>,
    /// The partitions that have no fetcher.
    waiting: BTreeSet<u32>,
}

impl FetcherPool {
    fn new(leaders: Leaders, assignment: &PartitionAssignment) -> Self {
        let waiting = assignment.offsets.keys().copied().collect();
        Self { tasks: JoinSet::new(), buffer: Arc::default(), leaders: Arc::new(leaders), waiting }
    }

    /// Starts fetchers for the waiting partitions that have a leader.
    fn start_fetchers(&mut self, settings: &Arc<ClientSettings>, assignment: &PartitionAssignment) {
        while self.tasks.try_join_next().is_some() {}
        let mut offsets_by_leader = BTreeMap::<Address, BTreeMap<u32, u64>>::new();
        for (&partition, &offset) in &assignment.offsets {
            if let Ok(leader) = self.leaders.of(partition)
                && self.waiting.remove(&partition)
            {
                offsets_by_leader.entry(leader.address.clone()).or_default().insert(partition, offset);
            }
        }
        for (leader, offsets) in offsets_by_leader {
            let (settings, buffer) = (settings.clone(), self.buffer.clone());
            let partitions = offsets.keys().copied().collect();
            let fetcher = Fetcher {
                assignment: PartitionAssignment { offsets, ..assignment.clone() },
                leaders: self.leaders.clone(),
                buffer: buffer.clone(),
                reply_bytes: REPLY_BYTES_MIN,
            };
            self.tasks.spawn(async move {
                if let Err(cause) = fetcher.run(&settings, &leader).await {
                    buffer.state.update(|state| state.failures.push(FetcherFailure { partitions, cause }));
                }
            });
        }
    }
}

impl Drop for FetcherPool {
    fn drop(&mut self) {
        self.buffer.close(err!(Unavailable, "the consumer has stopped this fetcher"));
    }
}

pub(in crate::topic) struct Consumer {
    brokers: Brokers,
    /// The id that the topic had at first.
    topic_id: Option<u128>,
    pool: Option<FetcherPool>,
    /// When to look up the leaders next, and to start the fetchers that are missing.
    refresh_at: Instant,
    /// The first failure since any fetcher had a good reply.
    failing_since: Option<Instant>,
    backoff: Backoff,
    /// An error that came together with the last records.
    next_error: Option<Error>,
    /// Started by the first commit.
    committer: Option<GroupCommitter>,
}

impl Consumer {
    pub fn new(settings: Arc<ClientSettings>) -> Self {
        Self {
            brokers: Brokers::new(settings),
            topic_id: None,
            pool: None,
            refresh_at: Instant::now(),
            failing_since: None,
            backoff: RETRY.backoff(),
            next_error: None,
            committer: None,
        }
    }

    /// Commits offsets to the assignment's group, without waiting.
    pub fn commit(&mut self, assignment: &PartitionAssignment, offsets: BTreeMap<u32, u64>) {
        let start = || GroupCommitter::start(self.brokers.settings.clone(), &assignment.group, &assignment.topic);
        self.committer.get_or_insert_with(start).commit(offsets);
    }

    /// Fails unless some partition of the assignment has a leader.
    async fn find_leaders(&mut self, assignment: &PartitionAssignment) -> Result<Leaders> {
        let leaders = self.brokers.leaders(&assignment.topic).await?;
        // A topic has no id until its brokers are upgraded to 2.8.
        if leaders.topic_id != 0 && *self.topic_id.get_or_insert(leaders.topic_id) != leaders.topic_id {
            bail!(Misplaced, "it has been replaced");
        }
        assignment.offsets.keys().map(|&partition| leaders.of(partition)).min_by_key(Result::is_err).transpose()?;
        Ok(leaders)
    }

    /// A pool that has a fetcher for each partition with a leader. It is `old`, unless leaders have changed.
    async fn refresh(&mut self, old: Option<FetcherPool>, assignment: &PartitionAssignment) -> Result<FetcherPool> {
        let mut attempts = Attempts::start();
        let leaders = loop {
            match self.find_leaders(assignment).await {
                Ok(leaders) => break leaders,
                Err(error) => attempts.pause_after(error).await.map_err(|error| self.brokers.explain(error))?,
            }
        };
        if old.as_ref().is_some_and(|old| old.waiting.is_empty()) {
            self.backoff.reset();
        }
        let unchanged = old.filter(|old| *old.leaders == leaders);
        let mut pool = unchanged.unwrap_or_else(|| FetcherPool::new(leaders, assignment));
        pool.start_fetchers(&self.brokers.settings, assignment);
        self.refresh_at =
            Instant::now() + if pool.waiting.is_empty() { METADATA_INTERVAL } else { self.backoff.next_pause() };
        Ok(pool)
    }

    /// `assignment` must have advanced past all that earlier calls have returned.
    pub async fn fetch(&mut self, assignment: &PartitionAssignment, timeout: Duration) -> Result<FetchedRecords> {
        self.next_error.take().map_or(Ok(()), Err)?;
        let mut pool = match self.pool.take() {
            Some(pool) if Instant::now() < self.refresh_at => pool,
            old => self.refresh(old, assignment).await?,
        };
        let until_refresh = self.refresh_at.saturating_duration_since(Instant::now());
        let (fetched, failures) = pool.buffer.take(timeout.min(until_refresh)).await;
        match failures.into_iter().try_for_each(|failure| self.retry_later(&mut pool, failure)) {
            Ok(()) => self.pool = Some(pool),
            Err(error) if fetched.has_advanced() => self.next_error = Some(error),
            Err(error) => return Err(error),
        }
        Ok(fetched)
    }

    /// Has a fetcher's partitions wait for another. Returns its error if that is no outage, or no fetcher works.
    fn retry_later(&mut self, pool: &mut FetcherPool, failure: FetcherFailure) -> Result<()> {
        if std::mem::take(&mut pool.buffer.state.lock().has_reply) {
            self.failing_since = None;
        }
        let failing_since = *self.failing_since.get_or_insert_with(Instant::now);
        if !is_unavailable(&failure.cause) || failing_since.elapsed() > CALL_TIME_MAX {
            return Err(self.brokers.explain(failure.cause));
        }
        tracing::debug!("partitions {:?} wait for a new fetcher: {}", failure.partitions, failure.cause);
        pool.waiting.extend(failure.partitions);
        self.refresh_at = self.refresh_at.min(Instant::now() + self.backoff.next_pause());
        Ok(())
    }
}
