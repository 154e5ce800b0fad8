//! The ready-made steps, on random rows that come out of order, against answers worked out from the sorted rows.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane_dataflows::graph::{Flow, Graph, KeyedFlow, Window};
use ticklane_dataflows::harness::{Harness, Outcome};

const SEEDS: u64 = 6;

/// Times are in microseconds, so that rows meet the edges of windows and bounds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Event {
    key: u8,
    at: i64,
    id: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Found {
    key: u8,
    numbers: Vec<i64>,
}

fn micros(micros: i64) -> Duration {
    Duration::from_micros(micros as u64)
}

fn in_order(flow: Flow<'_, Event>) -> KeyedFlow<'_, u8, Event> {
    flow.key_by(|event| event.key).in_event_time_order(|event| event.at)
}

/// Runs a graph on random events, none of them late, and returns those sorted.
fn run(seed: u64, build: impl FnOnce(Flow<'_, Event>) -> Flow<'_, Found>) -> (Vec<Event>, Vec<Found>) {
    let graph = Graph::new("test");
    build(graph.read::<Event>("events").filter(|event| event.id >= 0)).append_to("found");
    let mut harness = Harness::new(graph).stream::<Event>("events", "at", micros(20));
    let mut random = fastrand::Rng::with_seed(seed);
    let mut events = Vec::new();
    for tick in 0..15 {
        let rows: Vec<_> = (0..4)
            .map(|row| Event { key: random.u8(..3), at: 8 * tick - random.i64(0..=20), id: 4 * tick + row })
            .collect();
        events.extend(rows.clone());
        // The row that the filter drops takes the watermark as far as it may go.
        let ahead = Event { key: 0, at: 8 * tick + 8, id: -1 };
        harness = harness.write("events", rows).write("events", [ahead]).advance(Duration::ZERO);
    }
    let outcome: Outcome = harness.write("events", [Event { key: 0, at: 1_000_000, id: -1 }]).run().unwrap();
    assert_eq!(outcome.dead_letters().unwrap(), []);
    let mut found = outcome.rows::<Found>("found").unwrap();
    found.sort();
    events.sort();
    (events, found)
}

fn run_window(seed: u64, window: Window) -> (Vec<Event>, Vec<Found>) {
    run(seed, |events| {
        in_order(events).window("window", window, |ids: &mut Vec<i64>, event| ids.push(event.id)).map(|window| Found {
            key: window.key,
            numbers: [vec![window.start.timestamp_micros(), window.end.timestamp_micros()], window.value].concat(),
        })
    })
}

#[test]
fn fixed_windows_have_their_rows_in_order() {
    for (seed, (size, slide)) in (0..SEEDS).zip([(10, 10), (10, 3), (4, 7)].into_iter().cycle()) {
        let (events, found) = run_window(seed, Window::hopping(micros(size), micros(slide)));
        let mut windows = BTreeMap::new();
        for event in events {
            for start in
                (-100..100).map(|number| number * slide).filter(|&start| (start..start + size).contains(&event.at))
            {
                windows.entry((event.key, start)).or_insert(vec![start, start + size]).push(event.id);
            }
        }
        let expected: Vec<_> = windows.into_iter().map(|((key, _), numbers)| Found { key, numbers }).collect();
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn a_session_ends_at_a_gap() {
    for seed in 0..SEEDS {
        let (events, found) = run_window(seed, Window::session(micros(5)));
        let session = |events: &[Event]| {
            let bounds = [events[0].at, events[events.len() - 1].at + 5];
            Found { key: events[0].key, numbers: bounds.into_iter().chain(events.iter().map(|it| it.id)).collect() }
        };
        let expected: Vec<_> = events.chunk_by(|a, b| a.key == b.key && b.at - a.at < 5).map(session).collect();
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn duplicates_are_dropped_for_a_while_after_the_first() {
    for seed in 0..SEEDS {
        let first = |event: Event| Found { key: event.key, numbers: vec![event.at, event.id] };
        let (mut events, found) = run(seed, |events| in_order(events).deduplicate("firsts", micros(6)).map(first));
        events.dedup_by(|later, kept| later.key == kept.key && later.at - kept.at <= 6);
        assert_eq!(found, events.into_iter().map(first).collect::<Vec<_>>(), "seed {seed}");
    }
}

#[test]
fn an_interval_join_has_each_pair_and_each_row_without_one() {
    for seed in 0..SEEDS {
        let (events, found) = run(seed, |events| {
            let [left, right] = [0, 1].map(|side| in_order(events.filter(move |event| event.id % 2 == side)));
            let pairs = left.left_interval_join("pairs", right, micros(2), micros(4));
            pairs.map(|(left, right)| Found {
                key: left.key,
                numbers: vec![left.id, right.map_or(-1, |right| right.id)],
            })
        });
        let mut expected = Vec::new();
        for left in events.iter().filter(|event| event.id % 2 == 0) {
            let is_partner =
                |it: &&Event| it.id % 2 == 1 && it.key == left.key && (-2..=4).contains(&(it.at - left.at));
            let mut partners: Vec<_> = events.iter().filter(is_partner).map(|right| right.id).collect();
            partners.extend(partners.is_empty().then_some(-1));
            expected.extend(partners.into_iter().map(|right| Found { key: left.key, numbers: vec![left.id, right] }));
        }
        expected.sort();
        assert_eq!(found, expected, "seed {seed}");
    }
}

#[test]
fn a_step_that_lacks_its_event_time_is_an_error_at_startup() {
    let error = |is_ordered: bool, size| {
        let graph = Graph::new("test");
        let events = graph.read::<Event>("events");
        let keyed = if is_ordered { in_order(events) } else { events.key_by(|event| event.key) };
        keyed.window("count", Window::tumbling(micros(size)), |count: &mut i64, _| *count += 1).append_to("counts");
        Harness::new(graph).run().unwrap_err().to_string()
    };
    assert!(error(false, 1).contains("window needs in_event_time_order"));
    assert!(error(true, 0).contains("must be above zero"));
    assert!(error(true, 1).contains("test.count works in event time, but no stream upstream has one"));
}
