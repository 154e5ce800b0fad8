//! Text that must never show in an error or a log.

use std::fmt;

const HIDDEN: &str = "<hidden>";

/// A password or key. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    /// The text itself, to be sent to the service that it is for.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Removes the secret from a message of a library or a server.
    pub(crate) fn scrub(&self, message: String) -> String {
        if self.0.is_empty() { message } else { message.replace(&self.0, HIDDEN) }
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(HIDDEN)
    }
}
