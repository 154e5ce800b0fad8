//! A copy of a file on the local disk. It has no name, so the kernel frees it when the process ends, however it ends.
//!
//! Each sector ends in the CRC-32 of its other bytes. So any range can be verified, whatever the file's format.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;

const SECTOR_BYTES: usize = 1024;
const DATA_BYTES: usize = SECTOR_BYTES - size_of::<u32>();

pub(super) struct LocalFile(File);

impl LocalFile {
    pub fn create(folder: &Path, bytes: &[u8]) -> io::Result<Self> {
        let mut file = BufWriter::with_capacity(256 << 10, tempfile::tempfile_in(folder)?);
        for data in bytes.chunks(DATA_BYTES) {
            let padding = &[0; DATA_BYTES][data.len()..];
            let mut crc = crc32fast::Hasher::new();
            for part in [data, padding] {
                crc.update(part);
                file.write_all(part)?;
            }
            file.write_all(&crc.finalize().to_le_bytes())?;
        }
        Ok(Self(file.into_inner()?))
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Bytes> {
        let (start, end) = (range.start as usize, range.end as usize);
        let sectors = start / DATA_BYTES..end.div_ceil(DATA_BYTES);
        let mut buffer = vec![0; sectors.len() * SECTOR_BYTES];
        self.0.read_exact_at(&mut buffer, (sectors.start * SECTOR_BYTES) as u64)?;
        for number in 0..sectors.len() {
            let data = number * SECTOR_BYTES..number * SECTOR_BYTES + DATA_BYTES;
            if !buffer[data.end..].starts_with(&crc32fast::hash(&buffer[data.clone()]).to_le_bytes()) {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "it has a wrong checksum"));
            }
            buffer.copy_within(data, number * DATA_BYTES);
        }
        let skipped = start % DATA_BYTES;
        Ok(Bytes::from(buffer).slice(skipped..skipped + end - start))
    }

    #[cfg(test)]
    pub fn damage(&self) {
        self.0.write_all_at(b"damage", 0).unwrap();
    }
}
