//! Backups that move a system between a data folder and a cluster, with its sources and sinks.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::processes::Cluster;
use super::services::Services;
use crate::backups::BackupExpectation;
use crate::program::{Client, TestEnv, eventually};

#[test]
#[ignore = "needs Kafka, etcd and S3: see tests/services"]
fn a_data_folder_under_load_moves_to_a_cluster_through_s3() {
    let env = TestEnv::new().with_example("ledger");
    let mut cluster = Cluster::new(Services::shared());
    let server = env.start(&[]);
    let backup = format!("s3://ticklane/{}-backup", cluster.use_s3().kafka().prefix);
    let expectation = BackupExpectation::of_backup(&server, || {
        cluster.env.run(&["backup", &backup, "--server", &server.0, "--format", "json"])
    });
    cluster.env.run(&["verify", &backup]).ok();
    cluster.env.run(&["restore", &backup]).ok();
    cluster.start(["worker", "worker", "proxy", "coordinator"]);
    expectation.assert_restored(&cluster.client());

    cluster.env.run(&["verify", &format!("s3://ticklane/{}", cluster.kafka().prefix)]).ok();
    cluster.env.run(&["restore", &backup, "--store", "other"]).fails_with("it is not empty");
    let on_its_topics = ["restore", &backup, "--store", "other", "--etcd", ""];
    cluster.env.run(&on_its_topics).fails_with(".* are not empty");
}

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn a_cluster_under_load_moves_to_a_data_folder() {
    let env = TestEnv::new().with_example("ledger");
    let mut cluster = Cluster::new(Services::shared());
    cluster.start(["worker", "worker", "proxy", "coordinator"]);
    let client = cluster.client();
    let expectation = BackupExpectation::of_backup(&client, || {
        env.run(&["backup", "backup", "--server", &client.0, "--format", "json"])
    });
    drop(cluster);
    env.run(&["restore", "backup"]).ok();
    expectation.assert_restored(&env.start(&[]));
}

#[test]
#[ignore = "needs Kafka: see tests/services"]
fn a_restored_source_resumes_from_its_position_and_a_sink_from_its_tick() {
    let brokers = std::env::var("KAFKA_BROKERS").expect("KAFKA_BROKERS");
    let name = format!("test-{:016x}", fastrand::u64(..));
    let env = TestEnv::new().set("TICKLANE_CLUSTER", &name);
    let with = |topic: &str| format!("WITH (connector = 'kafka', connection = 'k', topic = '{name}-{topic}')");
    let unconnected = |arguments: &[&str]| TestEnv::new().run(arguments);
    let env = env.set("TICKLANE_CONNECTIONS_K_BROKERS", &brokers);

    // One server feeds the first topic and reads the second. The one that is backed up copies between them.
    let outside = env.start(&["--data", "outside"]);
    let original = env.start(&[]);
    outside.sql(&format!("CREATE STREAM feed (n BIGINT); CREATE SINK fed FROM feed {}", with("in"))).ok();
    let keep = "CREATE MATERIALIZED VIEW t AS SELECT n FROM records";
    original
        .sql(&format!(
            "CREATE STREAM records (n BIGINT) {}; {keep}; CREATE SINK s FROM records {}",
            with("in"),
            with("out")
        ))
        .ok();
    outside.sql(&format!("CREATE TABLE echo (n BIGINT) {}", with("out"))).ok();
    let count = |client: &Client, query: &str| client.rows(query)[0].parse::<u64>().unwrap();
    let stop = AtomicBool::new(false);
    let fed = std::thread::scope(|scope| {
        let feeder = &outside.client;
        let feeding = scope.spawn(|| {
            let numbers = (0..10_000).take_while(|_| !stop.load(Relaxed));
            numbers.map(|n| feeder.sql(&format!("INSERT INTO feed VALUES ({n})")).ok()).count() as u64
        });
        eventually("some records", || (count(&original, "SELECT count(*) FROM t") > 5).then_some(()));
        env.run(&["backup", "backup", "--server", &original.0]).ok();
        drop(original);
        stop.store(true, Relaxed);
        feeding.join().unwrap()
    });
    outside.sql(&format!("INSERT INTO feed VALUES ({fed})")).ok();

    let backup = env.path("backup").to_str().unwrap().to_owned();
    unconnected(&["restore", &backup]).fails_with("or restore with --drop-sinks");
    env.run(&["restore", &backup, "--data", "drill", "--drop-sinks"]).ok();
    // Under another name, so that it needs a progress topic of its own.
    let moved = ["--data", "moved", "--cluster", &format!("{name}-moved")];
    env.run(&[&["restore", &backup], &moved[..]].concat()).ok();
    for (arguments, sinks) in [(&["--data", "drill"][..], 0), (&moved[..], 1)] {
        let restored = env.start(arguments);
        assert_eq!(restored.rows("SHOW SINKS").len(), sinks);
        eventually("every record", || (count(&restored, "SELECT count(DISTINCT n) FROM t") > fed).then_some(()));
        assert_eq!(count(&restored, "SELECT count(*) FROM t"), fed + 1);
        restored.sql("FLUSH").ok();
    }
    eventually("every echo", || (count(&outside, "SELECT count(DISTINCT n) FROM echo") > fed).then_some(()));
    let once = format!("SELECT count(*) FROM echo WHERE n <= 5 OR n = {fed}");
    assert_eq!(count(&outside, &once), 7, "only what the original wrote after the backup may come twice");
}
