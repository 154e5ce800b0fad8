//! A server starts without a graph that it cannot get past, and later with it again.

use crate::containment::assert_others_are_served;
use crate::program::TestEnv;

const SUSPENDED: [&str; 2] = ["--suspend", "countdown,copy"];

#[test]
fn a_graph_that_never_returns_is_suspended_and_started_anew() {
    let env = TestEnv::new().with_example("ledger").set("LEDGER", "countdown");
    let server = env.start(&[]);
    server.sql("CREATE MATERIALIZED VIEW most AS SELECT max(n) FROM steps; INSERT INTO numbers VALUES (2), (3)").ok();
    assert_eq!(server.rows("FLUSH; SELECT * FROM most"), ["5"]);
    server.sql("INSERT INTO numbers VALUES (-1)").ok();
    drop(server);

    let run_suspended = |env: &TestEnv, names: &str| env.run(&["run", "--suspend", names]);
    run_suspended(&env, "starts").fails_with("graph countdown depends on it; suspend that too");
    run_suspended(&env, "countdown").fails_with("graph countdown would lose its state and its output");
    let env = env.set("TICKLANE_GRAPH_ALLOW_CHANGES", "true").set("TICKLANE_CHECKPOINT_INTERVAL", "1h");
    run_suspended(&env, "countdown").fails_with("graph copy reads it; suspend that too");

    let server = env.start(&SUSPENDED);
    assert_others_are_served(&server);
    server.sql("SELECT * FROM steps").fails_with("view steps has failed: graph countdown was suspended");
    server.sql("ALTER MATERIALIZED VIEW most RESUME").fails_with("starting the graph again builds it anew");
    assert_eq!(server.rows("DELETE FROM numbers WHERE n < 0; SELECT sum(n) FROM starts"), ["5"]);
    drop(server);
    env.run(&["run"]).fails_with("graph countdown was stopped after the last checkpoint");
    env.start(&SUSPENDED).sql("INSERT INTO numbers VALUES (4); FLUSH").ok();

    let env = env.set("TICKLANE_GRAPH_ALLOW_CHANGES", "false");
    let totals = "SELECT * FROM most, (SELECT count(*), max(n) AS copied FROM copies)";
    assert_eq!(env.start(&["--workers", "3"]).rows(totals), ["9,3,9"]);
    assert_eq!(env.start(&[]).rows(&format!("INSERT INTO numbers VALUES (1); {totals}")), ["10,4,10"]);
}
