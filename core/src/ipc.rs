//! Encodes one batch as a self-describing Arrow IPC stream.

use arrow_array::RecordBatch;
use arrow_buffer::Buffer;
use arrow_ipc::MetadataVersion;
use arrow_ipc::reader::StreamDecoder;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use bytes::Bytes;

use crate::{Result, bail, err};

/// The alignment of buffers, in bytes. It suffices for every type that we store, and allocators provide it anyway.
pub(crate) const ALIGNMENT: usize = 16;

/// Appends `rows` to `into`.
pub fn write(rows: &RecordBatch, into: &mut Vec<u8>) -> Result<()> {
    let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?;
    let mut writer = StreamWriter::try_new_with_options(into, rows.schema_ref(), options)?;
    writer.write(rows)?;
    Ok(writer.finish()?)
}

/// Validates and decodes a batch, which shares `bytes` if they are aligned.
pub fn read(bytes: Bytes) -> Result<RecordBatch> {
    match StreamDecoder::new().decode(&mut Buffer::from(bytes)) {
        Ok(Some(rows)) => Ok(rows),
        Ok(None) => bail!(Damaged, "an Arrow stream ends before its rows"),
        Err(error) => Err(err!(Damaged, "cannot decode Arrow rows: {error}")),
    }
}
