//! What outlives a process: the log, the KV store, the object store and the lease. Calls to each are delayed and fail.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use parking_lot::Mutex;
use ticklane_connectors::Signal;
use ticklane_connectors::kv::{Kv, MemoryKv, Txn};
use ticklane_connectors::log::{Cursor, Log};
use ticklane_connectors::objects::{self, ObjectStore};
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Result, bail, err};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::clock::Clock;
use crate::lease::{Lease, LiveProcesses};

const LEASE: &str = "lease";
const START_MS: i64 = 1_800_000_000_000;

/// How often things go wrong by themselves, as fractions of all calls.
#[derive(Clone, Copy)]
pub struct FaultRates {
    /// Messages that take seconds rather than milliseconds.
    pub slow_calls: f64,
    /// Requests and replies that never arrive.
    pub lost_calls: f64,
    /// Appends that time out, and land later all the same.
    pub late_appends: f64,
    /// The most that is added to each append of a part, and to each write to the KV store.
    pub part_delay: Duration,
    pub kv_delay: Duration,
}

impl FaultRates {
    pub const NONE: Self = Self {
        slow_calls: 0.0,
        lost_calls: 0.0,
        late_appends: 0.0,
        part_delay: Duration::ZERO,
        kv_delay: Duration::ZERO,
    };
    pub const HIGH: Self = Self { slow_calls: 0.01, lost_calls: 0.01, late_appends: 0.02, ..Self::NONE };
}

pub struct World {
    pub random: Mutex<fastrand::Rng>,
    pub fault_rates: Mutex<FaultRates>,
    pub channels: Signal<BTreeMap<Channel, Vec<Bytes>>>,
    /// Where each channel starts for the roles. The model still sees what lies before.
    pub starts: Mutex<BTreeMap<Channel, Offset>>,
    pub live: Signal<LiveProcesses>,
    pub objects: Arc<dyn ObjectStore>,
    /// The id of the process that has the lease.
    pub lease: Signal<Option<u64>>,
    kv: MemoryKv,
    start: Instant,
}

impl World {
    pub fn new(seed: u64, fault_rates: FaultRates) -> Arc<Self> {
        Arc::new(Self {
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            fault_rates: Mutex::new(fault_rates),
            channels: Signal::default(),
            starts: Mutex::default(),
            live: Signal::default(),
            objects: objects::memory(),
            lease: Signal::default(),
            kv: MemoryKv::default(),
            start: Instant::now(),
        })
    }

    pub fn random_below(&self, limit: usize) -> usize {
        self.random.lock().usize(..limit)
    }

    pub fn random_duration(&self, limit: Duration) -> Duration {
        limit.mul_f64(self.random.lock().f64())
    }

    pub fn fault_occurs(&self, rate: impl FnOnce(&FaultRates) -> f64) -> bool {
        self.random.lock().f64() < rate(&self.fault_rates.lock())
    }

    /// Sleeps for the time that one message takes. Those of different calls overtake each other.
    pub async fn network_delay(&self) {
        let limit = Duration::from_millis(if self.fault_occurs(|rates| rates.slow_calls) { 3000 } else { 10 });
        sleep(self.random_duration(limit)).await;
    }

    pub fn push(&self, channel: Channel, message: Bytes) -> Offset {
        self.channels.update(|channels| {
            let messages = channels.entry(channel).or_default();
            messages.push(message);
            messages.len() as Offset - 1
        })
    }

    /// Its holder is not told: it only can no longer be sure of it.
    pub fn set_leader(&self, to: Option<u64>) {
        let set = vec![(LEASE.to_owned(), to.map(|id| id.to_string().into()))];
        assert_eq!(self.kv.commit(Txn { expect: Vec::new(), set }).now_or_never(), Some(Ok(true)));
        self.lease.update(|holder| *holder = to);
    }
}

/// One process from its start to its death. It reaches the world through the traits that the roles use.
pub struct SimProcess {
    pub id: u64,
    pub world: Arc<World>,
    pub killed: CancellationToken,
    pub frozen_until: Mutex<Instant>,
    pub clock_error_ms: AtomicI64,
    /// Once set, the next append may or may not land, and the log takes no more.
    pub sync_fails: AtomicBool,
    log_has_stopped: AtomicBool,
    /// Whether it reads the log as if that were never trimmed.
    pub ignores_trimming: AtomicBool,
}

impl SimProcess {
    pub fn new(id: u64, world: &Arc<World>) -> Arc<Self> {
        Arc::new(Self {
            id,
            world: world.clone(),
            killed: CancellationToken::new(),
            frozen_until: Mutex::new(world.start),
            clock_error_ms: AtomicI64::new(0),
            sync_fails: AtomicBool::new(false),
            log_has_stopped: AtomicBool::new(false),
            ignores_trimming: AtomicBool::new(false),
        })
    }

    pub fn clock(self: &Arc<Self>) -> Clock {
        let this = self.clone();
        Clock::new(move || {
            (START_MS + this.world.start.elapsed().as_millis() as i64 + this.clock_error_ms.load(Relaxed)) as u64
        })
    }

    /// Waits while the process is frozen, and for ever if it is dead.
    pub async fn wait_while_frozen(&self) {
        let frozen_until = *self.frozen_until.lock();
        sleep_until(frozen_until).await;
        if self.killed.is_cancelled() {
            std::future::pending().await
        }
    }

    /// Sends a request. Once it is on its way it takes effect, whatever becomes of the sender.
    pub async fn call<T: Send + 'static>(&self, effect: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
        self.wait_while_frozen().await;
        let world = self.world.clone();
        let exchange = tokio::spawn(async move {
            world.network_delay().await;
            if world.fault_occurs(|rates| rates.lost_calls) {
                bail!(Unavailable, "the request was lost");
            }
            let reply = effect.await;
            world.network_delay().await;
            if world.fault_occurs(|rates| rates.lost_calls) { bail!(Unavailable, "the reply was lost") } else { reply }
        });
        let reply = exchange.await.unwrap();
        self.wait_while_frozen().await;
        reply
    }
}

#[async_trait]
impl Log for SimProcess {
    fn message_bytes_max(&self) -> usize {
        16 << 10
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        self.wait_while_frozen().await;
        let world = self.world.clone();
        if self.sync_fails.load(Relaxed) {
            if !self.log_has_stopped.swap(true, Relaxed) && world.random_below(2) == 0 {
                world.push(channel, message);
            }
            bail!(Io, "a sync has failed");
        }
        if world.fault_occurs(|rates| rates.late_appends) {
            tokio::spawn(
                sleep(world.random_duration(Duration::from_secs(4))).map(move |()| world.push(channel, message)),
            );
            sleep(self.world.random_duration(Duration::from_millis(300))).await;
            bail!(Unavailable, "the append timed out");
        }
        let delay = if channel == Channel::Ticks { Duration::ZERO } else { world.fault_rates.lock().part_delay };
        self.call(sleep(world.random_duration(delay)).map(move |()| Ok(world.push(channel, message)))).await
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        Ok(Box::new(SimCursor {
            world: self.world.clone(),
            channel,
            next: from,
            ignores_trimming: self.ignores_trimming.load(Relaxed),
        }))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        let world = self.world.clone();
        self.call(async move { Ok(world.channels.lock().get(&channel).map_or(0, Vec::len) as Offset) }).await
    }

    async fn start(&self, channel: Channel) -> Result<Offset> {
        Ok(self.world.starts.lock().get(&channel).copied().unwrap_or(0))
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        let world = self.world.clone();
        self.call(async move {
            world.starts.lock().entry(channel).and_modify(|start| *start = before.max(*start)).or_insert(before);
            Ok(())
        })
        .await
    }
}

struct SimCursor {
    world: Arc<World>,
    channel: Channel,
    next: Offset,
    ignores_trimming: bool,
}

#[async_trait]
impl Cursor for SimCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        if self.world.random_below(16) == 0 {
            sleep(self.world.random_duration(Duration::from_millis(5))).await;
        }
        let message =
            self.world.channels.until(|channels| channels.get(&self.channel)?.get(self.next as usize).cloned());
        let message = message.await;
        if !self.ignores_trimming && self.world.starts.lock().get(&self.channel).is_some_and(|&start| self.next < start)
        {
            bail!(Damaged, "offset {} of {} has been trimmed", self.next, self.channel);
        }
        self.next += 1;
        Ok((self.next - 1, message))
    }
}

#[async_trait]
impl Kv for SimProcess {
    async fn get(&self, key: &str) -> Result<Option<Bytes>> {
        let world = self.world.clone();
        let key = key.to_owned();
        self.call(async move { world.kv.get(&key).await }).await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<(String, Bytes)>> {
        let world = self.world.clone();
        let prefix = prefix.to_owned();
        self.call(async move { world.kv.list(&prefix).await }).await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let world = self.world.clone();
        let is_late = world.fault_occurs(|rates| rates.late_appends);
        let delay = world.fault_rates.lock().kv_delay;
        let delay = world.random_duration(if is_late { Duration::from_secs(4) } else { delay });
        let commit = async move {
            sleep(delay).await;
            world.kv.commit(txn).await
        };
        if is_late {
            self.wait_while_frozen().await;
            tokio::spawn(commit);
            return Err(err!(Unavailable, "the commit timed out"));
        }
        self.call(commit).await
    }
}

#[async_trait]
impl ObjectStore for SimProcess {
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let world = self.world.clone();
        let name = name.to_owned();
        self.call(async move { world.objects.put(&name, bytes).await }).await
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        let world = self.world.clone();
        let name = name.to_owned();
        self.call(async move { world.objects.get(&name).await }).await
    }

    async fn get_range(&self, name: &str, range: std::ops::Range<u64>) -> Result<Bytes> {
        let world = self.world.clone();
        let name = name.to_owned();
        self.call(async move { world.objects.get_range(&name, range).await }).await
    }

    async fn list(&self, prefix: &str) -> Result<Vec<String>> {
        let world = self.world.clone();
        let prefix = prefix.to_owned();
        self.call(async move { world.objects.list(&prefix).await }).await
    }

    async fn delete(&self, name: &str) -> Result<()> {
        let world = self.world.clone();
        let name = name.to_owned();
        self.call(async move { world.objects.delete(&name).await }).await
    }
}

#[async_trait]
impl Lease for SimProcess {
    fn id(&self) -> u64 {
        self.id
    }

    fn is_live(&self) -> bool {
        self.world.live.lock().all.contains(&self.id)
    }

    fn live_processes(&self) -> &Signal<LiveProcesses> {
        &self.world.live
    }

    /// It is never told, so it runs on until a write or the log shows that it has been deposed.
    async fn leadership_lost(&self) {
        std::future::pending().await
    }

    async fn acquire_leadership(&self) -> Result<()> {
        while !self.is_leader() {
            self.world.lease.until(|holder| holder.is_none().then_some(())).await;
            self.world.network_delay().await;
            self.wait_while_frozen().await;
            if self.world.lease.lock().is_none() {
                self.world.set_leader(Some(self.id));
            }
        }
        Ok(())
    }

    fn leader_condition(&self) -> Txn {
        Txn::default().expect(LEASE, Some(self.id.to_string().into()))
    }

    fn is_leader(&self) -> bool {
        *self.world.lease.lock() == Some(self.id)
    }
}
