//! Reads JSON files that state their format's version.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use ticklane_core::{Result, bail, err};

/// Decodes JSON whose field `format` must equal `known`. That field is read first, as another format may have other
/// fields.
pub(crate) fn decode_versioned<T: DeserializeOwned>(name: &str, bytes: &[u8], known: u32) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let unreadable = |error| err!(Damaged, "{name} cannot be read: {error}");
    let Versioned { format } = serde_json::from_slice(bytes).map_err(unreadable)?;
    if format != known {
        bail!(Damaged, "{name} has format {format}, and this Ticklane reads format {known}");
    }
    serde_json::from_slice(bytes).map_err(unreadable)
}
