//! A disk that fills up under a running server, simulated by a limit on the size of its files.

use std::process::Command;
use std::sync::RwLock;

use crate::crashes::Traffic;
use crate::program::{Client, Output, Process, TestEnv, eventually};

fn limit_files(process: &Process, bytes: &str) {
    let arguments = [format!("--pid={}", process.id()), format!("--fsize={bytes}:")];
    Output::of(Command::new("prlimit").args(arguments), b"").ok();
}

/// Starts a server that gets an error at the limit, and no signal.
fn start(env: &TestEnv) -> (Process, Client) {
    let mut command = Command::new("sh");
    command.args(["-c", "trap '' XFSZ; exec \"$0\" run --listen 127.0.0.1:0"]).arg(&env.program);
    command.current_dir(&env.folder).envs(env.variables.clone());
    let process = Process::spawn(command);
    let client = Client(process.await_text("ready on ").split(' ').next().unwrap().to_owned());
    (process, client)
}

fn await_rejection(client: &Client) {
    eventually("a rejection that names the cause", || {
        let write = client.sql("INSERT INTO other VALUES (1)");
        let status = client.run(&["status"]);
        [write, status].iter().all(|output| !output.success && output.stderr.contains("the disk is full")).then_some(())
    });
}

#[test]
fn a_full_disk_gives_an_error_loses_nothing_and_recovers() {
    let env = TestEnv::new().set("TICKLANE_CHECKPOINT_INTERVAL", "100ms").set("TICKLANE_WRITE_TIMEOUT", "3s");
    let (mut process, client) = start(&env);
    let traffic = Traffic::default();
    client.sql(&format!("{}; CREATE TABLE other (n INT)", Traffic::CREATE)).ok();
    traffic.during(&RwLock::new(vec![client.clone()]), || {
        // The first limit cuts a record in the middle. Under the others, no byte can be written.
        for bytes in ["500000", "0", "0"] {
            traffic.await_progress();
            limit_files(&process, bytes);
            await_rejection(&client);
            limit_files(&process, "unlimited");
        }
        traffic.await_progress();
    });
    eventually("health", || client.run(&["status"]).success.then_some(()));
    client.sql("CREATE TABLE new (n INT); FLUSH").ok();
    assert!(traffic.read(&client));

    // A stop does not wait for space, and the next start has all that was acknowledged.
    assert!(traffic.write(&client));
    limit_files(&process, "0");
    await_rejection(&client);
    process.signal("TERM");
    assert!(process.await_success());
    env.run(&["verify"]).ok();
    assert!(traffic.read(&env.start(&[])));
}

/// With the log on Kafka, the KV store is the one to find the disk full.
#[test]
#[ignore = "needs Kafka: see tests/services"]
fn the_kv_store_recovers_too() {
    let env = TestEnv::new().on_kafka();
    let (process, client) = start(&env);
    client.sql("CREATE TABLE t (n INT); CREATE TABLE other (n INT); INSERT INTO t VALUES (1)").ok();
    limit_files(&process, "0");
    await_rejection(&client);
    limit_files(&process, "unlimited");
    eventually("health", || client.run(&["status"]).success.then_some(()));
    assert_eq!(client.rows("CREATE TABLE u (n INT); INSERT INTO t VALUES (2); FLUSH; SELECT sum(n) FROM t"), ["3"]);
}
