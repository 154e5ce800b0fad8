//! What `status` shows of a running worker.

use std::time::Duration;

use indicatif::HumanBytes;

use super::RunningGeneration;
use super::generation::{GenerationProgress, PendingCheckpoint};

/// A node that is busy while a fetch has taken this long is taken to wait for it.
const STORE_WAIT_MIN: Duration = Duration::from_millis(250);

impl RunningGeneration {
    pub(super) fn statistics(&self) -> String {
        let generation = &self.generation;
        let finished = generation.tables.finished_up_to();
        let state = HumanBytes(self.state_bytes() as u64);
        let files = generation.files.usage();
        let progress = generation.progress.lock();
        let in_flight = progress.in_flight.iter().filter(|fed| fed.tick > finished).count();
        let mut text = format!(
            "generation {}; {} threads; last tick {finished}; {in_flight} ticks in flight; {state} of state",
            generation.number, generation.layout.threads
        );
        if files.disk_bytes > 0 {
            text += &format!("; {} cached on disk", HumanBytes(files.disk_bytes));
        }
        if let Some(error) = files.disk_error {
            text += &format!("; {error}");
        }
        if let Some(name) = &progress.lost_file {
            text += &format!("; the checkpoint's file {name} is missing or damaged; restore it from a backup");
        }
        if let Some(checkpoint) = &progress.checkpoint {
            text += &format!("; {}", describe_checkpoint(checkpoint, &progress));
        }
        text
    }

    /// The source, node or sink that keeps ticks from being processed, and for how long it has.
    pub(super) fn blocked_on(&self) -> Option<(String, Duration)> {
        if let Some(hold) = self.generation.progress.lock().in_place.blocked_on() {
            return Some(hold);
        }
        let busy_nodes = self.engine.node_metrics().into_iter().filter_map(|node| Some((node.busy_for?, node.name)));
        if let Some((busy_for, node)) = busy_nodes.max() {
            return Some(match self.generation.files.usage().waiting_for {
                Some((name, waited)) if waited > STORE_WAIT_MIN => {
                    (format!("node {node} waits for the store to give {name}"), busy_for)
                }
                _ => (format!("node {node} has not returned"), busy_for),
            });
        }
        let mut progress = self.generation.progress.lock();
        self.generation.retire_finished_ticks(&mut progress);
        if self.generation.has_room(&progress, usize::MAX) {
            return None;
        }
        let sink = progress.outboxes.lagging_sink(self.generation.settings.sink_bytes_max)?;
        let last_fed = progress.in_flight.back()?;
        Some((format!("sink {sink} has not written what is buffered for it"), last_fed.fed_at.elapsed()))
    }
}

fn describe_checkpoint(checkpoint: &PendingCheckpoint, progress: &GenerationProgress) -> String {
    match (&checkpoint.error, progress.outboxes.first_unwritten()) {
        (Some(error), _) => format!("cannot write a checkpoint: {error}"),
        (None, Some((tick, sink))) if tick <= checkpoint.tick => format!("a checkpoint waits for sink {sink}"),
        (None, _) => "writing a checkpoint".to_owned(),
    }
}
