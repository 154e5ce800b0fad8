//! All roles on a real log and engine, with a clock that can be set and appends that can be paused.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

use arrow_cast::display::array_value_to_string;
use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use ticklane_connectors::log::{Cursor, Log, PackReader};
use ticklane_core::Timestamp;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::protocol::ReplayPoint;
use tokio::sync::Notify;

use super::*;
use crate::backend::DataFolder;
use crate::clock::Clock;
use crate::proxy::{Idempotency, Outcome};
use crate::settings::SettingsBuilder;

const HOUR_MS: i64 = 3_600_000;

/// A log that can pause the append of the next part until it is told to resume.
struct PausableLog {
    log: Arc<dyn Log>,
    pauses_next: AtomicBool,
    part_arrived: Notify,
    resume: Notify,
}

#[async_trait]
impl Log for PausableLog {
    fn message_bytes_max(&self) -> usize {
        self.log.message_bytes_max()
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        if channel != Channel::Ticks {
            let pauses = self.pauses_next.swap(false, Relaxed);
            self.part_arrived.notify_one();
            if pauses {
                self.resume.notified().await;
            }
        }
        self.log.append(channel, message).await
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        self.log.read(channel, from)
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        self.log.end(channel).await
    }

    async fn start(&self, channel: Channel) -> Result<Offset> {
        self.log.start(channel).await
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        self.log.trim(channel, before).await
    }
}

struct Fixture {
    settings: Arc<Settings>,
    folder: DataFolder,
    log: Arc<PausableLog>,
    clock_error_ms: Arc<AtomicI64>,
    _directory: tempfile::TempDir,
}

impl Fixture {
    async fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        // No grant ends by its deadline, so one that is left open stops the test.
        let settings =
            Settings { grant_timeout: Duration::from_secs(3600), ..SettingsBuilder::default().settings().unwrap() };
        let settings = Arc::new(settings.scratch(directory.path()));
        let folder = DataFolder::open(&settings).await.unwrap();
        let log = PausableLog {
            log: folder.backend.log.clone(),
            pauses_next: false.into(),
            part_arrived: Notify::new(),
            resume: Notify::new(),
        };
        Self { settings, folder, log: Arc::new(log), clock_error_ms: Arc::default(), _directory: directory }
    }

    /// Dropping the roles is a crash.
    async fn start(&self) -> Roles {
        let system = Clock::system();
        let error = self.clock_error_ms.clone();
        let clock = Clock::new(move || system.now().wall_ms.saturating_add_signed(error.load(Relaxed)));
        let backend = Backend { log: self.log.clone(), clock, ..self.folder.backend.clone() };
        let roles = Roles::new(backend, None, self.settings.clone(), Arc::default(), Vec::new()).unwrap();
        roles.start().await.unwrap();
        roles
    }
}

/// The first column of a statement's rows.
async fn sql(roles: &Roles, text: &str) -> Vec<String> {
    let statement = ticklane_sql::parse(text).unwrap().remove(0);
    let Outcome::Rows(rows) =
        roles.proxy.execute(&statement, None, &Idempotency::None, &roles.proxy.request_memory()).await.unwrap()
    else {
        return Vec::new();
    };
    let batches: Vec<_> = rows.batches.try_collect().await.unwrap();
    let texts =
        batches.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| array_value_to_string(batch.column(0), row)));
    texts.map(Result::unwrap).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_later_write_wins_whatever_the_clock_does() {
    let fixture = Fixture::new().await;
    let mut roles = fixture.start().await;
    sql(&roles, "CREATE TABLE t (k INT PRIMARY KEY, v INT)").await;
    let mut last = roles.proxy.metadata.newest_linearizable().await.unwrap().tick;
    let steps = [(0, false), (-HOUR_MS, true), (24 * HOUR_MS, false), (0, false), (0, true)];
    for (value, (error_ms, crashes)) in steps.into_iter().enumerate() {
        fixture.clock_error_ms.store(error_ms, Relaxed);
        if crashes {
            drop(roles);
            roles = fixture.start().await;
        }
        sql(&roles, &format!("INSERT INTO t VALUES (1, {value})")).await;
        assert_eq!(sql(&roles, "SELECT v FROM t").await, [value.to_string()]);
        let tick = roles.proxy.metadata.newest_linearizable().await.unwrap().tick;
        assert!(last < tick);
        last = tick;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_apply_in_timestamp_order_although_the_first_reaches_the_log_last() {
    let fixture = Fixture::new().await;
    let roles = Arc::new(fixture.start().await);
    sql(&roles, "CREATE TABLE t (k INT PRIMARY KEY, v TEXT)").await;
    fixture.log.pauses_next.store(true, Relaxed);
    let mut writes = Vec::new();
    for text in ["INSERT INTO t VALUES (1, 'first')", "DELETE FROM t WHERE k = 1", "INSERT INTO t VALUES (1, 'last')"] {
        let roles = roles.clone();
        writes.push(tokio::spawn(async move { sql(&roles, text).await }));
        fixture.log.part_arrived.notified().await;
    }
    assert_eq!(sql(&roles, "SELECT count(*) FROM t").await, ["0"], "the first write pauses the others back");
    fixture.log.resume.notify_one();
    for write in writes {
        write.await.unwrap();
    }
    assert_eq!(sql(&roles, "SELECT v FROM t").await, ["last"]);
    drop(roles);
    assert_eq!(sql(&fixture.start().await, "SELECT v FROM t").await, ["last"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn large_tiny_and_cancelled_writes_neither_block_ticks_nor_commit_late() {
    let fixture = Fixture::new().await;
    let roles = Arc::new(fixture.start().await);
    sql(&roles, "CREATE TABLE t (client BIGINT, filler TEXT)").await;
    let rows_of = |client: usize| if client.is_multiple_of(8) { 3000 } else { 1 };
    let clients = (0..64).map(|client| {
        let roles = roles.clone();
        let insert =
            format!("INSERT INTO t SELECT {client}, repeat('x', 1000) FROM generate_series(1, {})", rows_of(client));
        tokio::spawn(async move { sql(&roles, &insert).await })
    });
    let clients: Vec<_> = clients.collect();
    for client in clients.iter().step_by(3) {
        _ = timeout(Duration::from_millis(fastrand::u64(0..20)), fixture.log.part_arrived.notified()).await;
        client.abort();
    }
    let acknowledged: Vec<_> = join_all(clients).await.iter().map(Result::is_ok).collect();
    assert!(acknowledged.iter().filter(|&&is_acknowledged| is_acknowledged).count() >= 42);
    sql(&roles, "INSERT INTO t VALUES (64, '')").await;

    let mut reader = PackReader::new(fixture.log.clone(), &ReplayPoint::default()).unwrap();
    let mut logged = [0; 65];
    let mut last = Timestamp::MIN;
    while logged[64] == 0 {
        let pack = reader.next().await.unwrap();
        assert!(pack.time > last && pack.parts.iter().all(|part| last < part.time && part.time <= pack.time));
        last = pack.time;
        for part in &pack.parts {
            let client: usize = array_value_to_string(part.rows.column(0), 0).unwrap().parse().unwrap();
            logged[client] += part.rows.num_rows();
        }
    }
    for (client, acknowledged) in acknowledged.into_iter().enumerate() {
        assert!(logged[client] == rows_of(client) || (logged[client] == 0 && !acknowledged), "client {client}");
    }
}
