//! Views whose operators and shards are spread over processes.

use super::processes::Cluster;
use super::services::Services;
use crate::containment;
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

#[test]
#[ignore = "needs Kafka and etcd: see tests/services"]
fn runaway_views_stop_no_worker() {
    let mut cluster = Cluster::new(Services::shared());
    cluster.set("TICKLANE_MEMORY_BUDGET", "256MiB").set("TICKLANE_CHECKPOINT_INTERVAL", "500ms");
    cluster.start(["worker", "worker", "proxy", "coordinator"]);
    containment::large_rows_are_unnested_in_small_batches(&cluster.client());
    containment::a_huge_value_fails_only_its_row(&cluster.client());
    containment::an_update_that_would_not_fit_changes_nothing(&cluster.client());
    containment::old_rows_share_their_values_of_wide_added_columns(&cluster.client());
    containment::a_slow_view_holds_up_nothing_else_and_is_dropped(&cluster.client());
    containment::a_view_that_needs_too_much_memory_fails_alone(&cluster.client());
    cluster.replace_workers(3);
    containment::failed_pairs_are_resumed(&cluster.client());
}
