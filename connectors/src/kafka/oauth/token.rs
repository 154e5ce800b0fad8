//! A bearer token, and when to replace it.

use std::time::{Duration, SystemTime};

use crate::Secret;

#[derive(Clone)]
pub(super) struct Token {
    /// Printable ASCII, with no space.
    pub value: Secret,
    pub expires_at: SystemTime,
    pub renew_after: Duration,
}

impl Token {
    pub fn is_live(&self) -> bool {
        SystemTime::now() < self.expires_at
    }
}
