//! A graph whose waiting rows, broadcast, state and answers can each be made too large for their limits.

use serde::{Deserialize, Serialize};
use ticklane::{Broadcast, Context, Graph, KeyedNode, Result, Service};

const LABELS: Broadcast<i64, Text> = Broadcast::new("labels", |label| label.id);
const REPEAT: Service<Length, Text> = Service::new("repeat");

#[derive(Clone, Serialize, Deserialize)]
struct Text {
    id: i64,
    text: String,
}

#[derive(Clone, Serialize, Deserialize)]
struct Letter {
    id: i64,
    text: String,
    sent: i64,
}

#[derive(Clone, Serialize, Deserialize)]
struct Length {
    id: i64,
    bytes: i64,
}

/// Keeps each key's letters end to end, and emits their length with that of its label.
struct Keep;

impl KeyedNode for Keep {
    type Key = i64;
    type In = Letter;
    type Out = Length;
    type State = String;

    fn on_row(&self, kept: &mut String, letter: Letter, cx: &mut Context<Self>) -> Result<()> {
        *kept += &letter.text;
        let label_bytes = cx.broadcast(LABELS)?.get(&letter.id).map_or(0, |label| label.text.len());
        cx.emit(Length { id: letter.id, bytes: (kept.len() + label_bytes) as i64 });
        Ok(())
    }
}

pub fn graph() -> Graph {
    let graph = Graph::new("large");
    graph.sql(
        "CREATE STREAM letters (id BIGINT, text TEXT, sent TIMESTAMP) WITH (event_time = 'sent', lateness = '1 hour');
         CREATE TABLE labels (id BIGINT PRIMARY KEY, text TEXT)",
    );
    let letters = graph.read::<Letter>("letters").key_by(|letter| letter.id).in_event_time_order(|letter| letter.sent);
    letters.with_broadcast(LABELS).node("keep", Keep).upsert_to("lengths", ["id"]);
    let repeat = async |Length { id, bytes }, _| Ok(Text { id, text: "x".repeat(bytes as usize) });
    graph.read::<Length>("wanted").map_async(REPEAT, repeat).append_to("repeated");
    graph
}
