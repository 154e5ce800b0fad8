//! A consumer with one fetcher thread for each leader. They fill a buffer while the caller is busy.
//!
//! When any fetcher fails, all are replaced, and start from the offsets that the caller has been given.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use kafka_protocol::messages::FetchRequest;
use kafka_protocol::messages::fetch_request::{FetchPartition, FetchTopic};
use kafka_protocol::messages::fetch_response::PartitionData;
use parking_lot::{Condvar, Mutex};
use ticklane_core::{Error, Result, bail, err};

use super::brokers::{Brokers, Leaders, retry};
use super::config::{Address, ClientSettings};
use super::connection::{BrokerConnection, check_code, kafka_string};
use super::record_batch::{AbortedTransaction, BatchDecoder};
use crate::kafka::CALL_TIME_MAX;
use crate::retry::{Backoff, Retry, is_unavailable};
use crate::topic::fetched::{FETCH_BYTES, FetchedRecords, PartitionAssignment};

/// How long a broker parks a fetch that finds nothing. A fetcher that is no longer needed ends after this.
const FETCH_WAIT_MS: i32 = 500;
const PARTITION_BYTES_MIN: usize = 256 << 10;
const READ_COMMITTED: i8 = 1;
/// A leader that is cut off does not know that it has been replaced, so metadata is refreshed this often.
const METADATA_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
struct BufferState {
    fetched: FetchedRecords,
    /// Why the buffer takes no more records, once it is closed.
    closed: Option<Error>,
    /// How many fetchers have yet to get their first good reply.
    fetchers_starting: usize,
}

/// Where the fetchers leave their records. It holds about [`FETCH_BYTES`].
#[derive(Default)]
struct FetchBuffer {
    state: Mutex<BufferState>,
    changed: Condvar,
}

impl FetchBuffer {
    /// Waits for room. Fails once the buffer is closed.
    fn push(&self, fetched: FetchedRecords) -> Result<()> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.closed.is_none() && !state.fetched.has_room_for(&fetched));
        if let Some(cause) = &state.closed {
            return Err(cause.clone());
        }
        if fetched.has_advanced() {
            state.fetched.append(fetched);
            self.changed.notify_all();
        }
        Ok(())
    }

    /// Waits at most `timeout` for records. Fails once the buffer is closed and empty.
    fn take(&self, timeout: Duration) -> Result<FetchedRecords> {
        let mut state = self.state.lock();
        self.changed.wait_while_for(
            &mut state,
            |state| state.closed.is_none() && !state.fetched.has_advanced(),
            timeout,
        );
        self.changed.notify_all();
        match &state.closed {
            Some(cause) if !state.fetched.has_advanced() => Err(cause.clone()),
            _ => Ok(std::mem::take(&mut state.fetched)),
        }
    }

    /// The first cause is kept.
    fn close(&self, cause: Error) {
        self.state.lock().closed.get_or_insert(cause);
        self.changed.notify_all();
    }
}

/// Reads the partitions that one broker leads.
struct Fetcher {
    /// It has at least one partition.
    assignment: PartitionAssignment,
    leaders: Arc<Leaders>,
    buffer: Arc<FetchBuffer>,
}

impl Fetcher {
    /// Fetches until something fails or the buffer is closed.
    fn run(&mut self, settings: &ClientSettings, leader: &Address) -> Result<()> {
        let mut connection = BrokerConnection::open(settings, leader)?;
        for round in 0.. {
            let reply = connection.call(&self.request(round))?;
            check_code(reply.error_code)?;
            let partitions = reply.responses.iter().flat_map(|topic| &topic.partitions);
            let mut fetched = FetchedRecords::default();
            fetched.bytes.reserve(partitions.clone().flat_map(|data| &data.records).map(|bytes| bytes.len()).sum());
            for data in partitions {
                self.decode_partition(data, &mut fetched)?;
            }
            if round == 0 {
                self.buffer.state.lock().fetchers_starting -= 1;
            }
            self.buffer.push(fetched)?;
        }
        Ok(())
    }

    fn request(&self, round: usize) -> FetchRequest {
        let offsets = &self.assignment.offsets;
        let partition_bytes = (FETCH_BYTES / offsets.len()).max(PARTITION_BYTES_MIN);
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
            .with_max_bytes(FETCH_BYTES as i32)
    }

    /// Adds one partition's records to `fetched`, and advances the partition's offset.
    fn decode_partition(&mut self, data: &PartitionData, fetched: &mut FetchedRecords) -> Result<()> {
        check_code(data.error_code)?;
        let partition = data.partition_index as u32;
        let Some(next_offset) = self.assignment.offsets.get_mut(&partition) else {
            bail!(Invalid, "a reply has a partition that was not asked for")
        };
        let aborted = data.aborted_transactions.iter().flatten().map(|transaction| AbortedTransaction {
            first_offset: transaction.first_offset,
            producer_id: transaction.producer_id.0,
        });
        let mut decoder = BatchDecoder::new(partition, *next_offset, aborted.collect(), self.assignment.wants_headers);
        let mut batches = data.records.as_deref().unwrap_or_default();
        while decoder.decode_next(&mut batches, fetched)? {
            *next_offset = fetched.next_offsets[&partition];
            // Decompressed, the records may be many times the size of the reply.
            if fetched.size_in_bytes() > 2 * FETCH_BYTES {
                self.buffer.push(std::mem::take(fetched))?;
            }
        }
        Ok(())
    }
}

/// The running fetchers. Dropping it ends them.
struct FetcherPool {
    buffer: Arc<FetchBuffer>,
    leaders: Arc<Leaders>,
    leaders_checked: Instant,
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
    /// When the last pool failed whose fetchers had all had a good reply.
    failing_since: Option<Instant>,
    backoff: Backoff,
}

impl Consumer {
    pub fn new(settings: Arc<ClientSettings>) -> Self {
        let backoff = Retry::SERVICE.backoff();
        Self { brokers: Brokers::new(settings), topic_id: None, pool: None, failing_since: None, backoff }
    }

    fn start_fetchers(&mut self, assignment: &PartitionAssignment) -> Result<FetcherPool> {
        let (leaders, offsets_by_leader) = retry(|| {
            let leaders = self.brokers.leaders(&assignment.topic)?;
            if *self.topic_id.get_or_insert(leaders.topic_id) != leaders.topic_id {
                bail!(Misplaced, "it has been replaced");
            }
            let mut offsets_by_leader = BTreeMap::<Address, BTreeMap<u32, u64>>::new();
            for (&partition, &offset) in &assignment.offsets {
                offsets_by_leader.entry(leaders.of(partition)?.address.clone()).or_default().insert(partition, offset);
            }
            Ok((leaders, offsets_by_leader))
        })?;
        let pool = FetcherPool { buffer: Arc::default(), leaders: Arc::new(leaders), leaders_checked: Instant::now() };
        pool.buffer.state.lock().fetchers_starting = offsets_by_leader.len();
        for (leader, offsets) in offsets_by_leader {
            let settings = self.brokers.settings.clone();
            let mut fetcher = Fetcher {
                assignment: PartitionAssignment { offsets, ..assignment.clone() },
                leaders: pool.leaders.clone(),
                buffer: pool.buffer.clone(),
            };
            let spawned = std::thread::Builder::new().name("kafka-fetch".into()).spawn(move || {
                if let Err(error) = fetcher.run(&settings, &leader) {
                    fetcher.buffer.close(error);
                }
            });
            spawned.map_err(|error| err!(Unavailable, "cannot start a thread: {error}"))?;
        }
        Ok(pool)
    }

    /// `assignment` must have advanced past all that earlier calls have returned.
    pub fn fetch(&mut self, assignment: &PartitionAssignment, timeout: Duration) -> Result<FetchedRecords> {
        let mut pool = match self.pool.take() {
            Some(pool) => pool,
            None => self.start_fetchers(assignment).map_err(|error| self.brokers.explain(error))?,
        };
        let fetched = match pool.buffer.take(timeout) {
            Ok(fetched) => fetched,
            Err(error) => return self.back_off(&pool, error).map(|()| FetchedRecords::default()),
        };
        let mut leaders_have_moved = false;
        if pool.leaders_checked.elapsed() >= METADATA_INTERVAL {
            pool.leaders_checked = Instant::now();
            leaders_have_moved = self.brokers.leaders(&assignment.topic).is_ok_and(|leaders| leaders != *pool.leaders);
        }
        if !leaders_have_moved {
            self.pool = Some(pool);
        }
        Ok(fetched)
    }

    /// Pauses before a pool that has failed is replaced. Returns its error unless that is a short outage.
    fn back_off(&mut self, pool: &FetcherPool, error: Error) -> Result<()> {
        let pool_has_worked = pool.buffer.state.lock().fetchers_starting == 0;
        if pool_has_worked {
            self.failing_since = None;
            self.backoff.reset();
        }
        let failing_since = *self.failing_since.get_or_insert_with(Instant::now);
        if !is_unavailable(&error) || failing_since.elapsed() > CALL_TIME_MAX {
            return Err(self.brokers.explain(error));
        }
        self.backoff.sleep_blocking();
        Ok(())
    }
}
