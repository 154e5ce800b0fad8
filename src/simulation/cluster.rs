//! Two coordinators, two proxies, two workers, a reader and some clients, and the faults that are injected into them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use futures::FutureExt;
use parking_lot::Mutex;
use ticklane_connectors::log::PackReader;
use ticklane_core::catalog::{CollectionKind, DdlRequest, Definition, IfExists};
use ticklane_core::message::{Channel, Epoch, PositionAdvance, SourceId, Tick};
use ticklane_core::protocol::ReplayPoint;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{ErrorKind, Result, bail};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::history::{ClientOutcome, History, RunSummary, committed_ticks};
use super::network::{LiveCoordinators, SimTransport, StubWorkers};
use super::worker::Worker;
use super::world::{FaultRates, SimProcess, World};
use crate::coordinator::{self, Coordination, Coordinator, with_timeout};
use crate::proxy::{self, Proxy, WriteRequest};
use crate::settings::{Settings, SettingsBuilder};
use crate::supervisor::{Component, Supervisor, TaskState};

pub const CLUSTER: u64 = 7;
pub const CHANNELS: u16 = 3;
const CLIENTS: usize = 6;
/// The table that is never dropped, and the one that comes and goes.
const TABLES: [&str; 2] = ["lasting", "passing"];

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    CrashCoordinator,
    CrashProxy,
    /// For longer than its lease.
    FreezeCoordinator,
    FreezeProxy,
    /// Another takes its place after a while, so the number of workers changes.
    CrashWorker,
    /// Its session ends, and it runs on when it is unfrozen.
    FreezeWorker,
    /// As at a clean stop.
    CloseGeneration,
    /// Its holder runs on, so two coordinators tick.
    RevokeLease,
    FailSync,
    JumpClock,
    /// A deposed coordinator that has failed to step down appends after the newest tick.
    StaleTick,
}

impl Fault {
    pub const ALL: [Self; 11] = [
        Self::CrashWorker,
        Self::FreezeWorker,
        Self::CloseGeneration,
        Self::CrashCoordinator,
        Self::CrashProxy,
        Self::FreezeCoordinator,
        Self::FreezeProxy,
        Self::RevokeLease,
        Self::FailSync,
        Self::JumpClock,
        Self::StaleTick,
    ];
}

pub struct Cluster {
    world: Arc<World>,
    settings: Arc<Settings>,
    coordinators: LiveCoordinators,
    proxies: Mutex<Vec<(Arc<SimProcess>, Arc<Proxy>)>>,
    supervisors: Mutex<Vec<(u64, Supervisor)>>,
    workers: Mutex<Vec<Arc<SimProcess>>>,
    history: Arc<Mutex<History>>,
    next_id: AtomicU64,
}

fn create_table(name: &str) -> DdlRequest {
    let columns = ["id", "write"].map(|name| Column::new(name, Type::Int64, false)).to_vec();
    let table = Definition::new(name, CollectionKind::Table, columns, 4).keyed_by(&["id"]).unwrap();
    DdlRequest::Create(Definition { automatic_key: true, ..table }, IfExists::Keep)
}

impl Cluster {
    pub async fn start(seed: u64, fault_rates: FaultRates) -> Arc<Self> {
        let mut settings = SettingsBuilder::default().settings().unwrap();
        settings.channels = CHANNELS;
        settings.write_timeout = Duration::from_secs(8);
        settings.checkpoint_interval = Duration::from_millis(700);
        let cluster = Arc::new(Self {
            world: World::new(seed, FaultRates::NONE),
            settings: Arc::new(settings),
            coordinators: LiveCoordinators::default(),
            proxies: Mutex::default(),
            supervisors: Mutex::default(),
            workers: Mutex::default(),
            history: Arc::default(),
            next_id: AtomicU64::new(1),
        });
        for _ in 0..2 {
            cluster.start_coordinator();
            cluster.start_proxy();
            cluster.start_worker(Duration::ZERO);
        }
        assert_eq!(cluster.random_proxy().1.writer.define(create_table(TABLES[0])).await, Ok(true));
        *cluster.world.fault_rates.lock() = fault_rates;
        cluster
    }

    fn new_process(&self) -> Arc<SimProcess> {
        let process = SimProcess::new(self.next_id.fetch_add(1, Relaxed), &self.world);
        self.world.live.update(|live| live.all.insert(process.id));
        process
    }

    fn transport(&self, from: &Arc<SimProcess>) -> SimTransport {
        SimTransport { from: from.clone(), coordinators: self.coordinators.clone(), last_leader: Mutex::default() }
    }

    fn start_worker(&self, delay: Duration) {
        let process = self.new_process();
        let worker =
            Worker { process: process.clone(), transport: self.transport(&process), history: self.history.clone() };
        self.workers.lock().push(process.clone());
        tokio::spawn(process.killed.clone().run_until_cancelled_owned(async move {
            sleep(delay).await;
            // Unless its session has been ended already.
            process.world.live.update(|live| live.workers.extend(live.all.get(&process.id)));
            worker.run().await;
        }));
    }

    /// Ends a worker's session, starts another worker after `delay`, and returns the old one.
    fn replace_worker(&self, delay: Duration) -> Arc<SimProcess> {
        let old = self.workers.lock().remove(self.world.random_below(2));
        self.world.live.update(|live| {
            live.all.remove(&old.id);
            live.workers.remove(&old.id);
        });
        self.start_worker(delay);
        old
    }

    fn supervise(&self, process: &SimProcess, role: Arc<dyn Component>) {
        let supervisor = Supervisor::default();
        supervisor.spawn(format!("process {}", process.id), role);
        self.supervisors.lock().push((process.id, supervisor));
    }

    fn start_coordinator(&self) {
        let process = self.new_process();
        let coordinator = Arc::new(Coordinator::new(coordinator::Dependencies {
            cluster: CLUSTER,
            log: process.clone(),
            kv: process.clone(),
            lease: process.clone(),
            clock: process.clock(),
            store: process.clone(),
            settings: self.settings.clone(),
            settle_time: Duration::from_millis(300),
        }));
        self.supervise(&process, coordinator.clone());
        self.coordinators.lock().push((process, coordinator));
    }

    fn start_proxy(&self) {
        let process = self.new_process();
        let deps = proxy::Dependencies {
            cluster: CLUSTER,
            settings: self.settings.clone(),
            lease: process.clone(),
            log: process.clone(),
            coordinator: Arc::new(self.transport(&process)),
            workers: Arc::new(StubWorkers),
            sql: Arc::default(),
            clock: process.clock(),
        };
        let proxy = Arc::new(Proxy::new(deps));
        self.supervise(&process, proxy.clone());
        self.proxies.lock().push((process, proxy));
    }

    fn random_proxy(&self) -> (Arc<SimProcess>, Arc<Proxy>) {
        let proxies = self.proxies.lock();
        proxies[self.world.random_below(proxies.len())].clone()
    }

    fn leader(&self) -> Arc<SimProcess> {
        let coordinators = self.coordinators.lock();
        let holder = coordinators.iter().find(|(process, _)| Some(process.id) == *self.world.lease.lock());
        holder.unwrap_or(&coordinators[0]).0.clone()
    }

    /// Kills a process, and starts another in its role.
    fn crash(&self, process: &SimProcess) {
        process.killed.cancel();
        self.world.live.update(|live| live.all.remove(&process.id));
        self.supervisors.lock().retain(|(id, _)| *id != process.id);
        self.coordinators.lock().retain(|(other, _)| other.id != process.id);
        self.proxies.lock().retain(|(other, _)| other.id != process.id);
        if *self.world.lease.lock() == Some(process.id) {
            self.world.set_leader(None);
        }
        if self.proxies.lock().len() < 2 { self.start_proxy() } else { self.start_coordinator() }
    }

    async fn inject(&self, fault: Fault) {
        let world = &self.world;
        let frozen_until = Instant::now() + world.random_duration(Duration::from_secs(4));
        match fault {
            Fault::CrashCoordinator => self.crash(&self.leader()),
            Fault::CrashProxy => self.crash(&self.random_proxy().0),
            Fault::FreezeProxy => *self.random_proxy().0.frozen_until.lock() = frozen_until,
            Fault::CrashWorker => self.replace_worker(world.random_duration(Duration::from_secs(6))).killed.cancel(),
            Fault::FreezeWorker => {
                let old = self.replace_worker(Duration::ZERO);
                *old.frozen_until.lock() = frozen_until;
                tokio::spawn(sleep(Duration::from_secs(8)).map(move |()| old.killed.cancel()));
            }
            Fault::CloseGeneration => {
                let transport = self.transport(&self.new_process());
                _ = with_timeout(async { transport.close_generation(transport.generation().await?.0.number).await })
                    .await;
            }
            Fault::FreezeCoordinator => {
                *self.leader().frozen_until.lock() = frozen_until;
                world.set_leader(None);
            }
            Fault::RevokeLease => world.set_leader(None),
            Fault::FailSync => {
                let process = if world.random_below(2) == 0 { self.leader() } else { self.random_proxy().0 };
                process.sync_fails.store(true, Relaxed);
                sleep(world.random_duration(Duration::from_secs(1))).await;
                self.crash(&process);
            }
            Fault::JumpClock => {
                let jumps_ms = [-3_600_000, -1500, 0, 1500, 60_000, 86_400_000];
                self.leader().clock_error_ms.store(jumps_ms[world.random_below(jumps_ms.len())], Relaxed);
            }
            Fault::StaleTick => {
                let last = committed_ticks(world).pop().unwrap();
                let time = last.time.step(1);
                let epoch = Epoch(last.epoch.0 - 1);
                let tick = Tick { time, cluster: CLUSTER, epoch, previous: last.time, ..Tick::default() };
                world.push(Channel::Ticks, tick.encode().unwrap());
            }
        }
    }

    /// Runs the clients while faults are injected, lets the cluster recover, and checks all that they were told.
    pub async fn run_with_faults(self: Arc<Self>, faults: &[Fault], fault_period: Duration) -> RunSummary {
        let _reader = AbortOnDropHandle::new(tokio::spawn(self.clone().read_log()));
        let stop_clients = CancellationToken::new();
        let tasks: Vec<_> = (0..CLIENTS).map(|_| tokio::spawn(self.clone().client(stop_clients.clone()))).collect();
        let end = Instant::now() + fault_period + 10 * self.world.fault_rates.lock().kv_delay;
        while Instant::now() < end {
            let pause = Duration::from_secs(3) + 10 * self.world.fault_rates.lock().kv_delay;
            sleep(self.world.random_duration(pause)).await;
            self.inject(faults[self.world.random_below(faults.len())]).await;
        }
        *self.world.fault_rates.lock() = FaultRates::NONE;
        stop_clients.cancel();
        for task in tasks {
            timeout(Duration::from_secs(600), task).await.expect("a client is stuck").unwrap();
        }
        // Whatever was delayed lands, and service must be back without help.
        sleep(Duration::from_secs(15)).await;
        let proxy = self.random_proxy().1;
        let before = proxy.metadata.newest_linearizable().await.unwrap().tick;
        assert_eq!(proxy.writer.define(create_table("last")).await, Ok(true));
        sleep(Duration::from_secs(5)).await;
        // So must checkpoints: new workers start from one that has everything.
        for _ in 0..2 {
            self.replace_worker(Duration::ZERO).killed.cancel();
        }
        sleep(Duration::from_secs(6)).await;
        assert!(self.world.starts.lock().contains_key(&Channel::Ticks), "the log was never trimmed");
        let heartbeats = self.supervisors.lock().iter().flat_map(|(_, one)| one.heartbeats()).collect::<Vec<_>>();
        assert_eq!(self.history.lock().corruption, [], "something that a checkpoint needs is gone");
        assert!(self.history.lock().restored > before, "checkpoints have stopped: {heartbeats:#?}");
        assert!(heartbeats.iter().all(|role| role.state != TaskState::Failed), "{heartbeats:#?}");
        let end = proxy.metadata.newest_linearizable().await.unwrap();
        sleep(Duration::from_secs(1)).await;

        let mut replay = self.reader();
        let mut packs = vec![replay.next().await.unwrap()];
        while packs[packs.len() - 1].time < end.tick {
            packs.push(replay.next().await.unwrap());
        }
        self.history.lock().check(&self.world, &packs, &end)
    }

    fn reader(&self) -> PackReader {
        let process = self.new_process();
        process.ignores_trimming.store(true, Relaxed);
        PackReader::new(process, &ReplayPoint::start(CLUSTER)).unwrap()
    }

    async fn read_log(self: Arc<Self>) {
        let mut reader = self.reader();
        loop {
            // Calls are cancelled now and then, which must lose nothing.
            if let Ok(pack) = timeout(self.world.random_duration(Duration::from_millis(500)), reader.next()).await {
                self.history.lock().record_pack(pack.unwrap());
            }
        }
    }

    async fn client(self: Arc<Self>, stop_clients: CancellationToken) {
        while !stop_clients.is_cancelled() {
            sleep(self.world.random_duration(Duration::from_millis(200))).await;
            match self.world.random_below(12) {
                0 => self.define(create_table(TABLES[1])).await,
                1 => {
                    self.define(DdlRequest::Drop {
                        names: vec![TABLES[1].into()],
                        kind: CollectionKind::Table,
                        if_exists: true,
                        cascade: false,
                    })
                    .await
                }
                2..6 => self.read().await,
                _ => self.write().await,
            }
        }
    }

    /// Makes a request through some proxy, which may die meanwhile. Sometimes the client gives up early.
    async fn request<T, F: Future<Output = Result<T>>>(&self, request: impl FnOnce(Arc<Proxy>) -> F) -> Result<T> {
        let (process, proxy) = self.random_proxy();
        let time_max = if self.world.random_below(20) == 0 {
            self.world.random_duration(Duration::from_millis(60))
        } else {
            Duration::MAX
        };
        match process.killed.run_until_cancelled(timeout(time_max, request(proxy))).await {
            Some(Ok(reply)) => reply,
            _ => bail!(OutcomeUnknown, "there was no reply"),
        }
    }

    async fn define(&self, request: DdlRequest) {
        let is_create = matches!(request, DdlRequest::Create(..));
        let outcome = self.request(async |proxy| proxy.writer.define(request).await).await;
        self.history.lock().record_ddl(is_create, outcome);
    }

    async fn read(&self) {
        let known_before = self.history.lock().newest_known();
        if let Ok(point) = self.request(async |proxy| proxy.metadata.newest_linearizable().await).await {
            self.history.lock().record_read(known_before, point);
        }
    }

    async fn write(&self) {
        let Ok(point) = self.request(async |proxy| proxy.metadata.newest().await).await else { return };
        let Some(table) = point.catalog.find(TABLES[usize::from(self.world.random_below(4) == 0)]) else { return };
        let rows = if self.world.random_below(50) == 0 { 3000 } else { 1 + self.world.random_below(6) };
        let number = self.history.lock().begin_write(rows);
        let numbers: ArrayRef = Arc::new(Int64Array::from_value(number as i64, rows));
        let rows = RecordBatch::try_from_iter([("write", numbers)]).unwrap();
        // With a request id, a client may try again although the outcome is unknown.
        let source = SourceId::Request { issued_ms: point.tick.millis(), name: number.to_string() };
        let advance = (self.world.random_below(2) == 0).then_some(PositionAdvance { source, from: 0, to: 1 });
        let mut outcome = ClientOutcome::NotWritten;
        for _ in 0..if advance.is_some() { 3 } else { 1 } {
            let request = WriteRequest::put(table.clone(), rows.clone(), advance.clone());
            outcome = match (self.request(async |proxy| proxy.writer.write(request).await).await, outcome) {
                (Ok(receipt), _) => ClientOutcome::Committed(Some(receipt)),
                (Err(error), _) if error.kind() == ErrorKind::Misplaced => ClientOutcome::Committed(None),
                (Err(error), ClientOutcome::NotWritten) if error.kind() != ErrorKind::OutcomeUnknown => {
                    ClientOutcome::NotWritten
                }
                (Err(_), _) => ClientOutcome::Unknown,
            };
            if matches!(outcome, ClientOutcome::Committed(_)) {
                break;
            }
        }
        self.history.lock().end_write(number, outcome);
    }
}
