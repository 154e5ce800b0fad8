//! Users' own topics.
