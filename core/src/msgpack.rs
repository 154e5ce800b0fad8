//! MessagePack, the encoding of ticks, KV entries and calls between processes.
//!
//! A struct is encoded as an array of its fields, and an enum variant by its name. So fields keep their order and
//! variants their names, and a struct can only gain trailing fields that have defaults.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Result, err};

/// Appends a value to `into`, as MessagePack.
pub fn write_msgpack(value: &impl Serialize, into: &mut Vec<u8>) -> Result<()> {
    rmp_serde::encode::write(into, value).map_err(|error| err!(Invalid, "cannot encode a value: {error}"))
}

/// Encodes a value as MessagePack.
pub fn to_msgpack(value: &impl Serialize) -> Result<Bytes> {
    let mut bytes = Vec::new();
    write_msgpack(value, &mut bytes)?;
    Ok(bytes.into())
}

/// Decodes a value from MessagePack.
pub fn from_msgpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| err!(Damaged, "cannot decode a stored value: {error}"))
}
