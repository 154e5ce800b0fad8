//! The librdkafka settings on which the order and durability of channels rest.

use rdkafka::ClientConfig;

use crate::kafka::{CALL_TIME_MAX, KafkaOptions};

/// What Kafka adds to a message in a batch, with room to spare.
pub(super) const FRAMING_BYTES: usize = 512;
const PREFETCH_BYTES: usize = 12 << 20;

impl KafkaOptions {
    /// The topics of the tick channel and of this many data channels.
    pub(super) fn topics(&self, channels: u16) -> Vec<String> {
        (0..=channels).map(|number| self.topic(number.into())).collect()
    }

    pub(super) fn producer_config(&self, message_bytes_max: usize) -> ClientConfig {
        self.config(&[
            ("enable.idempotence", "true"),
            ("acks", "all"),
            ("linger.ms", "0"),
            ("message.timeout.ms", &CALL_TIME_MAX.as_millis().to_string()),
            ("message.max.bytes", &(message_bytes_max + FRAMING_BYTES).to_string()),
            ("batch.size", &message_bytes_max.to_string()),
        ])
    }

    pub(super) fn consumer_config(&self) -> ClientConfig {
        // A queue that is all but full still takes a whole fetch.
        let fetch_bytes = (self.prefetch_bytes.unwrap_or(PREFETCH_BYTES) / 3).clamp(1 << 10, 32 << 20);
        self.config(&[
            ("group.id", &format!("{}.unused", self.prefix)),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_uncommitted"),
            ("fetch.wait.max.ms", "5000"),
            ("fetch.error.backoff.ms", "100"),
            ("fetch.queue.backoff.ms", "5"),
            ("queued.max.messages.kbytes", &((2 * fetch_bytes) >> 10).to_string()),
            ("max.partition.fetch.bytes", &fetch_bytes.to_string()),
        ])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(name: &str, value: &str) -> KafkaOptions {
        KafkaOptions { settings: [(name.into(), value.into())].into(), ..KafkaOptions::default() }
    }

    #[test]
    fn settings_replace_our_defaults_under_either_name() {
        assert_eq!(with("queue.buffering.max.ms", "7").producer_config(1000).get("linger.ms"), Some("7"));
        let config = KafkaOptions { prefetch_bytes: Some(3 << 20), ..with("group.id", "mine") }.consumer_config();
        assert_eq!((config.get("group.id"), config.get("queued.max.messages.kbytes")), (Some("mine"), Some("2048")));
    }
}
