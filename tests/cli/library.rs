//! Ticklane inside a program, its typed client, and the `Harness` that runs SQL.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use chrono::{DateTime, Utc};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use ticklane::{App, Change, Client, Context, Graph, Harness, KeyedNode, Result, Settings};

use crate::program::{self, TestEnv, eventually};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Sale {
    shop: String,
    amount: Decimal,
    at: DateTime<Utc>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Total {
    shop: String,
    amount: Decimal,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Text {
    text: Option<String>,
}

fn texts(rows: Vec<Text>) -> Vec<String> {
    rows.into_iter().map(|row| row.text.unwrap_or_else(|| "NULL".to_owned())).collect()
}

struct Sum;

impl KeyedNode for Sum {
    type Key = String;
    type In = Sale;
    type Out = Total;
    type State = Decimal;

    fn on_row(&self, amount: &mut Decimal, sale: Sale, cx: &mut Context<Self>) -> Result<()> {
        *amount += sale.amount;
        cx.counter("sales \"seen\"").add(1);
        cx.gauge("level").set(1.5);
        cx.emit(Total { shop: sale.shop, amount: *amount });
        Ok(())
    }
}

const SALES: &str = "CREATE STREAM sales (shop TEXT, amount DECIMAL(10, 2), at TIMESTAMPTZ, till INT DEFAULT 7)";

fn shops(node: &str) -> Graph {
    let graph = Graph::new("shops");
    graph.sql(SALES);
    graph.read::<Sale>("sales").key_by(|sale| sale.shop.clone()).node(node, Sum).upsert_to("totals", ["shop"]);
    graph
}

fn sale(shop: &str, cents: i64) -> Sale {
    Sale {
        shop: shop.into(),
        amount: Decimal::new(cents, 2),
        at: DateTime::from_timestamp(1_700_000_000, 5000).unwrap(),
    }
}

fn total(shop: &str, cents: i64) -> Total {
    Total { shop: shop.into(), amount: Decimal::new(cents, 2) }
}

#[tokio::test]
async fn a_program_starts_it_uses_it_and_stops_it() -> Result<()> {
    let folder = TempDir::new()?;
    let settings = Settings::new().set("data", folder.path().display()).set("listen", "127.0.0.1:0").set("workers", 2);
    let start = |node, settings| App::new().graph(shops(node)).start(settings);
    let error = start("sum", settings.clone().set("worker", 1)).await.err().unwrap();
    assert!(error.to_string().contains("the nearest is workers"), "{error}");

    let server = start("sum", settings.clone()).await?;
    let client = server.client().await?;
    client.write("sales", [sale("a", 150), sale("b", 1)]).await?;
    client.execute_with("INSERT INTO sales (shop, amount, at) VALUES ($1, $2, now())", ("it's".to_owned(), 2)).await?;
    let found = client.query_with::<Total, _>("SELECT * FROM totals WHERE shop = $1", ("it's".to_owned(),)).await?;
    assert_eq!(found, [total("it's", 200)]);
    let state = client.query("SELECT CAST(state AS TEXT) AS text FROM node_state('shops.sum') WHERE key = 'a'").await?;
    assert_eq!(texts(state), ["\"1.50\""]);
    let unknown = client.query::<Text>("SELECT key AS text FROM node_state('shops.some')").await.unwrap_err();
    assert!(unknown.to_string().contains("the nodes with state are: shops.sum"), "{unknown}");
    let (_, metrics) = program::Client(server.address().to_string()).get("/metrics")?;
    assert!(metrics.contains(r#"ticklane_node_counter_total{node="shops.sum",name="sales \"seen\""} 3"#), "{metrics}");
    assert!(metrics.contains(r#"ticklane_node_gauge{node="shops.sum",name="level"} 1.5"#), "{metrics}");
    server.stop().await?;

    let refused = start("renamed", settings.clone().set("graph.discard", "totals")).await.err().unwrap();
    assert!(refused.to_string().contains("add shops.sum to the setting graph.discard"), "{refused}");
    let server = start("renamed", settings.set("graph.discard", "shops.sum")).await?;
    let client = Client::connect(Settings::new().set("server", server.address())).await?;
    let mut changes = client.follow::<Total>("totals").await?;
    for _ in 0..3 {
        assert_eq!(changes.next().await?.diff(), 1);
    }
    client.write("sales", [sale("a", 5)]).await?;
    assert_eq!(
        [changes.next().await?, changes.next().await?],
        [Change::Remove(total("a", 150)), Change::Add(total("a", 5))]
    );
    Ok(server.stop().await?)
}

/// A relay to a server. If `cuts` is set, it breaks the connection in place of passing on the next answer to an `INSERT`.
fn relay(server: String, cuts: Arc<AtomicBool>) -> String {
    struct Cutting(TcpStream, Arc<AtomicBool>);

    impl io::Write for Cutting {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if !bytes.windows(8).any(|word| word == b"inserted") || !self.1.swap(false, SeqCst) {
                return self.0.write(bytes);
            }
            self.0.shutdown(Shutdown::Both).and(Err(io::ErrorKind::BrokenPipe.into()))
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten().take(100) {
            let server = TcpStream::connect(&server).unwrap();
            let (mut requests, mut to_server) = (client.try_clone().unwrap(), server.try_clone().unwrap());
            let mut responses = Cutting(client, cuts.clone());
            std::thread::spawn(move || io::copy(&mut requests, &mut to_server));
            std::thread::spawn(move || io::copy(&mut &server, &mut responses));
        }
    });
    address
}

#[test]
fn a_script_whose_answer_is_lost_writes_once() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (n BIGINT)").ok();
    let cuts = Arc::new(AtomicBool::new(true));
    let client = program::Client(relay(server.0.clone(), cuts.clone()));
    let output = client.sql("INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); SELECT sum(n) FROM t").ok();
    assert!(output.stdout.ends_with("\n3\n") && output.stderr.contains("committed before"), "{output:?}");

    assert!(!cuts.swap(true, SeqCst));
    client.sql("INSERT INTO t VALUES (4); CREATE TABLE u (n BIGINT)").fails_with("is not safe to run twice");
    assert_eq!(server.rows("SELECT sum(n) FROM t"), ["7"]);
}

#[test]
fn a_client_writes_each_row_once_while_its_server_is_killed() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let env = TestEnv::new().set("TICKLANE_LISTEN", &port);
    let mut server = env.start(&[]);
    server.sql("CREATE TABLE t (text TEXT)").ok();
    let settings = Settings::new().set("server", &port).set("client.retry_timeout", "2m");
    let is_done = AtomicBool::new(false);
    let write_until_done = async || {
        let client = Client::connect(settings).await.unwrap();
        let mut written = 0;
        while !is_done.load(SeqCst) {
            client.write("t", [Text { text: Some(written.to_string()) }]).await.unwrap();
            written += 1;
        }
        written
    };
    let (server, written) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| tokio::runtime::Runtime::new().unwrap().block_on(write_until_done()));
        for _ in 0..4 {
            let before = server.rows("SELECT count(*) FROM t");
            eventually("a write", || {
                (writer.is_finished() || server.rows("SELECT count(*) FROM t") != before).then_some(())
            });
            drop(server);
            server = env.start(&[]);
        }
        is_done.store(true, SeqCst);
        (server, writer.join().unwrap())
    });
    assert_eq!(server.rows("SELECT count(*), count(DISTINCT text) FROM t"), [format!("{written},{written}")]);
}

#[test]
fn a_harness_runs_sql_functions_views_and_an_upgrade() -> Result<()> {
    #[derive(Clone, Serialize, Deserialize)]
    struct Wider {
        note: String,
        shop: String,
        amount: Decimal,
    }
    let view = "CREATE MATERIALIZED VIEW loud AS SELECT shout(shop) AS text FROM totals WHERE amount > 1";
    let old = shops("sum");
    old.sql(view);
    let new = Graph::new("shops").version(2);
    new.sql(format!("{SALES}; {view}"));
    let totals = new.read::<Sale>("sales").key_by(|sale| sale.shop.clone()).node("sum", Sum);
    totals.map(|Total { shop, amount }| Wider { note: "new".into(), shop, amount }).upsert_to("totals", ["shop"]);

    let outcome = Harness::new(old)
        .function("shout", |text: String| text.to_uppercase())
        .sql("CREATE MATERIALIZED VIEW tills AS SELECT DISTINCT CAST(till AS TEXT) AS text FROM sales")
        .write("sales", [sale("a", 60), sale("b", 200)])
        .upgrade([new])
        .write("sales", [sale("a", 60)])
        .upgrade([shops("sum")])
        .write("sales", [sale("c", 1)])
        .run()?;
    assert_eq!(texts(outcome.rows("loud")?), ["B", "A"]);
    assert_eq!(texts(outcome.rows("tills")?), ["7"]);
    assert_eq!(texts(outcome.query("SELECT note AS text FROM totals ORDER BY shop")?), ["new", "NULL", "NULL"]);
    assert_eq!(texts(outcome.query("SELECT key AS text FROM node_state('shops.sum') ORDER BY 1")?), ["a", "b", "c"]);
    Ok(())
}

#[test]
fn a_harness_fails_where_a_server_would() {
    let error = |harness: Harness| harness.run().unwrap_err().to_string();
    let graph = shops("sum");
    graph.sql("THIS IS NOT SQL");
    assert!(error(Harness::new(graph)).contains("THIS"));
    let renamed = || Harness::new(shops("sum")).write("sales", [sale("a", 1)]).upgrade([shops("other")]);
    assert!(error(renamed()).contains("state of node shops.sum"));
    renamed().discard("shops.sum").run().unwrap();
}

#[test]
fn a_harness_fills_tables_from_queries_and_computes_their_columns() -> Result<()> {
    let outcome = Harness::new(shops("sum"))
        .sql("CREATE TABLE t (n INT, text AS 'n' || n) AS SELECT 1; CREATE VIEW v AS SELECT text FROM t")
        .sql("ALTER TABLE t RENAME TO u; INSERT INTO u VALUES (2); UPDATE u SET n = n + 1")
        .run()?;
    assert_eq!(texts(outcome.query("SELECT * FROM v ORDER BY 1")?), ["n2", "n3"]);
    Ok(())
}

#[test]
fn what_a_test_declares_stands_in_for_what_sql_creates() -> Result<()> {
    let graph = shops("sum");
    graph.sql("CREATE MATERIALIZED VIEW tills AS SELECT CAST(till AS TEXT) AS text FROM sales");
    let outcome =
        Harness::new(graph).stream::<Sale>("sales", "at", Duration::ZERO).write("sales", [sale("a", 1)]).run()?;
    assert_eq!(outcome.rows::<Total>("totals")?, [total("a", 1)]);
    assert_eq!(texts(outcome.rows("tills")?), ["NULL"]);
    Ok(())
}
