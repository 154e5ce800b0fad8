//! The settings of a session, for `SET` and `SHOW`. A value that would change what statements do is refused, never ignored.

use ticklane_core::schema::quote;

use super::failure::{Answer, refuse};
use super::wire::{Wire, put_text};

const VALUE_BYTES_MAX: usize = 256;
pub const ISOLATION: &str = "transaction_isolation";

enum Rule {
    /// Any value is kept, and has no effect.
    Free,
    /// Only the value itself is accepted, or one of these spellings of it.
    Fixed(&'static [&'static str]),
}

/// A name, its first value, and what it may be set to.
struct Variable(&'static str, &'static str, Rule);

/// Clients are told the first so many when they log in.
const REPORTED: usize = 9;
const VARIABLES: [Variable; 21] = [
    Variable("application_name", "", Rule::Free),
    Variable("client_encoding", "UTF8", Rule::Fixed(&["utf-8", "unicode", "sql_ascii"])),
    Variable("DateStyle", "ISO, MDY", Rule::Fixed(&["iso"])),
    Variable("integer_datetimes", "on", Rule::Fixed(&[])),
    Variable("IntervalStyle", "postgres", Rule::Fixed(&[])),
    Variable("server_encoding", "UTF8", Rule::Fixed(&[])),
    // Clients choose their queries of `pg_catalog` by this number.
    Variable("server_version", concat!("15.0 (Ticklane ", env!("CARGO_PKG_VERSION"), ")"), Rule::Fixed(&[])),
    Variable("standard_conforming_strings", "on", Rule::Fixed(&["true"])),
    Variable("TimeZone", "UTC", Rule::Fixed(&["etc/utc", "gmt", "+00:00"])),
    Variable("bytea_output", "hex", Rule::Fixed(&[])),
    Variable("client_min_messages", "notice", Rule::Free),
    Variable("default_table_access_method", "heap", Rule::Fixed(&[])),
    Variable("default_transaction_isolation", "read committed", Rule::Fixed(&[])),
    Variable("default_transaction_read_only", "off", Rule::Fixed(&[])),
    Variable("extra_float_digits", "1", Rule::Free),
    Variable("lock_timeout", "0", Rule::Free),
    Variable("max_identifier_length", "255", Rule::Fixed(&[])),
    Variable("search_path", "default", Rule::Fixed(&[])),
    Variable("server_version_num", "150000", Rule::Fixed(&[])),
    Variable("statement_timeout", "0", Rule::Fixed(&[])),
    Variable(ISOLATION, "read committed", Rule::Fixed(&[])),
];

/// The values, in the order of [`VARIABLES`].
pub struct Variables(Vec<String>);

fn position(name: &str) -> Option<usize> {
    VARIABLES.iter().position(|Variable(known, ..)| known.eq_ignore_ascii_case(name))
}

pub fn exists(name: &str) -> bool {
    position(name).is_some()
}

impl Variables {
    /// Takes the parameters of a login.
    pub fn new(parameters: &[(String, String)]) -> Answer<Self> {
        let mut variables = Self(VARIABLES.iter().map(|Variable(_, value, _)| (*value).to_owned()).collect());
        // JDBC always sends its machine's time zone, and then goes by the one that the server reports.
        let is_set = |(name, value): &&(String, String)| !name.eq_ignore_ascii_case("TimeZone") && !value.is_empty();
        for (name, value) in parameters.iter().filter(is_set) {
            variables.set(name, Some(value))?;
        }
        Ok(variables)
    }

    /// With no value, it resets the variable.
    pub fn set(&mut self, name: &str, value: Option<&str>) -> Answer<()> {
        let index =
            position(name).ok_or_else(|| refuse!(UNSUPPORTED, "the setting {} is not supported", quote(name)))?;
        let Variable(name, first, rule) = &VARIABLES[index];
        let value = value.unwrap_or(first);
        match rule {
            Rule::Free if value.len() > VALUE_BYTES_MAX => {
                return Err(refuse!(BAD_SETTING, "{name} may have {VALUE_BYTES_MAX} bytes"));
            }
            Rule::Free => value.clone_into(&mut self.0[index]),
            Rule::Fixed(others) if others.iter().chain([first]).any(|known| known.eq_ignore_ascii_case(value)) => {}
            Rule::Fixed(_) => return Err(refuse!(UNSUPPORTED, "{name} is always {first:?} here")),
        }
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = (&'static str, &str)> {
        VARIABLES.iter().zip(&self.0).map(|(Variable(name, ..), value)| (*name, value.as_str()))
    }

    pub fn get(&self, name: &str) -> &str {
        position(name).map_or("", |index| &self.0[index])
    }

    pub fn report_all(&self, wire: &mut Wire) {
        for (name, value) in self.all().take(REPORTED) {
            wire.send(b'S', |out| {
                put_text(out, name);
                put_text(out, value);
            });
        }
    }
}
