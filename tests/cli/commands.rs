//! `demo`, `run`, `tail`, `status` and `bench`, and the public reader.

use std::fs;

use crate::program::{Client, Process, TestEnv, eventually};

#[test]
fn the_demo_ends_with_every_basket() {
    let output = TestEnv::new().run(&["demo", "--format", "csv"]).ok();
    assert!(output.stdout.contains("baskets,cents,largest\n3,2315,1500\n"), "{}", output.stdout);
    assert!(output.stdout.ends_with("customer,cents\nada,725\nbo,1500\ncy,90\n"), "{}", output.stdout);
}

#[test]
fn a_startup_script_can_be_repeated_but_not_changed() {
    let env = TestEnv::new();
    let script = env.write_file("setup.sql", "CREATE TABLE t (n INT); INSERT INTO t VALUES (1)");
    for _ in 0..2 {
        let server = env.start(&[&script]);
        assert_eq!(server.rows("SELECT count(*) FROM t"), ["1"]);
        server.process.terminate();
    }
    env.run(&["run", &env.write_file("setup.sql", "CREATE TABLE t (n TEXT)")]).fails_with("- n INT\n  + n TEXT");
}

#[test]
fn a_failed_startup_names_its_cause_and_location() {
    let env = TestEnv::new();
    let server = env.start(&[]);
    server.sql("CREATE TABLE t (s TEXT); INSERT INTO t VALUES ('precious')").ok();
    env.run(&["run"]).fails_with("data folder ticklane-data: it is locked");
    env.run(&["run", "--data", "other", "--listen", &server.0]).fails_with("cannot listen on");
    let gone = server.client.clone();
    drop(server);
    gone.run(&["status"]).fails_with("cannot reach Ticklane at");
    env.run(&["run", "--data", "other", "--kafka", &gone.0]).fails_with(&format!("cannot reach Kafka at {}", gone.0));
    env.run(&["run", "--kafka", &gone.0]).fails_with("it has a log of its own");
    env.run(&["run", "--config", &env.write_file("a.yaml", "key_groups: 3")]).fails_with("key_groups at 128");
    env.run(&["run", "--config", &env.write_file("a.yaml", "chanels: 3")]).fails_with("the nearest is channels");

    let path = env.path("ticklane-data/log/00000000000000000000.log");
    let intact = fs::read(&path).unwrap();
    let mut damaged = intact.clone();
    damaged[intact.windows(8).position(|bytes| bytes == b"precious").unwrap()] ^= 1;
    fs::write(&path, &damaged).unwrap();
    env.run(&["run"]).fails_with("the log is damaged");
    assert_eq!(fs::read(&path).unwrap(), damaged);
    fs::write(&path, intact).unwrap();
    assert_eq!(env.start(&[]).rows("SELECT * FROM t"), ["precious"]);
}

#[test]
fn tail_gives_the_rows_and_then_each_change() {
    let env = TestEnv::new();
    let server = env.start(&["--workers", "2"]);
    server.sql("CREATE TABLE t (id INT PRIMARY KEY, s TEXT); INSERT INTO t VALUES (1, 'a')").ok();
    let tail = Process::spawn(server.command(&["tail", "t", "--format", "csv"]));
    assert_eq!(tail.line(), "_tick,_diff,id,s");
    server.sql("INSERT INTO t VALUES (1, 'b'); DELETE FROM t; DROP TABLE t").ok();
    assert_eq!([(); 4].map(|()| tail.await_text(",")), ["1,1,a", "-1,1,a", "1,1,b", "-1,1,b"]);
    assert_eq!(tail.await_text("error: "), "table t has been dropped");
}

fn detail(client: &Client, name: &str) -> String {
    client.status_of(name).first().map_or(String::new(), |line| line["detail"].to_string())
}

#[test]
fn a_source_and_a_sink_are_exactly_once_through_kills_and_status_shows_their_errors() {
    let env = TestEnv::new().with_example("files");
    let copied = || {
        let mut paths: Vec<_> = fs::read_dir(env.path("errors")).ok()?.map(|entry| entry.unwrap().path()).collect();
        paths.retain(|path| path.extension().is_some());
        paths.sort();
        Some(paths.iter().map(|path| fs::read_to_string(path).unwrap()).collect::<String>())
    };
    // A file is in the way of the sink's folder.
    env.write_file("errors", "");
    let mut server = env.start(&[]);
    eventually("the sink's error", || detail(&server, "errors.folder").contains("File exists").then_some(()));
    fs::remove_file(env.path("errors")).unwrap();

    let mut log = String::new();
    for round in 1..=4 {
        log += &format!("ERROR {round}\nfine\n");
        fs::rename(env.write_file("next.log", &log), env.path("app.log")).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(fastrand::u64(0..200)));
        drop(server);
        server = env.start(&["--workers", &round.to_string()]);
    }
    let all = eventually("the last line", || copied().filter(|text| text.contains("ERROR 4")));
    assert_eq!(all, "ERROR 1\nERROR 2\nERROR 3\nERROR 4\n");
    server.run(&["status"]).ok();
}

#[test]
fn a_program_without_the_logged_graph_does_not_start() {
    let mut env = TestEnv::new().with_example("limits");
    let server = env.start(&[]);
    let script = "INSERT INTO limits VALUES ('ada', 500); INSERT INTO orders VALUES ('ada', 499), ('ada', 501)";
    assert_eq!(server.rows(&format!("{script}; SELECT * FROM accepted")), ["ada,499"]);
    server.sql("DROP TABLE limits").fails_with("while graph credit reads it");
    drop(server);

    env.program = crate::program::TICKLANE.into();
    env.run(&["run"]).fails_with("graph credit, which this program does not have");
    assert_eq!(env.set("TICKLANE_GRAPH_ALLOW_CHANGES", "true").start(&[]).rows("SELECT * FROM limits"), ["ada,500"]);
}

fn every_benchmark_passes_its_check(env: TestEnv) {
    for (workload, rows) in [
        ("ingest", "100000"),
        ("vectors", "5000"),
        ("node", "100000"),
        ("calls", "3000"),
        ("writes", "200"),
        ("latency", "20"),
        ("group", "50000"),
        ("join", "50000"),
        ("change", "20"),
        ("window", "150000"),
    ] {
        let figures = env.run(&["bench", workload, "--rows", rows, "--format", "json"]).ok().json();
        assert_eq!((figures.len(), &figures[0]["workload"]), (1, &workload.into()));
        for name in ["rows_per_s", "p50_ms", "p99_ms"] {
            assert!(figures[0][name].as_f64() > Some(0.0), "{figures:?}");
        }
        assert_eq!(figures[0]["baseline_rows_per_s"].as_f64() > Some(0.0), workload != "writes", "{figures:?}");
    }
}

fn the_reader_gives_what_committed_tick_by_tick(env: TestEnv) {
    let server = env.start(&[]);
    server
        .sql("CREATE TABLE t (id INT PRIMARY KEY); INSERT INTO t VALUES (1), (2), (3); DELETE FROM t WHERE id = 2")
        .ok();
    drop(server);
    let seen = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut reader = match &env.kafka {
            Some(kafka) => ticklane::Reader::kafka(
                &kafka.brokers,
                &kafka.prefix,
                env.path("ticklane-data/store").to_str().unwrap(),
            )
            .await
            .unwrap(),
            None => ticklane::Reader::folder(env.path("ticklane-data")).await.unwrap(),
        };
        let mut seen = Vec::new();
        while seen.len() < 3 {
            let pack = reader.next().await.unwrap().unwrap();
            seen.extend(pack.ddl().map(|ddl| format!("{ddl:?}")));
            let rows = |write: &ticklane::Write| write.batches().map(|batch| batch.len()).sum::<usize>();
            seen.extend(
                pack.writes().map(|write| format!("{:?} {} {}", write.kind(), write.collection(), rows(&write))),
            );
        }
        seen
    });
    assert_eq!(seen, ["Created(\"t\")", "Insert t 3", "Delete t 1"]);
}

crate::on_both_logs!(every_benchmark_passes_its_check, the_reader_gives_what_committed_tick_by_tick);

#[test]
#[ignore = "needs Kafka: see tests/services"]
fn kafka_is_reached_over_tls_with_a_password_that_never_shows() {
    let variable = |name| std::env::var(name).expect(name);
    let env = TestEnv::new().on_kafka().set("TICKLANE_KAFKA_BROKERS", &variable("KAFKA_SASL_BROKERS"));
    let client = "security.protocol: SASL_SSL, sasl.mechanism: SCRAM-SHA-512";
    let user = variable("KAFKA_USER");
    let ca_file = variable("KAFKA_CA_FILE");
    let yaml =
        format!("kafka.replicas: 1\nkafka.client: {{{client}, sasl.username: {user}, ssl.ca.location: {ca_file}}}");
    let config = env.write_file("a.yaml", yaml);
    let broken = env.write_file("b.yaml", "etcd.password: mistaken\n  oops: [");

    let env = env.set("TICKLANE_KAFKA_CLIENT_SASL_PASSWORD", "mistaken");
    for (config, cause) in [(&config, "uthentication"), (&broken, "b.yaml")] {
        let rejection = env.run(&["run", "--config", config]);
        assert!(!rejection.stderr.contains("mistaken"), "{rejection:?}");
        rejection.fails_with(cause);
    }
    let env = env.set("TICKLANE_KAFKA_CLIENT_SASL_PASSWORD", &variable("KAFKA_PASSWORD"));
    let server = env.start(&["--config", &config]);
    assert_eq!(server.rows("CREATE TABLE t (n INT); INSERT INTO t VALUES (1); SELECT * FROM t"), ["1"]);
    assert!(!server.run(&["status"]).ok().stdout.contains(&variable("KAFKA_PASSWORD")));
}
