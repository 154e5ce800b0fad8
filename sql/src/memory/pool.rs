//! One bound on the memory of all requests in a process.
//!
//! A request learns its size as it goes, so requests that all grew at once could fill the pool with none able to finish.
//! They therefore share only a quarter of it. Beyond that they take turns, oldest first, and the one whose turn it is
//! waits only for requests that will not grow again. So there is no deadlock. The last sixteenth is for small requests.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_core::{Error, Result, err};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

/// A request that holds no more than this takes no turn.
const SMALL_BYTES_MAX: usize = 1 << 20;
/// A request that has not grown for this long loses its turn, so a stalled client holds up nobody.
const TURN_IDLE_MAX: Duration = Duration::from_secs(5);
/// How often a waiting request looks whether the turn has lapsed, or renews its own.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// The bytes that all requests of a process may hold together.
#[derive(Debug)]
pub struct MemoryPool {
    capacity: usize,
    state: Mutex<State>,
    changed: Notify,
    next_request: AtomicU64,
}

#[derive(Debug, Default)]
struct State {
    used: usize,
    /// The part of `used` that will be freed without any more being reserved.
    settled: usize,
    /// The request whose turn it is, and when it last asked for more.
    turn: Option<(u64, Instant)>,
    waiting: BTreeSet<u64>,
}

impl MemoryPool {
    /// A pool of `capacity` bytes.
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, state: Mutex::default(), changed: Notify::new(), next_request: AtomicU64::new(0) })
    }

    /// Starts the account of a new request.
    pub fn request(self: &Arc<Self>) -> RequestMemory {
        let id = self.next_request.fetch_add(1, Relaxed);
        RequestMemory(Arc::new(Account { pool: self.clone(), id, bytes: AtomicUsize::new(0) }))
    }

    /// How many bytes are reserved.
    pub fn used(&self) -> usize {
        self.state.lock().used
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// How full the pool may get for a holder that would then have `held` bytes.
    fn limit_for(&self, held: usize) -> usize {
        if held <= SMALL_BYTES_MAX { self.capacity } else { self.capacity - self.capacity / 16 }
    }

    /// Takes bytes if they are free, with no turn. It is for holders that cannot wait, and so cannot deadlock.
    pub(super) fn try_take(&self, bytes: usize, held: usize) -> bool {
        let mut state = self.state.lock();
        let fits = state.used.saturating_add(bytes) <= self.limit_for(held.saturating_add(bytes));
        if fits {
            state.used += bytes;
        }
        fits
    }

    /// Counts bytes that are in use already, even beyond the capacity.
    pub(super) fn take(&self, bytes: usize) {
        self.state.lock().used += bytes;
    }

    pub(super) fn give_back(&self, bytes: usize) {
        self.update(|state| state.used -= bytes);
    }

    /// Makes a change that may let a waiting request go on.
    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if !state.waiting.is_empty() {
            self.changed.notify_waiters();
        }
    }

    fn exhausted(&self, needed: usize) -> Error {
        let mib = self.capacity >> 20;
        if needed > self.limit_for(needed) {
            return err!(
                Invalid,
                "the request needs more memory than the setting request.bytes_max ({mib} MiB) allows; split or simplify it"
            );
        }
        err!(
            Full,
            "other requests hold the memory that the setting request.bytes_max ({mib} MiB) allows; try again later"
        )
    }
}

/// One request's account with the pool. Its reservations share one turn.
#[derive(Clone)]
pub struct RequestMemory(Arc<Account>);

impl RequestMemory {
    /// An empty reservation, which waits for `wait_max` in all as it grows.
    pub fn reservation(&self, wait_max: Duration) -> Reservation {
        Reservation { account: self.0.clone(), bytes: 0, wait_left: wait_max, is_settled: false }
    }
}

struct Account {
    pool: Arc<MemoryPool>,
    id: u64,
    bytes: AtomicUsize,
}

impl Account {
    /// Takes `bytes`, or else joins the waiting requests and returns false. Fails if waiting could not help.
    fn take_or_queue(&self, bytes: usize) -> Result<bool> {
        let pool = &self.pool;
        let needed = self.bytes.load(Relaxed).saturating_add(bytes);
        let limit = pool.limit_for(needed);
        if needed > limit {
            return Err(pool.exhausted(needed));
        }
        let mut state = pool.state.lock();
        let used = state.used.saturating_add(bytes);
        let needs_turn = used > if needed <= SMALL_BYTES_MAX { limit } else { pool.capacity / 4 };
        if needs_turn {
            let has_turn = self.claim_turn(&mut state);
            if has_turn && used - state.settled > limit {
                return Err(pool.exhausted(needed));
            }
            if !has_turn || used > limit {
                state.waiting.insert(self.id);
                return Ok(false);
            }
        }
        state.used = used;
        Ok(true)
    }

    fn claim_turn(&self, state: &mut State) -> bool {
        let is_own = match state.turn {
            Some((holder, _)) if holder == self.id => true,
            Some((_, renewed)) if renewed.elapsed() < TURN_IDLE_MAX => false,
            _ => state.waiting.first().is_none_or(|&oldest| self.id <= oldest),
        };
        if is_own {
            state.turn = Some((self.id, Instant::now()));
        }
        is_own
    }

    fn end_turn(&self, state: &mut State) {
        state.turn.take_if(|(holder, _)| *holder == self.id);
    }
}

/// Takes a request off the waiting list, however its wait ends.
struct Waiting<'a>(&'a Account);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.pool.update(|state| _ = state.waiting.remove(&self.0.id));
    }
}

/// Bytes that a request holds until this is dropped.
pub struct Reservation {
    account: Arc<Account>,
    bytes: usize,
    wait_left: Duration,
    is_settled: bool,
}

impl Reservation {
    /// Reserves `bytes` more, once there is room.
    pub async fn grow(&mut self, bytes: usize) -> Result<()> {
        if !self.account.take_or_queue(bytes)? {
            let account = &*self.account;
            let _waiting = Waiting(account);
            loop {
                let changed = account.pool.changed.notified();
                if account.take_or_queue(bytes)? {
                    break;
                }
                if self.wait_left.is_zero() {
                    return Err(account.pool.exhausted(bytes));
                }
                let start = Instant::now();
                _ = timeout(self.wait_left.min(POLL_INTERVAL), changed).await;
                self.wait_left = self.wait_left.saturating_sub(start.elapsed());
            }
        }
        self.add(bytes);
        Ok(())
    }

    /// Reserves `bytes` more if they are free now.
    pub fn try_grow(&mut self, bytes: usize) -> Result<()> {
        let held = self.account.bytes.load(Relaxed);
        if !self.account.pool.try_take(bytes, held) {
            return Err(self.account.pool.exhausted(held.saturating_add(bytes)));
        }
        self.add(bytes);
        Ok(())
    }

    /// Grows or shrinks to `bytes`.
    pub async fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.bytes {
            return self.grow(bytes - self.bytes).await;
        }
        self.shrink(self.bytes - bytes);
        Ok(())
    }

    /// Gives back `bytes`, or all if it has fewer.
    pub fn shrink(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        if bytes == 0 {
            return;
        }
        self.bytes -= bytes;
        let held = self.account.bytes.fetch_sub(bytes, Relaxed) - bytes;
        self.account.pool.update(|state| {
            state.used -= bytes;
            if self.is_settled {
                state.settled -= bytes;
            }
            if held <= SMALL_BYTES_MAX {
                self.account.end_turn(state);
            }
        });
    }

    /// Promises that these bytes will be freed before the request reserves any more, and passes its turn on.
    pub fn settle(&mut self) {
        if !std::mem::replace(&mut self.is_settled, true) {
            self.account.pool.update(|state| {
                state.settled += self.bytes;
                self.account.end_turn(state);
            });
        }
    }

    fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.account.bytes.fetch_add(bytes, Relaxed);
        if self.is_settled {
            self.account.pool.state.lock().settled += bytes;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.pool.update(|state| self.end_turn(state));
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use ticklane_core::ErrorKind;
    use tokio::time::sleep;

    use super::*;

    const MIB: usize = 1 << 20;
    const MINUTE: Duration = Duration::from_secs(60);

    async fn reserve(pool: &Arc<MemoryPool>, bytes: usize) -> Result<Reservation> {
        let mut reservation = pool.request().reservation(MINUTE);
        reservation.grow(bytes).await.map(|()| reservation)
    }

    #[tokio::test(start_paused = true)]
    async fn requests_that_grow_at_once_all_finish_within_the_capacity() {
        let pool = MemoryPool::new(160 * MIB);
        let request = async |_| {
            let mut reservation = pool.request().reservation(MINUTE);
            for _ in 0..50 {
                reservation.grow(2 * MIB).await.unwrap();
                assert!(pool.used() <= 150 * MIB);
                sleep(Duration::from_millis(1)).await;
            }
            reservation.settle();
            sleep(Duration::from_secs(1)).await;
        };
        join_all((0..30).map(request)).await;
        assert_eq!(pool.used(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_request_loses_its_turn_and_small_ones_never_need_it() {
        let pool = MemoryPool::new(160 * MIB);
        let start = Instant::now();
        let _stalled = reserve(&pool, 100 * MIB).await.unwrap();
        reserve(&pool, MIB).await.unwrap();
        assert_eq!(start.elapsed(), Duration::ZERO);
        let _next = reserve(&pool, 50 * MIB).await.unwrap();
        assert_eq!(start.elapsed(), TURN_IDLE_MAX);
        reserve(&pool, MIB).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_waits_only_if_that_can_help_and_only_for_its_timeout() {
        let pool = MemoryPool::new(160 * MIB);
        let failure = async |bytes| {
            let start = Instant::now();
            let error = reserve(&pool, bytes).await.err().unwrap();
            assert!(error.to_string().contains("request.bytes_max (160 MiB)"));
            (error.kind(), start.elapsed())
        };
        assert_eq!(failure(151 * MIB).await, (ErrorKind::Invalid, Duration::ZERO));
        let mut other = reserve(&pool, 40 * MIB).await.unwrap();
        assert_eq!(failure(120 * MIB).await, (ErrorKind::Full, Duration::ZERO));
        other.settle();
        assert_eq!(failure(120 * MIB).await, (ErrorKind::Full, MINUTE));
        assert!(pool.state.lock().waiting.is_empty());
    }
}
