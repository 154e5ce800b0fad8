//! Users' own Kafka topics.
