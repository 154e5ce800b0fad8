//! All roles on a real log and engine, with a clock that can be set and appends that can be held up.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

use arrow_cast::display::array_value_to_string;
use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::future::join_all;
use ticklane_connectors::log::{Cursor, Log, PackReader};
use ticklane_core::message::{Channel, Offset};
use ticklane_core::protocol::Bookmark;
use tokio::sync::Notify;

use super::*;
use crate::backend::Folder;
use crate::clock::Clock;
use crate::proxy::{Outcome, Repeat};
use crate::settings::Table;

const HOUR_MS: i64 = 3_600_000;

/// A log that can hold the next part up until it is told to go on.
struct Gated {
    log: Arc<dyn Log>,
    holds_next: AtomicBool,
    arrived: Notify,
    go_on: Notify,
}

#[async_trait]
impl Log for Gated {
    fn message_bytes_max(&self) -> usize {
        self.log.message_bytes_max()
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        if channel != Channel::Ticks {
            let holds = self.holds_next.swap(false, Relaxed);
            self.arrived.notify_one();
            if holds {
                self.go_on.notified().await;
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
    folder: Folder,
    log: Arc<Gated>,
    clock_error_ms: Arc<AtomicI64>,
    _directory: tempfile::TempDir,
}

impl Fixture {
    async fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        // No grant ends by its deadline, so one that is left open stops the test.
        let settings = Settings { grant_timeout: Duration::from_secs(3600), ..Table::default().settings().unwrap() };
        let settings = Arc::new(settings.scratch(directory.path()));
        let folder = Folder::open(&settings).await.unwrap();
        let log = Gated {
            log: folder.backend.log.clone(),
            holds_next: false.into(),
            arrived: Notify::new(),
            go_on: Notify::new(),
        };
        Self { settings, folder, log: Arc::new(log), clock_error_ms: Arc::default(), _directory: directory }
    }

    /// Dropping the roles is a crash.
    async fn start(&self) -> Roles {
        let (system, error) = (Clock::system(), self.clock_error_ms.clone());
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
    let Outcome::Rows(rows) = roles.proxy.execute(&statement, None, &Repeat::Runs).await.unwrap() else {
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
    let mut last = roles.proxy.newest(true).await.unwrap().tick;
    for (value, (error_ms, crashes)) in
        [(0, false), (-HOUR_MS, true), (24 * HOUR_MS, false), (0, false), (0, true)].iter().enumerate()
    {
        fixture.clock_error_ms.store(*error_ms, Relaxed);
        if *crashes {
            drop(roles);
            roles = fixture.start().await;
        }
        sql(&roles, &format!("INSERT INTO t VALUES (1, {value})")).await;
        assert_eq!(sql(&roles, "SELECT v FROM t").await, [value.to_string()]);
        let tick = roles.proxy.newest(true).await.unwrap().tick;
        assert!(std::mem::replace(&mut last, tick) < tick);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_apply_in_timestamp_order_although_the_first_reaches_the_log_last() {
    let fixture = Fixture::new().await;
    let roles = Arc::new(fixture.start().await);
    sql(&roles, "CREATE TABLE t (k INT PRIMARY KEY, v TEXT)").await;
    fixture.log.holds_next.store(true, Relaxed);
    let mut writes = Vec::new();
    for text in ["INSERT INTO t VALUES (1, 'first')", "DELETE FROM t WHERE k = 1", "INSERT INTO t VALUES (1, 'last')"] {
        let roles = roles.clone();
        writes.push(tokio::spawn(async move { sql(&roles, text).await }));
        fixture.log.arrived.notified().await;
    }
    assert_eq!(sql(&roles, "SELECT count(*) FROM t").await, ["0"], "the first write holds the others back");
    fixture.log.go_on.notify_one();
    join_all(writes).await.into_iter().for_each(|write| drop(write.unwrap()));
    assert_eq!(sql(&roles, "SELECT v FROM t").await, ["last"]);
    drop(roles);
    assert_eq!(sql(&fixture.start().await, "SELECT v FROM t").await, ["last"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn large_tiny_and_cancelled_writes_neither_pin_the_tick_nor_slip_behind_it() {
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
        _ = timeout(Duration::from_millis(fastrand::u64(0..20)), fixture.log.arrived.notified()).await;
        client.abort();
    }
    let acknowledged: Vec<_> = join_all(clients).await.iter().map(Result::is_ok).collect();
    assert!(acknowledged.iter().filter(|&&is| is).count() >= 42);
    sql(&roles, "INSERT INTO t VALUES (64, '')").await;

    let mut reader = PackReader::new(fixture.log.clone(), &Bookmark::default()).unwrap();
    let (mut logged, mut last) = ([0; 65], ticklane_core::Timestamp::MIN);
    while logged[64] == 0 {
        let pack = reader.next().await.unwrap();
        assert!(pack.time > last && pack.parts.iter().all(|part| last < part.time && part.time <= pack.time));
        last = pack.time;
        for part in &pack.parts {
            logged[array_value_to_string(part.rows.column(0), 0).unwrap().parse::<usize>().unwrap()] +=
                part.rows.num_rows();
        }
    }
    for (client, acknowledged) in acknowledged.into_iter().enumerate() {
        assert!(logged[client] == rows_of(client) || (logged[client] == 0 && !acknowledged), "client {client}");
    }
}
