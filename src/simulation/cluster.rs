//! Two coordinators, two proxies, two workers, a reader and some clients, and the upsets that befall them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use futures::FutureExt;
use parking_lot::Mutex;
use ticklane_connectors::log::PackReader;
use ticklane_core::catalog::{Definition, IfExists, Kind, Request};
use ticklane_core::message::{Channel, Claim, Epoch, SourceId, Tick};
use ticklane_core::protocol::Bookmark;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{ErrorKind, Result, bail};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::history::{History, Summary, Told, counted_ticks};
use super::network::{Directory, Link, NoWorkers};
use super::worker::Worker;
use super::world::{Process, Weather, World};
use crate::coordinator::{self, Coordination, Coordinator, ask};
use crate::proxy::{self, Change, Proxy};
use crate::settings::{Settings, Table};
use crate::supervisor::{State, Supervisor};

pub const CLUSTER: u64 = 7;
pub const CHANNELS: u16 = 3;
const CLIENTS: usize = 6;
/// The table that is never dropped, and the one that comes and goes.
const TABLES: [&str; 2] = ["lasting", "passing"];

#[derive(Clone, Copy, Debug)]
pub enum Upset {
    CrashCoordinator,
    CrashProxy,
    /// For longer than its lease.
    FreezeCoordinator,
    FreezeProxy,
    /// Another takes its place after a while, so the number of workers changes.
    CrashWorker,
    /// Its session ends, and it runs on when it thaws.
    FreezeWorker,
    /// As at a clean stop.
    CloseGeneration,
    /// Its holder runs on, so two coordinators tick.
    RevokeLease,
    FailSync,
    JumpClock,
    /// A deposed coordinator that has missed its cue to step down builds on the newest tick.
    Zombie,
}

impl Upset {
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
        Self::Zombie,
    ];
}

pub struct Cluster {
    world: Arc<World>,
    settings: Arc<Settings>,
    coordinators: Directory,
    proxies: Mutex<Vec<(Arc<Process>, Arc<Proxy>)>>,
    supervisors: Mutex<Vec<(u64, Supervisor)>>,
    workers: Mutex<Vec<Arc<Process>>>,
    history: Arc<Mutex<History>>,
    next_id: AtomicU64,
}

fn create(name: &str) -> Request {
    let columns = ["id", "write"].map(|name| Column::new(name, Type::Int64, false)).to_vec();
    let table = Definition::new(name, Kind::Table, columns, 4).keyed_by(&["id"]).unwrap();
    Request::Create(Definition { automatic_key: true, ..table }, IfExists::Keep)
}

impl Cluster {
    pub async fn start(seed: u64, weather: Weather) -> Arc<Self> {
        let mut settings = Table::default().settings().unwrap();
        (settings.channels, settings.write_timeout) = (CHANNELS, Duration::from_secs(8));
        settings.checkpoint_interval = Duration::from_millis(700);
        let cluster = Arc::new(Self {
            world: World::new(seed, Weather::CALM),
            settings: Arc::new(settings),
            coordinators: Directory::default(),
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
        assert_eq!(cluster.proxy().1.define(create(TABLES[0])).await, Ok(true));
        *cluster.world.weather.lock() = weather;
        cluster
    }

    fn process(&self) -> Arc<Process> {
        let process = Process::new(self.next_id.fetch_add(1, Relaxed), &self.world);
        self.world.present.update(|present| present.all.insert(process.id));
        process
    }

    fn link(&self, from: &Arc<Process>) -> Link {
        Link { from: from.clone(), coordinators: self.coordinators.clone(), known: Mutex::default() }
    }

    fn start_worker(&self, delay: Duration) {
        let process = self.process();
        let worker = Worker { process: process.clone(), link: self.link(&process), history: self.history.clone() };
        self.workers.lock().push(process.clone());
        tokio::spawn(process.death.clone().run_until_cancelled_owned(async move {
            sleep(delay).await;
            // Unless its session has been ended already.
            process.world.present.update(|present| present.workers.extend(present.all.get(&process.id)));
            worker.run().await;
        }));
    }

    /// Ends a worker's session, starts another worker after `delay`, and gives the old one.
    fn replace_worker(&self, delay: Duration) -> Arc<Process> {
        let old = self.workers.lock().remove(self.world.below(2));
        self.world.present.update(|present| (present.all.remove(&old.id), present.workers.remove(&old.id)));
        self.start_worker(delay);
        old
    }

    fn supervise(&self, process: &Process, role: Arc<dyn crate::supervisor::Component>) {
        let supervisor = Supervisor::default();
        supervisor.spawn(format!("process {}", process.id), role);
        self.supervisors.lock().push((process.id, supervisor));
    }

    fn start_coordinator(&self) {
        let process = self.process();
        let coordinator = Arc::new(Coordinator::new(coordinator::Parts {
            cluster: CLUSTER,
            log: process.clone(),
            kv: process.clone(),
            lease: process.clone(),
            clock: process.clock(),
            store: process.clone(),
            settings: self.settings.clone(),
            settle: Duration::from_millis(300),
        }));
        self.supervise(&process, coordinator.clone());
        self.coordinators.lock().push((process, coordinator));
    }

    fn start_proxy(&self) {
        let process = self.process();
        let parts = proxy::Parts {
            lease: process.clone(),
            log: process.clone(),
            coordinator: Arc::new(self.link(&process)),
            workers: Arc::new(NoWorkers),
            sql: Arc::default(),
            clock: process.clock(),
        };
        let proxy = Arc::new(Proxy::new(parts, self.settings.clone()));
        self.supervise(&process, proxy.clone());
        self.proxies.lock().push((process, proxy));
    }

    fn proxy(&self) -> (Arc<Process>, Arc<Proxy>) {
        let proxies = self.proxies.lock();
        proxies[self.world.below(proxies.len())].clone()
    }

    fn leader(&self) -> Arc<Process> {
        let coordinators = self.coordinators.lock();
        let holder = coordinators.iter().find(|(process, _)| Some(process.id) == *self.world.lease.lock());
        holder.unwrap_or(&coordinators[0]).0.clone()
    }

    /// Kills a process, and starts another in its role.
    fn crash(&self, process: &Process) {
        process.death.cancel();
        self.world.present.update(|present| present.all.remove(&process.id));
        self.supervisors.lock().retain(|(id, _)| *id != process.id);
        self.coordinators.lock().retain(|(other, _)| other.id != process.id);
        self.proxies.lock().retain(|(other, _)| other.id != process.id);
        if *self.world.lease.lock() == Some(process.id) {
            self.world.give_lease(None);
        }
        if self.proxies.lock().len() < 2 { self.start_proxy() } else { self.start_coordinator() }
    }

    async fn upset(&self, upset: Upset) {
        let world = &self.world;
        let thaw = Instant::now() + world.up_to(Duration::from_secs(4));
        match upset {
            Upset::CrashCoordinator => self.crash(&self.leader()),
            Upset::CrashProxy => self.crash(&self.proxy().0),
            Upset::FreezeProxy => *self.proxy().0.frozen_until.lock() = thaw,
            Upset::CrashWorker => self.replace_worker(world.up_to(Duration::from_secs(6))).death.cancel(),
            Upset::FreezeWorker => {
                let old = self.replace_worker(Duration::ZERO);
                *old.frozen_until.lock() = thaw;
                tokio::spawn(sleep(Duration::from_secs(8)).map(move |()| old.death.cancel()));
            }
            Upset::CloseGeneration => {
                let link = self.link(&self.process());
                _ = ask(async { link.close(link.generation().await?.0.number).await }).await;
            }
            Upset::FreezeCoordinator => {
                *self.leader().frozen_until.lock() = thaw;
                world.give_lease(None);
            }
            Upset::RevokeLease => world.give_lease(None),
            Upset::FailSync => {
                let process = if world.below(2) == 0 { self.leader() } else { self.proxy().0 };
                process.sync_fails.store(true, Relaxed);
                sleep(world.up_to(Duration::from_secs(1))).await;
                self.crash(&process);
            }
            Upset::JumpClock => {
                let jumps_ms = [-3_600_000, -1500, 0, 1500, 60_000, 86_400_000];
                self.leader().clock_error_ms.store(jumps_ms[world.below(jumps_ms.len())], Relaxed);
            }
            Upset::Zombie => {
                let last = counted_ticks(world).pop().unwrap();
                let (time, epoch) = (last.time.step(1), Epoch(last.epoch.0 - 1));
                let tick = Tick { time, cluster: CLUSTER, epoch, previous: last.time, ..Tick::default() };
                world.push(Channel::Ticks, tick.encode().unwrap());
            }
        }
    }

    /// Runs the clients through a storm, lets it pass, and checks all that they were told.
    pub async fn endure(self: Arc<Self>, upsets: &[Upset], storm: Duration) -> Summary {
        let _reader = AbortOnDropHandle::new(tokio::spawn(self.clone().follow()));
        let calm = CancellationToken::new();
        let tasks: Vec<_> = (0..CLIENTS).map(|_| tokio::spawn(self.clone().client(calm.clone()))).collect();
        let end = Instant::now() + storm + 10 * self.world.weather.lock().kv_delay;
        while Instant::now() < end {
            let pause = Duration::from_secs(3) + 10 * self.world.weather.lock().kv_delay;
            sleep(self.world.up_to(pause)).await;
            self.upset(upsets[self.world.below(upsets.len())]).await;
        }
        *self.world.weather.lock() = Weather::CALM;
        calm.cancel();
        for task in tasks {
            timeout(Duration::from_secs(600), task).await.expect("a client is stuck").unwrap();
        }
        // Whatever was delayed lands, and service must be back without help.
        sleep(Duration::from_secs(15)).await;
        let proxy = self.proxy().1;
        let before = proxy.newest(true).await.unwrap().tick;
        assert_eq!(proxy.define(create("last")).await, Ok(true));
        sleep(Duration::from_secs(5)).await;
        // So must checkpoints: new workers start from one that has everything.
        (0..2).for_each(|_| self.replace_worker(Duration::ZERO).death.cancel());
        sleep(Duration::from_secs(6)).await;
        assert!(self.world.starts.lock().contains_key(&Channel::Ticks), "the log was never trimmed");
        let heartbeats = self.supervisors.lock().iter().flat_map(|(_, one)| one.heartbeats()).collect::<Vec<_>>();
        assert_eq!(self.history.lock().damage, [], "something that a checkpoint needs is gone");
        assert!(self.history.lock().restored > before, "checkpoints have stopped: {heartbeats:#?}");
        assert!(heartbeats.iter().all(|role| role.state != State::Failed), "{heartbeats:#?}");
        let end = proxy.newest(true).await.unwrap();
        sleep(Duration::from_secs(1)).await;

        let mut replay = self.reader();
        let mut packs = vec![replay.next().await.unwrap()];
        while packs[packs.len() - 1].time < end.tick {
            packs.push(replay.next().await.unwrap());
        }
        self.history.lock().check(&self.world, &packs, &end)
    }

    fn reader(&self) -> PackReader {
        let process = self.process();
        process.sees_all.store(true, Relaxed);
        PackReader::new(process, &Bookmark::start(CLUSTER)).unwrap()
    }

    async fn follow(self: Arc<Self>) {
        let mut reader = self.reader();
        loop {
            // Calls are cancelled now and then, which must lose nothing.
            if let Ok(pack) = timeout(self.world.up_to(Duration::from_millis(500)), reader.next()).await {
                self.history.lock().saw(pack.unwrap());
            }
        }
    }

    async fn client(self: Arc<Self>, calm: CancellationToken) {
        while !calm.is_cancelled() {
            sleep(self.world.up_to(Duration::from_millis(200))).await;
            match self.world.below(12) {
                0 => self.define(create(TABLES[1])).await,
                1 => {
                    self.define(Request::Drop {
                        names: vec![TABLES[1].into()],
                        kind: Kind::Table,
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

    /// Makes a request through some proxy, which may die meanwhile. Sometimes the client leaves.
    async fn request<T, F: Future<Output = Result<T>>>(&self, request: impl FnOnce(Arc<Proxy>) -> F) -> Result<T> {
        let (process, proxy) = self.proxy();
        let patience =
            if self.world.below(20) == 0 { self.world.up_to(Duration::from_millis(60)) } else { Duration::MAX };
        match process.death.run_until_cancelled(timeout(patience, request(proxy))).await {
            Some(Ok(reply)) => reply,
            _ => bail!(OutcomeUnknown, "there was no reply"),
        }
    }

    async fn define(&self, request: Request) {
        let is_create = matches!(request, Request::Create(..));
        let told = self.request(async |proxy| proxy.define(request).await).await;
        self.history.lock().defined(is_create, told);
    }

    async fn read(&self) {
        let floor = self.history.lock().newest_known();
        if let Ok(point) = self.request(async |proxy| proxy.newest(true).await).await {
            self.history.lock().read(floor, point);
        }
    }

    async fn write(&self) {
        let Ok(point) = self.request(async |proxy| proxy.newest(false).await).await else { return };
        let Some(table) = point.catalog.find(TABLES[usize::from(self.world.below(4) == 0)]) else { return };
        let rows = if self.world.below(50) == 0 { 3000 } else { 1 + self.world.below(6) };
        let number = self.history.lock().begin_write(rows);
        let numbers: ArrayRef = Arc::new(Int64Array::from_value(number as i64, rows));
        let rows = RecordBatch::try_from_iter([("write", numbers)]).unwrap();
        // With a request id, a client may try again although the outcome is unknown.
        let source = SourceId::Request { issued_ms: point.tick.millis(), name: number.to_string() };
        let claim = (self.world.below(2) == 0).then_some(Claim { source, from: 0, to: 1 });
        let mut told = Told::Nothing;
        for _ in 0..if claim.is_some() { 3 } else { 1 } {
            let change = Change::put(table.clone(), rows.clone(), claim.clone());
            told = match (self.request(async |proxy| proxy.write(change).await).await, told) {
                (Ok(receipt), _) => Told::Committed(Some(receipt)),
                (Err(error), _) if error.kind() == ErrorKind::Misplaced => Told::Committed(None),
                (Err(error), Told::Nothing) if error.kind() != ErrorKind::OutcomeUnknown => Told::Nothing,
                (Err(_), _) => Told::Unknown,
            };
            if matches!(told, Told::Committed(_)) {
                break;
            }
        }
        self.history.lock().end_write(number, told);
    }
}
