"""Nexmark from topic to topic, on Ticklane and on Flink."""
