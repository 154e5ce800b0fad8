//! Views whose operators and shards are spread over processes.

use super::processes::Cluster;
use super::services::Services;
use crate::program::eventually;

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn views_agree_with_their_table_across_processes_and_generations() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.start(["worker", "worker", "proxy", "coordinator"]);
    crate::views::views_agree_beside_writers(&cluster.client());
    cluster.start(["worker"]);
    eventually("a generation of three", || {
        let workers = cluster.client().status_of("worker");
        (workers.iter().filter(|line| !line["lag_ms"].is_null()).count() == 3).then_some(())
    });
    let totals = "DELETE FROM accounts WHERE id > 7; INSERT INTO accounts SELECT value, 5 FROM range(8);
                  SELECT (SELECT sum(cents) FROM by_digit), sum(cents) FROM paired";
    assert_eq!(cluster.client().rows(totals), ["40,40"]);
}
