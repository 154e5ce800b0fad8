//! The benchmark from topic to topic. Sources and sinks are tested in `tests/python`, with third-party clients.

use crate::program::TestEnv;

#[test]
#[ignore = "needs Kafka: see tests/services"]
fn the_topics_benchmark_passes_its_check() {
    TestEnv::new().run(&["bench", "topics"]).fails_with("needs --kafka");
    let figures = TestEnv::new().on_kafka().run(&["bench", "topics", "--rows", "200", "--format", "json"]).ok().json();
    for name in ["rows_per_s", "p50_ms", "p99_ms"] {
        assert!(figures[0][name].as_f64() > Some(0.0), "{figures:?}");
    }
}
