//! Whatever bytes one of our parsers gets, it gives a value or an error: never a panic, or a huge allocation.
//!
//! Each parser is a [`Target`]. This crate's tests give it seeded mutations of its samples, and `fuzz/run` has
//! libFuzzer search for inputs that reach new code.

mod runs;
#[cfg(test)]
mod seeded;
mod stored;
mod user_input;

use ticklane_core::{ErrorKind, Result};

type Parse = Box<dyn FnMut(&[u8]) -> Result<()>>;

/// A parser, with valid inputs for it.
pub struct Target {
    /// The valid inputs, which a search mutates.
    pub samples: Vec<Vec<u8>>,
    parse: Parse,
}

impl Target {
    fn new(samples: Vec<Vec<u8>>, parse: impl FnMut(&[u8]) -> Result<()> + 'static) -> Self {
        let mut parse = Box::new(parse);
        assert!(!samples.is_empty());
        for sample in &samples {
            parse(sample).unwrap();
        }
        Self { samples, parse }
    }

    /// Panics unless the parser accepts these bytes or rejects them as bad input. An internal error is a finding.
    pub fn check(&mut self, bytes: &[u8]) {
        if let Err(error) = (self.parse)(bytes) {
            assert_ne!(error.kind(), ErrorKind::Internal, "{error}");
        }
    }
}

macro_rules! targets {
    ($($module:ident::$name:ident with $seeds:literal,)+) => {
        /// The names of the targets.
        pub const NAMES: &[&str] = &[$(stringify!($name)),+];

        /// The target of that name.
        pub fn target(name: &str) -> Option<Target> {
            match name {
                $(stringify!($name) => Some($module::$name()),)+
                _ => None,
            }
        }

        $(#[test]
        fn $name() {
            seeded::search($seeds, $module::$name);
        })+
    };
}

targets! {
    stored::log with 500,
    stored::ticks with 20_000,
    stored::parts with 20_000,
    stored::manifests with 8000,
    runs::runs with 20_000,
    user_input::filters with 20_000,
    user_input::files with 6000,
    user_input::records with 20_000,
}
