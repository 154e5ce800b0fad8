//! Reads JSON files that state their format's version.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use ticklane_core::{Result, bail, err};

/// Decodes JSON whose field `format` must be from 1 to `newest`. That field is read first, as a newer format may have other
/// fields.
pub(crate) fn decode_versioned<T: DeserializeOwned>(name: &str, bytes: &[u8], newest: u32) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let unreadable = |error| err!(Damaged, "{name} cannot be read: {error}");
    let Versioned { format } = serde_json::from_slice(bytes).map_err(unreadable)?;
    if !(1..=newest).contains(&format) {
        bail!(Damaged, "{name} has format {format}, and this Ticklane reads format {newest}");
    }
    serde_json::from_slice(bytes).map_err(unreadable)
}
