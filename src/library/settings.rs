//! [`Settings`]: settings that a program gives in code.

use std::fmt::Display;

use ticklane_core::Result;

use crate::settings::{self, SettingsBuilder};

/// Settings for a [`Server`](super::Server) or a [`Client`](super::Client), with the keys of `docs/settings.md`.
///
/// No file and no environment variable is read. An unknown key or a bad value is an error when they are used.
#[derive(Clone, Default)]
#[must_use]
pub struct Settings(Vec<(String, String)>);

impl Settings {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets one key, as in `.set("memory.budget", "2GiB")`.
    pub fn set(mut self, key: &str, value: impl Display) -> Self {
        self.0.push((key.to_owned(), value.to_string()));
        self
    }

    pub(super) fn parse(self) -> Result<settings::Settings> {
        let mut builder = SettingsBuilder::default();
        self.0.into_iter().try_for_each(|(key, value)| builder.set(&key, value, "the program's settings"))?;
        builder.settings()
    }
}
